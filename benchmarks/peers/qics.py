"""QICS with no modelling layer in between, which is its fastest."""

import importlib.util
import math
import time

import scipy.sparse

from sparsefir.lmi import FlatBackend, FlatProgram, Solution, Stop

_STOPS = {"solved": Stop.OPTIMAL, "max_iter": Stop.ITERATIONS, "max_time": Stop.TIME}


class DirectQics(FlatBackend):
    """For programs that have an optimum. With `dense`, QICS gets its coefficients as an array."""

    name = "qics"
    layout = "full"
    gives_duals = True

    def __init__(self, *, tolerance: float = 1e-7, dense: bool = False) -> None:
        self.tolerance, self.dense = tolerance, dense

    def unavailable(self) -> str | None:
        return None if importlib.util.find_spec("qics") else "Run: pip install 'sparsefir[qics]'"

    def run_flat(
        self, flat: FlatProgram, iterations: int | None, time_limit: float | None
    ) -> Solution:
        import qics

        began = time.perf_counter()
        cones = [qics.cones.NonNegOrthant(flat.inequalities)] if flat.inequalities else []
        cones += [qics.cones.PosSemidefinite(order) for order in flat.orders]
        G = flat.A.toarray() if self.dense else scipy.sparse.csr_matrix(flat.A)
        solver = qics.Solver(
            qics.Model(c=flat.c[:, None], G=G, h=flat.b[:, None], cones=cones),
            max_iter=iterations or 100,
            max_time=time_limit or math.inf,
            tol_gap=self.tolerance,
            tol_feas=self.tolerance,
            verbose=0,
        )
        ready = time.perf_counter()
        found = solver.solve()
        return Solution(
            x=found["x_opt"].ravel(),
            stop=_STOPS.get(found["exit_status"], Stop.BREAKDOWN),
            iterations=int(found["num_iter"]),
            setup_seconds=ready - began,
            solve_seconds=time.perf_counter() - ready,
            detail=found["sol_status"],
            duals=flat.duals(found["z_opt"].vec),
        )
