"""Direct descent as methods of the driver."""

from sparsefir._methods import tuning
from sparsefir._methods.descent.descent import Descent
from sparsefir._methods.descent.usable import make_usable
from sparsefir._methods.driver import Method, Search
from sparsefir._methods.refitting import LocalMethod
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.run import Run

_STILL_GAINING = (
    "The search was still gaining when it reached its limit on work. To go on, pass this result "
    "as initial."
)


class BriefDescent(Method):
    """On a large plant, try for a target with about as much work as the F_0 step would take."""

    def is_needed(self, search: Search) -> bool:
        large = search.problem.states > tuning.LARGEST_FOR_LMI_FIRST
        return super().is_needed(search) and search.level > 0 and large

    def improve(self, search: Search) -> None:
        descent, start = descent_for(search), search.start
        descent.budget.allow(0.3, most=100)
        descent.descend(descent.first_guess() if start is None else start)


class FromSimpler(Method):
    """Propose as a start the best design that a short search finds for a simpler structure."""

    def is_needed(self, search: Search) -> bool:
        cold = not search.level and search.run.options.initial is None
        return super().is_needed(search) and cold and search.best.cost > search.aim * (1 + 1e-4)

    def improve(self, search: Search) -> None:
        problem, structure = search.problem, search.problem.structure.simpler()
        if structure is None or not structure.size:
            return
        simpler = descent_for(search, problem.on(structure))
        simpler.budget.allow(0.15)
        try:
            simpler.search(patience=2)
        finally:
            if simpler.designs:
                theta = problem.structure.parameters(structure.controller(simpler.best.theta))
                search.starts.insert(0, theta)
                search.offer(problem.evaluate(theta))


class DirectDescent(LocalMethod):
    """Descend from many starts, and take the best design to its minimum."""

    def improve(self, search: Search) -> None:
        descent, ceiling = descent_for(search), search.best.cost
        proposed = [] if search.start is None else [search.start, *reversed(search.starts)]
        starts = {theta.tobytes(): theta for theta in proposed if theta.any()}
        descent.budget.allow(2.5 if search.level else 1.0)
        descent.search(list(starts.values()), extensions=0 if search.level else tuning.EXTENSIONS)
        descent.refine()
        search.notes = [] if descent.converged or search.run.expired else [_STILL_GAINING]
        if not search.level:
            search.notes += make_usable(descent, ceiling)
        elif search.best.cost < search.level and not search.prove():
            descent.goal = search.best.norm / 4  # more room makes a proof easier
            descent.refine()

    def nearby(self, problem: Problem, run: Run, design: Design, aim: float) -> Design:
        descent = Descent(problem, run, goal=aim)
        descent.keep(design)
        descent.budget.allow(0.3)
        descent.descend(design.theta, tuning.FINE)
        return descent.best


def descent_for(search: Search, other: Problem | None = None) -> Descent:
    """Return a descent that adds its designs to those of the search, or one on another problem."""
    descent = Descent(other or search.problem, search.run, search.aim)
    if not search.level:
        descent.goal = max(search.aim * (1 + 1e-4), 1e-8 * descent.space.norm_unit)
    if other is None:
        descent.designs = search.designs
    return descent
