"""The `auto` strategy for a target: the F_0 step, direct descent, and the core's own proof."""

import math

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.descent.descent import Descent
from sparsefir._methods.steps.alternation import Alternation, lower_objective
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.proving import Prover
from sparsefir._problem.run import Run


def run_auto(problem: Problem, level: float, run: Run, initial: Array | None) -> Design:
    """Return a design certified at this level, or else the best that was found."""
    auto = _Auto(problem, level, run, initial)
    if problem.states <= tuning.LARGEST_FOR_LMI_FIRST:
        phases = auto.initial, auto.guess, auto.rounds, auto.search, auto.make_room
    else:
        phases = auto.initial, auto.descend, auto.guess, auto.search, auto.make_room
    tried = None
    for phase in phases:
        phase()
        if (design := auto.descent.best) is not tried and design.cost < level:
            tried = design
            if not design.certificates:
                design = Prover(problem, design).prove(level, run)
            if design.certificates:
                return lower_objective(problem, design, run)
        if run.expired:
            break
    return auto.descent.best


class _Auto:
    """The phases. Each adds what it finds to the designs of `descent`."""

    def __init__(self, problem: Problem, level: float, run: Run, initial: Array | None) -> None:
        self.problem, self.level, self.run, self.given = problem, level, run, initial
        self.descent = Descent(problem, run, goal=level * (1 - tuning.ROOM))
        self.start = initial

    def initial(self) -> None:
        if self.given is not None:
            self.descent.keep(self.problem.evaluate(self.given))

    def guess(self) -> None:
        if self.given is None:
            self._steps(0, None)

    def rounds(self) -> None:
        """Only on request, since descent reaches as many targets, and sooner."""
        if rounds := self.run.options.max_rounds:
            self._steps(rounds, self.start)

    def descend(self) -> None:
        """Spend about as much as the F_0 step would cost."""
        self.descent.budget.allow(0.3, most=100)
        self.descent.descend(self.descent.first_guess() if self.start is None else self.start)
        self.start = None

    def search(self) -> None:
        self.descent.budget.allow(2.5)
        self.descent.search([] if self.start is None or not self.start.any() else [self.start])
        self.descent.refine()

    def make_room(self) -> None:
        """If the target is met and there is still no proof, go further below it."""
        if self.descent.best.cost < self.level:
            self.descent.goal = self.descent.best.norm / 4
            self.descent.refine()

    def _steps(self, rounds: int, initial: Array | None) -> None:
        """Run the `lmi` strategy, but only until some gain meets the target."""
        alternation = Alternation(self.problem, self.level, self.run, enough=1 - tuning.ROOM)
        design = alternation.search(initial, rounds)
        if design.norm < math.inf or self.start is None:
            self.start = design.theta
        if design.certificates:
            self.descent.designs.append(design)
        self.descent.keep(design)
