"""Algorithm 1 as printed: a zero objective, fixed caps and no scaling."""

import functools
import math

import numpy as np

from sparsefir._arrays import Array
from sparsefir._certificates.checks import definiteness
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.run import Run
from sparsefir._search.acceptance import clip_gain, judge, loop_norm, solve_for_point
from sparsefir.formulation import Formulation
from sparsefir.lmi import Program

PAPER_CAPS = 10, 5, 2
_ROUNDS = 100


def run_paper(
    problem: Problem,
    mu: float,
    run: Run,
    *,
    caps: tuple[int, int, int] | None = None,
    max_rounds: int | None = None,
    initial: Array | None = None,
    objective: str | None = None,
) -> Design:
    """Alternate between P and K until ``F(P, K) > 0``, or return the gain of the least norm.

    It also ends when the rounds or the time run out, or a solver leaves no point to go on from.
    An `objective` is minimized in the F_0 step, as the paper's conclusion suggests.
    """
    k_0, k_1, k_2 = caps or PAPER_CAPS
    steps = _Steps(problem, mu, run, objective)

    if initial is None:
        steps.guess(k_0)
    else:
        steps.adopt(initial)
    for _ in range(_ROUNDS if max_rounds is None else max_rounds):
        if steps.ended:
            break
        steps.find_P(k_1)
        if steps.ended:
            break
        steps.find_K(k_2)
    return steps.best


class _Steps:
    """The steps of Algorithm 1, after each of which the core tests ``F(P, K) > 0``."""

    def __init__(self, problem: Problem, mu: float, run: Run, objective: str | None) -> None:
        self.problem, self.mu, self.run = problem, mu, run
        formulate = functools.partial(
            Formulation,
            problem.plant,
            problem.pattern,
            order=problem.order,
            mu=mu,
            margin=False,
            h2=problem.h2,
            radius=problem.radius if problem.radius < 1 and problem.augmented.nx else None,
            max_gain=problem.max_gain,
        )
        self.form = formulate()
        self.first = self.form if objective is None else formulate(objective=objective)
        self.values: dict[str, Array] = {}
        self._stranded = False
        self.best = self.design = Design(np.zeros(problem.mask.shape), math.inf)

    @property
    def ended(self) -> bool:
        """Whether ``F(P, K) > 0``, or there is no point or no time to go on with."""
        return self.best.P is not None or self._stranded or self.run.expired

    def guess(self, cap: int) -> None:
        if not self.run.expired:
            self._take(self.first.f0_step(), cap)
        if not self.values:
            self.adopt(self.design.K)

    def find_P(self, cap: int) -> None:
        self._take(self.form.p_step(self.design.K), cap)

    def find_K(self, cap: int) -> None:
        P, X, Y = map(self.values.get, "PXY")
        self._take(self.form.k_step(P, X=X, Y=Y), cap)

    def adopt(self, K: Array) -> None:
        K = clip_gain(self.problem, K)
        self.design = Design(K, loop_norm(self.problem, K))
        self.best = min(self.design, self.best, key=lambda design: design.norm)

    def _take(self, program: Program, cap: int) -> None:
        solution, point = solve_for_point(self.run, program, cap)
        if point is None:
            self._stranded = True
            return
        found = {variable.name: value for variable, value in point.items()}
        self.values |= found
        if "K" in found:
            self.adopt(found["K"])
        P, X = self.values["P"], self.values.get("X")
        verdict, margin = judge(self.problem, self.mu, self.design, P, X)
        if verdict.P is not None:
            self.best = verdict
        if program.name == "F0":
            margin = definiteness(program.lmis[0].evaluate(point)).margin
        self.run.record_solve(program, solution, margin, self.design.norm)
