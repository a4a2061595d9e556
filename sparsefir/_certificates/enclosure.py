"""Midpoint-radius arithmetic on matrices of doubles."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from sparsefir._arrays import EPSILON, Array

_UNIT_ROUNDOFF = EPSILON / 2
_UNDERFLOW = 1e-290  # a product above this is rounded relatively, and one below errs by less


class Enclosure:
    """The matrices within `radius` of `middle`, entry by entry.

    The result of an operation holds the exact result for every member of its operands. It rests on
    the standard bound that a sum of k products errs by at most ``k u / (1 - k u)`` times its value
    in moduli, in any order of summation. After an overflow the radius is not finite.
    """

    def __init__(self, middle: Array, radius: Array) -> None:
        self.middle, self.radius = middle, radius

    @classmethod
    def of(cls, M: Array) -> Enclosure:
        return cls(M, np.zeros(M.shape))

    @classmethod
    def block(cls, rows: Sequence[Sequence[Enclosure]]) -> Enclosure:
        middle = np.block([[M.middle for M in row] for row in rows])
        return cls(middle, np.block([[M.radius for M in row] for row in rows]))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.middle.shape

    @property
    def T(self) -> Enclosure:
        return Enclosure(self.middle.T, self.radius.T)

    def __getitem__(self, index: Any) -> Enclosure:
        return Enclosure(self.middle[index], self.radius[index])

    def __neg__(self) -> Enclosure:
        return Enclosure(-self.middle, self.radius)

    def __add__(self, other: Enclosure) -> Enclosure:
        middle = self.middle + other.middle
        return Enclosure(middle, _up(self.radius + other.radius + _UNIT_ROUNDOFF * abs(middle), 3))

    def __sub__(self, other: Enclosure) -> Enclosure:
        return self + -other

    def __mul__(self, factor: float | Fraction) -> Enclosure:
        middle = self.middle * float(factor)
        radius = self.radius * abs(float(factor)) + EPSILON * abs(middle)
        return Enclosure(middle, _up(radius, 4) + _UNDERFLOW * (self.modulus() > 0))

    def __matmul__(self, other: Enclosure) -> Enclosure:
        if self.is_zero() or other.is_zero():
            return Enclosure.of(np.zeros((self.shape[0], other.shape[1])))
        terms, left, right = self.shape[1], abs(self.middle), abs(other.middle) + other.radius
        radius = (terms * _UNIT_ROUNDOFF * left + self.radius) @ right
        if other.radius.any():
            radius += left @ other.radius
        if min(_least(left), _least(self.radius)) * _least(right) < _UNDERFLOW / EPSILON or (
            min(_least(left) * EPSILON, _least(left) * _least(other.radius)) < _UNDERFLOW
        ):
            radius += terms * _UNDERFLOW * max(1.0, right.max())
        return Enclosure(self.middle @ other.middle, _up(radius, terms + 4))

    def inner(self, other: Enclosure) -> Enclosure:
        """Return the sum of the products of corresponding entries, as a 1 by 1 matrix."""
        row = Enclosure(self.middle.reshape(1, -1), self.radius.reshape(1, -1))
        return row @ Enclosure(other.middle.reshape(-1, 1), other.radius.reshape(-1, 1))

    def is_zero(self) -> bool:
        return not (self.middle.any() or self.radius.any())

    def modulus(self) -> Array:
        """Return an upper bound on the modulus of each entry."""
        return _up(abs(self.middle) + self.radius, 1)

    def rounded(self) -> Array:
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


def _up(bound: Array, roundings: int) -> Array:
    """Allow for the roundings that were made in computing a bound."""
    return bound * (1 + (2 * roundings + 2) * EPSILON)


def _least(moduli: Array) -> float:
    return float(moduli.min(initial=np.inf, where=moduli > 0))
