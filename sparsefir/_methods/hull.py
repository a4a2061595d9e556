"""Designs that are proved for every plant in the convex hull of those given.

The corners' design may be poor between them, so it is first improved at the worst points
there. Only a P-step can then tell what bound the hull's inequalities prove, and PK-steps on those
inequalities lower it.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.alternating import check_conditions
from sparsefir._methods.driver import Method, Search
from sparsefir._methods.steps.corners import hull_round, judge
from sparsefir._methods.steps.joint import JointSteps
from sparsefir._methods.steps.rounds import Round, Scaled
from sparsefir._methods.worst_case import Scenarios
from sparsefir._models.controller import Controller
from sparsefir._problem.problem import Design, Problem
from sparsefir._threads import blas_threads
from sparsefir.formulation._forms import Values

_LOOSE = 1.05
_SPLIT = (
    "To tighten the bound, split the hull: add plants in between, and repeat each goal with the "
    "corners of each part as its plants."
)


class OverHull(Method):
    """Design for the corners alone, and from there for their hull, which is never easier."""

    def supports(self, problem: Problem) -> bool:
        return problem.has_interior

    def is_needed(self, search: Search) -> bool:
        return not search.is_settled

    def improve(self, search: Search) -> None:
        check_conditions(search.problem, search.run)
        if search.given is None and not _corners_are_met(search):
            return
        problem = search.problem.refitted(search.best.theta)
        with blas_threads(3 * problem.states), np.errstate(all="ignore"):
            steps = _HullSteps(problem, search)
            starts = [search.best.theta, *search.starts]
            theta = min(starts, key=lambda each: steps.seen(each).rank)
            with search.run.interruptible():
                steps.descend(theta := steps.spread(theta) if steps.moving else theta)
            design = steps.certified(search.given) or problem.evaluate(steps.last_or(theta))
            search.designs.append(design)
            search.offer(design)
            design = search.proved or design
            seen = steps.seen(design.theta, effort=1)
        source = problem.plants[0]._source
        is_sampled = problem.plants[0].dt and source is not None and not source.plant.dt
        covered = "the sample of every plant" if is_sampled else "every plant"
        covers = f"The proof covers {covered} in the convex hull of those given."
        search.notes = [covers] if design.certificates else []
        if problem.has_objective:
            search.notes.append(f"The highest norm seen in the hull is {seen.norm:.6g}.")
            if design.certificates and not search.level and design.level > _LOOSE * seen.norm:
                late = "A longer time_limit may tighten the bound."
                search.notes.append(late if search.run.expired else _SPLIT)
        if design.cost < (search.level or math.inf):
            search.cause = steps.shortfall(seen)


def _corners_are_met(search: Search) -> bool:
    """Search on the corners, take over what is found, and say whether the goals hold there."""
    corners = search.nested(dataclasses.replace(search.problem, hull=False), search.starts, 0.4)
    search.refusal, search.obstacle = corners.refusal, corners.obstacle
    search.floors = corners.floors
    if not (corners.refusal or corners.obstacle):
        search.offer(search.problem.refitted(corners.best.theta).evaluate(corners.best.theta))
    return corners.best.cost < (search.level or math.inf) or search.proved is not None


class _Point(NamedTuple):
    """A P-step's solution, with a positive margin, at a level and a factor on the hard bounds."""

    step: Round
    values: Values
    level: float
    slack: float

    @property
    def theta(self) -> Array:
        return self.step.steps.gain.origin

    @property
    def margin(self) -> float:
        return float(self.values[self.step.steps.t])


class _HullSteps:
    """`points` lists the accepted points, on which the slack falls to 1 and then the level."""

    def __init__(self, problem: Problem, search: Search) -> None:
        self.problem, self.target, self.moving = problem, search.level, search.given is None
        self.run = run = search.run
        self.scenarios = Scenarios(Search(problem, run.child(0.7), search.strategy, search.mu))
        self.points: list[_Point] = []
        _, P, PK = run.options.iterations or [tuning.LARGEST_CAP] * 3
        self.joint = JointSteps(run, {"P": P, "PK": PK})
        self.rounds = run.rounds(tuning.ROUNDS)

    def seen(self, theta: Array, effort: int = 0) -> Design:
        """Return the design with its worst values at some points of the hull."""
        return self.problem.worst_case(theta, self.scenarios.points, effort)

    def spread(self, theta: Array) -> Array:
        """Design for the worst points of the hull too, and return the best design for those."""
        self.scenarios.tune(theta, self.target, is_tuned=True)
        return self.scenarios.search.best.theta

    def descend(self, theta: Array) -> None:
        """Find bounds that the inequalities prove, however loose, and then lower them."""
        seen = self.seen(theta)
        if seen.norm == math.inf:
            return
        self.scaled = Scaled(self.problem, unit := max(seen.norm, self.target) or 1.0)
        for factor in 1.0, 1.1, 2.0, 30.0, 1e3:
            level, slack = max(seen.norm * factor, self.target) or unit, seen.excess * factor
            found = self._solve(theta, level, max(slack, 1.0)) if level > seen.norm else None
            if found and found.margin > 0:
                self.points.append(found)
                self._lower("slack", 1.0, seen.excess)
                if self.points[-1].slack == 1:
                    self._lower("level", self.target, self.seen(self.last_or(theta)).norm)
                return

    def certified(self, given: Controller | None) -> Design | None:
        """Return the last design whose certificates the core accepts, of a few that are tried."""
        met = [x for x in self.points if x.slack == 1 and x.level <= (self.target or math.inf)]
        for i in range(len(met).bit_length()):
            step, values, level, _ = met[-(2**i)]
            if (design := judge(self.problem, step, values, level, given)).certificates:
                return design
        return None

    def last_or(self, theta: Array) -> Array:
        return self.points[-1].theta if self.points else theta

    def shortfall(self, seen: Design) -> str:
        """Say why a design that serves the corners has no proof for their hull."""
        last = self.points[-1] if self.points else None
        if seen.norm == math.inf:
            why = "its loop is unstable at a point between them"
        elif seen.excess >= 1 or (seen.norm >= 1 and not self.problem.has_objective):
            why = "it misses a hard goal at a point between them"
        elif seen.norm >= (self.target or math.inf):
            why = f"its norm is {seen.norm:.6g} at a point between them"
        elif last and last.slack == 1 and last.level > self.target > 0:
            why = (
                f"the bound found for their hull is {last.level / self.target:.4g} times the target"
            )
        else:
            why = "no proof was found for their hull, though it holds at the points that were tried"
        remedy = "a longer time_limit" if self.run.expired else "looser goals, or a smaller hull"
        return f"It meets the goals on the plants given, but {why}. Try {remedy}."

    def _lower(self, name: str, aim: float, seen: float) -> None:
        """Lower the "slack" or the "level" to an aim, by spending most of each round's margin.

        `slope` is the margin that a unit of its logarithm costs. At first, the margin is taken to
        vanish at the value that was `seen`.
        """
        values = [getattr(last := self.points[-1], name)]
        slope = last.margin / max(math.log(values[0] / max(seen, values[0] / 2)), 1e-12)
        for _ in range(self.rounds if self.moving else tuning.ROUNDS):
            recent = values[-tuning.STALL_ROUNDS - 1 :]
            slow = recent[0] < (1 + tuning.GLOBAL) * recent[-1]
            if (
                values[-1] <= aim
                or (slow and len(values) > tuning.STALL_ROUNDS)
                or self.run.expired
            ):
                return
            theta, promised = self._move(last)
            design, found = self.seen(theta), None
            if design.norm < last.level and design.excess < last.slack:
                floor = (values[-1] + 9 * (design.norm if name == "level" else design.excess)) / 10
                value = max(values[-1] * math.exp(-min(0.75 * promised / slope, 1.0)), floor, aim)
                found = self._solve(
                    theta, **{"level": last.level, "slack": last.slack, name: value}
                )
                cut = max(math.log(values[-1] / value), 1e-12)
                spent = promised - found.margin if found else math.inf
                slope = min(max(spent / cut, slope / 8), 4 * slope)
                if not (found and found.margin > 0) and theta is not last.theta:
                    found = self._solve(theta, last.level, last.slack)
                    found = found if found and found.margin > last.margin else None
            if found and found.margin > 0:
                self.points.append(last := found)
            self.joint.adapt(last is found)
            values.append(getattr(last, name))

    def _move(self, last: _Point) -> tuple[Array, float]:
        """Return the PK-step's gain, and the margin that it promises."""
        steps, structure = last.step.steps, self.problem.structure
        if self.moving and structure.size:
            program, solution, found = self.joint.solve(steps, last.values)
            if found is not None:
                theta = np.clip(steps.gain.theta(found), structure.lower, structure.upper)
                norm = self.problem.evaluate(theta).norm
                self.run.record_solve(program, solution, steps.margin(program, found), norm)
                if found[steps.t] > last.margin:
                    return theta, float(found[steps.t])
        return last.theta, last.margin

    def _solve(self, theta: Array, level: float, slack: float) -> _Point | None:
        if self.run.expired or (step := hull_round(self.scaled, theta, level, slack)) is None:
            return None
        values = self.joint.find_P(step.steps, self.problem.evaluate(theta).norm)
        return None if values is None else _Point(step, values, level, slack)
