"""Reasons for which no controller can meet the goals, found without a search."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import EPSILON, Mask
from sparsefir._bounds import dual_point
from sparsefir._bounds.diagnosis import diagnose
from sparsefir._bounds.estimate import Estimate
from sparsefir._models.loop import weighted
from sparsefir._models.plant import Plant
from sparsefir._problem.problem import Design, Problem, Requirement
from sparsefir._problem.run import Run
from sparsefir._problem.witness import Witness, demanded
from sparsefir._proof.witnesses.dual_point import DualPoint
from sparsefir.goals._protocols import (
    is_hinf_norm,
)

_SHARE_OF_TIME = 0.2


class Refusal(NamedTuple):
    """Why a problem is infeasible, in words and as a checked witness."""

    reason: str
    witness: Witness


def fixed_mode(problem: Problem) -> Refusal | None:
    """Return why some mode cannot be made to decay as it must, if that can be proved."""
    links = problem.structure.pattern.max(axis=0)
    for each in distinct_loops(problem):
        found = diagnose(each.goal._channel(problem.plants[each.index]), links, each.goal._rate)
        if found and found.proof:
            witness = Witness(each.goal, each.index, found.proof)
            return Refusal(on_plant(problem, each) + found.message, witness)
    return None


def distinct_loops(problem: Problem) -> list[Requirement]:
    """Return one requirement for each plant and each rate at which its modes must decay."""
    first: dict[tuple[int, float], Requirement] = {}
    for each in problem.requirements:
        if not each.goal.opened:
            first.setdefault((each.index, each.goal._rate), each)
    return list(first.values())


def on_plant(problem: Problem, each: Requirement) -> str:
    return f"On plant {each.index}: " if len(problem.plants) > 1 else ""


class _Floor(NamedTuple):
    """The estimate for one requirement, under any controller on the channels u and y."""

    requirement: Requirement
    u: Mask
    y: Mask
    estimate: Estimate

    @property
    def whole(self) -> bool:
        return bool(self.u.all() and self.y.all())


class Floors:
    """Estimated lower bounds on the requirements' values. Each rises, unless a design is below it.

    Any one of them is a lower bound, so under a time limit some may be left out.
    """

    def __init__(self, problem: Problem, run: Run) -> None:
        self.problem, self._run = problem, run
        self._links = problem.structure.pattern.max(axis=0)
        self._floors = list(self._on(np.ones_like(self._links)))
        self._unproved: set[tuple[Estimate, float | None, float]] = set()

    def raise_by(self, method: Callable[[Estimate], None] = Estimate.cheaply) -> "Floors":
        """Try a method of `Estimate` on every requirement that it applies to."""
        for floor in self._in_time(floor for floor in self._floors if floor.whole):
            method(floor.estimate)
        return self

    def raise_on_links(self) -> "Floors":
        """Add the cheap estimates for the sensors and actuators that the pattern uses."""
        partial = not (self._links.any(axis=0).all() and self._links.any(axis=1).all())
        if partial and self._links.any() and all(floor.whole for floor in self._floors):
            for floor in self._in_time(self._on(self._links)):
                floor.estimate.cheaply()
                self._floors.append(floor)
        return self

    def drop_above(self, design: Design) -> bool:
        """Forget the estimates that this design goes below, and tell whether there were any."""
        values = dict(zip(map(id, self.problem.requirements), design.values, strict=False))
        kept = [
            floor
            for floor in self._floors
            if not values.get(id(floor.requirement), np.inf) < (floor.estimate.value or 0)
        ]
        dropped, self._floors = len(kept) < len(self._floors), kept
        return dropped

    @property
    def norm(self) -> float | None:
        """The estimate for any structure, or None if there is none."""
        return max(self._minimized(whole=True), default=None)

    @property
    def within_pattern(self) -> float:
        """The estimate for this pattern."""
        return max([self.norm or 0.0, *self._minimized(whole=False)])

    def refusal(self, level: float) -> Refusal | None:
        """Return why some requirement cannot be met at this level, if that can be proved."""
        for floor in self._in_time(self._above(level)):
            attempt = floor.estimate, floor.estimate.value, level
            if attempt not in self._unproved and (witness := self._witness(floor, level)):
                return Refusal(self._words(floor, level, "is proved to be out of reach"), witness)
            self._unproved.add(attempt)
        return None

    def doubt(self, level: float) -> str | None:
        """Return why some requirement seems impossible to meet at this level, if one does."""
        floor = next(iter(self._above(level)), None)
        return floor and self._words(floor, level, "seems out of reach, though that is not proved")

    def _in_time(self, floors: Iterable[_Floor]) -> Iterator[_Floor]:
        """Yield the first, and the rest while the search still has most of its time."""
        budget = self._run.child(_SHARE_OF_TIME)
        for floor in floors:
            yield floor
            if budget.expired:
                return

    def _on(self, links: Mask) -> Iterator[_Floor]:
        u, y = np.any(links, axis=1), np.any(links, axis=0)
        for each in self.problem.requirements:
            channel = each.goal._channel(self.problem.plants[each.index])
            plant = _restricted(weighted(channel, each.goal._weight(channel)), u, y)
            if is_hinf_norm(each.goal, plant):
                yield _Floor(each, u, y, Estimate(plant))

    def _minimized(self, whole: bool) -> Iterator[float]:
        for floor in self._floors:
            value, each = floor.estimate.value, floor.requirement
            if floor.whole == whole and value is not None and not each.hard:
                yield value / each.unit

    def _above(self, level: float) -> list[_Floor]:
        """Return the estimates that a requirement's bound is below, the furthest first."""
        ratios = [(f.estimate.value or 0) / f.requirement.bound(level) for f in self._floors]
        return [self._floors[i] for i in np.argsort(ratios)[::-1] if ratios[i] >= 1]

    def _witness(self, floor: _Floor, level: float) -> Witness | None:
        goal, index = floor.requirement.goal, floor.requirement.index
        channel = goal._channel(self.problem.plants[index])
        bound = demanded(goal, level * level) * (1 + 4 * EPSILON)  # the level was rounded too
        u, y = (tuple(np.flatnonzero(used).tolist()) for used in (floor.u, floor.y))
        for sides, shift in floor.estimate.signals(bound):
            guess = DualPoint(u, y, sides, shift)
            if point := dual_point.find(
                channel, goal._weight(channel), self._links, bound, guess, lambda: self._run.expired
            ):
                return Witness(goal, index, point)
        return None

    def _words(self, floor: _Floor, level: float, verdict: str) -> str:
        each, u, y = floor.requirement, floor.u, floor.y
        several = len(self.problem.requirements) > 1
        whose = f" for {each.goal!r} on plant {each.index}" if several else ""
        who, other = "of any order or pattern", "drop that goal" if each.hard else "call minimize"
        if not floor.whole:
            who = f"on the {y.sum()} of {y.size} sensors and {u.sum()} of {u.size} actuators in use"
            other = "add links to the others"
        return (
            f"The target {each.bound(level):.6g}{whose} {verdict}. The lower bound for any "
            f"controller {who} is estimated at {floor.estimate.value:.6g}. Raise the target above "
            f"that, or {other}."
        )


def _restricted(plant: Plant, u: Mask, y: Mask) -> Plant:
    if u.all() and y.all():
        return plant
    A, B1, B2, C1, C2, D11, D12, D21 = plant.matrices
    return Plant(A, B1, B2[:, u], C1, C2[y], D11, D12[:, u], D21[y], dt=plant.dt)
