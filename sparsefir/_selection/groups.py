"""The sets of coefficients that are kept or dropped together, and what each costs."""

from typing import Any

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, Mask, real_array
from sparsefir._errors import InputError, one_of
from sparsefir._methods.network.projection import MOST_SIGNALS
from sparsefir._methods.sparse import graph
from sparsefir._methods.sparse.units import Units
from sparsefir._models.pattern import tap_pattern, union
from sparsefir._models.plant import Plant
from sparsefir._numerics import sparse
from sparsefir._problem.problem import Problem
from sparsefir.goals import Hinf
from sparsefir.structures import Structure, fir
from sparsefir.structures._coefficients import Places
from sparsefir.structures._parametrization import Parametrization

# Which of the axes (tap, actuator, sensor) tell one group from another.
_AXES = {"entry": (0, 1, 2), "link": (1, 2), "actuator": (1,), "sensor": (2,)}


class Groups:
    """`places` lists the coefficients that are allowed, and `labels` numbers each one's group.

    `costs` is indexed by label, and so is a choice of groups, which is a vector of booleans. Every
    choice has the groups that are `kept`: those that cost nothing or have a nonzero fixed gain.
    """

    def __init__(self, problem: Problem, group: object, costs: object, forbidden: object) -> None:
        self.kind, self._sparse = one_of("group", group, _AXES), problem.is_sparse
        self.places, axes = _allowed(problem, forbidden), list(_AXES[self.kind])
        shape, index = tuple(self.places.shape[axis] for axis in axes), self.places.index[axes]
        keys, self.labels = np.unique(
            np.ravel_multi_index(tuple(index), shape), return_inverse=True
        )
        self.costs = _checked_costs(costs, self.kind, Places(shape, keys))
        self.all = np.ones(len(keys), dtype=bool)
        fixed = problem.structure.at_links(self.places.index)[1]
        self.kept = (self.costs == 0) | self.touching(fixed)

    def pattern(self, chosen: Mask) -> Any:
        """Return the coefficients that a choice leaves free, which are sparse if the plant is."""
        return self.places.put(chosen[self.labels], self._sparse)

    def of_unknowns(self, structure: Parametrization) -> Array:
        """Return the group of each unknown, or -1 for one that belongs to no single group."""
        unknowns = structure.at_links(self.places.index)[0]
        least, most = np.full(structure.size, len(self.costs)), np.full(structure.size, -1)
        np.minimum.at(least, unknowns[unknowns >= 0], self.labels[unknowns >= 0])
        np.maximum.at(most, unknowns[unknowns >= 0], self.labels[unknowns >= 0])
        return np.where(least == most, most, -1)

    def touching(self, coefficients: Mask) -> Mask:
        """Return the groups that have one of these coefficients, out of those in `places`."""
        return np.bincount(self.labels[coefficients], minlength=len(self.costs)) > 0

    def size(self, chosen: Mask) -> int:
        """Return the number of groups in a choice that could be dropped."""
        return int(np.sum(chosen & ~self.kept))

    def links(self, chosen: Mask) -> int:
        return int(union(self.pattern(chosen)).sum())

    def counted(self, chosen: Mask) -> str:
        """Return the size of a choice in words, such as "3 links"."""
        plural = "entries" if self.kind == "entry" else f"{self.kind}s"
        return f"{chosen.sum()} {self.kind if chosen.sum() == 1 else plural}"

    def cost(self, chosen: Mask) -> float:
        return float(self.costs[chosen].sum())


def with_candidates(plant: Plant, structure: object) -> object:
    """Give a network's structure that has no pattern the links of at most one hop.

    With few signals, as on a dense plant, every link is a candidate.
    """
    is_open = structure is None or (isinstance(structure, Structure) and structure.pattern is None)
    if not (is_open and plant.sparse and plant.nu + plant.ny > MOST_SIGNALS):
        return structure
    unlinked = fir(sparse.zeros(plant.nu, plant.ny))._fitted(plant)
    near = graph.neighbours(Units.of(Problem((plant,), unlinked, (Hinf(),)), 1.0).plant(plant))
    return structure._with(pattern=near) if isinstance(structure, Structure) else near


def _allowed(problem: Problem, forbidden: object) -> Places:
    """Return the problem's pattern less the forbidden links."""
    places = Places.of(problem.structure.pattern)
    if forbidden is None:
        return places
    try:
        barred = tap_pattern(problem.plants[0], forbidden, places.shape[0] - 1)
    except InputError as error:
        raise InputError(f"forbidden is given like a pattern. {error}") from error
    return Places(places.shape, places.flat[places.take(barred) == 0])


def _checked_costs(costs: Any, group: str, groups: Places) -> Array:
    if costs is None:
        return np.ones(len(groups.flat))
    values = (sparse.sparse_matrix if scipy.sparse.issparse(costs) else real_array)("costs", costs)
    if values.shape not in (groups.shape, groups.shape[-2:]):
        raise InputError(
            f"costs has shape {values.shape}. With group={group!r}, give one cost for each "
            f"{group}, in shape {groups.shape}."
        )
    if values.min() < 0:
        raise InputError("A cost is negative. Give 0 for what is free, and more for the rest.")
    return groups.take(values)
