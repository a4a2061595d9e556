"""One solve through PICOS."""

from __future__ import annotations

import contextlib
import functools
import math
import random
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import cvxopt
import cvxopt.misc
import numpy as np
import picos
from picos.expressions import AffineExpression, vectorizations
from picos.modeling.options import OPTION_OBJS

from sparsefir.lmi import (
    Array,
    BackendError,
    Duals,
    FlatProgram,
    InputError,
    Solution,
    Stop,
    blas_threads,
    one_of,
)
from sparsefir_backends._iterates import point_or_ray
from sparsefir_backends._packages import cvxopt_options_kept
from sparsefir_backends.cvxopt import MOST_ITERATIONS
from sparsefir_backends.cvxopt._stock import Monitor, iterate, sparse_matrix, stock_kkt
from sparsefir_backends.picos import _outcomes

_OURS = {"solver", "primals", "duals", "apply_solution", "max_iterations", "timelimit"}
_LIMITS = {  # each solver's own cap and time limit, since PICOS cuts the latter to whole seconds
    "qics_params": ("max_iter", "max_time"),
    "mosek_params": ("MSK_IPAR_INTPNT_MAX_ITERATIONS", "MSK_DPAR_OPTIMIZER_MAX_TIME"),
}
_LARGEST_CAP = 2**31 - 1
_TOLERANCES = ("rel_prim_fsb_tol", "rel_dual_fsb_tol", "rel_ipm_opt_tol", "abs_ipm_opt_tol")
# PICOS's own options for these also set tolerances of other methods, which MOSEK keeps in bounds.
_MOSEK_TOLERANCES = [f"MSK_DPAR_INTPNT_{k}TOL_{side}FEAS" for k in ("", "CO_") for side in "PD"]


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
    iterations: int | None,
    time_limit: float | None,
) -> Solution:
    """Solve with this solver. All of PICOS's own work counts as set-up."""
    began, cap = time.perf_counter(), min(iterations or MOST_ITERATIONS, _LARGEST_CAP)
    options: dict[str, Any] = dict.fromkeys(_TOLERANCES, tolerance)
    options |= {"solver": solver, "verbosity": -1}
    options |= {"primals": None, "duals": None, "apply_solution": False}
    options["dualize"] = solver in ("mosek", "mskfsn")  # else each entry of an LMI is an equation
    options |= settings
    if solver == "mosek" and not {"abs_prim_fsb_tol", "abs_dual_fsb_tol"} & settings.keys():
        residuals = dict.fromkeys(_MOSEK_TOLERANCES, tolerance)
        options["mosek_params"] = residuals | options.get("mosek_params", {})
    if solver == "qics":  # at its own 1e-12 it seldom certifies that a program is infeasible
        options["qics_params"] = {"tol_infeas": tolerance, **options.get("qics_params", {})}
    if solver == "cvxopt":  # naming one keeps PICOS from running a capped solve a second time
        options = {"cvxopt_kktsolver": "chol", "cvxopt_kktreg": None} | options
    outcome = _outcomes.BY_SOLVER.get(solver, _outcomes.general)
    monitor = None
    if solver == "cvxopt":
        kkt = one_of("KKT solver", options["cvxopt_kktsolver"], ("chol", "qr", "ldl"))
        if options["dualize"]:
            monitor = Monitor(_dual_kkt(kkt, lambda: problem), time_limit)
        else:
            monitor = Monitor(stock_kkt(kkt, sparse_matrix(flat.A), flat), time_limit)
        options["cvxopt_kktsolver"] = lambda W: monitor.factor(W)  # PICOS refuses a method
        read = _outcomes.dual_cvxopt if options["dualize"] else _outcomes.cvxopt
        outcome = functools.partial(read, monitor)
    elif (table := f"{solver}_params") in _LIMITS:
        options[table] = _with_limits(table, options.get(table, {}), iterations, time_limit)
    elif time_limit is not None:
        options["timelimit"] = math.ceil(time_limit)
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
    if monitor and not options["dualize"]:
        last = iterate(flat, found.info["cvxopt_sol"])
    else:
        last = _iterate(flat, problem, found, x)
    point, duals, ray = point_or_ray(stop, *last)
    setup = time.perf_counter() - began - found.searchTime
    return Solution(point, stop, used, max(setup, 0.0), found.searchTime, detail, duals, ray)


def _dual_kkt(name: str, problem: Callable[[], picos.Problem]) -> Callable:
    """Return CVXOPT's KKT solver for the dual that PICOS forms, whose data exist only later."""

    @functools.cache
    def solver() -> Callable:
        data = problem().strategy.solver.int
        orders = [math.isqrt(G.size[0]) for G in data["Gs"]]
        cones = {"l": data["Gl"].size[0], "q": [], "s": orders}
        G = cvxopt.sparse([data["Gl"], *data["Gs"]])
        return getattr(cvxopt.misc, f"kkt_{name}")(G, cones, data["A"])

    return lambda W: solver()(W)


def _with_limits(
    table: str, given: Mapping[str, Any], iterations: int | None, time_limit: float | None
) -> dict[str, Any]:
    """Return a solver's own parameters with the limits of this solve, which come before them."""
    unlimited = {"max_time": math.inf} if table == "qics_params" else {}  # else it has an hour
    asked = zip(
        _LIMITS[table], (iterations and min(iterations, _LARGEST_CAP), time_limit), strict=True
    )
    return unlimited | dict(given) | {name: limit for name, limit in asked if limit}


def _iterate(
    flat: FlatProgram, problem: picos.Problem, found: picos.Solution, x: picos.RealVariable
) -> tuple[Array | None, Duals | None]:
    values = found.primals.get(x)
    parts = [found.duals.get(constraint) for constraint in problem.constraints.values()]
    point = None if values is None else np.array(values, dtype=float)
    if any(part is None for part in parts):
        return point, None
    return point, flat.duals(np.concatenate([np.ravel(cvxopt.matrix(part)) for part in parts]))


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
    """Keep PICOS from CVXOPT's global options, from Python's random numbers and from warning.

    It thins out a cache at random, and its route to MOSEK calls a method that it has deprecated.
    """
    with (
        cvxopt_options_kept(),
        np.errstate(all="ignore"),
        _replaced(vectorizations, "random", random.Random(0)),
        _replaced(picos.Problem, "is_continuous", lambda problem: problem.continuous),
    ):
        yield


@contextlib.contextmanager
def _replaced(owner: object, name: str, value: object) -> Iterator[None]:
    original = getattr(owner, name, None)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)
