"""Tests of a matrix's stability that need no evidence."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse.csgraph

from sparsefir._arrays import Array
from sparsefir._proof.exact import Exact

LARGEST_POLYNOMIAL = 24  # Routh's test on it takes a tenth of a second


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
