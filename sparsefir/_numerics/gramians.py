"""Gramians, and the coordinates that balance them."""

import numpy as np

from sparsefir._arrays import EPSILON, Array
from sparsefir._numerics.balance import in_units, state_scales
from sparsefir._numerics.bilinear import Bilinear, central_shift
from sparsefir._numerics.statespace import StateSpace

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


def gramian(A: Array, Q: Array, dt: float) -> Array:
    """Return W with ``A W A' + Q = W``, or in continuous time ``A W + W A' + Q = 0``."""
    if dt or not len(A):
        return gramians(A, Q)[0]
    return warped_gramians(A, dt, np.linalg.eigvals(A), Q)[0]


def warped_gramians(E: Array, dt: float, offsets: Array, *sources: Array) -> list[Array]:
    """Return the Gramians by way of the bilinear map, given the eigenvalues `offsets` of E."""
    E, into = Bilinear.to_circle(central_shift(offsets, dt), dt).states(E)
    return gramians(E + np.eye(len(E)), *(into @ Q @ into.T for Q in sources))


def balancing(system: StateSpace, floor: float) -> tuple[Array, Array]:
    """Return T and its inverse, so that a stable system is balanced in ``x = T x_new``.

    Every direction is driven and seen by at least `floor`, since the system need not be minimal.
    """
    A, B, C, _, dt = system
    reached, seen = gramian(A, filled(B @ B.T, floor), dt), gramian(A.T, filled(C.T @ C, floor), dt)
    return balancing_of(reached, seen)


def balancing_in_any_units(system: StateSpace, floor: float) -> tuple[Array, Array]:
    """Like `balancing`, with a floor that owes little to the units of the states."""
    t = state_scales(*system[:3])
    T, T_inverse = balancing(in_units(system, t), floor)
    return t[:, None] * T, T_inverse / t


def filled(Q: Array, floor: float) -> Array:
    """Return Q with this share of its size added in every direction."""
    return Q + floor * max(Q.diagonal().max(initial=0.0), floor) * np.eye(len(Q))


def spectrum(M: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and vectors of a matrix that, but for rounding, is definite."""
    values, vectors = np.linalg.eigh(M)
    return np.maximum(values, 1e-16 * values.max(initial=0.0)), vectors


def root(M: Array) -> tuple[Array, Array]:
    """Return R with ``R R' = M``, and its inverse."""
    scale = np.sqrt(M.diagonal())
    values, V = spectrum(M / scale / scale[:, None])
    return scale[:, None] * V * np.sqrt(values), (V / np.sqrt(values)).T / scale


def balancing_of(reached: Array, seen: Array) -> tuple[Array, Array]:
    """Return T and its inverse, in which two Gramians are one diagonal, its largest entry first."""
    T, T_inverse = root(reached)
    squares, V = (each[..., ::-1] for each in spectrum(T.T @ seen @ T))
    return T @ V / squares**0.25, (V * squares**0.25).T @ T_inverse
