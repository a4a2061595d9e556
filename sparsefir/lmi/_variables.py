"""Decision variables. Only their free entries are unknowns, so the rest are exactly zero."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, real_array, real_matrix, whole_number
from sparsefir._errors import InputError
from sparsefir.lmi._affine import Affine, Monomial
from sparsefir.lmi._expression import Constant, Expression, Point
from sparsefir.lmi._linear import Linear


class Variable(Expression):
    """Base of the variables. Unknown k is the entry ``[rows[k], columns[k]]``, unscaled."""

    def __init__(
        self, name: str, shape: tuple[int, ...], rows: Array, columns: Array, latex: str | None
    ) -> None:
        self.name, self._latex = name, latex or name
        self.shape, self.rows, self.columns = shape, rows, columns

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.rows)

    @property
    def entries(self) -> Linear:
        """The unknowns as a vector, for linear inequalities and objectives."""
        coefficients = scipy.sparse.eye_array(self.size, format="csr")
        return Linear({self: coefficients}, np.zeros(self.size))

    def inner(self, W: object) -> Linear:
        """Return the linear form ``trace(W' X)``."""
        gradient = self._adjoint(self._checked(W, f"The weight on {self.name}"))
        return Linear({self: scipy.sparse.csr_array(gradient[None, :])}, np.zeros(1))

    def pack(self, value: object) -> Array:
        """Return the unknowns of this value."""
        return np.atleast_2d(self._checked(value, self.name))[self.rows, self.columns]

    def unpack(self, x: Array) -> Array:
        """Return the value that has these unknowns."""
        X = np.zeros(self.shape or (1, 1))
        X[self.rows, self.columns] = x
        return X.reshape(self.shape)

    def evaluate(self, point: Point) -> Array:
        if self not in point:
            raise InputError(f"The point has no value for {self.name}. Give one for each variable.")
        return self._checked(point[self], self.name)

    def fix(self, point: Point) -> Expression:
        return Constant(self.name, self.evaluate(point), self._latex) if self in point else self

    def _adjoint(self, G: Array) -> Array:
        """Return the gradient of ``trace(G' X)`` in the unknowns."""
        return np.atleast_2d(G)[self.rows, self.columns]

    def _checked(self, value: object, name: str) -> Array:
        array = real_array(name, value)
        if array.shape != self.shape:
            raise InputError(f"{name} has shape {array.shape}, and must have shape {self.shape}.")
        return array

    def _variables(self) -> Iterator[Variable]:
        yield self

    def _expand(self) -> Affine:
        return Affine(np.zeros(self.shape), (Monomial(self),) if self.size else ())

    def _format(self, latex: bool) -> str:
        return self._latex if latex else self.name


class Scalar(Variable):
    """A scalar variable. Multiply a matrix by it with ``*``."""

    def __init__(self, name: str, latex: str | None = None) -> None:
        first = np.zeros(1, dtype=int)
        super().__init__(name, (), first, first, latex)


class Patterned(Variable):
    """A matrix variable that is free where `pattern` is nonzero, row by row, and zero elsewhere."""

    def __init__(self, name: str, pattern: object, latex: str | None = None) -> None:
        mask = real_matrix(f"The pattern of {name}", pattern)
        rows, columns = np.nonzero(mask)
        super().__init__(name, mask.shape, rows, columns, latex)


class Symmetric(Variable):
    """A symmetric matrix variable. Its unknowns are the upper triangle, row by row."""

    def __init__(self, name: str, order: int, latex: str | None = None) -> None:
        order = whole_number(f"The order of {name}", order)
        super().__init__(name, (order, order), *_upper_triangle(order), latex)

    @property
    def T(self) -> Expression:
        return self

    def trace(self) -> Linear:
        """Return the trace as a linear form."""
        return self.inner(np.eye(self.shape[0]))

    def unpack(self, x: Array) -> Array:
        X = super().unpack(x)
        X[self.columns, self.rows] = x
        return X

    def _adjoint(self, G: Array) -> Array:
        both = G[self.rows, self.columns] + G[self.columns, self.rows]
        return np.where(self.rows == self.columns, both / 2, both)


@functools.lru_cache(maxsize=8)
def _upper_triangle(order: int) -> tuple[Array, Array]:
    rows, columns = np.triu_indices(order)
    rows.flags.writeable = columns.flags.writeable = False
    return rows, columns
