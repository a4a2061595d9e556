"""What the direct route to CVXOPT shares with the route through PICOS."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import cvxopt
import cvxopt.misc
import scipy.sparse

from sparsefir.lmi import FlatProgram, Stop

_STOPS = {
    "optimal": Stop.OPTIMAL,
    "primal infeasible": Stop.INFEASIBLE,
    "dual infeasible": Stop.UNBOUNDED,
}


def sparse_matrix(A: scipy.sparse.csc_array) -> cvxopt.spmatrix:
    """Return CVXOPT's form of a sparse matrix."""
    entries = A.tocoo()
    return cvxopt.spmatrix(entries.data, entries.row.astype(int), entries.col.astype(int), A.shape)


def dimensions(flat: FlatProgram) -> dict[str, Any]:
    """Return CVXOPT's description of the cone."""
    return {"l": flat.inequalities, "q": [], "s": list(flat.orders)}


def stock_kkt(name: str, G: cvxopt.spmatrix, flat: FlatProgram) -> Callable:
    """Return the KKT solver that ``conelp(kktsolver=name)`` uses."""
    no_equalities = cvxopt.spmatrix([], [], [], (0, len(flat.c)))
    return getattr(cvxopt.misc, f"kkt_{name}")(G, dimensions(flat), no_equalities)


class Clock:
    """Gives CVXOPT the time limit that it lacks, by way of its KKT solver.

    When a factorization fails, CVXOPT returns its current iterate. So past the deadline we fail.
    The first factorization, which gives the starting point, always runs.
    """

    def __init__(self, factor: Callable, time_limit: float | None) -> None:
        self._factor = factor
        self._deadline = time.perf_counter() + (math.inf if time_limit is None else time_limit)
        self._expired = False
        self.factorizations = 0

    def factor(self, W: Mapping[str, Any]) -> Callable:
        """Factor the KKT system, if there is time."""
        if self.factorizations and time.perf_counter() >= self._deadline:
            self._expired = True
            raise ArithmeticError("out of time")
        self.factorizations += 1
        return self._factor(W)

    def outcome(self, found: Mapping[str, Any], cap: int) -> tuple[Stop, int, str]:
        """Return why ``conelp`` stopped, its iterations and its own account."""
        status, used = found["status"], found["iterations"]
        if status in _STOPS:
            return _STOPS[status], used, status
        if self._expired:
            return Stop.TIME, used, "time limit reached"
        if used >= cap:
            return Stop.ITERATIONS, used, "maximum number of iterations reached"
        return Stop.BREAKDOWN, used, "singular KKT matrix"
