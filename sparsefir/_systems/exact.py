"""Matrices of rational numbers, on Python's integers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from sparsefir._arrays import Array


class Exact:
    """A matrix of integers over one positive denominator. Sums and products are not rounded."""

    def __init__(self, numerators: Array, denominator: int = 1) -> None:
        self.numerators, self.denominator = numerators, denominator

    @classmethod
    def of(cls, M: Array) -> Exact:
        """Return the matrix that these finite doubles stand for."""
        fractions, exponents = np.frexp(M)
        integers = np.ldexp(fractions, 53).astype(np.int64)
        exponents = np.where(integers != 0, exponents - 53, 0)
        least = int(exponents.min(initial=0))
        return cls(integers.astype(object) << (exponents - least).astype(object), 1 << -least)

    @classmethod
    def block(cls, rows: Sequence[Sequence[Exact]]) -> Exact:
        common = math.lcm(*(M.denominator for row in rows for M in row))
        return cls(np.block([[M._over(common) for M in row] for row in rows]), common)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.numerators.shape

    @property
    def T(self) -> Exact:
        return Exact(self.numerators.T, self.denominator)

    def __getitem__(self, index: Any) -> Exact:
        return Exact(self.numerators[index], self.denominator)

    def __neg__(self) -> Exact:
        return Exact(-self.numerators, self.denominator)

    def __add__(self, other: Exact) -> Exact:
        common = math.lcm(self.denominator, other.denominator)
        return Exact(self._over(common) + other._over(common), common)

    def __sub__(self, other: Exact) -> Exact:
        return self + -other

    def __mul__(self, factor: float | Fraction) -> Exact:
        above, below = factor.as_integer_ratio()
        return Exact(self.numerators * above, self.denominator * below)

    def __matmul__(self, other: Exact) -> Exact:
        product = np.dot(self.numerators, other.numerators)
        return Exact(product, self.denominator * other.denominator)

    def inner(self, other: Exact) -> Exact:
        """Return the sum of the products of corresponding entries, as a 1 by 1 matrix."""
        total = np.array([[(self.numerators * other.numerators).sum()]], dtype=object)
        return Exact(total, self.denominator * other.denominator)

    def is_zero(self) -> bool:
        return not self.numerators.any()

    def rounded(self) -> Array:
        """Return the nearest doubles. Raise OverflowError if an entry is too large for one."""
        return (self.numerators / self.denominator).astype(float)

    def solve(self, right: Exact) -> Exact:
        """Return the inverse times `right`, by Bareiss's elimination. Raise if there is none."""
        n = self.shape[0]
        M, previous = np.hstack([self.numerators, right.numerators]), 1
        for k in range(n):
            candidates = np.flatnonzero(M[k:, k])
            if not len(candidates):
                raise np.linalg.LinAlgError("The matrix is singular.")
            M[[k, k + candidates[0]]] = M[[k + candidates[0], k]]
            row = M[k, k:].copy()
            M[:, k:] = (M[:, k:] * row[0] - np.outer(M[:, k], row)) // previous
            M[k, k:], previous = row, row[0]
        above = M[:, n:] * (self.denominator if previous > 0 else -self.denominator)
        below = abs(previous) * right.denominator
        common = math.gcd(below, *above.ravel())
        return Exact(above // common, below // common)

    def _over(self, denominator: int) -> Array:
        factor = denominator // self.denominator
        return self.numerators if factor == 1 else self.numerators * factor
