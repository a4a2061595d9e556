"""The lowest certified norm, by the backend's steps alone."""

import math

from sparsefir._arrays import Array
from sparsefir._problem.problem import Problem
from sparsefir._problem.run import Run
from sparsefir._search import tuning
from sparsefir._search.alternation import Alternation, lower_objective
from sparsefir._search.minimum import Minimum
from sparsefir._search.paper import run_paper


def minimize_by_targets(problem: Problem, run: Run, initial: Array | None, bound: float) -> Minimum:
    """Lower the target after each success of the steps, and by less after each failure."""
    printed = run.options.strategy == "paper"
    rounds = tuning.ROUNDS_A_TARGET if run.options.max_rounds is None else run.options.max_rounds
    best = nearest = problem.evaluate(problem.structure.neutral if initial is None else initial)

    def solve(level: float, start: Array | None) -> bool:
        nonlocal best, nearest
        if run.expired or not 0 < level * level < math.inf:
            return False
        if printed:
            design = run_paper(problem, level, run, start, rounds)
        else:
            design = Alternation(problem, level, run).search(start, rounds)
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
        for gap in (1e-3, 1e-2, 0.1, 1.0) if best.certificates else ():
            level = nearest.norm * (1 + gap)
            if (best.norm <= nearest.norm and level >= best.level) or solve(level, nearest.theta):
                break
        if not printed:
            best = lower_objective(problem, best, run)
    except KeyboardInterrupt:
        run.interrupt()
    return Minimum(best if best.certificates else nearest)
