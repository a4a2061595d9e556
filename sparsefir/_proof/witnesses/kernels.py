"""Exact null spaces, found modulo a large prime and then confirmed in integers.

Elimination in integers builds huge numbers on the way to a result that is usually simple, such as
the difference of two duplicated states. Modulo a prime the numbers stay small, and a simple
fraction can be read back from its residue. A small system falls back on integers.
"""

import math
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._proof.exact import Exact

LARGEST_ORDER = 100
"""The most columns that a null space is sought for, which takes about a second."""

_LARGEST_ELIMINATED = 40  # equations whose solution is not simple; about half a second
_PRIME = 2**521 - 1
_HEIGHT = math.isqrt(_PRIME // 2)  # a fraction of integers below this has a residue of its own


class Kernel(NamedTuple):
    """A basis of a subspace, whose rows at the indices `free` are the identity."""

    basis: Exact
    free: Array

    def contains(self, M: Exact) -> bool:
        return (M - self.basis @ M[self.free]).is_zero()


def kernel(M: Exact, A: Exact | None = None) -> Kernel:
    """Return vectors that M sends exactly to zero. They are all there are, if those are simple
    or M is small.

    With A, return the unobservable subspace: the largest such space that A maps into itself.
    """
    n = M.shape[1]
    nothing = Kernel(Exact.of(np.zeros((n, 0))), np.zeros(0, int))
    echelon, pivots = np.zeros((0, n), dtype=object), list[int]()
    pending, rows = list(M.numerators), []
    while pending and len(pivots) < n:
        given = row = pending.pop()
        row = (row - row[pivots] @ echelon if pivots else row) % _PRIME
        if len(nonzero := np.flatnonzero(row)):
            rows.append(given)
            pivots.append(pivot := nonzero[0])
            row = row * pow(row[pivot], -1, _PRIME) % _PRIME
            echelon = np.vstack([(echelon - np.outer(echelon[:, pivot], row)) % _PRIME, row])
            pending += [] if A is None else [row @ A.numerators]
    free = np.setdiff1d(np.arange(n), pivots)

    def confirmed(dependent: Exact) -> Kernel | None:
        basis = Exact.of(np.eye(n)[:, free]).with_rows(np.array(pivots, int), -dependent)
        found = Kernel(basis, free)
        holds = (M @ basis).is_zero() and (A is None or found.contains(A @ basis))
        return found if holds else None

    if found := confirmed(_fractions(echelon[:, free])):
        return found
    if A is not None or len(rows) > _LARGEST_ELIMINATED:
        return nothing
    independent = Exact(np.array(rows, dtype=object).reshape(-1, n))
    return confirmed(independent[:, pivots].solve(independent[:, free])) or nothing


def _fractions(residues: Array) -> Exact:
    """Return the fractions that have these residues, if they are simple, and otherwise any."""
    denominator = 1
    for residue in residues.ravel():
        denominator *= _denominator(residue * denominator % _PRIME)
        if denominator > _HEIGHT:
            break
    return Exact((residues * denominator + _PRIME // 2) % _PRIME - _PRIME // 2, denominator)


def _denominator(residue: int) -> int:
    """Return the denominator of the fraction with this residue and a small numerator."""
    (a, b), (s, t) = (_PRIME, residue), (0, 1)
    while b > _HEIGHT:
        quotient = a // b
        (a, b), (s, t) = (b, a - quotient * b), (t, s - quotient * t)
    return abs(t)
