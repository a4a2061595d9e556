"""A problem from start to result: rule out what cannot be met, search, and conclude."""

import dataclasses
import functools
import math

from sparsefir._arrays import Array
from sparsefir._bounds.estimate import Estimate
from sparsefir._methods.advice import cancelled_pole
from sparsefir._methods.auto import run_auto
from sparsefir._methods.convex import solve_if_convex
from sparsefir._methods.hull import over_hull
from sparsefir._methods.minimum import minimize_by_descent
from sparsefir._methods.outcome import conclude, infeasible, not_started
from sparsefir._methods.overrun import lacks_time
from sparsefir._methods.refitting import Found, with_refits
from sparsefir._methods.refusal import Floors, fixed_mode
from sparsefir._methods.steps.alternation import run_lmi
from sparsefir._methods.steps.paper import check_applicable, run_paper
from sparsefir._methods.targets import minimize_by_targets
from sparsefir._problem.problem import Problem
from sparsefir._problem.result import Result
from sparsefir._problem.run import Run
from sparsefir._threads import blas_threads

_STRATEGIES = {"auto": run_auto, "lmi": run_lmi, "paper": run_paper}


def meet(problem: Problem, mu: float, run: Run, initial: Array | None = None) -> Result:
    """Return a design whose squared norm is below mu, or why there is none.

    The strategies `lmi` and `paper` compare solvers, so with them the bounds that would outweigh
    the steps wait for a miss. With `auto`, only the bound that takes a solver does.
    """
    if reason := lacks_time(problem, run, initial is not None):
        return not_started(problem, run, reason, mu)
    if problem.has_interior:
        return _from_corners(problem, mu, run, initial)
    level, strategy, floors = math.sqrt(mu), run.options.strategy, Floors(problem, run)
    if strategy == "paper":
        check_applicable(problem)

    def search(problem: Problem, run: Run, initial: Array | None) -> Found:
        return _STRATEGIES[strategy](problem, level, run, initial), ()

    with blas_threads(problem.states):
        if refusal := fixed_mode(problem):
            return infeasible(problem, run, refusal, mu, None)
        if reason := cancelled_pole(problem):
            return not_started(problem, run, reason, mu)
        if strategy == "auto":
            floors.raise_by().raise_on_links()
        else:
            floors.raise_by(Estimate.quickly)
        if not (refusal := floors.refusal(level)):
            problem, (design, _) = with_refits(search, problem, run, initial, level)
            if design.cost >= level and strategy != "auto":
                floors.raise_by().raise_on_links()
            elif design.cost >= level and floors.norm is not None and not run.expired:
                floors.raise_by(lambda estimate: estimate.sharply(run))
            if design.certificates or not (refusal := floors.refusal(level)):
                return conclude(problem, run, design, mu, floors.norm, doubt=floors.doubt(level))
        return infeasible(problem, run, refusal, mu, floors.norm)


def lowest(problem: Problem, run: Run, initial: Array | None = None) -> Result:
    """Return the certified design of the lowest norm that is found."""
    if not problem.has_objective:
        return meet(problem, 1.0, run, initial)
    if reason := lacks_time(problem, run, initial is not None):
        return not_started(problem, run, reason, None)
    if problem.has_interior:
        return _from_corners(problem, None, run, initial)
    if run.options.strategy == "paper":
        check_applicable(problem)
    with blas_threads(problem.states):
        if refusal := fixed_mode(problem):
            return infeasible(problem, run, refusal, None, None)
        if reason := cancelled_pole(problem):
            return not_started(problem, run, reason, None)
        floors = Floors(problem, run).raise_by().raise_on_links()
        if refusal := floors.refusal(math.inf):
            return infeasible(problem, run, refusal, None, floors.norm)
        search = minimize_by_descent if run.options.strategy == "auto" else minimize_by_targets
        head = solve_if_convex(problem, run, initial, floors)
        bounded = functools.partial(search, bound=head.enough)
        problem, (design, notes) = with_refits(bounded, problem, run, head.initial)
        if floors.drop_belied(design) and not run.expired:  # so the search stopped too soon
            bounded = functools.partial(search, bound=floors.within_pattern)
            problem, (design, notes) = with_refits(bounded, problem, run, design.theta)
        notes = [*head.notes(design), *notes]
        return conclude(
            problem, run, design, None, floors.norm, notes, doubt=floors.doubt(math.inf)
        )


def _from_corners(problem: Problem, mu: float | None, run: Run, initial: Array | None) -> Result:
    """Design for the plants alone, and from there for their hull, which is never easier."""
    corners, first = dataclasses.replace(problem, hull=False), run.child(0.4)
    result = lowest(corners, first, initial) if mu is None else meet(corners, mu, first, initial)
    if result.controller is None:
        return dataclasses.replace(result, hull=True)
    starts = [
        problem.structure.parameters(result.controller),
        *([] if initial is None else [initial]),
    ]
    return over_hull(problem.refitted(starts[0]), run, starts, mu, result.lower_bound)
