"""The H2 norm."""

import math

import numpy as np
import scipy.linalg

from sparsefir._systems.gramians import gramians
from sparsefir._systems.norm import _checked_system
from sparsefir._systems.statespace import StateSpace, spectral_radius


def h2_norm(A: object, B: object, C: object, D: object = None, *, dt: float) -> float:
    """Return the H2 norm of ``C (zI - A)^-1 B + D``, which is infinite if A is unstable.

    That is the root of the summed squares of the impulse response: the RMS of the output under
    unit white noise. `dt` is the sample time, which does not scale the norm, or 0 for continuous
    time, where a nonzero D makes the norm infinite. This is the norm itself, and not its square.

    >>> round(h2_norm([[0.6]], [[1]], [[1]], dt=0.1), 9)
    1.25
    """
    return root_variance(_checked_system(A, B, C, D, dt))


def root_variance(system: StateSpace) -> float:
    """Return the H2 norm, which is infinite if the system is unstable."""
    A, B, C, D, dt = system
    if dt:
        if spectral_radius(A) >= 1:
            return math.inf
        (W,) = gramians(A, B @ B.T)
    else:
        poles = scipy.linalg.eigvals(A) if len(A) else np.zeros(0)
        if D.any() or (poles.real >= 0).any():
            return math.inf
        # The Cayley transform keeps the Gramian.
        shift = math.sqrt(np.abs(poles).min() * np.abs(poles).max()) if len(A) else 1.0
        I = np.eye(len(A))
        A, B = np.hsplit(np.linalg.solve(shift * I - A, np.hstack([shift * I + A, B])), [len(A)])
        (W,) = gramians(A, 2 * shift * B @ B.T)
    with np.errstate(all="ignore"):
        variance = float(np.sum((C @ W) * C) + np.sum(D * D))
    return math.sqrt(max(variance, 0.0)) if math.isfinite(variance) else math.inf
