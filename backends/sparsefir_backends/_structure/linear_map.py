"""The linear part of an LMI after a congruence, with its adjoint."""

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
        M = np.dot(x[self.scalars], self._flat).reshape(self.order, self.order)
        for variable, L, R, scale in self.terms:
            unknowns = x[self.slices[variable]]
            if unknowns.any():
                half = (L @ variable.unpack(scale * unknowns)) @ R.T
                M += half + half.T
        return M

    def add_adjoint(self, M: Array, out: Array) -> None:
        """Add the gradient of ``trace(M apply(x))`` to `out`. A vector M is a diagonal matrix."""
        self.add_adjoint_of_terms(M, out)
        if M.ndim == 1:
            out[self.scalars] += self.coefficients.diagonal(0, 1, 2) @ M
        else:
            out[self.scalars] += self._flat @ M.ravel()

    def add_adjoint_of_terms(self, M: Array, out: Array) -> None:
        """Add the matrix variables' part of the adjoint to `out`."""
        for variable, L, R, scale in self.terms:
            LM = L.T * M if M.ndim == 1 else L.T @ M
            out[self.slices[variable]] += 2 * scale * variable.adjoint(LM @ R)

    def scalar_gram(self) -> Array:
        """Return the inner products of the scalars' coefficients."""
        return self._flat @ self._flat.T

    @property
    def _flat(self) -> Array:
        return self.coefficients.reshape(len(self.scalars), self.order**2)
