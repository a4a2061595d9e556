"""A backend for sparsefir that calls QICS directly."""

import importlib.util
import time

import scipy.sparse

from sparsefir.lmi import FlatBackend, Solution, Stop

STOPS = {
    "optimal": Stop.OPTIMAL,
    "pinfeas": Stop.INFEASIBLE,
    "dinfeas": Stop.UNBOUNDED,
    "max_iter": Stop.ITERATIONS,
    "max_time": Stop.TIME,
}


class RawQics(FlatBackend):
    name = "rawqics"
    layout = "full"
    gives_duals = True

    def __init__(self, *, tolerance=1e-7):
        self.tolerance = tolerance  # on the DIMACS errors, which are stricter than QICS's own
        self.tolerances = dict.fromkeys(["tol_gap", "tol_feas", "tol_infeas"], tolerance / 10)

    def unavailable(self):
        return None if importlib.util.find_spec("qics") else "run pip install qics"

    def run_flat(self, flat, iterations, time_limit):
        import qics

        began = time.perf_counter()
        cones = [qics.cones.NonNegOrthant(flat.inequalities)] if flat.inequalities else []
        cones += [qics.cones.PosSemidefinite(order) for order in flat.orders]
        G = scipy.sparse.csr_matrix(flat.A)
        model = qics.Model(c=flat.c[:, None], G=G, h=flat.b[:, None], cones=cones)
        limits = {"max_iter": iterations or 100, "max_time": time_limit or float("inf")}
        solver = qics.Solver(model, verbose=0, **limits, **self.tolerances)
        ready = time.perf_counter()
        found = solver.solve()
        status = found["sol_status"] if found["exit_status"] == "solved" else found["exit_status"]
        stop = STOPS.get(status, Stop.BREAKDOWN)
        x, duals = found["x_opt"], flat.duals(found["z_opt"].vec)
        ray = {Stop.INFEASIBLE: duals, Stop.UNBOUNDED: x}.get(stop)
        return Solution(
            x=x if ray is None else None,
            duals=duals if ray is None else None,
            ray=ray,
            stop=stop,
            iterations=found["num_iter"],
            setup_seconds=ready - began,
            solve_seconds=time.perf_counter() - ready,
            detail=status,
        )
