"""Certificates for a design on uncertain plants, each of which covers a whole set."""

import dataclasses
import math

import numpy as np

from sparsefir._errors import InputError
from sparsefir._models.controller import Controller
from sparsefir._models.interconnection import claimed_loop
from sparsefir._problem.problem import Design, Problem, Requirement
from sparsefir._problem.run import Run
from sparsefir._problem.sensitivity import place
from sparsefir._proof import check
from sparsefir._provers import prove
from sparsefir._provers.box.cover import PROVER, Cover
from sparsefir._provers.box.piece import Values
from sparsefir._provers.task import Task
from sparsefir.goals._goal import Certificate
from sparsefir.lmi import Program, Stop

_ITERATIONS = 60
_LOOSE_GAPS, _TIGHT_GAPS = (0.1, 1.0, 10.0), (0.03, 0.008)  # above the norm, for trial bounds
_LEAST_GAP = 1e-3
_LOOSE = 1.05
_VANISHING = 1e-9


def check_provable(problem: Problem) -> None:
    """Refuse by name a goal that no evidence could prove for its set, whatever the controller."""
    controller = problem.structure.controller(problem.structure.neutral)
    if problem.has_interior and any(plant._uncertainty for plant in problem.plants):
        raise InputError(
            "hull=True does not apply to uncertain plants. Leave it out, or make what differs "
            "between the plants a further uncertain.Real."
        )
    for goal in problem.goals:
        for index in goal.plants or range(len(problem.plants)):
            if problem.plants[index]._uncertainty:
                claim = goal._claim([problem.plants[index]], controller, goal.below or 1.0)
                try:
                    Cover(claim, 0.0)
                except InputError as error:
                    raise InputError(
                        f"{goal!r} cannot be proved for an uncertain plant. {error} Leave it out, "
                        "or add plant.at() to the plants and give the goal only that one."
                    ) from None


class SetProver:
    """The proofs of a design whose values are the worst known. `cause` says why none is found."""

    def __init__(
        self, problem: Problem, design: Design, run: Run, controller: Controller | None = None
    ) -> None:
        self.problem, self.design, self.run, self.cause = problem, design, run, ""
        controller = controller or problem.structure.controller(design.theta)
        self._claims = [
            each.goal._claim([problem.plants[each.index]], controller, each.unit)
            for each in problem.requirements
        ]
        self._covers: dict[int, Cover] = {}

    @property
    def expired(self) -> bool:
        return self.run.expired

    def looseness(self, design: Design) -> list[str]:
        """Say what would help, if the least bound that was found is well above the norm."""
        if not _LOOSE * design.norm < design.level < math.inf or design.norm < _VANISHING:
            return []
        remedy = "More time" if self.run.expired else "Less uncertainty"
        return [f"The true worst case is between the norm and its bound. {remedy} may narrow that."]

    def solved(self, program: Program) -> Values | None:
        """Hand a piece's program to the backend, and record the step."""
        solution, values = self.run.solve_for_point(program, _ITERATIONS)
        if values is not None:
            self.run.record_solve(program, solution, math.nan, self.design.norm)
        return None if solution.stop == Stop.INFEASIBLE else values

    def prove(self, level: float = 0.0) -> Design:
        """Return the design, with certificates if they are found. A level of 0 asks for the least.

        Every goal first gets some proof, so that the time limit or Ctrl-C costs only tightness.
        """
        requirements = self.problem.requirements
        uncertain = [i for i, claim in enumerate(self._claims) if claim.plants[0].uncertainty]
        with np.errstate(all="ignore"):
            with self.run.interruptible():
                if all(self._cover(i, level) for i in uncertain) and not level:
                    self._tighten([i for i in uncertain if not requirements[i].hard])
            self._take_worse_points()
            level, certificates = level or self._level(), []
            for i, each in enumerate(requirements):
                if self.cause or (certificate := self._certificate(i, each, level)) is None:
                    self.cause = self.cause or self._shortfall(i)
                    return self.design
                certificates.append(certificate)
        return dataclasses.replace(self.design, certificates=tuple(certificates), level=level)

    def _cover(self, i: int, level: float) -> bool:
        each = self.problem.requirements[i]
        try:
            cover = self._covers[i] = self._new_cover(i, each.bound(level or 1.0))
            if each.hard or level or cover.is_norm:
                holds = cover.reach(each.bound(level or math.inf), self)
            else:
                holds = any(self._within(i, gap) for gap in _LOOSE_GAPS)
        except InputError as error:
            self.cause = f"{each.goal!r} has no proof for the set. {error}"
            return False
        self.cause = "" if holds else self._shortfall(i)
        return holds

    def _tighten(self, free: list[int]) -> None:
        """A goal need not be proved below the level that another's proof sets."""
        requirements, floor = self.problem.requirements, max(self.design.norm, _VANISHING)
        for i in sorted(free, key=lambda i: -self.design.values[i] / requirements[i].unit):
            if self._covers[i].is_norm:
                self._covers[i].tighten(floor * requirements[i].unit, self)
            else:
                all(self._within(i, gap) for gap in _TIGHT_GAPS)
            floor = max(floor, self._proved(i) / 1.01)

    def _within(self, i: int, gap: float) -> bool:
        """Try a claim that is for one bound alone, this far above the norm."""
        bound = self.problem.requirements[i].bound(self.design.norm * (1 + gap))
        cover = self._new_cover(i, bound, effort=0.25)
        if holds := cover.reach(bound, self):
            self._covers[i] = cover
        return holds

    def _new_cover(self, i: int, bound: float, effort: float = 1.0) -> Cover:
        return Cover(self._claims[i]._replace(bound=bound), self.design.values[i], effort)

    def _proved(self, i: int) -> float:
        """Return the level at which a requirement that is minimized is proved."""
        cover = self._covers[i]
        bound = cover.bound if cover.is_norm or cover.bound else cover.claim.bound
        return bound / self.problem.requirements[i].unit

    def _level(self) -> float:
        free = (i for i in self._covers if not self.problem.requirements[i].hard)
        return max([self.design.norm * (1 + _LEAST_GAP), *map(self._proved, free)])

    def _take_worse_points(self) -> None:
        """The centres of the pieces may have shown what the search for the worst case missed."""
        found = {i: cover.point for i, cover in self._covers.items() if cover.point}
        if found and self.design.points:
            known = [[point, found.get(i, point)] for i, point in enumerate(self.design.points)]
            self.design = self.problem.worst_case(self.design.theta, known)

    def _certificate(self, i: int, each: Requirement, level: float) -> Certificate | None:
        claim, cover = self._claims[i]._replace(bound=each.bound(level)), self._covers.get(i)
        if cover is not None:
            claim, evidence = claim if cover.is_norm else cover.claim, cover.evidence
            if not check(claim, evidence).holds:
                return None
            return Certificate._of(each.goal, each.index, claim.bound, evidence, PROVER)
        if claim.plants[0].uncertainty:
            return None
        proof = prove(Task(claim, claimed_loop(claim), self.design.values[i]))
        return proof and Certificate._of(each.goal, each.index, claim.bound, proof[0], proof.prover)

    def _shortfall(self, i: int) -> str:
        """Say why a requirement has no proof."""
        cover, goal = self._covers.get(i), self.problem.requirements[i].goal
        if cover is not None and cover.point and not cover.seen < cover.claim.bound:
            values = place(self.problem.sets[i].values(cover.point))
            return f"It misses {goal!r}, or comes too close for a proof, at {values}."
        found = f"no proof of {goal!r} was found"
        if cover is not None and cover.is_norm and cover.bound < math.inf:
            found = f"the least bound found for {goal!r} is {goal._describe(cover.bound)}"
        remedy = "a longer time_limit" if self.run.expired else "looser goals, or narrower ranges"
        return f"It meets the goals wherever it was tried, but for the set {found}. Try {remedy}."
