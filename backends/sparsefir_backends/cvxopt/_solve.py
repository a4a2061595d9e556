"""One call of ``conelp``."""

from __future__ import annotations

import time
from collections.abc import Callable

import cvxopt
import cvxopt.solvers
import numpy as np

from sparsefir.lmi import FlatProgram, Solution, Stop, blas_threads
from sparsefir_backends._iterates import point_or_ray
from sparsefir_backends.cvxopt._stock import Monitor, dimensions, iterate, sparse_matrix, stock_kkt
from sparsefir_backends.cvxopt._structured import StructuredSystem


def solve(
    flat: FlatProgram, kkt: str, tolerance: float, cap: int, time_limit: float | None
) -> Solution:
    """Solve with this KKT solver. The options go with the call, so the global ones play no part."""
    began = time.perf_counter()
    options = dict.fromkeys(("abstol", "reltol", "feastol"), tolerance)
    factor: Callable
    if kkt == "structured":
        system = StructuredSystem(flat)
        G, factor = system.G, system.factor
    else:
        G = sparse_matrix(flat.A)
        factor = stock_kkt(kkt, G, flat)
    data = cvxopt.matrix(flat.c), G, cvxopt.matrix(flat.b), dimensions(flat)
    monitor = Monitor(factor, time_limit)

    def conelp(cap: int) -> dict:
        limited = options | {"maxiters": cap, "show_progress": False}
        return cvxopt.solvers.conelp(*data, kktsolver=monitor.factor, options=limited)

    ready = time.perf_counter()
    try:
        with blas_threads(max([len(flat.c), *flat.orders]), "scipy"), np.errstate(all="ignore"):
            found = monitor.run(conelp, cap)
    except (ArithmeticError, ValueError) as error:
        seconds = time.perf_counter() - ready
        return Solution(None, Stop.BREAKDOWN, 0, ready - began, seconds, repr(error))
    stop, used, detail = monitor.outcome(found, cap)
    x, duals, ray = point_or_ray(stop, *iterate(flat, found))
    return Solution(x, stop, used, ready - began, time.perf_counter() - ready, detail, duals, ray)
