"""The methods that come before and after a search: obstacles, lower bounds and the first starts."""

import math
from dataclasses import dataclass

from sparsefir._bounds.diagnosis import place
from sparsefir._bounds.estimate import Estimate
from sparsefir._methods.driver import Method, Search
from sparsefir._methods.floors import fixed_mode
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.proving import Prover, rechecked
from sparsefir._problem.result import Result


class FixedModes(Method):
    """Look for a mode of the plant or of the structure that no gain can make decay."""

    def supports(self, problem: Problem) -> bool:
        return not (problem.has_interior or problem.is_sparse)

    def is_needed(self, search: Search) -> bool:
        return not search.is_settled

    def improve(self, search: Search) -> None:
        search.refusal = fixed_mode(search.problem)
        if search.refusal is None:
            search.obstacle = _cancelled_pole(search.problem)


@dataclass(frozen=True)
class LowerBounds(Method):
    """Estimate what no controller goes below, and try to prove a target out of reach.

    If `brief`, a search for a target gets only the estimates that take less time than its steps.
    """

    brief: bool = False

    def supports(self, problem: Problem) -> bool:
        """What bounds the nominal plant bounds its box. A witness knows no dynamic blocks."""
        return not (problem.has_interior or problem.is_sparse or problem.has_dynamics)

    def is_needed(self, search: Search) -> bool:
        return not search.is_settled

    def improve(self, search: Search) -> None:
        if self.brief and search.level:
            search.floors.raise_by(Estimate.quickly)
        else:
            search.floors.raise_by().raise_on_links()
        search.refusal = search.floors.refusal(search.level or math.inf)


@dataclass(frozen=True)
class BoundsAfterMiss(Method):
    """Try harder to prove a missed target out of reach, with an SDP if `by_solver`."""

    by_solver: bool = False

    def is_needed(self, search: Search) -> bool:
        return not search.is_settled and 0 < search.level <= search.best.cost

    def improve(self, search: Search) -> None:
        floors, run = search.floors, search.run
        if not self.by_solver:
            floors.raise_by().raise_on_links()
        elif floors.norm is not None and not run.expired:
            floors.raise_by(lambda estimate: estimate.sharply(run))
        search.refusal = floors.refusal(search.level)


class Starts(Method):
    """Evaluate the initial controller however late it is, so that no result is worse."""

    def supports(self, problem: Problem) -> bool:
        return True

    def is_needed(self, search: Search) -> bool:
        is_due = search.strategy.uses_provers or not search.problem.is_sparse
        return is_due and bool(search.starts) and not search.is_settled

    def improve(self, search: Search) -> None:
        for theta in search.starts:
            problem = search.problem.refitted(theta)
            if search.given is None or problem.is_uncertain:
                search.offer(problem.evaluate(theta))
            else:
                prover = Prover(problem, Design(theta), search.given)
                prover.measure()
                search.offer(prover.design)
        search.problem = search.problem.scaled_as(search.best)


class KnownProofs(Method):
    """Check the certificates of the result given as `initial`, where new ones are dear."""

    def supports(self, problem: Problem) -> bool:
        return not problem.is_dense_list

    def is_needed(self, search: Search) -> bool:
        return bool(search.starts) and not search.is_settled

    def improve(self, search: Search) -> None:
        problem, theta, earlier = search.problem, search.starts[0], search.run.options.initial
        if isinstance(earlier, Result) and earlier.certificates:
            design = rechecked(problem, theta, earlier.certificates)
            if design.certificates:
                search.offer(design)


def _cancelled_pole(problem: Problem) -> str | None:
    """Name a pole of the structure's own that a zero of a plant keeps from ever decaying."""
    for index, plant in enumerate(problem.plants):
        if (pole := problem.structure.cancelled_pole(plant)) is not None:
            which = f"plant {index}" if len(problem.plants) > 1 else "the plant"
            return (
                f"No gain moves the controller's own pole at {place(pole, plant.dt)}, since the "
                f"gain of {which} from u to y is singular there, to within rounding. If the pole "
                "is an integrator, drop the integral term, or keep it in fewer loops."
            )
    return None
