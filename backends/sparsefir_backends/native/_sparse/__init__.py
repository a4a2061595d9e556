"""The path for large LMIs with sparse data, in time and memory that follow a Cholesky factor's."""

import contextlib
import math
import time

import numpy as np

from sparsefir.lmi import Program, Solution, Stop, blas_threads
from sparsefir_backends.native._sparse.clock import Clock
from sparsefir_backends.native._sparse.method import Barrier, may_stop_early

_UNCAPPED_ITERATIONS = 150
_LARGEST_DENSE_ORDER = 1_000
_BYTES_AN_UNKNOWN, _BYTES_A_ROW = 3_000, 6_000  # on a chain; other graphs have larger factors


def applies(program: Program) -> bool:
    """Whether a sparse program has a matrix variable, and is large or wants no exact optimum.

    The primal-dual method is the more accurate, and it alone takes equalities.
    """
    if not program.sparse or len(program.f) or not any(X.shape for X in program.variables):
        return False
    is_large = max(lmi.order for lmi in program.lmis) > _LARGEST_DENSE_ORDER
    return is_large or may_stop_early(program)


def memory(program: Program) -> int:
    """Return about the fewest bytes that a solve takes."""
    rows = len(program.h) + sum(lmi.order for lmi in program.lmis)
    return _BYTES_AN_UNKNOWN * program.size + _BYTES_A_ROW * rows


def solve(
    program: Program, tolerance: float, iterations: int | None, time_limit: float | None
) -> Solution:
    """Solve a program with no equalities. Its point is strictly feasible once one is found.

    The duals can cost as much as the point, so a program that may stop early gets none.
    """
    began = time.monotonic()
    cap, clock = iterations or _UNCAPPED_ITERATIONS, Clock(began + (time_limit or math.inf))
    with blas_threads(0), np.errstate(all="raise", under="ignore"):
        try:
            method = Barrier(program, tolerance, cap, clock)
        except TimeoutError:
            x = np.zeros(program.size) if program.start is None else program.start.copy()
            return Solution(x, Stop.TIME, 0, time.monotonic() - began, 0.0, "during the set-up")
        except (np.linalg.LinAlgError, FloatingPointError) as error:
            detail = f"no starting point: {error}"
            return Solution(None, Stop.BREAKDOWN, 0, time.monotonic() - began, 0.0, detail)
        ready = time.monotonic()
        stop, remark = method.run()
        x, duals = method.x[:-1], None
        if stop in (Stop.OPTIMAL, Stop.INFEASIBLE) and not may_stop_early(program):
            # Without duals, the core refuses the claim.
            with contextlib.suppress(TimeoutError, FloatingPointError, np.linalg.LinAlgError):
                duals = method.duals()
    work = f"sparse barrier method, {method.newton.products} conjugate-gradient products"
    seconds = ready - began, time.monotonic() - ready
    detail = f"{remark}; {work}" if remark else work
    ray = {Stop.INFEASIBLE: duals, Stop.UNBOUNDED: x}.get(stop)
    return Solution(
        x, stop, method.iterations, *seconds, detail, duals if ray is None else None, ray
    )
