"""Exact null spaces, found modulo a large prime and then confirmed in integers.

Elimination in integers builds huge numbers on the way to a result that is usually simple, such as
the difference of two duplicated states. Modulo a prime the numbers stay small, and a simple
fraction can be read back from its residue.
"""

import math
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._systems.exact import Exact

LARGEST_ORDER = 100
"""The most columns that a null space is sought for, which takes about a second."""

_PRIME = 2**521 - 1
_HEIGHT = math.isqrt(_PRIME // 2)  # a fraction of integers below this has a residue of its own


class Kernel(NamedTuple):
    """A basis of a subspace, whose rows at the indices `free` are the identity."""

    basis: Exact
    free: Array

    def contains(self, M: Exact) -> bool:
        return (M - self.basis @ M[self.free]).is_zero()


def kernel(M: Exact, A: Exact | None = None) -> Kernel:
    """Return vectors that M sends exactly to zero. They are all there are, if those are simple.

    With A, return the unobservable subspace: the largest such space that A maps into itself.
    """
    n = M.shape[1]
    nothing = Kernel(Exact.of(np.zeros((n, 0))), np.zeros(0, int))
    echelon, pivots = np.zeros((0, n), dtype=object), list[int]()
    pending = list(M.numerators)
    while pending and len(pivots) < n:
        row = pending.pop()
        row = (row - row[pivots] @ echelon if pivots else row) % _PRIME
        if len(nonzero := np.flatnonzero(row)):
            pivots.append(pivot := nonzero[0])
            row = row * pow(row[pivot], -1, _PRIME) % _PRIME
            echelon = np.vstack([(echelon - np.outer(echelon[:, pivot], row)) % _PRIME, row])
            pending += [] if A is None else [row @ A.numerators]
    free = np.setdiff1d(np.arange(n), pivots)
    denominator = 1
    for residue in echelon[:, free].ravel():
        denominator *= _denominator(residue * denominator % _PRIME)
        if denominator > _HEIGHT:
            return nothing
    numerators = np.zeros((n, len(free)), dtype=object)
    numerators[free, np.arange(len(free))] = denominator
    numerators[pivots] = _PRIME // 2 - (echelon[:, free] * denominator + _PRIME // 2) % _PRIME
    found = Kernel(Exact(numerators, denominator), free)
    confirmed = (M @ found.basis).is_zero() and (A is None or found.contains(A @ found.basis))
    return found if confirmed else nothing


def _denominator(residue: int) -> int:
    """Return the denominator of the fraction with this residue and a small numerator."""
    (a, b), (s, t) = (_PRIME, residue), (0, 1)
    while b > _HEIGHT:
        quotient = a // b
        (a, b), (s, t) = (b, a - quotient * b), (t, s - quotient * t)
    return abs(t)
