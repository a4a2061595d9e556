"""Vectors that are affine in the unknowns, for linear inequalities and objectives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, real_array
from sparsefir._errors import InputError

if TYPE_CHECKING:
    from sparsefir.lmi._expression import Point
    from sparsefir.lmi._variables import Variable


@dataclass(frozen=True, eq=False)
class Linear:
    """``constant + sum of coefficients[X] @ (the unknowns of X)``.

    Start from ``X.entries``, ``X.inner(W)`` or ``P.trace()``, and combine with ``+``, ``-``,
    ``number * v`` and ``matrix @ v``. A vector of one entry is repeated to match a longer one.
    """

    coefficients: Mapping[Variable, scipy.sparse.csr_array]
    constant: Array

    __array_ufunc__ = None  # makes ``array @ linear`` come to __rmatmul__

    def __len__(self) -> int:
        return len(self.constant)

    def evaluate(self, point: Point) -> Array:
        """Return the vector at this point."""
        parts = (M @ variable.pack(point[variable]) for variable, M in self.coefficients.items())
        return sum(parts, self.constant)

    def sum(self) -> Linear:
        """Return the sum of the entries."""
        return self.__rmatmul__(np.ones(len(self)))

    def __rmatmul__(self, matrix: Any) -> Linear:
        if not scipy.sparse.issparse(matrix):
            matrix = np.atleast_2d(real_array("A coefficient matrix", matrix))
        M = scipy.sparse.csr_array(matrix)
        if M.shape[1] != len(self):
            raise InputError(f"Cannot multiply a vector of {len(self)} by a matrix of {M.shape}.")
        return Linear({X: M @ part for X, part in self.coefficients.items()}, M @ self.constant)

    def __add__(self, other: Linear | Array | float) -> Linear:
        if not isinstance(other, Linear):
            other = Linear({}, real_array("A constant", other).reshape(-1))
        first, second = self._repeated(len(other)), other._repeated(len(self))
        if len(first) != len(second):
            raise InputError(f"Cannot add vectors of {len(first)} and {len(second)} entries.")
        coefficients = dict(first.coefficients)
        for X, part in second.coefficients.items():
            coefficients[X] = coefficients[X] + part if X in coefficients else part
        return Linear(coefficients, first.constant + second.constant)

    def __mul__(self, number: float) -> Linear:
        scaled = {X: number * part for X, part in self.coefficients.items()}
        return Linear(scaled, number * self.constant)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Linear:
        return -1 * self

    def __sub__(self, other: Linear | Array | float) -> Linear:
        return -(-self + other)

    def __rsub__(self, other: Array | float) -> Linear:
        return -self + other

    def _repeated(self, length: int) -> Linear:
        return self.__rmatmul__(np.ones((length, 1))) if len(self) == 1 != length else self
