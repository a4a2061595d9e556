"""Linear forms of the entries of variables."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias, overload

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, real_array
from sparsefir._errors import InputError

if TYPE_CHECKING:
    from sparsefir.lmi._expression import Expression, Operand, Semidefinite

Point: TypeAlias = Mapping[Any, Any]
"""A value for each variable: a matrix of its shape, or a number for a scalar."""


def refuse_comparison(left: object, right: object) -> NoReturn:
    raise InputError(
        "Constraints are not written as comparisons. Give a Program M >> 0 for a semidefinite M, "
        "nonnegative=[v] for v >= 0, or zero=[v] for v == 0."
    )


@dataclass(frozen=True, eq=False)
class Linear:
    """``constant + sum of coefficients[X] @ (the unknowns of X)``.

    Start from ``X.entries``, ``X.inner(W)`` or ``X.trace()``, and combine with ``+``, ``-``,
    ``number * v``, ``v / number``, ``matrix @ v`` and ``v[index]``. A vector of one entry is
    repeated to match a longer one. It is also a scalar, so ``X.trace() * M`` is a matrix.
    """

    coefficients: Mapping[Any, scipy.sparse.csr_array]
    constant: Array

    __array_ufunc__ = None  # makes ``array @ linear`` come to __rmatmul__

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, index: Any) -> Linear:
        return self.__rmatmul__(selection(index, len(self)))

    def __iter__(self) -> Iterator[Linear]:
        return (self[i] for i in range(len(self)))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """Be one object to NumPy, and not a sequence, so that ``sparse @ linear`` comes here."""
        whole = np.empty((), object)
        whole[()] = self
        return whole

    def evaluate(self, point: Point) -> Array:
        """Return the vector at this point."""
        parts = (M @ variable.pack(point[variable]) for variable, M in self.coefficients.items())
        return sum(parts, self.constant)

    def fix(self, point: Point) -> Linear:
        """Return the vector with these variables replaced by constants."""
        fixed = {X: part for X, part in self.coefficients.items() if X in point}
        free = {X: part for X, part in self.coefficients.items() if X not in point}
        return Linear(free, Linear(fixed, self.constant).evaluate(point))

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
            other = _summand(other)
        first, second = self._repeated(len(other)), other._repeated(len(self))
        if len(first) != len(second):
            raise InputError(f"Cannot add vectors of {len(first)} and {len(second)} entries.")
        coefficients = dict(first.coefficients)
        for X, part in second.coefficients.items():
            coefficients[X] = coefficients[X] + part if X in coefficients else part
        return Linear(coefficients, first.constant + second.constant)

    @overload
    def __mul__(self, other: float) -> Linear: ...
    @overload
    def __mul__(self, other: Expression | Array) -> Expression: ...
    def __mul__(self, other: Any) -> Linear | Expression:
        if isinstance(other, Linear) or _is_expression(other) or np.ndim(other):
            if len(self) != 1 or np.ndim(other) == 1:
                raise InputError("Multiply a vector by a number with *, or by a matrix with @.")
            return self._as_matrix() * other
        scaled = {X: other * part for X, part in self.coefficients.items()}
        return Linear(scaled, other * self.constant)

    __radd__ = __add__
    __rmul__ = __mul__
    __ge__ = __le__ = __gt__ = __lt__ = refuse_comparison

    def __rshift__(self, other: Operand) -> Semidefinite:
        return self._as_matrix() >> other

    def __lshift__(self, other: Operand) -> Semidefinite:
        return self._as_matrix() << other

    __rrshift__, __rlshift__ = __lshift__, __rshift__

    def __truediv__(self, number: float) -> Linear:
        return reciprocal(number) * self

    def __neg__(self) -> Linear:
        return -1 * self

    def __sub__(self, other: Linear | Array | float) -> Linear:
        return -(-self + other)

    def __rsub__(self, other: Array | float) -> Linear:
        return -self + other

    def _as_matrix(self) -> Expression:
        from sparsefir.lmi._expression import as_expression  # which builds on this module

        return as_expression(self)

    def _repeated(self, length: int) -> Linear:
        return self.__rmatmul__(np.ones((length, 1))) if len(self) == 1 != length else self


def _is_expression(value: object) -> bool:
    return hasattr(value, "_expand")


def _summand(other: Any) -> Linear:
    """Return constants, or an expression of one entry, as a linear form."""
    if not _is_expression(other):
        return Linear({}, real_array("A constant", other).reshape(-1))
    if math.prod(other.shape) != 1:
        raise InputError(f"Cannot add a linear form to the matrix {other}. Use its .entries.")
    return other.entries


def reciprocal(number: object) -> float:
    """Return ``1 / number``, or say why one cannot divide by it."""
    if not (isinstance(number, numbers.Real) and number and math.isfinite(number)):
        raise InputError(f"Cannot divide by {number!r}. Divide by a finite number other than zero.")
    return 1 / float(number)


def selection(index: Any, length: int) -> scipy.sparse.csr_array:
    """Return the rows of the identity that an index picks: a number, a slice, a list or a mask."""
    try:
        picked = np.atleast_1d(np.arange(length)[index])
        (count,) = picked.shape
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(f"Cannot pick {index!r} from {length} entries: {error}.") from error
    return scipy.sparse.csr_array((np.ones(count), picked, np.arange(count + 1)), (count, length))
