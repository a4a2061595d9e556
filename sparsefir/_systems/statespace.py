"""A bare state-space system."""

from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array


class StateSpace(NamedTuple):
    """``x+ = A x + B w, z = C x + D w`` at sample time `dt`, or in continuous time if that is 0."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float


def spectral_radius(A: Array) -> float:
    """Return the largest modulus of an eigenvalue, which is 0 if there are no states."""
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))
