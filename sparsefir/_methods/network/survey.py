"""A quick look at all the loops of a sparse problem under one gain."""

import math
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods.network.sweep import SparseLoop, Sweep, Work
from sparsefir._numerics import sparse
from sparsefir._numerics.sparse import Sparse
from sparsefir._numerics.sparse_norm import extreme_speeds
from sparsefir._problem.problem import Problem

_SHIFT_FACTOR = 8.0  # between the real points at which unstable poles are looked for
_RETRIES = 6


class Survey(NamedTuple):
    """If the loops seem stable, a sweep for each requirement, and otherwise none."""

    theta: Array
    growth: float
    sweeps: tuple[Sweep, ...] = ()


class Surveyor:
    """Makes surveys, and counts their `work`.

    `slowest` and `fastest` span the rates of the plants, per sample if time is discrete.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.work, self.dt = problem, Work(), problem.plants[0].dt
        self._loops = list({each.index: each.plant for each in problem.requirements}.values())
        spans = [
            extreme_speeds(plant.A - bool(self.dt) * mass_of(plant.nx, plant.E), plant.E)
            for plant in problem.plants
        ]
        self.slowest, self.fastest = min(x for x, _ in spans), max(x for _, x in spans)

    def __call__(self, theta: Array) -> Survey:
        K, sweeps = self.problem.gain(theta), []
        growth = self._far_growth(K)
        try:
            for each in self.problem.requirements if growth < 0 else ():
                sweeps.append(Sweep(each.goal._kind, each.plant, K, self._top, self.work))
                if (growth := max(growth, sweeps[-1].growth)) >= 0:
                    break
        except np.linalg.LinAlgError:  # a pole lies on the boundary
            growth = 0.0
        return Survey(theta, growth, tuple(sweeps) if growth < 0 else ())

    def beyond(self, survey: Survey, gap: float = 1.0) -> list[Sweep]:
        """Return a sweep of each plant's resolvent, on a contour that lies beyond all its poles."""
        K, growth = self.problem.gain(survey.theta), max(survey.growth, 0.0)
        for _ in range(_RETRIES):
            shift = growth + gap * max(growth, self.slowest) / 2
            sweeps = [Sweep("decay", each, K, self._top, self.work, shift) for each in self._loops]
            if (growth := max(each.growth for each in sweeps)) < shift:
                return sweeps
        raise np.linalg.LinAlgError("No contour lies beyond the poles.")

    @property
    def _top(self) -> float:
        return math.pi if self.dt else 10 * self.fastest

    def _far_growth(self, K: Sparse) -> float:
        """Look for poles so unstable that a sweep along the boundary would not see them."""
        growth, highest = -math.inf, max(self._top, self.slowest)
        count = 2 + int(math.log(highest / self.slowest, _SHIFT_FACTOR))
        for plant in self._loops:
            loop = SparseLoop(plant, K, self.work)
            for offset in np.geomspace(1.1 * self.slowest, 1.1 * highest, count):
                try:
                    growth = max(growth, loop.nearest_poles(offset)[1])
                except np.linalg.LinAlgError:
                    return float(offset)
        return growth


def mass_of(order: int, E: Sparse | None) -> Sparse:
    return sparse.eye(order) if E is None else E
