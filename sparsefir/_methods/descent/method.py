"""Direct descent as a method of the driver."""

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.descent.descent import Descent
from sparsefir._methods.descent.usable import make_usable
from sparsefir._methods.driver import Method, Search
from sparsefir._methods.refitting import LocalMethod
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.run import Run


class BriefDescent(Method):
    """On a large plant, try for a target with about as much work as the F_0 step would take."""

    def is_needed(self, search: Search) -> bool:
        large = search.problem.states > tuning.LARGEST_FOR_LMI_FIRST
        return super().is_needed(search) and search.level > 0 and large

    def improve(self, search: Search) -> None:
        descent, start = _descent(search), search.start
        descent.budget.allow(0.3, most=100)
        descent.descend(descent.first_guess() if start is None else start)


class DirectDescent(LocalMethod):
    """Descend from many starts, and take the best design to its minimum."""

    def improve(self, search: Search) -> None:
        descent, start = _descent(search), search.start
        ceiling = search.best.cost
        if start is not None:
            starts = [start] if start.any() or not search.level else []
        else:
            starts = [] if search.level else _simpler_start(descent)
        descent.budget.allow(2.5 if search.level else 1.0)
        descent.search(starts)
        descent.refine()
        if not search.level:
            search.notes = make_usable(descent, ceiling)
        elif search.best.cost < search.level and not search.prove():
            descent.goal = search.best.norm / 4  # more room makes a proof easier
            descent.refine()

    def nearby(self, problem: Problem, run: Run, design: Design, aim: float) -> Design:
        descent = Descent(problem, run, goal=aim)
        descent.keep(design)
        descent.budget.allow(0.3)
        descent.descend(design.theta)
        descent.refine()
        return descent.best


def _descent(search: Search) -> Descent:
    """Return a descent that adds its designs to those of the search."""
    descent = Descent(search.problem, search.run, search.aim)
    if not search.level:
        descent.goal = max(search.aim * (1 + 1e-4), 1e-8 * descent.space.norm_unit)
    descent.designs = search.designs
    return descent


def _simpler_start(descent: Descent) -> list[Array]:
    """Return the best design that a short search finds for a simpler structure, as a start."""
    problem, structure = descent.problem, descent.problem.structure.simpler()
    if structure is None or not structure.size:
        return []
    simpler = Descent(problem.on(structure), descent.run, descent.goal)
    simpler.budget.allow(0.15)
    try:
        simpler.search(patience=2)
    finally:
        theta = problem.structure.parameters(structure.controller(simpler.best.theta))
        if simpler.designs:
            descent.keep(problem.evaluate(theta))
    return [theta] if simpler.designs else []
