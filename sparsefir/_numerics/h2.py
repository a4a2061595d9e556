"""The H2 norm."""

import contextlib
import math

import numpy as np

from sparsefir._arrays import EPSILON, Array
from sparsefir._numerics.balance import normalized
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.gramians import warped_gramians
from sparsefir._numerics.norm import TOLERABLE_DOUBT, ExactSource, refined, rounding_size
from sparsefir._numerics.stability import surely_unstable
from sparsefir._numerics.statespace import StateSpace, checked_system, increment
from sparsefir._numerics.triangular import LARGEST_REFINED_ORDER
from sparsefir._threads import blas_threads


def h2_norm(A: object, B: object, C: object, D: object = None, *, dt: float) -> float:
    """Return the H2 norm of ``C (zI - A)^-1 B + D``, which is infinite if A is unstable.

    That is the root of the summed squares of the impulse response: the RMS of the output under
    unit white noise. `dt` is the sample time, which does not scale the norm, or 0 for continuous
    time, where a nonzero D makes the norm infinite. This is the norm itself, and not its square.

    >>> round(h2_norm([[0.6]], [[1]], [[1]], dt=0.1), 9)
    1.25
    """
    return h2_of(checked_system(A, B, C, D, dt))


def h2_of(system: StateSpace, exact: ExactSource | None = None) -> float:
    """Return the H2 norm, which is infinite if the system is unstable. See `peak_gain`."""
    A, _, _, D, dt = system
    if not all(np.isfinite(matrix).all() for matrix in system[:4]) or (D.any() and not dt):
        return math.inf
    with blas_threads(len(A)), np.errstate(all="ignore"):
        norm, sure = _rounded_norm(system, rounded=exact is not None) if len(A) else (0.0, True)
        if not sure and len(A) <= LARGEST_REFINED_ORDER:
            with contextlib.suppress(np.linalg.LinAlgError, OverflowError):
                good = refined(system, exact)
                norm = math.inf if good is None else _state_part(good.E, good.B, good.C, dt)
        return math.hypot(norm, np.linalg.norm(D))


def _rounded_norm(system: StateSpace, rounded: bool) -> tuple[float, bool]:
    """Return the norm without D in double precision, and whether it can be relied on."""
    system, _, input_unit, output_unit = normalized(system)
    _, B, C, _, dt = system
    E = increment(system.A, dt)
    size = rounding_size(E, dt, rounded)
    try:
        offsets = np.linalg.eigvals(E)
        if not time_domain(dt).exponents(offsets).real.max() < 0:
            return math.inf, surely_unstable(E, offsets, dt, size)
        W, spread = warped_gramians(E, dt, offsets, B @ B.T, np.eye(len(E)))
    except np.linalg.LinAlgError:
        return math.inf, False
    variance, bulk = np.sum((C @ W) * C), np.sum(C * C) * np.trace(W)
    doubt = EPSILON * (size * np.abs(spread).max() + (bulk and bulk / abs(variance)))
    return _root(variance) * input_unit * output_unit, bool(doubt < TOLERABLE_DOUBT)


def _state_part(E: Array, B: Array, C: Array, dt: float) -> float:
    (W,) = warped_gramians(E, dt, np.linalg.eigvals(E), B @ B.T)
    return _root(np.sum((C @ W) * C))


def _root(variance: float) -> float:
    return math.sqrt(max(variance, 0.0)) if math.isfinite(variance) else math.inf
