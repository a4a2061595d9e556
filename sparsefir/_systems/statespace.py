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


def compressed(system: StateSpace) -> StateSpace:
    """Return a system with the same A, gains and Lyapunov matrices, and few inputs and outputs.

    Only the products of ``[B; D]`` and of ``[C D]`` with their transposes matter, so a matrix that
    is much longer than its rank can be gives way to its triangular factor.
    """
    A, B, C, D, dt = system
    n = len(A)
    if B.shape[1] > 2 * (n + len(C)):
        B, D = np.vsplit(np.linalg.qr(np.vstack([B, D]).T, mode="r").T, [n])
    if len(C) > 2 * (n + B.shape[1]):
        C, D = np.hsplit(np.linalg.qr(np.hstack([C, D]), mode="r"), [n])
    return StateSpace(A, B, C, D, dt)
