"""Sets of plants, and the search for the member of one at which a value is highest.

A lone plant, a box of parameters and a convex hull are all images of a unit cube.
"""

import contextlib
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from sparsefir._arrays import Array
from sparsefir._models.blocks import BLOCKS
from sparsefir._models.interconnection import plant_data
from sparsefir._models.plant import Plant
from sparsefir._models.sampling import hold_into

Point = tuple[float, ...]

_MOST_CORNERS = 64
_INNER_POINTS = 12, 6, 64  # so many, and so many more for each dimension, up to the last
_ON_EDGES = 70
_CLIMBS = 3
_APART = 0.15  # of a side, between the starts of two climbs


class PlantSet(ABC):
    """The plants at the points of a unit cube, of which `typical` is one."""

    @property
    @abstractmethod
    def typical(self) -> Point: ...

    @abstractmethod
    def plant(self, point: Point) -> Plant: ...

    def values(self, point: Point) -> dict[str, float]:
        """Return the values of any named parameters."""
        return {}

    def landmarks(self) -> list[Point]:
        """Return the corners, or a fixed draw of them if they are many."""
        size = len(self.typical)
        if 2**size <= _MOST_CORNERS:
            return list(itertools.product((0.0, 1.0), repeat=size))
        drawn = np.random.default_rng(0).integers(2, size=(_MOST_CORNERS, size))
        return [tuple(map(float, each)) for each in drawn]

    def highest(
        self,
        value: Callable[[Point], float],
        known: Sequence[Point] = (),
        effort: int = 1,
        is_late: Callable[[], bool] = bool,
    ) -> tuple[float, Point]:
        """Return the highest value that is found, and where. It is a search, and no proof.

        It tries the landmarks and, with any `effort`, climbs from the best of a Latin hypercube.
        Of points with
        an infinite value it returns the most central, which is likely to be well among them.
        Once it `is_late`, no further inner point or climb starts.
        """
        size, seen = len(self.typical), dict[Point, float]()

        def at(x: Sequence[float] | Array) -> float:
            if (point := tuple(np.clip(x, 0.0, 1.0).tolist())) not in seen:
                seen[point] = found if (found := value(point)) < math.inf else math.inf
            return seen[point]

        count = effort * min(_INNER_POINTS[0] + _INNER_POINTS[1] * size, _INNER_POINTS[2])
        grid = np.tile((np.arange(count) + 0.5) / count, (size, 1))
        inner = np.random.default_rng(effort).permuted(grid, axis=1).T
        for point in self.typical, *known, *self.landmarks():
            at(point)
        for point in itertools.takewhile(lambda _: not is_late(), inner):
            at(point)
        starts: list[Array] = []
        for start in np.array(sorted(seen, key=seen.__getitem__, reverse=True)):
            if not size or len(starts) == _CLIMBS * effort or math.inf in seen.values():
                break
            if not is_late() and all(
                np.abs(start - other).max() > _APART / effort for other in starts
            ):
                starts.append(start)
                _climb(at, start)
        worst = max(seen.values())
        tied = [point for point, found in seen.items() if found == worst]
        distances = np.linalg.norm(tied - np.mean(tied, axis=0), axis=1)
        return worst, tied[int(distances.argmin()) if worst == math.inf else 0]


def _climb(value: Callable[[Array], float], start: Array) -> None:
    """Evaluate along an ascent within the cube, which ends at a maximum or an infinite value."""

    def lowered(x: Array) -> float:
        if (found := value(x / 20)) == math.inf:
            raise OverflowError
        return -math.log(max(found, 1e-300))

    # The first step has a length of one, which is a twentieth of a side.
    options = {"maxiter": 30, "maxfun": 400, "eps": 1e-4, "ftol": 1e-6}
    with contextlib.suppress(OverflowError):
        bounds = [(0.0, 20.0)] * len(start)
        scipy.optimize.minimize(
            lowered, 20 * start, method="L-BFGS-B", bounds=bounds, options=options
        )


@dataclass(frozen=True)
class Box(PlantSet):
    """A plant over the ranges of its parameters, if it has any. Members keep dynamic blocks."""

    whole: Plant

    @property
    def typical(self) -> Point:
        return tuple((x.nominal - x.low) / (x.high - x.low) for x in self.whole._parameters)

    def values(self, point: Point) -> dict[str, float]:
        """Return the parameters by name. The ends of each range are exact."""
        pairs = zip(self.whole._parameters, point, strict=True)
        return {x.name: min(max((1 - t) * x.low + t * x.high, x.low), x.high) for x, t in pairs}

    def plant(self, point: Point) -> Plant:
        return self.whole._at(self.values(point))


@dataclass(frozen=True)
class Hull(PlantSet):
    """The convex hull of some plants. A point holds their weights, up to a factor."""

    plants: tuple[Plant, ...]

    @property
    def typical(self) -> Point:
        return (1.0, *[0.0] * (len(self.plants) - 1))

    def landmarks(self) -> list[Point]:
        """Return the centre, and some points on each edge."""
        corners = np.eye(len(self.plants))
        edges = list(itertools.combinations(corners, 2))[:_ON_EDGES]
        shares = np.linspace(0, 1, min(_ON_EDGES // len(edges), 7) + 2)[1:-1]
        points = [x * first + (1 - x) * second for first, second in edges for x in shares]
        return [tuple(each.tolist()) for each in (*points, corners.mean(axis=0))]

    def plant(self, point: Point) -> Plant:
        return mixture(self.plants, [x / sum(point) for x in point] if any(point) else None)


def mixture(plants: Sequence[Plant], weights: Sequence[float] | None = None) -> Plant:
    """Return the mixture of these plants or, if they are sampled, the sample of their sources'."""
    shares = weights or [1 / len(plants)] * len(plants)

    def mixed(name: str, parts: Sequence[object]) -> Array:
        return np.tensordot(shares, [getattr(each, name) for each in parts], 1)

    blocks = {name: mixed(name, plants) for name in BLOCKS}
    if sources := [source for plant in plants if (source := plant_data(plant).source)]:
        A, B1, B2 = (mixed(name, sources) for name in ("A", "B1", "B2"))
        hold_into(blocks, A, B1, B2, plants[0].dt)
    member = plants[0]._with(**blocks)
    member.names = plants[0].names
    return member
