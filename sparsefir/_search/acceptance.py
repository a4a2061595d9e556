"""The core's verdict on what the steps return, in the user's coordinates."""

import math

import numpy as np

from sparsefir._arrays import Array
from sparsefir._certificates.checks import check_certificate, check_h2_certificate
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.result import H2Certificate
from sparsefir._problem.run import Run
from sparsefir._systems.h2 import root_variance
from sparsefir._systems.norm import peak_gain
from sparsefir._systems.plant import close_loop
from sparsefir._systems.statespace import spectral_radius
from sparsefir.lmi import Program, Solution, Variable

_LARGEST_ITERATE = 1e100  # so that the products in F stay finite


def solve_for_point(
    run: Run, program: Program, iterations: int | None
) -> tuple[Solution, dict[Variable, Array] | None]:
    """Solve a step. One that leaves no point is recorded here; the caller records the others."""
    solution = run.solve(program, iterations)
    if solution.x is None or np.abs(solution.x).max(initial=0.0) > _LARGEST_ITERATE:
        run.record_solve(program, solution, math.nan)
        return solution, None
    return solution, program.unpack(solution.x)


def clip_gain(problem: Problem, K: Array) -> Array:
    """Return the nearest gain within the pattern and the bound on the taps."""
    limit = math.inf if problem.max_gain is None else problem.max_gain
    return np.where(problem.mask, np.clip(K, -limit, limit), 0.0)


def loop_norm(problem: Problem, K: Array) -> float:
    """Return the closed loop's norm, or infinity if a pole is not within the problem's radius."""
    loop = close_loop(problem.augmented, K)
    if problem.radius < 1 and spectral_radius(loop.A) >= problem.radius:
        return math.inf
    return peak_gain(loop).norm


def judge(
    problem: Problem, mu: float, design: Design, P: Array, X: Array | None = None
) -> tuple[Design, float]:
    """Return the design, with P and X if they prove all that is asked, and their least margin."""
    plant, K, P = problem.augmented, design.K, (P + P.T) / 2
    holds, margin = check_certificate(plant, P, K, mu)
    h2 = None
    if problem.h2 is not None:
        if X is None:
            return design, margin
        X = (X + X.T) / 2
        second = check_h2_certificate(plant, X, K, problem.h2)
        holds, margin = holds and second.holds, min(margin, second.margin)
        if holds:
            h2 = H2Certificate(problem.h2, root_variance(close_loop(plant, K)), X)
    if holds and design.norm < math.sqrt(mu):
        return Design(K, design.norm, P, mu, h2), margin
    return design, margin
