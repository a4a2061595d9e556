"""One solve through PICOS."""

from __future__ import annotations

import contextlib
import functools
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import cvxopt
import cvxopt.solvers
import numpy as np
import picos
from picos.expressions import AffineExpression
from picos.modeling.options import OPTION_OBJS

from sparsefir._errors import BackendError, InputError, one_of
from sparsefir._threads import blas_threads
from sparsefir.lmi import FlatProgram, Solution, Stop
from sparsefir_backends.cvxopt._stock import Monitor, sparse_matrix, stock_kkt
from sparsefir_backends.picos import _outcomes

_OURS = {"solver", "primals", "duals", "apply_solution", "max_iterations", "timelimit"}
_TOLERANCES = ("rel_prim_fsb_tol", "rel_dual_fsb_tol", "rel_ipm_opt_tol", "abs_ipm_opt_tol")
_GLOBAL_STATE = threading.Lock()


def check_settings(settings: Mapping[str, Any]) -> None:
    """Refuse what PICOS does not know, and what the backend must set itself."""
    known = {option.name for option in OPTION_OBJS} - _OURS
    for name, value in settings.items():
        one_of("PICOS setting", name, known)
        try:
            picos.Options(**{name: value})
        except (TypeError, ValueError) as error:
            raise InputError(f"PICOS refuses {name} = {value!r}: {error}") from error


def solve(
    flat: FlatProgram,
    solver: str,
    tolerance: float,
    settings: Mapping[str, Any],
    cap: int,
    time_limit: float | None,
) -> Solution:
    """Solve with this solver. All of PICOS's own work counts as set-up."""
    began = time.perf_counter()
    options: dict[str, Any] = dict.fromkeys(_TOLERANCES, tolerance)
    options |= {"solver": solver, "verbosity": -1}
    options |= {"primals": None, "duals": False, "apply_solution": False}
    options["dualize"] = solver in ("mosek", "mskfsn")  # else each entry of an LMI is an equation
    options |= settings
    if solver == "qics":  # at its own 1e-12 it seldom certifies that a program is infeasible
        options["qics_params"] = {"tol_infeas": tolerance, **options.get("qics_params", {})}
    if solver == "cvxopt":  # naming one keeps PICOS from running a capped solve a second time
        options = {"cvxopt_kktsolver": "chol", "cvxopt_kktreg": None} | options
    outcome = _outcomes.BY_SOLVER.get(solver, _outcomes.general)
    monitor = None
    if solver == "cvxopt" and not options["dualize"]:
        kkt = one_of("KKT solver", options["cvxopt_kktsolver"], ("chol", "qr", "ldl"))
        monitor = Monitor(stock_kkt(kkt, sparse_matrix(flat.A), flat), time_limit, tolerance)
        options["cvxopt_kktsolver"] = lambda W: monitor.factor(W)  # PICOS refuses a method
        outcome = functools.partial(_outcomes.cvxopt, monitor)
    elif time_limit is not None:
        options["timelimit"] = time_limit
    with _isolated(), blas_threads(max([len(flat.c), *flat.orders]), "scipy"):
        problem, x = _model(flat)

        def search(cap: int) -> picos.Solution:
            return problem.solve(max_iterations=cap, **options)

        ready = time.perf_counter()
        try:
            found = monitor.run(search, cap) if monitor else search(cap)
        except (ArithmeticError, ValueError) as error:
            seconds = time.perf_counter() - ready
            return Solution(None, Stop.BREAKDOWN, 0, ready - began, seconds, repr(error))
        except MemoryError:
            raise
        except Exception as error:
            raise BackendError(f"Backend picos:{solver} failed: {error}") from error
    stop, used, detail = outcome(problem, found, cap)
    values = None if stop in (Stop.INFEASIBLE, Stop.UNBOUNDED) else found.primals.get(x)
    point = None if values is None else np.array(values, dtype=float)
    setup = time.perf_counter() - began - found.searchTime
    return Solution(point, stop, used, max(setup, 0.0), found.searchTime, detail)


def _model(flat: FlatProgram) -> tuple[picos.Problem, picos.RealVariable]:
    """Hand PICOS the coefficients whole. Its algebra would take longer than the solve."""
    x = picos.RealVariable("x", len(flat.c))

    def slack(rows: slice, shape: tuple[int, int]) -> AffineExpression:
        coefficients = {x: sparse_matrix(-flat.A[rows]), (): cvxopt.matrix(flat.b[rows])}
        return AffineExpression("slack", shape, coefficients)

    problem = picos.Problem()
    if flat.c.any():
        problem.set_objective("min", picos.Constant(flat.c).T * x)
    if flat.inequalities:
        problem.add_constraint(slack(slice(flat.inequalities), (flat.inequalities, 1)) >= 0)
    for order, rows in zip(flat.orders, flat.spans, strict=True):
        problem.add_constraint(slack(rows, (order, order)) >> 0)
    return problem, x


@contextlib.contextmanager
def _isolated() -> Iterator[None]:
    """Restore CVXOPT's global options, which PICOS overwrites, and hold back warnings."""
    with _GLOBAL_STATE, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        saved = dict(cvxopt.solvers.options)
        try:
            yield
        finally:
            cvxopt.solvers.options.clear()
            cvxopt.solvers.options.update(saved)
