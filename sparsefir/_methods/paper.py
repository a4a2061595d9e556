"""Algorithm 1 as printed: a zero objective, fixed caps and no scaling."""

import math

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._methods import tuning
from sparsefir._methods.alternating import check_conditions
from sparsefir._methods.driver import Search
from sparsefir._methods.refitting import LocalMethod
from sparsefir._methods.sparse.widening import Widening
from sparsefir._methods.steps.rounds import absorbed
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.proving import Prover
from sparsefir._problem.run import Run
from sparsefir.formulation._builder import Steps
from sparsefir.formulation._forms import SparseForm, Target, Values
from sparsefir.formulation._gain import Gain
from sparsefir.formulation._objectives import find_objective
from sparsefir.goals._protocols import with_conditions
from sparsefir.lmi import Program


class Paper(LocalMethod):
    """Alternate between P and K until ``F(P, K) > 0``. To minimize, do so for ever lower targets.

    An objective is minimized in the F_0 step, as the paper's conclusion suggests.
    """

    def supports(self, problem: Problem) -> bool:
        return not problem.has_interior

    def improve(self, search: Search) -> None:
        if search.level:
            rounds = search.run.rounds(tuning.ROUNDS)
            holds = _algorithm_1(search, search.level, search.start, rounds)
            if search.best.cost < search.level and not (
                holds or search.cause or search.run.expired
            ):
                search.cause = (
                    f"Algorithm 1 found no P for it in {rounds} rounds. Try higher caps in "
                    'iterations, or strategy="lmi".'
                )
        else:
            _lower_the_target(search)


def check_as_printed(problem: Problem, run: Run) -> None:
    """Refuse what the printed algorithm does not cover."""
    check_conditions(problem, run)
    plant = problem.requirements[0].plant
    obstacles = {
        "for a hull": problem.hull,
        "for an uncertain plant": problem.is_uncertain,
        "in continuous time": not plant.dt,
        "with a feedthrough D22": abs(plant.D22).sum() > 0,
        "for several plants": len(problem.plants) > 1,
    }
    for obstacle in filter(obstacles.get, obstacles):
        raise InputError(
            f'strategy="paper" is Algorithm 1 as printed, which does not design {obstacle}. '
            'Use strategy="lmi" for the same steps with safeguards, or "auto".'
        )


def _algorithm_1(search: Search, level: float, initial: Array | None, rounds: int) -> bool:
    """Say whether ``F(P, K) > 0`` was reached before the rounds, the time or the points ran out."""
    k_0, k_1, k_2 = search.run.options.iterations or tuning.PAPER_CAPS
    algorithm = _Algorithm(search, level)

    if initial is None:
        algorithm.guess(k_0)
    else:
        algorithm.adopt(initial)
    for _ in range(rounds):
        if algorithm.ended:
            break
        algorithm.find_P(k_1)
        if algorithm.ended:
            break
        algorithm.find_K(k_2)
    return algorithm.holds


def _lower_the_target(search: Search) -> None:
    """Lower the target after each success of Algorithm 1, and by less after each failure."""
    run, problem, bound, initial = search.run, search.problem, search.aim, search.start
    search.offer(problem.evaluate(problem.structure.neutral if initial is None else initial))

    def solve(level: float, start: Array | None) -> bool:
        if run.expired or not 0 < level * level < math.inf:
            return False
        return _algorithm_1(search, level, start, run.rounds(tuning.ROUNDS_A_TARGET))

    level = bound or 1.0
    for _ in range(5):
        reached = search.best.cost
        level = 2 * reached if 0 < reached < level else level
        level = max(2 * reached, level) if reached < math.inf else 30 * level
        if solve(level, initial):
            break
        level, initial = 30 * level, search.best.theta if search.best.norm < math.inf else None
    if search.proved is None:
        return
    cut = 0.5
    for _ in range(40):
        best = search.best
        cut = min(cut, 0.8 * (1 - bound / best.norm)) if best.norm else 0.0
        if cut < 1e-3 or run.expired:
            break
        if not solve(best.norm * (1 - cut), best.theta):
            cut /= 4
    for gap in tuning.CERTIFIED_GAPS:
        level = search.best.norm * (1 + gap)
        if level >= search.proved.level or solve(level, search.best.theta):
            break


class _Algorithm:
    """The steps of Algorithm 1, after each of which the core tests ``F(P, K) > 0``."""

    def __init__(self, search: Search, level: float) -> None:
        problem, run = search.problem, search.run
        self.search, self.problem, self.level, self.run = search, problem, level, run
        self.gain = gain = Gain(problem.structure)
        targets = [
            Target(
                with_conditions(each.goal),
                each.plant if problem.is_sparse else absorbed(each.plant, gain),
                each.bound(level),
            )
            for each in problem.explicit.requirements
        ]
        form = SparseForm(Widening(problem, run).pattern) if problem.is_sparse else None
        self.steps = Steps(gain, targets, margin=False, form=form)
        self.first = Steps(gain, targets[:1], False, find_objective(run.options.objective), form)
        self.values: Values = {}
        self.holds = self._has_no_point = False
        self.design = Design(problem.structure.neutral)

    @property
    def ended(self) -> bool:
        """Whether ``F(P, K) > 0``, or there is no point or no time to go on with."""
        return self.holds or self._has_no_point or self.run.expired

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
        self.search.offer(self.design)

    def _take(self, program: Program, cap: int) -> None:
        solution, point = self.run.solve_for_point(program, cap)
        if point is None:
            self._has_no_point = True
            self.search.cause = (
                f"Algorithm 1 stopped at its {program.name.replace('0', '_0')} step, where "
                f"{self.run.history[-1].backend} ended as {str(solution.stop)!r} and left no point "
                'to go on from. Try another backend, lower caps in iterations, or strategy="lmi".'
            )
            return
        if program.name != "P":
            self.adopt(self.gain.theta(point))
        self.values |= point
        if program.name == "F0":
            self.values[self.steps.lyapunov[0]] = point[self.first.lyapunov[0]]
        for P in self.steps.lyapunov:
            self.values.setdefault(P, P.unpack(np.zeros(P.size)))
        matrices = [self.values[P] for P in self.steps.lyapunov]
        verdict, margin = Prover(self.problem, self.design).judge(self.level, matrices)
        if verdict.certificates:
            self.holds = True
            self.search.offer(verdict)
        if program.name == "F0":
            margin = math.nan if self.problem.is_sparse else self.first.margin(program, point)
        self.run.record_solve(program, solution, margin, self.design.norm)
