"""One call of ``conelp``."""

from __future__ import annotations

import time
from collections.abc import Callable

import cvxopt
import cvxopt.solvers
import numpy as np

from sparsefir._threads import blas_threads
from sparsefir.lmi import FlatProgram, Solution, Stop
from sparsefir_backends.cvxopt._stock import Monitor, dimensions, sparse_matrix, stock_kkt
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
    monitor = Monitor(factor, time_limit, tolerance)

    def conelp(cap: int) -> dict:
        limited = options | {"maxiters": cap, "show_progress": False}
        return cvxopt.solvers.conelp(*data, kktsolver=monitor.factor, options=limited)

    ready = time.perf_counter()
    x = None
    try:
        with blas_threads(max([len(flat.c), *flat.orders]), "scipy"), np.errstate(all="ignore"):
            found = monitor.run(conelp, cap)
    except (ArithmeticError, ValueError) as error:
        stop, used, detail = Stop.BREAKDOWN, 0, repr(error)
    else:
        stop, used, detail = monitor.outcome(found, cap)
        if stop not in (Stop.INFEASIBLE, Stop.UNBOUNDED):
            x = np.array(found["x"])
    return Solution(x, stop, used, ready - began, time.perf_counter() - ready, detail)
