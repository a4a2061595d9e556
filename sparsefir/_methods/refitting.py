"""D-K iteration: searches for the gain, in turn with fits of the goals' scalings to its loops."""

import math
from collections.abc import Callable, Sequence

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.descent.descent import Descent
from sparsefir._methods.steps.alternation import Alternation
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.run import Run

Found = tuple[Design, Sequence[str]]
Search = Callable[[Problem, Run, Array | None], Found]


def with_refits(
    search: Search, problem: Problem, run: Run, initial: Array | None, level: float = 0.0
) -> tuple[Problem, Found]:
    """Return what a search finds, and the problem with the scalings that this holds under.

    The search runs again for as long as refits, with short local searches between them, improve on
    its design. Any design that is certified at `level` will do.
    """
    if not problem.has_scalings:
        return problem, search(problem, run, initial)
    if initial is not None and not run.expired:
        problem = problem.refitted(initial)
    outcomes = []
    for left in reversed(range(tuning.SEARCHES)):
        share = run.child(0.5) if left else run
        outcomes.append((problem, found := search(problem, share, initial)))
        start, cut_short = found[0], share.expired
        if not left or run.expired or (level and start.certificates):
            break
        problem, design = _iterate(problem, run.child(0.6), start, level)
        if not (cut_short or design.cost < level or _gained(start, design)):
            break
        initial = design.theta if design.norm < math.inf else initial
    return min(outcomes, key=lambda each: (not each[1][0].certificates, each[1][0].rank))


def _iterate(problem: Problem, run: Run, design: Design, level: float) -> tuple[Problem, Design]:
    """Refit and search nearby, in turn, until that gains nothing or the level is met."""
    aim = level * (1 - tuning.ROOM)
    try:
        for _ in range(tuning.REFITS):
            if run.expired or (refitted := problem.refitted(design.theta)) is problem:
                break
            before, problem, design = design, refitted, refitted.evaluate(design.theta)
            if design.cost >= aim:
                design = _nearby(problem, run, design, aim)
            if design.cost < aim or not _gained(before, design):
                break
    except KeyboardInterrupt:
        if level:
            raise
        run.interrupt()
    return problem, design


def _nearby(problem: Problem, run: Run, design: Design, aim: float) -> Design:
    """Return the best design that a short search from this one finds, by the run's strategy."""
    if run.options.strategy == "auto":
        descent = Descent(problem, run, goal=aim)
        descent.keep(design)
        descent.budget.allow(0.3)
        descent.descend(design.theta)
        descent.refine()
        return descent.best
    if run.options.strategy == "paper" or run.options.max_rounds == 0:
        return design
    alternation = Alternation(problem, design.norm or 1.0, run, minimizing=True)
    return alternation.search(design.theta, tuning.ROUNDS_A_REFIT)


def _gained(before: Design, after: Design) -> bool:
    if before.excess >= 1:
        return after.excess < max(before.excess * (1 - tuning.WORTH_A_REFIT), 1.0)
    return after.cost < before.cost * (1 - tuning.WORTH_A_REFIT)
