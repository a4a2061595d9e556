"""Sums of the form ``W + A W A' + A^2 W A'^2 + ...``, by doubling."""

import numpy as np

from sparsefir._arrays import Array

_DOUBLINGS = 50


def gramian(A: Array, W: Array, tolerance: float = 1e-13) -> Array:
    """Return X with ``X = A X A' + W``, for a stable A and a positive semidefinite W."""
    for doubling in range(_DOUBLINGS):
        increment = A @ W @ A.T
        W, A = W + increment, A @ A
        # A long horizon may pass before a weakly driven slow mode shows, so A must be small too.
        settled = not np.any(increment.diagonal() > tolerance * W.diagonal())
        if settled and doubling and not np.abs(A.diagonal()).max(initial=0.0) > 0.1:
            break
    return W
