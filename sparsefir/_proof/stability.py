"""Tests of a matrix's stability that need no evidence."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from sparsefir._arrays import Array, Mask
from sparsefir._proof.definiteness import positive
from sparsefir._proof.enclosure import Enclosure
from sparsefir._proof.exact import Exact

LARGEST_POLYNOMIAL = 24  # Routh's test on it takes a tenth of a second


def hull_is_stable(corners: Sequence[Array], dt: float) -> bool:
    """Try to prove stable every matrix in the convex hull of these, block by block."""
    for block in irreducible_blocks(np.any(corners, axis=0)):
        own = np.unique([A[np.ix_(block, block)] for A in corners], axis=0)
        n = len(block)
        if n == 1 or (len(own) == 1 and n <= LARGEST_POLYNOMIAL):
            stable = all(routh(Exact.of(A) - Exact.eye(n, float(dt > 0)), dt) for A in own)
        else:
            stable = _share_a_lyapunov_matrix(own, dt)
        if not stable:
            return False
    return True


def _share_a_lyapunov_matrix(corners: Array, dt: float) -> bool:
    """Test the Gramian of the centre. The inequality is convex in A, so it holds in between."""
    centre, I = corners.mean(axis=0), np.eye(corners.shape[1])
    try:
        if dt:
            X = scipy.linalg.solve_discrete_lyapunov(centre, I)
        else:
            X = scipy.linalg.solve_continuous_lyapunov(centre, -I)
    except np.linalg.LinAlgError:
        return False
    P = Enclosure.of((X + X.T) / 2)
    losses = (P - A @ P @ A.T if dt else -(A @ P + P @ A.T) for A in map(Enclosure.of, corners))
    return all(positive(M).holds for M in (P, *losses))


def irreducible_blocks(A: Array) -> Iterator[Array]:
    """Yield the sets of states that all drive one another. A's poles are those of these blocks."""
    graph = scipy.sparse.csr_array(A != 0)
    count, labels = scipy.sparse.csgraph.connected_components(graph, connection="strong")
    return (np.flatnonzero(labels == label) for label in range(count))


def characteristic_polynomial(N: Array) -> Array:
    """Return ``det(x I - N)`` for integers N, highest power first, by Berkowitz's method."""
    polynomial = np.array([1], dtype=object)
    for k in range(len(N)):
        factor, column = [1, -N[k, k]], N[:k, k]
        for _ in range(k):
            factor.append(-N[k, :k].dot(column))
            column = N[:k, :k].dot(column)
        polynomial = np.convolve(np.array(factor, dtype=object), polynomial)[: k + 2]
    return polynomial


def routh(E: Exact, dt: float) -> bool:
    """Apply Routh's test to the characteristic polynomial, in integers."""
    polynomial = characteristic_polynomial(E.numerators)
    if dt:  # put ``z - 1 = 2 s / (1 - s)``, and clear the denominators
        mapped, power = polynomial[:1], np.array([1], dtype=object)
        for coefficient in polynomial[1:]:
            power = np.convolve(power, np.array([-1, 1], dtype=object))
            mapped = np.append(mapped * 2 * E.denominator, 0) + coefficient * power
        polynomial = mapped
    upper, lower = list(polynomial[::2]), list(polynomial[1::2])
    while lower:
        if upper[0] <= 0 or lower[0] <= 0:
            return False
        row = [
            lower[0] * a - upper[0] * b for a, b in zip(upper[1:], [*lower[1:], 0], strict=False)
        ]
        common = math.gcd(*row) or 1
        upper, lower = lower, [entry // common for entry in row]
    return True


def downstream(A: Array, sources: Mask) -> Mask:
    """Return the states that are among the sources or driven by them, however indirectly."""
    if not sources.any():
        return sources
    graph, starts = scipy.sparse.csr_array(A.T != 0), np.flatnonzero(sources)
    return np.isfinite(scipy.sparse.csgraph.dijkstra(graph, indices=starts, min_only=True))
