"""The sets of coefficients that are kept or dropped together, and what each costs."""

from dataclasses import dataclass, replace

import numpy as np

from sparsefir._arrays import Array, Mask, real_array
from sparsefir._errors import InputError, one_of
from sparsefir._models.pattern import tap_pattern
from sparsefir._problem.problem import Problem
from sparsefir.structures._parametrization import Parametrization

# Which of the axes (tap, actuator, sensor) tell one group from another.
AXES = {"entry": (0, 1, 2), "link": (1, 2), "actuator": (1,), "sensor": (2,)}


@dataclass(frozen=True, eq=False)
class Groups:
    """`labels` has the pattern's shape, (terms, nu, ny), and numbers each coefficient's group.

    `costs` is indexed by label, and so is a choice of groups, which is a vector of booleans. Every
    choice has the groups that are `kept`: those that cost nothing or have a nonzero fixed gain.
    """

    allowed: Mask
    labels: Array
    costs: Array
    kind: str
    kept: Mask

    def pattern(self, chosen: Mask) -> Mask:
        """Return the coefficients that a choice leaves free."""
        return chosen[self.labels] & self.allowed

    def of_unknowns(self, structure: Parametrization) -> Array:
        """Return the group of each unknown, or -1 for one that belongs to no single group."""
        places = structure.at_links(np.indices(self.labels.shape).reshape(3, -1))[0].reshape(
            self.labels.shape
        )
        least, most = np.full(structure.size, len(self.costs)), np.full(structure.size, -1)
        np.minimum.at(least, places[places >= 0], self.labels[places >= 0])
        np.maximum.at(most, places[places >= 0], self.labels[places >= 0])
        return np.where(least == most, most, -1)

    @property
    def all(self) -> Mask:
        """The groups that have an allowed entry."""
        return self.touching(self.allowed)

    def touching(self, coefficients: Mask) -> Mask:
        """Return the groups that have one of these coefficients."""
        return np.bincount(self.labels[self.allowed & coefficients], minlength=len(self.costs)) > 0

    def size(self, chosen: Mask) -> int:
        """Return the number of groups in a choice that could be dropped."""
        return int(np.sum(chosen & ~self.kept))

    def links(self, chosen: Mask) -> int:
        return int(self.pattern(chosen).any(axis=0).sum())

    def counted(self, chosen: Mask) -> str:
        """Return the size of a choice in words, such as "3 links"."""
        plural = "entries" if self.kind == "entry" else f"{self.kind}s"
        return f"{chosen.sum()} {self.kind if chosen.sum() == 1 else plural}"

    def cost(self, chosen: Mask) -> float:
        return float(self.costs[chosen].sum())


def _allowed(problem: Problem, forbidden: object) -> Mask:
    """Return the problem's pattern less the forbidden links."""
    pattern = problem.structure.pattern
    if forbidden is None:
        return pattern
    try:
        return pattern & ~tap_pattern(problem.plants[0], forbidden, len(pattern) - 1)
    except InputError as error:
        raise InputError(f"forbidden is given like a pattern. {error}") from error


def checked_groups(problem: Problem, group: object, costs: object, forbidden: object) -> Groups:
    """Return the groups of a problem's coefficients, or say what is wrong."""
    group, allowed = one_of("group", group, AXES), _allowed(problem, forbidden)
    axes = AXES[group]
    shape = tuple(allowed.shape[axis] for axis in axes)
    labels = np.ravel_multi_index(tuple(np.indices(allowed.shape)[list(axes)]), shape)
    values = np.ones(shape) if costs is None else real_array("costs", costs)
    if values.shape != shape and not (group == "entry" and values.shape == shape[1:]):
        raise InputError(
            f"costs has shape {values.shape}. With group={group!r}, give one cost for each "
            f"{group}, in shape {shape}."
        )
    if np.any(values < 0):
        raise InputError("A cost is negative. Give 0 for what is free, and more for the rest.")
    values = np.broadcast_to(values, shape).ravel()
    groups, structure = Groups(allowed, labels, values, group, values == 0), problem.structure
    fixed = structure.at_links(np.indices(labels.shape).reshape(3, -1))[1].reshape(labels.shape)
    return replace(groups, kept=groups.touching(fixed | groups.kept[labels]))
