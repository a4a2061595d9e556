"""Reasons for which no controller can meet the goals, found without a search."""

import math
from collections.abc import Callable

from sparsefir._bounds.bound import cheap_lower_bound, on_links
from sparsefir._bounds.diagnosis import diagnose
from sparsefir._problem.problem import Problem, Requirement
from sparsefir._systems.loop import weighted
from sparsefir._systems.plant import Plant

Method = Callable[[Plant], float | None]
"""A way to bound from below the H-infinity norm of a plant's closed loops."""


def fixed_mode(problem: Problem) -> str | None:
    """Return why some mode cannot be made to decay as it must, if that can be proved."""
    links = problem.structure.pattern.max(axis=0)
    cases = {(each.index, each.goal._rate): each.goal for each in problem.requirements}
    for (index, rate), goal in cases.items():
        if reason := diagnose(goal._channel(problem.plants[index]), links, rate):
            return reason if len(problem.plants) == 1 else f"On plant {index}: {reason}"
    return None


class Floors:
    """Lower bounds on the requirements' values, under any controller. Each only ever rises."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._links = problem, problem.structure.pattern.max(axis=0)
        self._floors: dict[Requirement, float] = {}
        self._on_links: dict[Requirement, float] = {}

    def raise_by(self, method: Method = cheap_lower_bound) -> "Floors":
        """Try a method on every requirement that it applies to."""
        self._raise(self._floors, method)
        return self

    def raise_on_links(self) -> "Floors":
        """Add the cheap bound for the sensors and actuators that the pattern uses."""
        self._raise(self._on_links, lambda plant: on_links(plant, self._links))
        return self

    @property
    def norm(self) -> float | None:
        """The bound on the norm for any structure, or None if none is known."""
        return max(
            (x / each.unit for each, x in self._floors.items() if not each.hard), default=None
        )

    @property
    def within_pattern(self) -> float:
        """The bound on the norm for this pattern."""
        own = (x / each.unit for each, x in self._on_links.items() if not each.hard)
        return max([self.norm or 0.0, *own])

    def refusal(self, level: float) -> str | None:
        """Return why some requirement cannot be met at this level, if a bound shows that."""
        u, y = self._links.any(axis=1), self._links.any(axis=0)
        for each, floor in self._floors.items():
            if each.bound(level) <= floor:
                return (
                    f"{self._demand(each, level)} is below the lower bound {floor:.6g}, which no "
                    "controller of any order or pattern goes under. Raise it, or call minimize."
                )
        for each, floor in self._on_links.items():
            if each.bound(level) <= floor:
                return (
                    f"{self._demand(each, level)} is below {floor:.6g}, the lower bound for any "
                    f"controller on the {y.sum()} of {y.size} sensors and {u.sum()} of {u.size} "
                    "actuators that the pattern uses. Raise it, or add links to the others."
                )
        return None

    def _demand(self, each: Requirement, level: float) -> str:
        several = len(self.problem.requirements) > 1
        whose = f" for {each.goal!r} on plant {each.index}" if several else ""
        return f"The target {each.bound(level):.6g}{whose}"

    def _raise(self, floors: dict[Requirement, float], method: Method) -> None:
        for each in self.problem.requirements:
            channel = each.goal._channel(self.problem.plants[each.index])
            floor = each.goal._lower_bound(weighted(channel, each.goal._weight(channel)), method)
            if floor is not None and floor < math.inf:
                floors[each] = max(floor, floors.get(each, 0.0))
