"""The lowest certified norm, by the backend's steps alone."""

import math

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.minimum import Minimum
from sparsefir._methods.steps.alternation import Alternation, lower_objective
from sparsefir._methods.steps.paper import run_paper
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.run import Run


def minimize_by_targets(problem: Problem, run: Run, initial: Array | None, bound: float) -> Minimum:
    """Minimize by the strategy `lmi` or `paper`. No norm is below `bound`."""
    search = _by_printed_algorithm if run.options.strategy == "paper" else _by_rounds
    return Minimum(search(problem, run, initial, bound))


def _by_rounds(problem: Problem, run: Run, initial: Array | None, bound: float) -> Design:
    """Let the level follow the norm down, and certify only the end."""
    start = problem.evaluate(problem.structure.neutral if initial is None else initial)
    unit = next(each for each in (2 * bound, start.norm, 1.0) if 0 < each * each < math.inf)
    enough = max(bound * (1 + 5e-4) / unit, 1e-7)
    alternation, rounds = Alternation(problem, unit, run, enough, True), run.options.max_rounds
    best = start
    try:
        alternation.search(initial, tuning.ROUNDS + (rounds or 0), rounds)
        best = alternation.best
        for gap in tuning.CERTIFIED_GAPS if best.cost < math.inf else ():
            with np.errstate(all="ignore"):
                best = alternation.certify(best, max(best.norm, 1e-7 * unit) * (1 + gap))
            if best.certificates:
                break
        return lower_objective(problem, _tightest(alternation, best), run)
    except KeyboardInterrupt:
        run.interrupt()
        return _tightest(alternation, best if best.certificates else alternation.best)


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


def _by_printed_algorithm(
    problem: Problem, run: Run, initial: Array | None, bound: float
) -> Design:
    """Lower the target after each success of Algorithm 1, and by less after each failure."""
    rounds = tuning.ROUNDS_A_TARGET if run.options.max_rounds is None else run.options.max_rounds
    best = nearest = problem.evaluate(problem.structure.neutral if initial is None else initial)

    def solve(level: float, start: Array | None) -> bool:
        nonlocal best, nearest
        if run.expired or not 0 < level * level < math.inf:
            return False
        design = run_paper(problem, level, run, start, rounds)
        nearest = min(design, nearest, key=lambda each: each.rank)
        if design.certificates and (not best.certificates or design.norm <= best.norm):
            best = design
        return bool(design.certificates)

    try:
        level = bound or 1.0
        for _ in range(5):
            level = 2 * nearest.cost if 0 < nearest.cost < level else level
            level = max(2 * nearest.cost, level) if nearest.cost < math.inf else 30 * level
            if solve(level, initial):
                break
            level, initial = 30 * level, nearest.theta if nearest.norm < math.inf else None
        cut = 0.5
        for _ in range(40 if best.certificates else 0):
            cut = min(cut, 0.8 * (1 - bound / nearest.norm)) if nearest.norm else 0.0
            if cut < 1e-3 or run.expired:
                break
            if not solve(nearest.norm * (1 - cut), nearest.theta):
                cut /= 4
        for gap in tuning.CERTIFIED_GAPS if best.certificates else ():
            level = nearest.norm * (1 + gap)
            if (best.norm <= nearest.norm and level >= best.level) or solve(level, nearest.theta):
                break
    except KeyboardInterrupt:
        run.interrupt()
    return best if best.certificates else nearest
