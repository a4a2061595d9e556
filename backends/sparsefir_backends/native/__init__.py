"""Our own primal-dual interior-point method, on NumPy and SciPy."""

import math
import time

import numpy as np

from sparsefir.lmi import Backend, Program, Solution, Stop, blas_threads
from sparsefir_backends._options import one_of, positive_number
from sparsefir_backends.native import _sparse
from sparsefir_backends.native._method import InteriorPoint
from sparsefir_backends.native._newton import LARGEST_FACTORED, is_always_factored

__all__ = ["NativeBackend"]

_METHODS = ("auto", "direct", "cg")
_UNCAPPED_ITERATIONS = 150
_NOTES = {"kyp": "KYP steps", "cholesky": "factored Schur complement", "qr": "QR factors"}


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
    gives_duals = takes_equalities = takes_sparse = True

    def __init__(self, *, tolerance: float = 1e-8, newton: str = "auto") -> None:
        self._newton = one_of("value of the option newton", newton, _METHODS)
        self.tolerance = positive_number("tolerance", tolerance)

    def memory(self, program: Program) -> int:
        if _sparse.applies(program):
            return _sparse.memory(program)
        may_factor = self._newton == "auto" and program.size <= LARGEST_FACTORED
        factors = may_factor or self._newton == "direct" or is_always_factored(program)
        columns = 40 + 3 * len(program.f) + (program.size if factors else 0)
        return 8 * (16 * sum(lmi.order**2 for lmi in program.lmis) + columns * program.size)

    def run(self, program: Program, iterations: int | None, time_limit: float | None) -> Solution:
        if _sparse.applies(program):
            return _sparse.solve(program, self.tolerance, iterations, time_limit)
        began = time.monotonic()
        order = max((lmi.order for lmi in program.lmis), default=0)
        with blas_threads(order), np.errstate(all="raise", under="ignore"):
            cap, deadline = iterations or _UNCAPPED_ITERATIONS, began + (time_limit or math.inf)
            try:
                method = InteriorPoint(program, self._newton, self.tolerance, cap, deadline)
            except (np.linalg.LinAlgError, FloatingPointError) as error:
                detail = f"no starting point: {error}"
                return Solution(None, Stop.BREAKDOWN, 0, time.monotonic() - began, 0.0, detail)
            ready = time.monotonic()
            stop, x, duals, ray, remark = method.run()
        notes = [remark] if remark else []
        if products := method.newton.products:
            notes.append(f"{products} conjugate-gradient products")
        notes += [_NOTES[name] for name in method.newton.used if name in _NOTES]
        seconds = ready - began, time.monotonic() - ready
        return Solution(x, stop, method.iterations, *seconds, "; ".join(notes), duals, ray)
