"""The arithmetic that expands an expression into a constant and products ``L X R``."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir.lmi._matrices import Matrix, stored, times, zeros


@dataclass(frozen=True, eq=False)
class Monomial:
    """``scale * left @ X @ right``, or with ``X'`` if transposed. None is the identity."""

    variable: Any  # a Variable, which is itself an expression and so is defined further up
    left: Matrix | None = None
    right: Matrix | None = None
    scale: float = 1.0
    transposed: bool = False

    def transpose(self) -> Monomial:
        left = None if self.right is None else self.right.T
        right = None if self.left is None else self.left.T
        return Monomial(self.variable, left, right, self.scale, not self.transposed)

    def derivative(self, height: int, width: int) -> tuple[Array, Array, Array, Array]:
        """Return the rows, columns, unknowns and values of the nonzeros in the derivative.

        The entry (a, b) of X contributes the outer product of column a of L and row b of R.
        """
        X, eye = self.variable, scipy.sparse.eye_array
        L = scipy.sparse.csc_array(eye(height) if self.left is None else self.left)
        if not X.shape:
            found = scipy.sparse.coo_array(L if self.right is None else L @ self.right)
            rows, columns = found.row.astype(int), found.col.astype(int)
            return rows, columns, np.zeros(found.nnz, int), self.scale * found.data
        R = scipy.sparse.csr_array(eye(width) if self.right is None else self.right)
        a, b, own = X._places()
        if self.transposed:
            a, b = b, a
        across = np.diff(R.indptr).astype(int)[b]
        counts = np.diff(L.indptr)[a] * across
        entry = np.repeat(np.arange(len(a)), counts)
        down, along = np.divmod(
            np.arange(len(entry)) - (counts.cumsum() - counts)[entry], across[entry]
        )
        i, j = L.indptr[a][entry] + down, R.indptr[b][entry] + along
        values = self.scale * (L.data[i] * R.data[j])
        return L.indices[i].astype(int), R.indices[j].astype(int), own[entry], values


@dataclass(frozen=True, eq=False)
class Affine:
    """A constant plus monomials. A constant of no dimensions belongs to a scalar."""

    constant: Matrix
    monomials: tuple[Monomial, ...] = ()

    @staticmethod
    def sum(parts: Iterable[Affine]) -> Affine:
        constant, monomials = None, []
        for part in parts:
            constant = part.constant if constant is None else constant + part.constant
            monomials.append(part.monomials)
        return Affine(constant, tuple(itertools.chain.from_iterable(monomials)))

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

    def _premultiplied(self, M: Matrix) -> Affine:
        if M.ndim == 0:
            scaled = (replace(each, scale=float(M) * each.scale) for each in self.monomials)
            return Affine(times(M, self.constant), tuple(scaled) if M else ())
        if self.constant.ndim == 0:
            constant = times(self.constant, M)
        elif stored(self.constant).any():
            constant = M @ self.constant
        else:
            constant = zeros((M.shape[0], self.constant.shape[1]), scipy.sparse.issparse(M))
        if not self.monomials or _is_identity(M):
            return Affine(constant, self.monomials)
        moved = (
            replace(each, left=M if each.left is None else M @ each.left) for each in self.monomials
        )
        return Affine(constant, tuple(each for each in moved if stored(each.left).any()))


def _is_identity(M: Matrix) -> bool:
    rows, columns = M.shape
    return rows == columns == np.count_nonzero(stored(M)) and bool(np.all(M.diagonal() == 1))
