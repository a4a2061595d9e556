"""The arithmetic that expands an expression into a constant and products ``L X R``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError

if TYPE_CHECKING:
    from sparsefir.lmi._variables import Variable


@dataclass(frozen=True, eq=False)
class Monomial:
    """``scale * left @ X @ right``, or with ``X'`` if transposed. None is the identity."""

    variable: Variable
    left: Array | None = None
    right: Array | None = None
    scale: float = 1.0
    transposed: bool = False

    def transpose(self) -> Monomial:
        left = None if self.right is None else self.right.T
        right = None if self.left is None else self.left.T
        return Monomial(self.variable, left, right, self.scale, not self.transposed)


@dataclass(frozen=True, eq=False)
class Affine:
    """A constant plus monomials. A constant of no dimensions belongs to a scalar."""

    constant: Array
    monomials: tuple[Monomial, ...] = ()

    def __add__(self, other: Affine) -> Affine:
        return Affine(self.constant + other.constant, self.monomials + other.monomials)

    def transpose(self) -> Affine:
        return Affine(self.constant.T, tuple(each.transpose() for each in self.monomials))

    def times(self, other: Affine) -> Affine:
        """Multiply, as matrices or by a scalar. One side must be constant."""
        if self.monomials and other.monomials:
            first, second = self.monomials[0].variable.name, other.monomials[0].variable.name
            raise InputError(
                f"The inequality is bilinear in {first} and {second}. Fix one of them with .fix()."
            )
        if other.monomials:
            return other._premultiplied(self.constant)
        return self.transpose()._premultiplied(other.constant.T).transpose()

    def _premultiplied(self, M: Array) -> Affine:
        if M.ndim == 0:
            scaled = (replace(each, scale=float(M) * each.scale) for each in self.monomials)
            return Affine(M * self.constant, tuple(scaled) if M else ())
        if self.constant.ndim == 0:
            constant = M * self.constant
        elif self.constant.any():
            constant = M @ self.constant
        else:
            constant = np.zeros((len(M), self.constant.shape[1]))
        if not self.monomials or _is_identity(M):
            return Affine(constant, self.monomials)
        moved = (
            replace(each, left=M if each.left is None else M @ each.left) for each in self.monomials
        )
        return Affine(constant, tuple(each for each in moved if np.any(each.left)))


def _is_identity(M: Array) -> bool:
    rows, columns = M.shape
    return rows == columns == np.count_nonzero(M) and bool(np.all(M.diagonal() == 1))
