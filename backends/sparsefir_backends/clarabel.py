"""Clarabel, an interior-point method with a sparse KKT system."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from sparsefir.lmi import (
    AffineLMI,
    Array,
    Duals,
    FlatBackend,
    FlatProgram,
    InputError,
    Program,
    Solution,
    Stop,
    one_of,
    positive_number,
)
from sparsefir_backends._iterates import point_or_ray
from sparsefir_backends._options import OWN_TOLERANCE, solver_settings
from sparsefir_backends._packages import missing
from sparsefir_backends._signals import deferred_signals

_STOPS = {
    "Solved": Stop.OPTIMAL,
    "PrimalInfeasible": Stop.INFEASIBLE,
    "DualInfeasible": Stop.UNBOUNDED,
    "MaxIterations": Stop.ITERATIONS,
    "MaxTime": Stop.TIME,
}
_MOST_ITERATIONS = 200
_LARGEST_CAP = 2**31 - 1
_CLIQUE_GROWTH = 1.3  # from fill and from the other cliques, as measured on steps
_LARGEST_COMPLETED = 2000  # the order up to which a sparse program gets dense duals
_REGULARIZATION, _LARGER = "static_regularization_constant", 1e-6


class ClarabelBackend(FlatBackend):
    """Clarabel.

    Parameters
    ----------
    tolerance
        On the DIMACS errors.
    settings
        Further settings of Clarabel, such as ``chordal_decomposition_enable``.
    """

    name = "clarabel"
    layout = "upper"
    gives_duals = takes_sparse = True

    def __init__(
        self, *, tolerance: float = 1e-7, settings: Mapping[str, Any] | None = None
    ) -> None:
        self.tolerance = positive_number("tolerance", tolerance)
        self.settings = solver_settings(settings)
        if self.settings and not self.unavailable():
            self._check_settings()

    def unavailable(self) -> str | None:
        return missing("clarabel", "clarabel")

    def memory(self, program: Program) -> int:
        # The KKT matrix holds a dense block, of the order of the triangle, for each LMI.
        chordal = self.settings.get("chordal_decomposition_enable", True)
        total = super().memory(program)
        for index, lmi in enumerate(program.lmis):
            cliques, n = 1, lmi.order
            if program.sparse:  # Clarabel's own vectors are dense until it has decomposed them
                total += 40 * n**2
            if chordal and program.sparse:
                n = _clique_order(_sparse_degrees(program, index))
                cliques = lmi.order // n
            elif chordal:
                n = _clique_order(_degrees(lmi))
            total += 55 * cliques * (n * (n + 1) // 2) ** 2
        return total

    def run_flat(
        self, flat: FlatProgram, iterations: int | None, time_limit: float | None
    ) -> Solution:
        """Solve, and after a breakdown solve once more with a larger regularization.

        That setting costs accuracy, so it is not the first choice.
        """
        first = self._attempt(flat, iterations, time_limit, self._settings())
        spent = first.setup_seconds + first.solve_seconds
        left = (time_limit or np.inf) - spent
        if first.stop != Stop.BREAKDOWN or _REGULARIZATION in self.settings or left <= 0:
            return first
        settings = self._settings()
        setattr(settings, _REGULARIZATION, _LARGER)
        second = self._attempt(flat, iterations, left, settings)
        kept = first if second.stop in (Stop.BREAKDOWN, Stop.TIME) else second
        seconds = spent + second.setup_seconds + second.solve_seconds - kept.setup_seconds
        detail = f"{first.detail}, then {second.detail} with {_REGULARIZATION}={_LARGER:g}"
        return replace(kept, solve_seconds=seconds, detail=detail)

    def _attempt(
        self, flat: FlatProgram, iterations: int | None, time_limit: float | None, settings: Any
    ) -> Solution:
        import clarabel

        began = time.perf_counter()
        settings.max_iter = min(iterations or _MOST_ITERATIONS, _LARGEST_CAP)
        settings.time_limit = time_limit or np.inf
        cones = [clarabel.NonnegativeConeT(flat.inequalities)] if flat.inequalities else []
        cones += [clarabel.PSDTriangleConeT(order) for order in flat.orders]
        quadratic = scipy.sparse.csc_matrix((len(flat.c), len(flat.c)))
        A = scipy.sparse.csc_matrix(flat.A)
        b = flat.b.toarray().ravel() if flat.program.sparse else flat.b
        partial = flat.program.sparse and max(flat.orders, default=0) > _LARGEST_COMPLETED
        if partial:
            settings.chordal_decomposition_complete_dual = False
        ready, ratios = began, []
        try:
            solver = clarabel.DefaultSolver(quadratic, flat.c, A, b, cones, settings)
            ready = time.perf_counter()
            with deferred_signals() as received:  # an exception in the callback would be lost

                def should_stop(info: Any) -> bool:
                    ratios.append(info.ktratio)
                    return bool(received)

                solver.set_termination_callback(should_stop)
                found = solver.solve()
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # Rust's, which cannot be imported
                raise
            seconds = time.perf_counter() - ready
            return Solution(None, Stop.BREAKDOWN, 0, ready - began, seconds, str(error))
        ended = time.perf_counter()
        status = str(found.status)
        if status in _STOPS:
            stop = _STOPS[status]
        elif found.iterations >= settings.max_iter:  # "Almost..." hides which limit was reached
            stop = Stop.ITERATIONS
        elif found.solve_time >= settings.time_limit:
            stop = Stop.TIME
        else:
            stop = _STOPS.get(status.removeprefix("Almost"), Stop.BREAKDOWN)
        x, z = np.array(found.x), np.array(found.z)
        if status.endswith("Infeasible") and stop in (Stop.ITERATIONS, Stop.TIME):
            x, z = ratios[-1] * x, ratios[-1] * z  # it divided them by kappa, and not by tau
        duals = _partial_duals(flat, z) if partial else flat.duals(z)
        account = stop, found.iterations, ready - began, ended - ready, status
        point, multipliers, ray = point_or_ray(stop, x, duals)
        return Solution(point, *account, multipliers, ray)

    def _settings(self) -> Any:
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = (
            OWN_TOLERANCE * self.tolerance
        )
        for name, value in self.settings.items():
            setattr(settings, name, value)
        return settings

    def _check_settings(self) -> None:
        import clarabel

        known = {name for name in dir(clarabel.DefaultSettings) if not name.startswith("_")}
        for name in self.settings:
            one_of("Clarabel setting", name, known - {"default", "max_iter", "time_limit"})
        M, v = scipy.sparse.csc_matrix([[1.0]]), np.ones(1)
        try:  # some values are checked only when a solver is built, and with a plain Exception
            clarabel.DefaultSolver(M, v, M, v, [clarabel.NonnegativeConeT(1)], self._settings())
        except Exception as error:
            raise InputError(f"Clarabel refuses {self.settings}: {error}") from error


def _partial_duals(flat: FlatProgram, z: Array) -> Duals:
    """Return the entries on Clarabel's cliques, which are the only ones that it has set."""
    matrices = []
    for order, rows in zip(flat.orders, flat.spans, strict=True):
        places, starts = np.flatnonzero(z[rows]), np.cumsum(np.arange(order, dtype=np.int64))
        j = np.searchsorted(starts, places, side="right") - 1
        i = places - starts[j]
        values = z[rows][places] / np.where(i == j, 2, np.sqrt(2))
        half = scipy.sparse.csr_array((values, (i, j)), shape=(order, order))
        matrices.append(half + half.T)
    return Duals(tuple(matrices), z[: flat.inequalities])


def _sparse_degrees(program: Program, index: int) -> Array:
    lmi = program.lmis[index]
    rows = np.unique(program.coefficients(index).indices) // lmi.order
    return np.maximum(np.bincount(rows, minlength=lmi.order), np.diff(lmi.constant.indptr))


def _degrees(lmi: AffineLMI) -> Array:
    """Return how many entries of each row may be nonzero."""
    used = lmi.constant != 0
    for term in lmi.terms:
        block = used[term.rows, term.columns]
        if not term.variable.shape:
            block |= np.eye(len(block), dtype=bool) if term.left is None else term.left != 0
            continue
        rows = np.ones(len(block), bool) if term.left is None else term.left.any(axis=1)
        block[rows] |= True if term.right is None else term.right.any(axis=0)
    return (used | used.T).sum(axis=0)


def _clique_order(degrees: Array) -> int:
    """Estimate the order of the largest cliques of an LMI, once it is made chordal."""
    largest = np.count_nonzero(np.sort(degrees)[::-1] > np.arange(len(degrees)))  # or more than it
    return max(1, min(len(degrees), int(_CLIQUE_GROWTH * largest)))
