"""Our own primal-dual interior-point method, on NumPy and SciPy."""

import math
import time

import numpy as np

from sparsefir._arrays import positive_number
from sparsefir._errors import one_of
from sparsefir._threads import blas_threads
from sparsefir.lmi import Backend, Program, Solution, Stop
from sparsefir_backends._structure import Factored
from sparsefir_backends.native._method import InteriorPoint
from sparsefir_backends.native._newton import LARGEST_FACTORED
from sparsefir_backends.native._presolve import presolve
from sparsefir_backends.native._start import starting_point

__all__ = ["NativeBackend"]

_METHODS = ("auto", "direct", "cg")
_UNCAPPED_ITERATIONS = 150


class NativeBackend(Backend):
    """The default backend. It works on the terms ``L X R`` and never flattens them.

    Parameters
    ----------
    tolerance
        The relative duality gap and residuals at which a solve has converged.
    newton
        How the Newton equations are solved: "direct" factors the Schur complement, "cg" runs
        matrix-free conjugate gradients, and "auto" takes the cheaper.
    """

    name = "native"

    def __init__(self, *, tolerance: float = 1e-8, newton: str = "auto") -> None:
        self._newton = one_of("value of the option newton", newton, _METHODS)
        self._tolerance = positive_number("tolerance", tolerance)

    def memory(self, program: Program) -> int:
        may_factor = self._newton == "auto" and program.size <= LARGEST_FACTORED
        schur = program.size**2 if may_factor or self._newton == "direct" else 0
        return 8 * (16 * sum(lmi.order**2 for lmi in program.lmis) + 40 * program.size + schur)

    def run(self, program: Program, iterations: int | None, time_limit: float | None) -> Solution:
        began = time.monotonic()
        order = max((lmi.order for lmi in program.lmis), default=0)
        with blas_threads(order), np.errstate(all="raise", under="ignore"):
            cap, deadline = iterations or _UNCAPPED_ITERATIONS, began + (time_limit or math.inf)
            try:
                lmis = [Factored.of(part) for lmi in program.lmis for part in presolve(lmi)]
                start = starting_point(program, [lmi for lmi in lmis if lmi.order])
                method = InteriorPoint(program, start, self._newton, self._tolerance, cap, deadline)
            except (np.linalg.LinAlgError, FloatingPointError) as error:
                detail = f"no starting point: {error}"
                return Solution(None, Stop.BREAKDOWN, 0, time.monotonic() - began, 0.0, detail)
            ready = time.monotonic()
            stop, remark = method.run()
        notes = [remark] if remark else []
        if method.newton.products:
            notes.append(f"{method.newton.products} conjugate-gradient products")
        if method.newton.factored:
            notes.append("factored Schur complement")
        seconds = ready - began, time.monotonic() - ready
        return Solution(method.x, stop, method.iterations, *seconds, "; ".join(notes))
