"""D-K iteration: searches for the gain, in turn with fits of the goals' scalings to its loops."""

from dataclasses import dataclass

from sparsefir._methods import tuning
from sparsefir._methods.driver import Method, Search
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.run import Run


class LocalMethod(Method):
    """A method that can also make a short search near a design."""

    def nearby(self, problem: Problem, run: Run, design: Design, aim: float) -> Design:
        """Return the best design that a short search from this one finds."""
        return design


@dataclass(frozen=True)
class WithRefits(Method):
    """Run a method again for as long as refits, with short searches between them, gain on it."""

    method: LocalMethod

    def supports(self, problem: Problem) -> bool:
        return self.method.supports(problem)

    def improve(self, search: Search) -> None:
        for _ in range(tuning.SEARCHES - 1 if search.problem.has_scalings else 0):
            with search.sharing(0.5) as share:
                self.method.improve(search)
            start, cut_short = search.best, share.expired
            if search.run.expired or (search.level and search.prove()):
                return
            with search.sharing(0.6):
                self._iterate(search)
            search.problem = search.problem.scaled_as(search.best)
            gained = search.best.gains_on(start, tuning.WORTH_A_REFIT)
            if not (cut_short or gained or search.best.cost < search.level):
                return
        self.method.improve(search)

    def _iterate(self, search: Search) -> None:
        """Refit and search nearby, in turn, until that gains nothing or the target is met."""
        aim = search.aim if search.level else 0.0
        for _ in range(tuning.REFITS):
            before = search.best
            problem = search.problem.scaled_as(before)
            if search.run.expired:
                break
            if (refitted := problem.refitted(before.theta, tuning.LOSS_BY_A_REFIT)) is problem:
                break
            search.offer(design := refitted.evaluate(before.theta))
            if design.cost >= aim:
                search.offer(design := self.method.nearby(refitted, search.run, design, aim))
            if design.cost < aim or not design.gains_on(before, tuning.WORTH_A_REFIT):
                break
