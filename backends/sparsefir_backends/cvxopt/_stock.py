"""What the direct route to CVXOPT shares with the route through PICOS."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import cvxopt
import cvxopt.misc
import numpy as np
import scipy.sparse

from sparsefir.lmi import Array, BackendError, Duals, FlatProgram, Stop

Found = TypeVar("Found")

_STOPS = {
    "optimal": Stop.OPTIMAL,
    "primal infeasible": Stop.INFEASIBLE,
    "dual infeasible": Stop.UNBOUNDED,
}
_MOST_ENTRIES = 2**31 - 1  # in one of CVXOPT's dense matrices


def sparse_matrix(A: scipy.sparse.csc_array) -> cvxopt.spmatrix:
    """Return CVXOPT's form of a sparse matrix."""
    entries = A.tocoo()
    return cvxopt.spmatrix(entries.data, entries.row.astype(int), entries.col.astype(int), A.shape)


def dimensions(flat: FlatProgram) -> dict[str, Any]:
    """Return CVXOPT's description of the cone."""
    return {"l": flat.inequalities, "q": [], "s": list(flat.orders)}


def iterate(flat: FlatProgram, found: Mapping[str, Any]) -> tuple[Array | None, Duals | None]:
    """Return the x and the duals in an answer of ``conelp``."""
    x, z = found["x"], found["z"]
    return None if x is None else np.ravel(x), None if z is None else flat.duals(z)


def stock_kkt(name: str, G: cvxopt.spmatrix, flat: FlatProgram) -> Callable:
    """Return the KKT solver that ``conelp(kktsolver=name)`` uses."""
    rows, unknowns = G.size
    packed = flat.inequalities + sum(n * (n + 1) // 2 for n in flat.orders)
    entries = (unknowns + packed) ** 2 if name == "ldl" else rows * unknowns
    if entries > _MOST_ENTRIES:
        raise BackendError(
            f"CVXOPT's KKT solver {name} needs a dense matrix of {entries:,} entries, and it can "
            "hold under 2^31. Use backend native, or cvxopt with its default options."
        )
    no_equalities = cvxopt.spmatrix([], [], [], (0, len(flat.c)))
    return getattr(cvxopt.misc, f"kkt_{name}")(G, dimensions(flat), no_equalities)


class Monitor:
    """Makes ``conelp`` keep its iterate and a time limit, by standing in as its KKT solver.

    When a factorization fails, CVXOPT returns its current iterate. So past the deadline we fail.
    The first factorization, which gives the starting point, always runs.
    """

    def __init__(self, factor: Callable, time_limit: float | None) -> None:
        self._factor = factor
        self._deadline = time.perf_counter() + (math.inf if time_limit is None else time_limit)
        self._factorizations = 0
        self.expired = False
        self._failure = "singular KKT matrix"

    def factor(self, W: Mapping[str, Any]) -> Callable:
        """Factor the KKT system, if there is time."""
        if self._factorizations and time.perf_counter() >= self._deadline:
            self.expired = True
            raise ArithmeticError("out of time")
        self._factorizations += 1
        return self._factor(W)

    def run(self, solve: Callable[[int], Found], cap: int) -> Found:
        """Return ``solve(cap)``.

        If rounding takes an iterate out of the cone, CVXOPT raises and loses its work. The same
        iterations are then replayed up to the last sound one, and `outcome` says so.
        """
        try:
            return solve(cap)
        except (ArithmeticError, ValueError) as error:
            sound, self._factorizations = self._factorizations - 2, 0
            if sound < 1:
                raise
            self._failure = f"replayed up to the iterate before {error!r}"
            return solve(sound)

    def outcome(self, found: Mapping[str, Any], cap: int) -> tuple[Stop, int, str]:
        """Return why ``conelp`` stopped, its iterations and its own account."""
        status, used = found["status"], found["iterations"]
        if status in _STOPS:
            return _STOPS[status], used, status
        if self.expired:
            return Stop.TIME, used, "time limit reached"
        if used >= cap:
            return Stop.ITERATIONS, used, "maximum number of iterations reached"
        return Stop.BREAKDOWN, used, self._failure
