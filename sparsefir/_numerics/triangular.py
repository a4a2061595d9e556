"""Coordinates in which rounding does not move a system's poles or its gain.

In a companion form or a skewed basis, the last digit of an entry can move a pole across the
stability boundary. In a triangular form it cannot. Double precision finds only the Schur form of a
nearby matrix, so each Schur transformation is applied in extended precision to the exact data. The
result is closer to triangular, and after balancing its own Schur form is more accurate.

E stands for ``A - I`` in discrete time, so that a slow pole keeps its digits, and otherwise for A.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsefir._arrays import EPSILON, Array
from sparsefir._numerics.balance import normalized
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof.exact import Exact

LARGEST_REFINED_ORDER = 100
"""The largest order that is worked on in extended precision. It takes a few seconds."""

_BITS = 200
_ROUNDS = 8
_SETTLED = 1e-9  # relative change of the poles from one round to the next


class Triangular(NamedTuple):
    """A system in the coordinates ``x = T x_new``, in which E is block triangular to rounding."""

    E: Array
    B: Array
    C: Array
    unrounded: tuple[Exact, Exact, Exact]
    T: Exact
    T_inverse: Exact


def exact_increment(A: Array, dt: float) -> Exact:
    return Exact.of(A) - Exact.of(np.eye(len(A))) if dt else Exact.of(A)


def triangularized(E: Exact, B: Exact, C: Exact) -> Triangular:
    """Return the system in balanced Schur coordinates, rounded only at the end."""
    n = E.shape[0]
    I = T = T_inverse = Exact.of(np.eye(n))
    previous = None
    for _ in range(_ROUNDS):
        units = _units(E.rounded(), B.rounded(), C.rounded())
        E = E.scaled(1 / units, units).truncated(_BITS)
        S, Q = scipy.linalg.schur(E.rounded(), check_finite=False)
        settled = previous is not None and _same_poles(S, previous)
        if settled and previous is not None:
            Q = _newton_step(E.rounded(), previous)
        # Q is orthogonal only to rounding, so its inverse is Q' (I + R + R^2 + ...).
        forth = Exact.of(Q)
        R = I - forth @ forth.T
        back = (forth.T @ (I + R + Exact.of(R.rounded() @ R.rounded()))).truncated(_BITS)
        E = (back @ (E @ forth)).truncated(_BITS)
        forth, back = forth.scaled(units, np.ones(n)), back.scaled(np.ones(n), 1 / units)
        B, C, T, T_inverse = back @ B, C @ forth, T @ forth, back @ T_inverse
        if settled:
            break
        previous = S
    units = _units(E.rounded(), B.rounded(), C.rounded())
    ones = np.ones(n)
    E, B, C = (
        E.scaled(1 / units, units),
        B.scaled(1 / units, np.ones(B.shape[1])),
        C.T.scaled(units, np.ones(C.shape[0])).T,
    )
    T, T_inverse = T.scaled(ones, units), T_inverse.scaled(1 / units, ones)
    return Triangular(E.rounded(), B.rounded(), C.rounded(), (E, B, C), T, T_inverse)


def _same_poles(S: Array, other: Array) -> bool:
    poles, others = np.sort(S.diagonal()), np.sort(other.diagonal())
    return bool(
        np.all(np.abs(poles - others) <= _SETTLED * np.abs(poles) + EPSILON * max(abs(poles)))
    )


def _newton_step(E: Array, S: Array) -> Array:
    """Return a tiny rotation that clears what E has below the diagonal blocks of the Schur form S.

    The QR algorithm takes such entries for zero, though they move a pole that is as small.
    """
    n, L = len(E), np.zeros(E.shape)
    starts = [0, *(np.flatnonzero(S.diagonal(-1) == 0) + 1)]
    upper = np.triu(E) + np.diag(E.diagonal(-1) * (S.diagonal(-1) != 0), -1)
    for i, j in itertools.pairwise(starts):
        known = L[j:, :i] @ upper[:i, i:j] - E[j:, i:j]
        X, scale, _ = scipy.linalg.lapack.dtrsyl(upper[j:, j:], upper[i:j, i:j], known, isgn=-1)
        if scale == 1 and np.abs(X).max() < _SETTLED:  # or else the poles are too close to part
            L[j:, i:j] = X
    return np.eye(n) + L - L.T


def _units(E: Array, B: Array, C: Array) -> Array:
    return normalized(StateSpace(E, B, C, np.zeros((1, 1)), 0.0)).state_units
