"""A bare state-space system."""

import math
import numbers
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array, positive_number, real_array
from sparsefir._errors import InputError


class StateSpace(NamedTuple):
    """``x+ = A x + B w, z = C x + D w`` at sample time `dt`, or in continuous time if that is 0."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float


def increment(A: Array, dt: float) -> Array:
    """Return E: ``A - I`` in discrete time, which is exact for a slow state, and otherwise A."""
    return A - np.eye(len(A)) if dt else A


def spectral_radius(A: Array) -> float:
    """Return the largest modulus of an eigenvalue, which is 0 if there are no states."""
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))


def triangular_factor(M: Array) -> Array:
    """Return R of the QR factorization, for which ``R' R = M' M``."""
    return np.asarray(np.linalg.qr(M, mode="r"))


def compressed(system: StateSpace) -> StateSpace:
    """Return a system with the same A, gains and Lyapunov matrices, and few inputs and outputs.

    Only the products of ``[B; D]`` and of ``[C D]`` with their transposes matter, so a matrix that
    is much longer than its rank can be gives way to its triangular factor.
    """
    A, B, C, D, dt = system
    n = len(A)
    if min(D.shape) > 2 * n and not D.any():
        B, C = triangular_factor(B.T).T, triangular_factor(C)
        return StateSpace(A, B, C, np.zeros((n, n)), dt)
    if B.shape[1] > 2 * (n + len(C)):
        B, D = np.vsplit(triangular_factor(np.vstack([B, D]).T).T, [n])
    if len(C) > 2 * (n + B.shape[1]):
        C, D = np.hsplit(np.linalg.qr(np.hstack([C, D]), mode="r"), [n])
    return StateSpace(A, B, C, D, dt)


def checked_system(A: object, B: object, C: object, D: object, dt: object) -> StateSpace:
    """Return a user's matrices as a system, or say what is wrong with them."""
    continuous = isinstance(dt, numbers.Real) and dt == 0
    dt = 0.0 if continuous else positive_number("dt, unless it is 0 for continuous time,", dt)
    A, B, C = real_array("A", A), real_array("B", B), real_array("C", C)
    n = len(np.atleast_1d(A)) if A.size else 0
    if n:
        A = np.atleast_2d(A)
        if A.shape != (n, n):
            raise InputError(f"A has shape {A.shape}, and must be square.")
        B = B.reshape(n, -1) if B.ndim < 2 and B.size and n in (1, B.size) else B
        C = C.reshape(-1, n) if C.ndim < 2 and C.size and n in (1, C.size) else C
        if B.ndim != 2 or len(B) != n:
            raise InputError(f"B has shape {B.shape}, and must have {n} rows, as A has.")
        if C.ndim != 2 or C.shape[1] != n:
            raise InputError(f"C has shape {C.shape}, and must have {n} columns, as A has.")
    elif B.size or C.size:
        raise InputError("A is empty, so B and C must be empty too.")
    shape = (len(C), B.shape[1]) if n else (0, 0)
    D = np.zeros(shape) if D is None else real_array("D", D)
    if not n and D.ndim <= 2:
        D = np.atleast_2d(D)
        return StateSpace(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D, dt)
    if D.size <= 1 and not D.any():
        D = np.zeros(shape)
    elif D.ndim < 2 and 1 in shape and D.size == math.prod(shape):
        D = D.reshape(shape)
    if D.shape != shape:
        raise InputError(f"D has shape {D.shape}, and must be {shape[0]} by {shape[1]}.")
    return StateSpace(A, B, C, D, dt)
