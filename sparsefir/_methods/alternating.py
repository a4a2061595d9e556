"""The LMI steps with safeguards, as methods of the driver."""

import math
from dataclasses import dataclass

import numpy as np

from sparsefir._errors import InputError
from sparsefir._methods import tuning
from sparsefir._methods.descent.method import descent_for
from sparsefir._methods.driver import Method, Search
from sparsefir._methods.refitting import LocalMethod
from sparsefir._methods.steps.alternation import Alternation
from sparsefir._problem.problem import LARGEST_MASS_BLOCK, Design, Problem
from sparsefir._problem.run import Run
from sparsefir.goals._protocols import has_conditions, with_conditions


def check_conditions(problem: Problem, run: Run) -> None:
    """Refuse a goal or a structure that no matrix inequality expresses."""
    if problem.is_sparse and not problem.is_plain:
        raise InputError(
            "On a sparse plant, the LMI steps find an FIR filter with no options, for the "
            "H-infinity norm of one plant with no D22. Any mass matrix E must have blocks of "
            f'at most {LARGEST_MASS_BLOCK} states, as a lumped one does. Use strategy="auto".'
        )
    if not problem.structure.is_affine:
        raise InputError(
            f"The controller of {problem.structure.structure} is not linear in its parameters, so "
            'the LMI steps cannot design it. Use strategy="auto", without objective or hull.'
        )
    for goal in problem.goals:
        with_conditions(goal, problem.plants[0].dt)


class UsesSteps(Method):
    """A method that solves the goals' matrix inequalities."""

    def supports(self, problem: Problem) -> bool:
        expressed = all(has_conditions(goal, problem.plants[0].dt) for goal in problem.goals)
        return expressed and problem.structure.is_affine and super().supports(problem)


class Alternating(UsesSteps, LocalMethod):
    """The F_0 step, and then rounds of a P-step and a PK-step. Each proof is the backend's."""

    def improve(self, search: Search) -> None:
        if not search.level:
            _minimize(search)
            return
        alternation = Alternation(search.problem, search.level, search.run, offer=search.offer)
        search.offer(alternation.search(search.start, search.run.rounds(tuning.ROUNDS)))
        search.rounds += alternation.rounds

    def nearby(self, problem: Problem, run: Run, design: Design, aim: float) -> Design:
        if run.options.max_rounds == 0:
            return design
        alternation = Alternation(problem, design.norm or 1.0, run, minimizing=True)
        return alternation.search(design.theta, tuning.ROUNDS_A_REFIT)


class FirstGuess(UsesSteps):
    """Try for a target by the F_0 step. Rounds follow only on request, since descent is sooner."""

    def is_needed(self, search: Search) -> bool:
        wanted = not search.starts or bool(search.run.options.max_rounds)
        return super().is_needed(search) and search.level > 0 and wanted

    def improve(self, search: Search) -> None:
        problem, run, enough = search.problem, search.run, search.aim / search.level
        rounds = run.rounds(0) if problem.states <= tuning.LARGEST_FOR_LMI_FIRST else 0
        alternation = Alternation(problem, search.level, run, enough, offer=search.offer)
        search.starts.append(
            alternation.search(search.start if search.starts else None, rounds).theta
        )


@dataclass(frozen=True)
class Rescue(UsesSteps):
    """Let the steps propose a start, if descent has found no gain or is far above the lower bound.

    If a descent from there gains, the `method` runs again.
    """

    method: Method

    def is_needed(self, search: Search) -> bool:
        states, cost = search.problem.states, search.best.cost
        if not super().is_needed(search):
            return False
        if cost == math.inf:
            unstable = search.best.norm == math.inf
            return (unstable or not search.level) and states <= tuning.LARGEST_FOR_ROUNDS
        return states <= tuning.LARGEST_FOR_LMI_FIRST and 0 < tuning.FAR * search.aim < cost

    def improve(self, search: Search) -> None:
        descent, before = descent_for(search), search.best.cost
        if before == math.inf:
            level, rounds = 1e3 * max(search.aim, descent.space.norm_unit), tuning.ROUNDS_A_TARGET
        else:
            level, rounds = before / 2, 1  # a descent goes on from there, and is quicker
        alternation = Alternation(search.problem, level, search.run, 1.0, offer=search.offer)
        start = alternation.search(None, search.run.rounds(rounds)).theta
        descent.budget.allow(0.3)
        if not descent.finished:
            descent.descend(start)
        if search.best.cost < before * (1 - tuning.SAME) and self.method.is_needed(search):
            self.method.improve(search)


def _minimize(search: Search) -> None:
    """Let the level follow the norm down, and certify only the end."""
    problem, run, initial, bound = search.problem, search.run, search.start, search.aim
    start = problem.evaluate(problem.structure.neutral if initial is None else initial)
    unit = next(each for each in (2 * bound, start.norm, 1.0) if 0 < each * each < math.inf)
    enough = max(bound * (1 + 5e-4) / unit, 1e-7)
    alternation = Alternation(problem, unit, run, enough, minimizing=True, offer=search.offer)
    best = start
    with run.interruptible(), np.errstate(all="ignore"):
        alternation.search(initial, tuning.ROUNDS + run.rounds(0), run.options.max_rounds)
        best = alternation.best
        for gap in tuning.CERTIFIED_GAPS if best.cost < math.inf else ():
            best = alternation.certify(best, max(best.norm, 1e-7 * unit) * (1 + gap))
            if best.certificates:
                break
    search.offer(_tightest(alternation, best if best.certificates else alternation.best))


def _tightest(alternation: Alternation, best: Design) -> Design:
    """Return the design, unless it has no proof within 1% and one of the rounds has a lower one.

    That is so if time has run out, or the loop is too sensitive for the solver.
    """
    if best.level <= 1.011 * best.norm:
        return best
    candidates = sorted(alternation.candidates, key=lambda each: each.level)
    for i in range(len(candidates).bit_length()):
        if (candidate := candidates[2**i - 1]).level >= best.level:
            break
        if (design := candidate.judge(alternation.problem)[0]).certificates:
            return design
    return best
