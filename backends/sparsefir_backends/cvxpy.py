"""The SDP solvers that CVXPY drives."""

from __future__ import annotations

import contextlib
import math
import os
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparsefir.lmi import (
    BackendError,
    FlatBackend,
    FlatProgram,
    Program,
    Solution,
    Stop,
    positive_number,
)
from sparsefir_backends import clarabel, scs
from sparsefir_backends._iterates import point_or_ray, solve_with_rays
from sparsefir_backends._options import OWN_TOLERANCE, solver_settings
from sparsefir_backends._packages import cvxopt_options_kept, missing, unlicensed_mosek


class _Names(NamedTuple):
    """What a solver calls its options. CVXPY has no common names for them."""

    cap: str
    time_limit: str | None
    tolerances: tuple[str, ...]


_NAMES = {
    "CLARABEL": _Names("max_iter", "time_limit", ("tol_gap_abs", "tol_gap_rel", "tol_feas")),
    "SCS": _Names("max_iters", "time_limit_secs", ("eps_abs", "eps_rel")),
    "CVXOPT": _Names("max_iters", None, ("abstol", "reltol", "feastol")),
    "SDPA": _Names("maxIteration", None, ("epsilonStar", "epsilonDash")),
    "COPT": _Names("BarIterLimit", "TimeLimit", ("RelGap", "FeasTol", "DualTol")),
    "MOSEK": _Names(
        "MSK_IPAR_INTPNT_MAX_ITERATIONS",
        "MSK_DPAR_OPTIMIZER_MAX_TIME",
        tuple(f"MSK_DPAR_INTPNT_CO_TOL_{each}" for each in ("REL_GAP", "PFEAS", "DFEAS")),
    ),
}
_STOPS = {"optimal": Stop.OPTIMAL, "infeasible": Stop.INFEASIBLE, "unbounded": Stop.UNBOUNDED}
_LARGEST_CAP = 2**31 - 1
_OUTPUT = threading.Lock()


class CvxpyBackend(FlatBackend):
    """A solver behind CVXPY.

    CVXPY does not pass on the rays of all solvers, so a ray may take a second solve.

    Parameters
    ----------
    solver
        CVXPY's name for it, in any case.
    tolerance
        On the DIMACS errors.
    settings
        Further options of the solver, as ``Problem.solve`` takes them.
    """

    gives_duals = True

    def __init__(
        self, solver: str, *, tolerance: float = 1e-7, settings: Mapping[str, Any] | None = None
    ) -> None:
        self.name, self.solver = f"cvxpy:{solver.lower()}", solver.upper()
        self.tolerance = positive_number("tolerance", tolerance)
        self.settings = solver_settings(settings)

    @classmethod
    def variants(cls) -> tuple[str, ...]:
        return "clarabel", "scs"  # which come with CVXPY

    def unavailable(self) -> str | None:
        if reason := missing("cvxpy", "cvxpy"):
            return reason
        from cvxpy import PSD
        from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

        able = [
            name
            for name, solver in SOLVER_MAP_CONIC.items()
            if any(PSD.__name__ in kind.__name__ for kind in solver.SUPPORTED_CONSTRAINTS)
        ]
        if self.solver not in able:
            return f"CVXPY has no SDP solver {self.solver}. Choose from: {', '.join(able)}."
        if not SOLVER_MAP_CONIC[self.solver].is_installed():
            return f"the package of the solver {self.solver} is not installed."
        return unlicensed_mosek() if self.solver == "MOSEK" else None

    def memory(self, program: Program) -> int:
        own = {"CLARABEL": clarabel.ClarabelBackend, "SCS": scs.ScsBackend}.get(self.solver)
        return 3 * super().memory(program) + (own().memory(program) if own else 8 * program.size**2)

    def run_flat(
        self, flat: FlatProgram, iterations: int | None, time_limit: float | None
    ) -> Solution:
        return solve_with_rays(self._solve, flat, iterations, time_limit)

    def _solve(
        self, flat: FlatProgram, iterations: int | None, time_limit: float | None
    ) -> Solution:
        """Take the steps of ``Problem.solve`` one by one, since the last of them warns."""
        began = time.perf_counter()
        deadline = began + (time_limit or math.inf)
        problem, x, cones = _model(flat)
        scale = scs.ITERATION_SCALE if self.solver == "SCS" else 1
        cap = iterations and min(scale * iterations, _LARGEST_CAP)
        try:
            data, chain, inverse = problem.get_problem_data(self.solver, solver_opts={})
            ready = time.perf_counter()
            options = self._options(cap, max(deadline - ready, 1e-9))

            def call() -> Any:
                with np.errstate(all="ignore"):
                    return chain.solve_via_data(problem, data, False, False, options)

            if self.solver == "SCS":
                raw = scs.run_interruptibly(call)
            elif self.solver == "SDPA":
                raw = _call_sdpa(data, options, chain.solver.STATUS_MAP)
            else:
                with cvxopt_options_kept() if self.solver == "CVXOPT" else contextlib.nullcontext():
                    raw = call()
            seconds = time.perf_counter() - ready
            found = chain.invert(raw, inverse)
        except (MemoryError, BackendError):
            raise
        except Exception as error:
            raise BackendError(f"Backend {self.name} failed: {error}") from error
        if self.solver == "SCS":
            scs.pass_on_interrupt(raw["info"])
        used = (raw if self.solver == "SDPA" else found.attr).get("num_iters") or 0
        stop = _STOPS.get(found.status)
        if stop is None and time.perf_counter() >= deadline:
            stop = Stop.TIME
        elif stop is None and cap and (used >= cap or not used):
            stop = Stop.ITERATIONS
        stop = stop or _STOPS.get(found.status.removesuffix("_inaccurate"), Stop.BREAKDOWN)
        point, multipliers = found.primal_vars.get(x.id), [found.dual_vars.get(c.id) for c in cones]
        duals = None
        if all(each is not None for each in multipliers):
            duals = flat.duals(np.concatenate([np.ravel(each) for each in multipliers]))
        setup, used = time.perf_counter() - began - seconds, math.ceil(used / scale)
        point, duals, ray = point_or_ray(stop, None if point is None else np.ravel(point), duals)
        return Solution(point, stop, used, setup, seconds, found.status, duals, ray)

    def _options(self, cap: int | None, seconds: float) -> dict[str, Any]:
        names = _NAMES.get(self.solver)
        if names is None:
            if cap:
                raise BackendError(
                    f"Backend {self.name} cannot cap its iterations, since the name of that option "
                    f"is known only for {', '.join(_NAMES)}. Solve without a cap."
                )
            return dict(self.settings)
        options: dict[str, Any] = dict.fromkeys(names.tolerances, OWN_TOLERANCE * self.tolerance)
        if cap:
            options[names.cap] = cap
        if names.time_limit and seconds < math.inf:
            options[names.time_limit] = seconds
        if self.solver == "MOSEK":
            given = self.settings.get("mosek_params", {})
            # Without accept_unknown, CVXPY drops the iterate at a limit.
            return {"accept_unknown": True, **self.settings, "mosek_params": given | options}
        if self.solver == "CLARABEL" and cap:  # it drops that of an "almost infeasible" solve too
            return {"reduced_tol_infeas_rel": 0.0} | self.settings | options
        return self.settings | options


def _call_sdpa(data: Any, options: Mapping[str, Any], statuses: Mapping[str, str]) -> Any:
    """Call sdpa-python as CVXPY does, but keep the iterations and the iterate of a capped solve."""
    import sdpap

    A, b, c, dims = (data[key] for key in ("A", "b", "c", "dims"))
    cones = sdpap.SymCone(f=len(c)), sdpap.SymCone(l=dims.nonneg, s=tuple(dims.psd))
    with _c_output_dropped():
        x, y, found, _, own = sdpap.solve(A, -b, c, *cones, {"print": "no", **options})
    phase, x, y = found["phasevalue"], x.toarray(), y.toarray()
    return {
        "status": "optimal_inaccurate" if phase == "noINFO" else statuses[phase],
        "value": found["primalObj"],
        "primal": x,
        "eq_dual": y[:0],
        "ineq_dual": y,
        "num_iters": own["iteration"],
    }


@contextlib.contextmanager
def _c_output_dropped() -> Iterator[None]:
    """Point the descriptor of standard output at the null device, for one thread at a time."""
    with _OUTPUT, open(os.devnull, "wb") as null:
        sys.stdout.flush()
        saved = os.dup(1)
        try:
            os.dup2(null.fileno(), 1)
            yield
        finally:
            os.dup2(saved, 1)
            os.close(saved)


def _model(flat: FlatProgram) -> tuple[Any, Any, list[Any]]:
    import cvxpy

    x, A = cvxpy.Variable(len(flat.c)), scipy.sparse.csr_matrix(flat.A)

    def slack(rows: slice) -> Any:
        return flat.b[rows] - A[rows] @ x

    cones = [slack(slice(flat.inequalities)) >= 0] if flat.inequalities else []
    for order, rows in zip(flat.orders, flat.spans, strict=True):
        cones.append(cvxpy.reshape(slack(rows), (order, order), order="F") >> 0)
    return cvxpy.Problem(cvxpy.Minimize(flat.c @ x), cones), x, cones
