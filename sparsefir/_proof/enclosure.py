"""Midpoint-radius arithmetic on matrices of doubles."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.sparse

from sparsefir._arrays import EPSILON, Array
from sparsefir._proof.claims import Doubles

_UNIT_ROUNDOFF = EPSILON / 2
_UNDERFLOW = 1e-290  # a product above this is rounded relatively, and one below errs by less
LARGEST_INVERSE = 2000


class Enclosure:
    """The matrices within `radius` of `middle`, entry by entry.

    The result of an operation holds the exact result for every member of its operands. It rests on
    the standard bound that a sum of k products errs by at most ``k u / (1 - k u)`` times its value
    in moduli, in any order of summation. After an overflow the radius is not finite.
    """

    def __init__(self, middle: Doubles, radius: Doubles) -> None:
        self.middle, self.radius = middle, radius

    @classmethod
    def of(cls, M: Doubles) -> Enclosure:
        return M if isinstance(M, Enclosure) else cls(dense(M), np.zeros(M.shape))

    @classmethod
    def eye(cls, order: int, factor: float = 1.0) -> Enclosure:
        return cls.of(factor * np.eye(order))

    @classmethod
    def zeros(cls, rows: int, columns: int) -> Enclosure:
        return cls.of(np.zeros((rows, columns)))

    @classmethod
    def block(cls, rows: Sequence[Sequence[Enclosure]]) -> Enclosure:
        middle = cls._joined([[M.middle for M in row] for row in rows])
        return cls(middle, cls._joined([[M.radius for M in row] for row in rows]))

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.middle.shape
        return rows, columns

    @property
    def T(self) -> Enclosure:
        return type(self)(self.middle.T, self.radius.T)

    def __getitem__(self, index: Any) -> Enclosure:
        return type(self)(self.middle[index], self.radius[index])

    def __neg__(self) -> Enclosure:
        return type(self)(-self.middle, self.radius)

    def __add__(self, other: Enclosure) -> Enclosure:
        if other.is_zero():
            return self
        middle = self.middle + other.middle
        return _result(middle, _up(self.radius + other.radius + _UNIT_ROUNDOFF * abs(middle), 3))

    def __sub__(self, other: Enclosure) -> Enclosure:
        return self + -other

    def __mul__(self, factor: float | Fraction) -> Enclosure:
        middle = self.middle * float(factor)
        radius = self.radius * abs(float(factor)) + EPSILON * abs(middle)
        if abs(float(factor)) < _UNDERFLOW:  # the factor itself may not be rounded relatively
            radius = radius + self.modulus() * _UNDERFLOW
        return type(self)(middle, _up(radius, 4) + _UNDERFLOW * (self.modulus() > 0))

    def __matmul__(self, other: Enclosure) -> Enclosure:
        if self.is_zero() or other.is_zero():
            kind = other if isinstance(self, SparseEnclosure) else self
            return kind.zeros(self.shape[0], other.shape[1])
        left, right = abs(self.middle), abs(other.middle) + other.radius
        terms = self._terms(right)
        radius = (terms * _UNIT_ROUNDOFF * left + self.radius) @ right
        if entries(other.radius).any():
            radius = radius + left @ other.radius
        least = min(_least(left) * _UNIT_ROUNDOFF, _least(self.radius))
        if least * min(_least(other.middle), _least(other.radius), 1.0) < _UNDERFLOW:
            reached = (self.modulus() > 0).astype(float) @ (right > 0).astype(float)
            radius = radius + reached * (3 * _UNDERFLOW * max(1.0, right.max()))
        return _result(self.middle @ other.middle, _up(radius, terms + 4))

    def inner(self, other: Enclosure) -> Enclosure:
        """Return the sum of the products of corresponding entries, as a 1 by 1 matrix."""
        if isinstance(other, SparseEnclosure):
            total = other.inner(self)
            return Enclosure(dense(total.middle), dense(total.radius))
        row = Enclosure(self.middle.reshape(1, -1), self.radius.reshape(1, -1))
        return row @ Enclosure(other.middle.reshape(-1, 1), other.radius.reshape(-1, 1))

    def is_zero(self) -> bool:
        return not (entries(self.middle).any() or entries(self.radius).any())

    def modulus(self) -> Doubles:
        """Return an upper bound on the modulus of each entry."""
        return _up(abs(self.middle) + self.radius, 1)

    def rounded(self) -> Doubles:
        return self.middle

    def solve(self, right: Enclosure) -> Enclosure:
        """Return the inverse times `right`. Raise unless every member is proved to be invertible.

        With an approximate inverse R, the error e of an approximate solution X satisfies
        ``e = R (right - self X) + (I - R self) e``, which is a contraction if the last is small.
        """
        R = Enclosure.of(np.linalg.inv(self.middle))
        X = Enclosure.of(R.middle @ right.middle)
        n = self.shape[0]
        rates = _up((Enclosure.of(np.eye(n)) - R @ self).modulus().sum(axis=1), n)
        if not rates.max(initial=0.0) < 0.5:
            raise np.linalg.LinAlgError("The matrix may be singular.")
        residual = (R @ (right - self @ X)).modulus()
        radius = residual + 2 * np.outer(rates, residual.max(axis=0, initial=0.0))
        return Enclosure(X.middle, _up(radius, 2))

    @staticmethod
    def _joined(rows: list[list[Doubles]]) -> Doubles:
        return np.block([[dense(M) for M in row] for row in rows])

    def _terms(self, right: Doubles) -> int:
        """Return the most products that are summed in an entry of this matrix times `right`."""
        return int((right > 0).sum(axis=0).max()) if scipy.sparse.issparse(right) else self.shape[1]


class SparseEnclosure(Enclosure):
    """An enclosure whose middle and radius are sparse. An entry in neither is exactly zero."""

    @classmethod
    def of(cls, M: Doubles) -> Enclosure:
        middle = scipy.sparse.csr_array(M, dtype=float)
        if not middle.has_canonical_format:
            middle = middle.copy()
            middle.sum_duplicates()
        return cls(middle, scipy.sparse.csr_array(M.shape))

    @classmethod
    def eye(cls, order: int, factor: float = 1.0) -> Enclosure:
        return cls.of(factor * scipy.sparse.eye_array(order))

    @classmethod
    def zeros(cls, rows: int, columns: int) -> Enclosure:
        return cls.of(scipy.sparse.csr_array((rows, columns)))

    def inner(self, other: Enclosure) -> Enclosure:
        rows, columns = (abs(self.middle) + self.radius).nonzero()
        if not len(rows):
            return self.zeros(1, 1)
        left, right = self[rows, columns], other[rows, columns]
        total = Enclosure(dense(left.middle), dense(left.radius)).inner(
            Enclosure(dense(right.middle), dense(right.radius))
        )
        return _sparse(total)

    def solve(self, right: Enclosure) -> Enclosure:
        if self.shape[0] > LARGEST_INVERSE:
            raise np.linalg.LinAlgError("The inverse is dense, and too large.")
        M, N = (Enclosure(dense(each.middle), dense(each.radius)) for each in (self, right))
        return _sparse(M.solve(N))

    @staticmethod
    def _joined(rows: list[list[Doubles]]) -> Doubles:
        return scipy.sparse.csr_array(scipy.sparse.block_array(rows, format="csr"))

    def _terms(self, right: Doubles) -> int:
        in_rows = ((abs(self.middle) + self.radius) > 0).sum(axis=1).max()
        return int(min(in_rows, (right > 0).sum(axis=0).max()))


def dense(M: Doubles) -> Array:
    return np.asarray(M.toarray() if scipy.sparse.issparse(M) else M, dtype=float)


def entries(M: Doubles) -> Array:
    """Return the stored entries, which include all that are not zero."""
    if not scipy.sparse.issparse(M):
        return np.asarray(M)
    return np.asarray((M if M.format == "csc" else M.tocsr()).data)


def identity_like(M: Doubles, order: int) -> Doubles:
    """Return an identity that is sparse if M is."""
    return (
        scipy.sparse.eye_array(order, format="csr") if scipy.sparse.issparse(M) else np.eye(order)
    )


def zeros_like(M: Doubles, rows: int, columns: int) -> Doubles:
    """Return zeros that are sparse if M is."""
    return (scipy.sparse.csr_array if scipy.sparse.issparse(M) else np.zeros)((rows, columns))


def _result(middle: Doubles, radius: Doubles) -> Enclosure:
    """Return an enclosure that is sparse if both operands were."""
    return (SparseEnclosure if scipy.sparse.issparse(middle) else Enclosure)(middle, radius)


def _sparse(M: Enclosure) -> SparseEnclosure:
    return SparseEnclosure(scipy.sparse.csr_array(M.middle), scipy.sparse.csr_array(M.radius))


def _up(bound: Doubles, roundings: int) -> Doubles:
    """Allow for the roundings that were made in computing a bound."""
    return bound * (1 + (2 * roundings + 2) * EPSILON)


def _least(M: Doubles) -> float:
    moduli = np.abs(entries(M))
    return float(moduli.min(initial=np.inf, where=moduli > 0))
