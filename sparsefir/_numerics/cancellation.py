"""Removing the cancellation between the terms of a partial-fraction realization.

Poles that are close together, as seen from a higher frequency, have large residues of opposite
signs. Balancing the realization at that frequency takes the differences once, exactly. A Schur form
in those coordinates is then a cascade, which holds each pole on its diagonal.
"""

import numpy as np

from sparsefir._arrays import Array
from sparsefir._numerics.gramians import balancing
from sparsefir._numerics.statespace import StateSpace, increment
from sparsefir._numerics.triangular import exact_increment, triangularized
from sparsefir._proof.exact import Exact

_TOLERABLE_CANCELLATION = 50.0
_LARGEST_ORDER = 24
_ROUNDS = 4
_FLOOR = 1e-12


def without_cancellation(A: Array, B: Array, C: Array, discrete: bool) -> tuple[Array, ...]:
    """Return A, B and C in coordinates where the response is no difference of huge terms."""
    if not 1 < len(A) <= _LARGEST_ORDER:
        return A, B, C
    E, I = increment(A, discrete), np.eye(len(A))
    speeds = np.abs(np.linalg.eigvals(E))
    fastest = speeds.max() or 1.0
    slowest = speeds.min(initial=fastest, where=speeds > 1e-12 * fastest)
    points = np.exp(0.7j) * np.geomspace(slowest, 3 * fastest, 12)
    worst = _cancellation(E, B, C, points)
    if not worst > _TOLERABLE_CANCELLATION:
        return A, B, C
    gains = np.abs(C @ np.linalg.solve(points[-1] * I - E, B))
    rows = _or_one(gains.max(axis=1, keepdims=True))
    columns = _or_one((gains / rows).max(axis=0))
    exact = exact_increment(A, discrete), Exact.of(B), Exact.of(C)
    for _ in range(_ROUNDS):
        E_k, B_k, C_k = (M.rounded() for M in exact)
        fast = StateSpace(E_k / (2 * fastest), B_k / columns, C_k / rows / fastest, gains, 1.0)
        T = Exact.of(balancing(fast, _FLOOR)[0])
        moved = T.solve(Exact.block([[exact[0] @ T, exact[1]]])).truncated(300)
        exact = moved[:, : len(A)], moved[:, len(A) :], (exact[2] @ T).truncated(300)
        E_k, B_k, C_k, *_ = triangularized(*exact)
        if (found := _cancellation(E_k, B_k, C_k, points)) < worst:
            worst, A, B, C = found, E_k + discrete * I, B_k, C_k
        if worst <= _TOLERABLE_CANCELLATION:
            break
    return A, B, C


def _cancellation(E: Array, B: Array, C: Array, points: Array) -> float:
    """Return how far the terms of an output's response can exceed their sum."""
    R = np.linalg.inv(points[:, None, None] * np.eye(len(E)) - E)
    gains, terms = np.abs(C @ R @ B), np.abs(C) @ np.abs(R) @ np.abs(B)
    rows = _or_one(gains.max(axis=2, keepdims=True))
    return float((terms / rows / _or_one((gains / rows).max(axis=1, keepdims=True))).max())


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)
