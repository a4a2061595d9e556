"""CVXOPT's cone solver, called directly."""

from __future__ import annotations

from sparsefir.lmi import FlatBackend, FlatProgram, Program, Solution, one_of, positive_number
from sparsefir_backends._packages import missing

TOLERANCE = 1e-7
MOST_ITERATIONS = 100


class CvxoptBackend(FlatBackend):
    """A primal-dual interior-point method on the homogeneous self-dual embedding.

    Parameters
    ----------
    kkt
        ``"structured"`` forms the Schur complement from the terms. ``"chol"``, ``"qr"`` and
        ``"ldl"`` are CVXOPT's own KKT solvers. All give the same iterates, up to rounding.
    tolerance
        On the DIMACS errors.
    """

    name = "cvxopt"
    gives_duals = True

    def __init__(self, *, kkt: str = "structured", tolerance: float = TOLERANCE) -> None:
        self.kkt = one_of("KKT solver", kkt, ("structured", "chol", "qr", "ldl"))
        self.tolerance = positive_number("tolerance", tolerance)

    def unavailable(self) -> str | None:
        return missing("cvxopt", "cvxopt")

    def memory(self, program: Program) -> int:
        return super().memory(program) + kkt_memory(self.kkt, program)

    def run_flat(
        self, flat: FlatProgram, iterations: int | None, time_limit: float | None
    ) -> Solution:
        from sparsefir_backends.cvxopt._solve import solve

        return solve(flat, self.kkt, self.tolerance, iterations or MOST_ITERATIONS, time_limit)


def kkt_memory(kkt: str, program: Program) -> int:
    """Return the bytes that CVXOPT takes with this KKT solver."""
    unknowns = program.size
    full = len(program.h) + sum(lmi.order**2 for lmi in program.lmis)
    packed = len(program.h) + sum(lmi.order * (lmi.order + 1) // 2 for lmi in program.lmis)
    scalars = sum(not X.shape for X in program.variables)  # each has dense coefficient matrices
    doubles = {
        "structured": 4 * unknowns**2 + 3 * scalars * full,
        "chol": full * unknowns + unknowns**2,
        "qr": full * unknowns,
        "ldl": (unknowns + packed) ** 2,
    }
    return 8 * (doubles[kkt] + 40 * full)
