"""The linear part of an LMI after a congruence, with its adjoint."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from sparsefir.lmi import Array, Variable

Slices: TypeAlias = Mapping[Variable, slice]


class DenseTerm(NamedTuple):
    """``scale * (L X R' + R X' L')``. `L` and `R` are one object if the two halves are equal."""

    variable: Variable
    L: Array
    R: Array
    scale: float


@dataclass(frozen=True, eq=False)
class LinearMap:
    """``x -> sum of the terms + sum of x[scalars[k]] * coefficients[k]``, a symmetric matrix."""

    order: int
    terms: tuple[DenseTerm, ...]
    scalars: Array
    coefficients: Array
    slices: Slices

    def apply(self, x: Array) -> Array:
        """Return the matrix at the unknowns x."""
        if self.terms:
            lefts = [L.dot(X.unpack(scale * x[self.slices[X]])) for X, L, _, scale in self.terms]
            half = _joined(lefts).dot(self._rights.T)
            M = half + half.T
        else:
            M = np.zeros((self.order, self.order))
        if len(self.scalars):
            M += x[self.scalars].dot(self._flat).reshape(M.shape)
        return M

    def add_adjoint(self, M: Array, out: Array) -> None:
        """Add the gradient of ``trace(M apply(x))`` to `out`. A vector M is a diagonal matrix."""
        for X, L, R, scale in self.terms:
            MR = M[:, None] * R if M.ndim == 1 else M.dot(R)
            out[self.slices[X]] += 2 * scale * X.adjoint(L.T.dot(MR))
        if len(self.scalars):
            flat = self._flat[:, :: self.order + 1] if M.ndim == 1 else self._flat
            out[self.scalars] += flat @ M.ravel()

    def scalar_rows(self, size: int) -> Array:
        """Return the inner products of each scalar's coefficient with the terms, by unknown."""
        rows = np.zeros((len(self.scalars), size))
        for X, L, R, scale in self.terms:
            products = self.coefficients.reshape(-1, self.order).dot(2 * scale * R)
            gradients = L.T @ products.reshape(len(rows), *R.shape)
            for row, gradient in zip(rows, gradients, strict=True):
                row[self.slices[X]] += X.adjoint(gradient)
        return rows

    def scalar_gram(self) -> Array:
        """Return the inner products of the scalars' coefficients."""
        return self._flat @ self._flat.T

    @functools.cached_property
    def _rights(self) -> Array:
        return _joined([term.R for term in self.terms])

    @property
    def _flat(self) -> Array:
        return self.coefficients.reshape(len(self.scalars), self.order**2)


def _joined(matrices: list[Array]) -> Array:
    return matrices[0] if len(matrices) == 1 else np.concatenate(matrices, axis=1)
