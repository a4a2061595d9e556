"""What a solver's last iterate stands for, and rays for the solvers that leave none."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse

from sparsefir.lmi import Array, Duals, FlatProgram, Solution, Stop


def point_or_ray(
    stop: Stop, x: Array | None, duals: Duals | None
) -> tuple[Array | None, Duals | None, Duals | Array | None]:
    """Return a solution's x, duals and ray. On the way to infinity, the iterate is the ray."""
    if stop in (Stop.INFEASIBLE, Stop.UNBOUNDED):
        return None, None, duals if stop is Stop.INFEASIBLE else x
    return x, duals, None


def solve_with_rays(
    solve: Callable[[FlatProgram, int | None, float | None], Solution],
    flat: FlatProgram,
    iterations: int | None,
    time_limit: float | None,
) -> Solution:
    """Solve, and if a claim that there is no optimum lacks its ray, find that by a second solve."""
    began = time.perf_counter()
    first = solve(flat, iterations, time_limit)
    if first.stop not in (Stop.INFEASIBLE, Stop.UNBOUNDED):
        return first
    infeasible = first.stop is Stop.INFEASIBLE
    if infeasible and flat.program.proves(first.ray):
        return first
    left = time_limit and max(began + time_limit - time.perf_counter(), 1e-9)
    second = solve(_least_violation(flat) if infeasible else _steepest_ray(flat), iterations, left)
    setup = first.setup_seconds + second.setup_seconds
    seconds = first.solve_seconds + second.solve_seconds
    ray = second.duals if infeasible else second.x
    return Solution(None, first.stop, first.iterations, setup, seconds, first.detail, ray=ray)


def _least_violation(flat: FlatProgram) -> FlatProgram:
    """Minimize t with the slack plus ``t I`` in the cone. If t > 0, the duals are a ray."""
    identity = np.concatenate(
        [np.ones(flat.inequalities), *(np.eye(n).ravel() for n in flat.orders)]
    )
    A = scipy.sparse.hstack([flat.A, scipy.sparse.csc_array(-identity[:, None])], format="csc")
    return replace(flat, A=A, c=np.append(0 * flat.c, 1.0))


def _steepest_ray(flat: FlatProgram) -> FlatProgram:
    """Minimize the objective over the rays of the feasible set, down to -1."""
    c: Array = flat.c / np.abs(flat.c).max()
    A = scipy.sparse.vstack([scipy.sparse.csc_array(-c[None, :]), flat.A], format="csc")
    spans = tuple(slice(rows.start + 1, rows.stop + 1) for rows in flat.spans)
    b = np.append(1.0, 0 * flat.b)
    return replace(flat, c=c, A=A, b=b, inequalities=flat.inequalities + 1, spans=spans)
