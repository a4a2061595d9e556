"""Our own primal-dual interior-point method, on NumPy and SciPy.

It takes its start and its errors in balanced units, in which the nonzeros of every row and unknown
average 1. A feasibility problem that is capped at 20 iterations or fewer starts in its own units. A
program is restated only if it has no `goal`, no `gap` and no cap below 100. A bound ``P >= 0``
beside a KYP inequality is left out unless P then violates it. LMIs of order 400 and factorizations
of 1,000 unknowns use all of BLAS's threads.

If rounding ends a nearly converged solve, the best point is returned as `inaccurate`. The stop
`unbounded` also has a feasible point.

The barrier method takes every sparse program with a matrix variable and no equalities that has a
`goal`, a `gap` or an order above 1,000. It gives duals and rays only to a program with no hint.
"""

import numpy as np

from sparsefir.lmi import Backend, Program, Solution, blas_threads, one_of, positive_number
from sparsefir_backends.native import _sparse
from sparsefir_backends.native._constraints import dense_entries
from sparsefir_backends.native._cost import LARGEST_FACTORED, is_always_factored
from sparsefir_backends.native._driver import Driver

__all__ = ["NativeBackend"]

_METHODS = ("auto", "direct", "cg")
_LARGEST_REUSED_BYTES = 31 * 2**20


class NativeBackend(Backend):
    """The default backend. It works on the terms ``L X R`` where a program has them.

    It logs each iteration to the logger ``sparsefir.native``, at the level DEBUG.

    Parameters
    ----------
    tolerance
        The relative duality gap and residuals at which a solve has converged.
    newton
        How the Newton equations are solved: "direct" factors the Schur complement, "cg" runs
        matrix-free conjugate gradients, and "auto" takes the cheapest of those and the KYP step.
    """

    name = "native"
    gives_duals = takes_equalities = takes_sparse = takes_hints = True

    def __init__(self, *, tolerance: float = 1e-8, newton: str = "auto") -> None:
        self._newton = one_of("value of the option newton", newton, _METHODS)
        self.tolerance = positive_number("tolerance", tolerance)

    def memory(self, program: Program) -> int:
        if _sparse.applies(program):
            return _sparse.memory(program)
        may_factor = self._newton == "auto" and program.size <= LARGEST_FACTORED
        factors = may_factor or self._newton == "direct" or is_always_factored(program)
        columns = 40 + 3 * len(program.f) + (2 * program.size if factors else 0)
        squares = sum(lmi.order**2 for lmi in program.lmis)
        return 8 * (16 * squares + columns * program.size + dense_entries(program))

    def run(self, program: Program, iterations: int | None, time_limit: float | None) -> Solution:
        if _sparse.applies(program):
            return _sparse.solve(program, self.tolerance, iterations, time_limit)
        # Once glibc has freed a block this large, it keeps smaller ones for reuse. Otherwise each
        # work array is new pages, whose faults take up to a third of the time.
        np.empty(_LARGEST_REUSED_BYTES, dtype=np.uint8)
        order = max((lmi.order for lmi in program.lmis), default=0)
        with blas_threads(order), np.errstate(all="raise", under="ignore"):
            driver = Driver(self._newton, self.tolerance, iterations, time_limit, self._accepts)
            return driver.solve(program)
