"""Gramians, and the coordinates that balance them."""

import numpy as np

from sparsefir._arrays import EPSILON, Array
from sparsefir._systems.statespace import StateSpace

_DOUBLINGS = 64


def gramians(A: Array, *sources: Array) -> list[Array]:
    """Return ``W = A W A' + Q`` for each Q, where A is stable and Q positive semidefinite.

    The series is summed by doubling. That takes only products, so the accuracy does not depend on
    the units of the states, and a state that Q never reaches gets an exact zero.
    """
    sums = list(sources)
    with np.errstate(all="ignore"):
        for _ in range(_DOUBLINGS):
            tails = [A @ W @ A.T for W in sums]
            sums = [W + tail for W, tail in zip(sums, tails, strict=True)]
            pairs = zip(sums, tails, strict=True)
            if not any((tail.diagonal() > EPSILON * W.diagonal()).any() for W, tail in pairs):
                break
            A = A @ A
        return [(W + W.T) / 2 for W in sums]


def balancing(system: StateSpace, floor: float) -> tuple[Array, Array]:
    """Return T and its inverse, so that a stable discrete system is balanced in ``x = T x_new``.

    Every direction is driven and seen by at least `floor`, since the system need not be minimal.
    """
    A, B, C, _, _ = system
    (W_c,) = gramians(A, _filled(B @ B.T, floor))
    (W_o,) = gramians(A.T, _filled(C.T @ C, floor))
    scale = np.sqrt(W_c.diagonal())
    values, V = _spectrum(W_c / scale / scale[:, None])
    T, T_inverse = scale[:, None] * V * np.sqrt(values), (V / np.sqrt(values)).T / scale
    squares, V = _spectrum(T.T @ W_o @ T)
    return T @ V / squares**0.25, (V * squares**0.25).T @ T_inverse


def _filled(Q: Array, floor: float) -> Array:
    return Q + floor * max(Q.diagonal().max(initial=0.0), floor) * np.eye(len(Q))


def _spectrum(M: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(M)
    return np.maximum(values, 1e-16 * values.max(initial=0.0)), vectors
