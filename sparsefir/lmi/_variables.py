"""Decision variables. Only their free entries are unknowns, so the rest are exactly zero."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, real_array, real_matrix, whole_number
from sparsefir._errors import InputError
from sparsefir.lmi._affine import Affine, Monomial
from sparsefir.lmi._expression import Constant, Expression, Linear, Point
from sparsefir.lmi._matrices import Matrix, real_sparse, zeros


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
        gradient = self.adjoint(self._checked(W, f"The weight on {self.name}", self._sparse))
        return Linear({self: scipy.sparse.csr_array(gradient[None, :])}, np.zeros(1))

    def pack(self, value: object) -> Array:
        """Return the unknowns of this value."""
        return _picked(self._checked(value, self.name, self._sparse), self.rows, self.columns)

    def unpack(self, x: Array) -> Matrix:
        """Return the value that has these unknowns. That of a sparse variable is sparse."""
        if self._sparse:
            rows, columns, own = self._places()
            return scipy.sparse.csr_array((np.asarray(x)[own], (rows, columns)), shape=self.shape)
        X = np.zeros(self.shape or (1, 1))
        X[self.rows, self.columns] = x
        return X.reshape(self.shape)

    def adjoint(self, G: Matrix) -> Array:
        """Return the gradient of ``trace(G' X)`` in the unknowns."""
        return _picked(G, self.rows, self.columns)

    def fix(self, point: Point) -> Expression:
        if self not in point:
            return self
        return Constant(self.name, self.evaluate(point), self._latex, sparse=self._sparse)

    def _places(self) -> tuple[Array, Array, Array]:
        """Return the row, the column and the unknown of each free entry."""
        return self.rows, self.columns, np.arange(self.size)

    def _value(self, point: Point, sparse: bool) -> Matrix:
        if self not in point:
            raise InputError(f"The point has no value for {self.name}. Give one for each variable.")
        return self._checked(point[self], self.name, sparse)

    def _checked(self, value: object, name: str, sparse: bool) -> Matrix:
        M = real_sparse(name, value) if sparse and self.shape else real_array(name, value)
        if M.shape != self.shape:
            raise InputError(f"{name} has shape {M.shape}, and must have shape {self.shape}.")
        return M

    def _variables(self) -> Iterator[Variable]:
        yield self

    def _expand(self, sparse: bool) -> Affine:
        return Affine(zeros(self.shape, sparse), (Monomial(self),) if self.size else ())

    def _format(self, latex: bool) -> str:
        return self._latex if latex else self.name


class Scalar(Variable):
    """A scalar variable. Multiply a matrix by it with ``*``."""

    def __init__(self, name: str, latex: str | None = None) -> None:
        first = np.zeros(1, dtype=int)
        super().__init__(name, (), first, first, latex)


class Tied(Scalar):
    """The unknown that a program gives to a linear form which multiplies a matrix."""

    def __init__(self, name: str, form: Linear) -> None:
        super().__init__(name)
        self.form = form

    def _value(self, point: Point, sparse: bool) -> Matrix:
        if self in point:
            return super()._value(point, sparse)
        return self.form.evaluate(point).reshape(())


class Patterned(Variable):
    """A matrix variable that is free where `pattern` is nonzero, row by row, and zero elsewhere.

    With `sparse`, its values are SciPy sparse matrices, and a program that holds it is sparse.
    """

    def __init__(
        self, name: str, pattern: object, latex: str | None = None, *, sparse: bool = False
    ) -> None:
        super().__init__(name, *_nonzeros(name, pattern), latex)
        self._sparse = sparse


class Symmetric(Variable):
    """A symmetric matrix variable. Its unknowns are the upper triangle, row by row.

    With a `pattern`, it is free only where that or its transpose is nonzero. If the pattern is a
    SciPy sparse matrix, so are its values, and a program that holds it is sparse.
    """

    def __init__(
        self, name: str, order: int, latex: str | None = None, *, pattern: object = None
    ) -> None:
        order = whole_number(f"The order of {name}", order)
        if pattern is None:
            rows, columns = _upper_triangle(order)
        else:
            shape, i, j = _nonzeros(name, pattern)
            if shape != (order, order):
                raise InputError(
                    f"The pattern of {name} is {shape}, and must be {order} by {order}."
                )
            rows, columns = np.divmod(np.unique(np.minimum(i, j) * order + np.maximum(i, j)), order)
        super().__init__(name, (order, order), rows, columns, latex)
        self._sparse = scipy.sparse.issparse(pattern)

    @property
    def T(self) -> Expression:
        return self

    def trace(self) -> Linear:
        diagonal = (self.rows == self.columns).astype(float)
        return Linear({self: scipy.sparse.csr_array(diagonal[None, :])}, np.zeros(1))

    def unpack(self, x: Array) -> Matrix:
        if self._is_full:
            return np.asarray(x, dtype=float).take(_full_layout(self.shape[0])[0])
        X = super().unpack(x)
        if not self._sparse:
            X[self.columns, self.rows] = x
        return X

    def adjoint(self, G: Matrix) -> Array:
        if self._is_full and isinstance(G, np.ndarray):
            _, places, weights = _full_layout(self.shape[0])
            return (G + G.T).take(places) * weights
        both = _picked(G, self.rows, self.columns) + _picked(G, self.columns, self.rows)
        return np.where(self.rows == self.columns, both / 2, both)

    @property
    def _is_full(self) -> bool:
        return not self._sparse and 2 * self.size == self.shape[0] * (self.shape[0] + 1)

    def _places(self) -> tuple[Array, Array, Array]:
        a, b, own = super()._places()
        off = a != b
        return np.r_[a, b[off]], np.r_[b, a[off]], np.r_[own, own[off]]


def _nonzeros(name: str, pattern: object) -> tuple[tuple[int, ...], Array, Array]:
    """Return a pattern's shape, and the rows and columns of its nonzeros, row by row."""
    read = real_sparse if scipy.sparse.issparse(pattern) else real_matrix
    mask: Matrix = read(f"The pattern of {name}", pattern)
    rows, columns = mask.nonzero()
    return mask.shape, rows.astype(np.int64), columns.astype(np.int64)


def _picked(M: Matrix, rows: Array, columns: Array) -> Array:
    if not scipy.sparse.issparse(M):
        return M.take(rows * (M.shape[1] if M.ndim == 2 else 0) + columns)
    return np.ravel(M.tocsr()[rows, columns]) if len(rows) else np.zeros(0)


@functools.lru_cache(maxsize=8)
def _upper_triangle(order: int) -> tuple[Array, Array]:
    rows, columns = np.triu_indices(order)
    rows.flags.writeable = columns.flags.writeable = False
    return rows, columns


@functools.lru_cache(maxsize=8)
def _full_layout(order: int) -> tuple[Array, Array, Array]:
    """Return each entry's unknown, and each unknown's flat place and weight in a gradient."""
    rows, columns = _upper_triangle(order)
    unknowns = np.zeros((order, order), dtype=int)
    unknowns[rows, columns] = unknowns[columns, rows] = np.arange(len(rows))
    return unknowns, rows * order + columns, np.where(rows == columns, 0.5, 1.0)
