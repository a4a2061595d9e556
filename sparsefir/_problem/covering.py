"""Certificates for a design on uncertain plants, each of which covers a whole set."""

import dataclasses
import math

import numpy as np

from sparsefir._errors import InputError
from sparsefir._models.controller import Controller
from sparsefir._models.interconnection import claimed_loop
from sparsefir._problem.problem import Design, Problem, Requirement
from sparsefir._problem.run import Run
from sparsefir._proof import Claim, check
from sparsefir._provers import prove
from sparsefir._provers.box.cover import PROVER, Cover
from sparsefir._provers.box.piece import Values
from sparsefir._provers.task import Task
from sparsefir.goals._goal import Certificate
from sparsefir.lmi import Program, Stop

_ITERATIONS = 60
_GAPS = (0.01, 0.04, 0.2, 1.0, 10.0)  # above a value of the poles, at which a bound is tried
_LEAST_GAP = 1e-3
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
    """The proofs of one design, whose values are the worst that are known.

    Attributes
    ----------
    cause
        Why the last attempt gave no certificates.
    points
        For some requirements' positions, parameters at which the value is worse than the design's.
    """

    def __init__(
        self, problem: Problem, design: Design, run: Run, controller: Controller | None = None
    ) -> None:
        self.problem, self.design, self.run = problem, design, run
        controller = controller or problem.structure.controller(design.theta)
        self._claims = [
            each.goal._claim([problem.plants[each.index]], controller, each.unit)
            for each in problem.requirements
        ]
        self._covers: dict[int, Cover] = {}
        self.cause = ""

    @property
    def points(self) -> dict[int, dict[str, float]]:
        return {i: cover.point for i, cover in self._covers.items() if cover.point}

    @property
    def expired(self) -> bool:
        return self.run.expired

    def solved(self, program: Program) -> Values | None:
        """Hand a piece's program to the backend, and record the step."""
        solution, values = self.run.solve_for_point(program, _ITERATIONS)
        if values is not None:
            self.run.record_solve(program, solution, math.nan, self.design.norm)
        return None if solution.stop == Stop.INFEASIBLE else values

    def prove(self, level: float = 0.0) -> Design:
        """Return the design with certificates, or else unchanged. A level of 0 asks for the least.

        Ctrl-C ends the refinement, and what is proved by then is kept.
        """
        requirements = self.problem.requirements
        with np.errstate(all="ignore"):
            try:
                with self.run.interruptible():
                    self._cover(level)
            except InputError as error:
                self.cause = f"It has no proof for the set of plants. {error}"
                return self.design
            if self.cause:
                return self.design
            found = level or self._least_level()
            certificates = [self._certificate(i, x, found) for i, x in enumerate(requirements)]
        if not all(certificates):
            return self.design
        proved = tuple(filter(None, certificates))
        return dataclasses.replace(self.design, certificates=proved, level=found)

    def _cover(self, level: float) -> None:
        """First find any proof of each goal, so that a time limit costs only tightness."""
        requirements, free = self.problem.requirements, []
        for i, each in enumerate(requirements):
            if not self._claims[i].plants[0].uncertainty:
                continue
            if each.hard or level:
                bounds = [each.bound(level)]
            elif self._claims[i].kind in ("gain", "variance"):
                bounds, free = [math.inf], [*free, i]
            else:
                bounds = [each.bound(self.design.norm * (1 + gap)) for gap in _GAPS]
            if not any(self._reach(i, bound) for bound in bounds):
                self.cause = self._shortfall(i, each)
                return
        floor = self.design.norm
        for i in sorted(free, key=lambda i: -self.design.values[i] / requirements[i].unit):
            unit = requirements[i].unit
            self._covers[i].tighten(max(floor, _VANISHING) * unit, self)
            floor = max(floor, self._covers[i].bound / unit / 1.01)

    def _reach(self, i: int, bound: float) -> bool:
        claim = self._claims[i] = self._at(i, bound if bound < math.inf else 1.0)
        self._covers[i] = Cover(claim, self.design.values[i])
        return self._covers[i].reach(bound, self)

    def _at(self, i: int, bound: float) -> Claim:
        return self._claims[i]._replace(bound=bound)

    def _least_level(self) -> float:
        levels = [self.design.norm * (1 + _LEAST_GAP)]
        for i, cover in self._covers.items():
            if not (each := self.problem.requirements[i]).hard:
                levels.append((cover.bound if cover.is_norm else self._claims[i].bound) / each.unit)
        return max(levels)

    def _certificate(self, i: int, each: Requirement, level: float) -> Certificate | None:
        """A claim about poles keeps the bound for which its pieces were found."""
        claim, cover = self._at(i, each.bound(level)), self._covers.get(i)
        if cover is not None:
            claim = claim if cover.is_norm else self._claims[i]
            if cover.bound < math.inf and check(claim, cover.evidence).holds:
                return Certificate._of(each.goal, each.index, claim.bound, cover.evidence, PROVER)
        elif not claim.plants[0].uncertainty:
            proof = prove(Task(claim, claimed_loop(claim), self.design.values[i]))
            if proof is not None:
                evidence, _, prover = proof
                return Certificate._of(each.goal, each.index, claim.bound, evidence, prover)
        self.cause = self.cause or self._shortfall(i, each)
        return None

    def _shortfall(self, i: int, each: Requirement) -> str:
        """Say why a requirement has no proof."""
        cover, goal = self._covers.get(i), each.goal
        if cover is not None and cover.point and not cover.seen < self._claims[i].bound:
            place = ", ".join(f"{name} = {value:.6g}" for name, value in cover.point.items())
            return f"It misses {goal!r}, or comes too close for a proof, at {place}."
        if cover is not None and cover.is_norm and cover.bound < math.inf:
            found = f"the least bound found for {goal!r} is {goal._describe(cover.bound)}"
        else:
            found = f"no proof of {goal!r} was found"
        remedy = "a longer time_limit" if self.run.expired else "looser goals, or narrower ranges"
        return f"It meets the goals wherever it was tried, but for the set {found}. Try {remedy}."
