"""CVXOPT's cone solver, called directly."""

from __future__ import annotations

import time

import numpy as np

from sparsefir.lmi import FlatBackend, FlatProgram, Solution, Stop
from sparsefir_backends._packages import missing

_STOPS = {
    "optimal": Stop.OPTIMAL,
    "primal infeasible": Stop.INFEASIBLE,
    "dual infeasible": Stop.UNBOUNDED,
}


class CvxoptBackend(FlatBackend):
    name = "cvxopt"

    def unavailable(self) -> str | None:
        return missing("cvxopt", "cvxopt")

    def run_flat(
        self, flat: FlatProgram, iterations: int | None, time_limit: float | None
    ) -> Solution:
        import cvxopt
        import cvxopt.solvers

        began = time.perf_counter()
        A = flat.A.tocoo()
        G = cvxopt.spmatrix(A.data, A.row.astype(int), A.col.astype(int), A.shape)
        dims = {"l": flat.inequalities, "q": [], "s": list(flat.orders)}
        cap = iterations or 100
        ready = time.perf_counter()
        try:
            found = cvxopt.solvers.conelp(
                cvxopt.matrix(flat.c), G, cvxopt.matrix(flat.b), dims, kktsolver="chol",
                options={"maxiters": cap, "show_progress": False},
            )  # fmt: skip
        except (ArithmeticError, ValueError) as error:
            return Solution(None, Stop.BREAKDOWN, 0, ready - began, 0.0, repr(error))
        used = found["iterations"]
        stop = _STOPS.get(found["status"], Stop.ITERATIONS if used == cap else Stop.BREAKDOWN)
        x = None if stop in (Stop.INFEASIBLE, Stop.UNBOUNDED) else np.array(found["x"]).ravel()
        return Solution(x, stop, used, ready - began, time.perf_counter() - ready, found["status"])
