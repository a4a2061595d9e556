"""Design for the worst case: tune on a few scenarios, search for the worst one, add it, repeat.

That is the method of Apkarian, Dao and Noll (2015). Under dynamic blocks a scenario's value is
mu at a level, with the scalings tuned along with the gain, and the level follows the norm.
"""

import copy
import dataclasses
import math
import time

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._methods import tuning
from sparsefir._methods.descent.descent import Descent
from sparsefir._methods.driver import Method, Search
from sparsefir._models.plant import Plant
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.result import StepRecord
from sparsefir._problem.run import CORE, Run
from sparsefir._problem.sets import Point
from sparsefir.goals import Hinf
from sparsefir.goals._goal import Goal
from sparsefir.goals._worst_gain import WorstGain

_ROOM = 0.98  # of a bound. A proof over a set needs the rest.
_AIMS = 0.96, 0.85, 0.5  # of a target, in turn, until one leaves the proof enough room
_SETTLED = 3e-3  # how far the worst case may be above the scenarios when the rounds end
_ROUNDS = 30
_SHARE = 0.7  # of the time, which leaves the rest to the proof


class WorstCase(Method):
    """Design for uncertain plants."""

    def supports(self, problem: Problem) -> bool:
        return problem.is_uncertain

    def improve(self, search: Search) -> None:
        scenarios = Scenarios(search)
        if not search.strategy.uses_provers and _has_ports(scenarios.posed(0.0)):
            raise InputError(
                "The LMI steps cannot design for dynamic blocks, or for an uncertain plant's "
                'margins in several channels. Use strategy="auto".'
            )
        for aim in dict.fromkeys(share * search.level for share in _AIMS):
            with search.sharing(_SHARE):
                scenarios.tune(search.start, aim)
            if not search.level or search.best.cost >= aim or search.prove() or search.run.expired:
                return


class Scenarios:
    """For each requirement of a search's problem, the `points` of its set that are designed for."""

    def __init__(self, search: Search) -> None:
        self.search, self.problem = search, search.problem
        self.points: list[list[Point]] = [[each.typical] for each in self.problem.sets]
        self.level = search.level or 1.0

    def tune(self, theta: Array | None, aim: float, is_tuned: bool = False) -> None:
        """Offer the design of each round. One searches widely once the scenarios are settled.

        So does the first, if there is no start. If the start `is_tuned` for the scenarios so far,
        a round needs a new one, and none searches widely.
        """
        search, widely, again = self.search, theta is None, not is_tuned
        is_warm = theta is not None
        if theta is not None and not self._add(self._offered(theta)) and is_tuned:
            return
        for _ in range(_ROUNDS):
            if search.run.expired or self._meets(search.best, aim):
                return
            tuned = self._tuned(theta, aim, widely, search.run.child(0.5))
            if tuned.norm == math.inf and (widely or search.run.expired):
                return
            if widely := tuned.norm == math.inf:
                continue
            design = self._offered(theta := tuned.theta)
            if not self._add(design):
                if not (again and (is_warm or any(len(each) > 1 for each in self.points))):
                    return
                widely, again = True, False

    def _meets(self, design: Design, aim: float) -> bool:
        return design.norm <= aim * (1 + _SETTLED) and design.excess < (1 + _ROOM) / 2

    def _offered(self, theta: Array) -> Design:
        started, run = time.perf_counter(), self.search.run
        design = self.problem.worst_case(theta, self.points, is_late=lambda: run.expired)
        self.search.offer(design)
        seconds, stop = time.perf_counter() - started, f"{sum(map(len, self.points))} scenarios"
        record = StepRecord("worst case", CORE, 1, math.nan, seconds, 0.0, stop, design.norm)
        run.record(record)
        return design

    def _add(self, design: Design) -> bool:
        """Add the worst points that matter, move the level, and say whether that changed much."""
        K, changed = self.problem.gain(design.theta), False
        known = [
            max(self.problem.value_at(i, point, K) for point in points)
            for i, points in enumerate(self.points)
        ]
        norm, _ = self.problem.summarize(tuple(known))
        for i, each in enumerate(self.problem.requirements):
            allowed = max(known[i], _ROOM * each.unit) if each.hard else norm * each.unit
            if design.values[i] > allowed * (1 + _SETTLED):
                self.points[i].append(design.points[i])
                changed = True
        if not self.search.level and self.problem.has_dynamics:
            # The level is raised no further than lets performance still count.
            level = min(design.norm, 30 * self.level) if design.norm else self.level
            changed |= abs(math.log(level / self.level)) > _SETTLED and level < 1e9
            self.level = level
        return changed

    def _tuned(self, theta: Array | None, aim: float, widely: bool, run: Run) -> Design:
        strategy, starts = self.search.strategy, [] if theta is None else [theta]
        problem = self.posed(aim, theta)
        if not (strategy.uses_provers and (_has_ports(problem) or not widely)):
            return self.search.nested(problem, starts, 0.5, aim).best
        if widely:  # with no scalings, every method can propose a start
            unscaled = self.posed(aim, theta, scaled=False)
            starts.append(self.search.nested(unscaled, starts, 0.3, aim).best.theta)
        descent = Descent(problem, run, goal=aim if problem.has_objective else 1.0)
        with run.interruptible():
            for start in starts:
                descent.budget.allow(0.5)
                descent.keep(problem.evaluate(start))
                descent.descend(start)
            descent.budget.allow(0.5)
            if descent.best.norm < math.inf and not descent.finished:
                descent.descend(descent.best.theta, tuning.FINE[:-1])
        return descent.best

    def posed(self, aim: float, theta: Array | None = None, scaled: bool = True) -> Problem:
        """Return the problem on the scenarios, each of which is a plant of its own."""
        goals, plants = list[Goal](), list[Plant]()
        room = aim if aim and not self.problem.has_objective else _ROOM
        for i, each in enumerate(self.problem.requirements):
            pairs = [self.problem.scenario(i, point) for point in self.points[i]]
            goal, own = copy.copy(pairs[0][0]), [plant for _, plant in pairs]
            below = goal.below and goal.below * room
            if isinstance(goal, WorstGain):
                goal = dataclasses.replace(goal, level=below or aim or self.level)
                if not scaled:
                    level = goal.level if each.goal.below is None else 1.0
                    own, goal, below = list(map(goal._channel, own)), Hinf(weight=level), None
            vars(goal).pop("_key", None)
            goal._set(below=below, plants=tuple(range(len(plants), len(plants) + len(own))))
            goals.append(goal)
            plants += own
        return Problem(tuple(plants), self.problem.structure, tuple(goals)).refitted(theta)


def _has_ports(problem: Problem) -> bool:
    return any(isinstance(goal, WorstGain) for goal in problem.goals)
