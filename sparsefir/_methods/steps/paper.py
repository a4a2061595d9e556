"""Algorithm 1 as printed: a zero objective, fixed caps and no scaling."""

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._methods import tuning
from sparsefir._methods.steps.rounds import absorbed
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.proving import Prover
from sparsefir._problem.run import Run
from sparsefir.formulation._builder import Steps, Target, Values
from sparsefir.formulation._gain import Gain
from sparsefir.formulation._objectives import find_objective
from sparsefir.goals._protocols import with_conditions
from sparsefir.lmi import Program


def run_paper(
    problem: Problem, level: float, run: Run, initial: Array | None, rounds: int | None = None
) -> Design:
    """Alternate between P and K until ``F(P, K) > 0``, or return the best gain.

    It also ends when the rounds or the time run out, or a solver leaves no point to go on from.
    An objective is minimized in the F_0 step, as the paper's conclusion suggests.
    """
    k_0, k_1, k_2 = run.options.iterations or tuning.PAPER_CAPS
    rounds = run.options.max_rounds if rounds is None else rounds
    algorithm = _Algorithm(problem, level, run)

    if initial is None:
        algorithm.guess(k_0)
    else:
        algorithm.adopt(initial)
    for _ in range(tuning.ROUNDS if rounds is None else rounds):
        if algorithm.ended:
            break
        algorithm.find_P(k_1)
        if algorithm.ended:
            break
        algorithm.find_K(k_2)
    return algorithm.best


def check_applicable(problem: Problem) -> None:
    """Refuse what the printed algorithm does not cover."""
    plant = problem.requirements[0].plant
    obstacles = {
        "in continuous time": not plant.dt,
        "with a feedthrough D22": plant.D22.any(),
        "for several plants": len(problem.plants) > 1,
    }
    for obstacle in filter(obstacles.get, obstacles):
        raise InputError(
            f'strategy="paper" is Algorithm 1 as printed, which does not design {obstacle}. '
            'Use strategy="lmi" for the same steps with safeguards, or "auto".'
        )


class _Algorithm:
    """The steps of Algorithm 1, after each of which the core tests ``F(P, K) > 0``."""

    def __init__(self, problem: Problem, level: float, run: Run) -> None:
        self.problem, self.level, self.run = problem, level, run
        self.gain = gain = Gain(problem.structure)
        targets = [
            Target(with_conditions(each.goal), absorbed(each.plant, gain), each.bound(level))
            for each in problem.requirements
        ]
        self.steps = Steps(gain, targets, margin=False)
        self.first = Steps(gain, targets[:1], False, find_objective(run.options.objective))
        self.values: Values = {}
        self._stranded = False
        self.best = self.design = Design(problem.structure.neutral)

    @property
    def ended(self) -> bool:
        """Whether ``F(P, K) > 0``, or there is no point or no time to go on with."""
        return bool(self.best.certificates) or self._stranded or self.run.expired

    def guess(self, cap: int) -> None:
        if not self.run.expired and (F_0 := self.first.relaxation()) is not None:
            self._take(self.first.f0_step(F_0), cap)
        if not self.values:
            self.adopt(self.design.theta)

    def find_P(self, cap: int) -> None:
        self._take(self.steps.p_step(self.gain.point(self.design.theta)), cap)

    def find_K(self, cap: int) -> None:
        self._take(self.steps.k_step(self.values), cap)

    def adopt(self, theta: Array) -> None:
        self.design = self.problem.evaluate(theta)
        self.best = min(self.design, self.best, key=lambda design: design.rank)

    def _take(self, program: Program, cap: int) -> None:
        solution, point = self.run.solve_for_point(program, cap)
        if point is None:
            self._stranded = True
            return
        if program.name != "P":
            self.adopt(self.gain.theta(point))
        self.values |= point
        if program.name == "F0":
            self.values[self.steps.lyapunov[0]] = point[self.first.lyapunov[0]]
        matrices = [self.values.get(P, np.zeros(P.shape)) for P in self.steps.lyapunov]
        verdict, margin = Prover(self.problem, self.design).judge(self.level, matrices)
        if verdict.certificates:
            self.best = verdict
        if program.name == "F0":
            margin = self.first.margin(program, point)
        self.run.record_solve(program, solution, margin, self.design.norm)
