"""Matrices of rational numbers, on Python's integers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from sparsefir._arrays import Array
from sparsefir._proof.claims import Doubles
from sparsefir._proof.enclosure import dense

_LEAST_FOR_BLAS = 20


class Exact:
    """A matrix of integers over one positive denominator. Sums and products are not rounded."""

    def __init__(self, numerators: Array, denominator: int = 1) -> None:
        self.numerators, self.denominator = numerators, denominator

    @classmethod
    def of(cls, M: Doubles) -> Exact:
        """Return the matrix that these finite doubles stand for."""
        fractions, exponents = np.frexp(dense(M))
        integers = np.ldexp(fractions, 53).astype(np.int64)
        exponents = np.where(integers != 0, exponents - 53, 0)
        least = int(exponents.min(initial=0))
        numerators = integers.astype(object) << (exponents - least).astype(object)
        return cls(numerators, 1 << -least)._reduced()

    @classmethod
    def eye(cls, order: int, factor: float = 1.0) -> Exact:
        return cls.of(factor * np.eye(order))

    @classmethod
    def zeros(cls, rows: int, columns: int) -> Exact:
        return cls.of(np.zeros((rows, columns)))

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
        multiply = np.dot if min(*self.shape, *other.shape) < _LEAST_FOR_BLAS else _by_digits
        product = multiply(self.numerators, other.numerators)
        return Exact(product, self.denominator * other.denominator)

    def scaled(self, rows: Array, columns: Array) -> Exact:
        """Return the matrix with each row and each column multiplied by its factor."""
        left, right = Exact.of(rows[:, None]), Exact.of(columns)
        below = self.denominator * left.denominator * right.denominator
        return Exact(left.numerators * self.numerators * right.numerators, below)._reduced()

    def truncated(self, bits: int) -> Exact:
        """Return the matrix in fixed point, with about this many bits in its largest entry."""
        size = int(abs(self.numerators).max(initial=0)).bit_length()
        places = max(bits - size + self.denominator.bit_length(), 0)
        nearest = ((self.numerators << places + 1) + self.denominator) // (2 * self.denominator)
        return Exact(nearest, 1 << places)

    def with_rows(self, index: Array, rows: Exact) -> Exact:
        common = math.lcm(self.denominator, rows.denominator)
        numerators = self._over(common).copy()
        numerators[index] = rows._over(common)
        return Exact(numerators, common)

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
        return Exact(above, abs(previous) * right.denominator)._reduced()

    def _reduced(self) -> Exact:
        common = math.gcd(self.denominator, *self.numerators.ravel())
        return Exact(self.numerators // common, self.denominator // common)

    def _over(self, denominator: int) -> Array:
        factor = denominator // self.denominator
        return self.numerators if factor == 1 else self.numerators * factor


def _by_digits(left: Array, right: Array) -> Array:
    """Multiply matrices of integers digit by digit, in base 2**16, where doubles are exact."""
    left_digits, right_digits = _digits(left), _digits(right)
    count = len(left_digits) + len(right_digits) + 2
    sums = np.zeros((count, len(left), right.shape[1]), dtype=np.int64)
    for place, digit in enumerate(left_digits):
        sums[place : place + len(right_digits)] += (digit @ right_digits).astype(np.int64)
    for place in range(count - 1):
        sums[place + 1] += sums[place] >> 16
    data, width = sums.transpose(1, 2, 0).astype("<u2").tobytes(), 2 * count
    entries = (data[start : start + width] for start in range(0, len(data), width))
    product = [int.from_bytes(entry, "little", signed=True) for entry in entries]
    return np.array(product, dtype=object).reshape(sums.shape[1:])


def _digits(M: Array) -> Array:
    """Return the matrices of digits, the lowest first. Only the highest has a sign."""
    entries = M.ravel().tolist()
    count = max(map(int.bit_length, entries)) // 16 + 1
    data = b"".join([entry.to_bytes(2 * count, "little", signed=True) for entry in entries])
    digits = np.frombuffer(data, "<u2").reshape(*M.shape, count).transpose(2, 0, 1)
    digits = np.ascontiguousarray(digits, dtype=float)
    digits[-1] -= 2**16 * (digits[-1] >= 2**15)
    return digits
