"""The arithmetic that expands an expression into a constant and products ``L X R``."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir.lmi._matrices import Matrix, placed, stored, times, zeros


@dataclass(frozen=True, eq=False)
class Monomial:
    """``scale * left @ X @ right``, or with ``X'`` if transposed. None is the identity.

    It stands in these `rows` and `columns` of its matrix, where None is all of them.
    """

    variable: Any  # a Variable, which is itself an expression and so is defined further up
    left: Matrix | None = None
    right: Matrix | None = None
    scale: float = 1.0
    transposed: bool = False
    rows: slice | None = None
    columns: slice | None = None

    def transpose(self) -> Monomial:
        left = None if self.right is None else self.right.T
        right = None if self.left is None else self.left.T
        return Monomial(
            self.variable, left, right, self.scale, not self.transposed, self.columns, self.rows
        )

    def within(self, rows: slice, columns: slice) -> tuple[slice, slice]:
        """Return where it stands, if its matrix stands in these rows and columns of another."""
        return _inside(self.rows, rows), _inside(self.columns, columns)

    def premultiplied(self, M: Matrix) -> Monomial:
        M = M if self.rows is None else M[:, self.rows]
        return replace(self, left=M if self.left is None else M @ self.left, rows=None)

    def derivative(self, height: int, width: int) -> tuple[Array, Array, Array, Array]:
        """Return the rows, columns, unknowns and values of the nonzeros in the derivative.

        The entry (a, b) of X contributes the outer product of column a of L and row b of R.
        """
        X, eye = self.variable, scipy.sparse.eye_array
        rows, columns = self.within(slice(0, height), slice(0, width))
        height, width = rows.stop - rows.start, columns.stop - columns.start
        L = scipy.sparse.csc_array(eye(height) if self.left is None else self.left)
        if not X.shape:
            found = scipy.sparse.coo_array(L if self.right is None else L @ self.right)
            i, j = found.row.astype(np.int64), found.col.astype(np.int64)
            return rows.start + i, columns.start + j, 0 * i, self.scale * found.data
        R = scipy.sparse.csr_array(eye(width) if self.right is None else self.right)
        a, b, own = X._places()
        if self.transposed:
            a, b = b, a
        across = np.diff(R.indptr).astype(np.int64)[b]
        counts = np.diff(L.indptr)[a] * across
        entry = np.repeat(np.arange(len(a)), counts)
        down, along = np.divmod(
            np.arange(len(entry)) - (counts.cumsum() - counts)[entry], across[entry]
        )
        i, j = L.indptr[a][entry] + down, R.indptr[b][entry] + along
        values = self.scale * (L.data[i] * R.data[j])
        i, j = L.indices[i].astype(np.int64), R.indices[j].astype(np.int64)
        return rows.start + i, columns.start + j, own[entry], values


@dataclass(frozen=True, eq=False)
class Affine:
    """A constant plus monomials. A constant of no dimensions belongs to a scalar.

    `magnitude` is the size of the numbers that formed the constant, which may have cancelled.
    """

    constant: Matrix
    monomials: tuple[Monomial, ...] = ()
    magnitude: float = 0.0

    @staticmethod
    def sum(parts: Iterable[Affine]) -> Affine:
        constant, magnitude = None, 0.0
        monomials: list[Monomial] = []
        for part in parts:
            constant = part.constant if constant is None else constant + part.constant
            monomials += part.monomials
            magnitude += part.magnitude
        return Affine(constant, tuple(monomials), magnitude)

    @staticmethod
    def of_blocks(
        blocks: Sequence[tuple[slice, slice, Affine]], shape: tuple[int, ...], sparse: bool
    ) -> Affine:
        """Return the matrix that has these parts in these rows and columns."""
        monomials = []
        for rows, columns, part in blocks:
            for each in part.monomials:
                own_rows, own_columns = each.within(rows, columns)
                monomials.append(replace(each, rows=own_rows, columns=own_columns))
        constants = [(rows.start, columns.start, part.constant) for rows, columns, part in blocks]
        magnitude = max((part.magnitude for _, _, part in blocks), default=0.0)
        return Affine(placed(constants, shape, sparse), tuple(monomials), magnitude)

    def transpose(self) -> Affine:
        monomials = tuple(each.transpose() for each in self.monomials)
        return Affine(self.constant.T, monomials, self.magnitude)

    def times(self, other: Affine) -> Affine:
        """Multiply, as matrices or by a scalar. One side must be constant."""
        self.refuse_bilinear(other)
        if other.monomials:
            product = other._premultiplied(self.constant)
        else:
            product = self.transpose()._premultiplied(other.constant.T).transpose()
        return Affine(product.constant, product.monomials, self.magnitude * other.magnitude)

    def refuse_bilinear(self, other: Affine) -> None:
        if self.monomials and other.monomials:
            first, second = self.monomials[0].variable.name, other.monomials[0].variable.name
            raise InputError(
                f"The inequality is bilinear in {first} and {second}. Fix one of them with .fix()."
            )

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
        moved = (each.premultiplied(M) for each in self.monomials)
        return Affine(constant, tuple(each for each in moved if stored(each.left).any()))


def _inside(inner: slice | None, outer: slice) -> slice:
    return outer if inner is None else slice(outer.start + inner.start, outer.start + inner.stop)


def _is_identity(M: Matrix) -> bool:
    rows, columns = M.shape
    return rows == columns == np.count_nonzero(stored(M)) and bool(np.all(M.diagonal() == 1))
