"""Symbolic matrices, made of named constants and variables, and linear forms of their entries."""

from __future__ import annotations

import functools
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn, TypeAlias, overload

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, real_array, whole_number
from sparsefir._errors import InputError
from sparsefir.lmi._affine import Affine, Monomial
from sparsefir.lmi._matrices import Matrix, largest, real_sparse, times

Operand: TypeAlias = "Expression | Linear | Array | scipy.sparse.sparray | float"

Point: TypeAlias = Mapping[Any, Any]
"""A value for each variable: a matrix of its shape, or a number for a scalar."""


def _refuse_comparison(left: object, right: object) -> NoReturn:
    raise InputError(
        "Constraints are not written as comparisons. Give a Program M >> 0 for a semidefinite M, "
        "nonnegative=[v] for v >= 0, or zero=[v] for v == 0."
    )


class Expression(ABC):
    """A matrix, or a scalar of shape ``()``.

    Build one with ``+``, ``-``, ``@``, ``*``, ``/``, ``.T``, ``sum``, ``[rows, columns]``, `bmat`
    and `kron`. ``M >> N`` and ``N << M`` ask that ``M - N`` be positive semidefinite. If it holds
    a sparse variable or constant, all its arithmetic and its value are sparse.
    """

    shape: tuple[int, ...]
    _sparse = False
    __array_ufunc__ = None  # makes ``array @ expression`` come to __rmatmul__
    __iter__ = None  # indexing does not make it a sequence

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """Refuse NumPy's functions that would make an array of expressions, to no use."""
        if function in (np.kron, np.block, np.hstack, np.vstack, np.concatenate):
            ours = "lmi.kron" if function is np.kron else "lmi.bmat"
            raise InputError(f"numpy.{function.__name__} takes no expressions. Use {ours}.")
        return function._implementation(*args, **kwargs)

    def evaluate(self, point: Point) -> Matrix:
        """Return the value at this point."""
        return self._value(point, self._sparse)

    @abstractmethod
    def fix(self, point: Point) -> Expression:
        """Return the expression with these variables replaced by constants."""

    @abstractmethod
    def _value(self, point: Point, sparse: bool) -> Matrix: ...

    @abstractmethod
    def _expand(self, sparse: bool) -> Affine: ...

    @abstractmethod
    def _format(self, latex: bool) -> str: ...

    def _variables(self) -> Iterator[Any]:
        return iter(())

    def latex(self) -> str:
        """Return the expression as LaTeX."""
        return self._format(latex=True)

    def __repr__(self) -> str:
        return self._format(latex=False)

    @property
    def T(self) -> Expression:
        """The transpose."""
        return _Transpose(self) if self.shape else self

    @property
    def entries(self) -> Linear:
        """The entries as a vector, row by row, for linear constraints and objectives."""
        height, width = self.shape or (1, 1)
        return self._linear(height * width, diagonal=False)

    def trace(self) -> Linear:
        """Return the trace as a linear form."""
        if self.shape != self.shape[::-1]:
            raise InputError(f"{self} has shape {self.shape}. Only a square matrix has a trace.")
        return self._linear(1, diagonal=True)

    def sum(self) -> Linear:
        """Return the sum of all the entries as a linear form."""
        return self.entries.sum()

    def _linear(self, length: int, diagonal: bool) -> Linear:
        """Return all the entries, or the sum of those on the diagonal."""
        affine, (height, width) = self._expand(sparse=True), self.shape or (1, 1)
        coefficients: dict[Any, scipy.sparse.csr_array] = {}
        for monomial in affine.monomials:
            X = monomial.variable
            i, j, own, values = monomial.derivative(height, width)
            places, values = (0 * i, values * (i == j)) if diagonal else (i * width + j, values)
            part = scipy.sparse.csr_array((values, (places, own)), shape=(length, X.size))
            parts = (part @ X.form).coefficients if isinstance(X, Form) else {X: part}
            for X, part in parts.items():
                coefficients[X] = coefficients[X] + part if X in coefficients else part
        constant = affine.constant
        if self.shape:
            constant = constant.trace() if diagonal else constant.toarray()
        return Linear(coefficients, np.ravel(constant))

    def __getitem__(self, index: Any) -> Expression:
        """Return the submatrix of these rows and columns. One entry is a matrix of 1 by 1."""
        indices = index if isinstance(index, tuple) else (index, slice(None))
        if not self.shape or len(indices) != 2:
            raise InputError(f"Cannot index {self} of shape {self.shape} by {index!r}.")
        if all(np.ndim(each) == 2 for each in indices) and _is_mesh(*indices):
            indices = tuple(map(np.ravel, indices))
        return _Submatrix(self, *map(_selection, indices, self.shape))

    def __add__(self, other: Operand) -> Expression:
        if isinstance(other, Linear):
            return NotImplemented
        if _is_zero(other):
            return self
        terms = self, self._summand(other)
        if {each.shape for each in terms} == {(), (1, 1)}:
            return _Sum(*(each if each.shape else each * identity(1) for each in terms))
        return _Sum(*terms)

    def __radd__(self, other: Operand) -> Expression:
        return self if _is_zero(other) else self._summand(other) + self

    def _summand(self, other: Operand) -> Expression:
        if self.shape == (1, 1) and isinstance(other, numbers.Real):
            return Constant(f"{float(other):g}", [[other]])
        return as_expression(other)

    def __neg__(self) -> Expression:
        return -1 * self

    def __sub__(self, other: Operand) -> Expression:
        if isinstance(other, Linear):
            return NotImplemented
        return self if _is_zero(other) else self + -self._summand(other)

    def __rsub__(self, other: Operand) -> Expression:
        return other + -self

    def __matmul__(self, other: Operand) -> Expression:
        other = as_expression(other)
        if not (self.shape and other.shape) or self.shape[1] != other.shape[0]:
            raise InputError(
                f"Cannot multiply {self} of shape {self.shape} by {other} of shape {other.shape}."
            )
        return _Product(self, other)

    def __rmatmul__(self, other: Operand) -> Expression:
        return as_expression(other) @ self

    def __mul__(self, other: Operand) -> Expression:
        other = as_expression(other)
        if not self.shape:
            return _Product(self, other)
        if not other.shape:
            return _Product(other, self)
        if (1, 1) not in (self.shape, other.shape):
            raise InputError(f"Neither {self} nor {other} is a scalar. Multiply matrices with @.")
        entry, matrix = (self, other) if self.shape == (1, 1) else (other, self)
        return _Product(Form(entry.entries, _bracketed(entry, False, _Sum)), matrix)

    def __rmul__(self, other: Operand) -> Expression:
        return as_expression(other) * self

    def __truediv__(self, number: float) -> Expression:
        return _reciprocal(number) * self

    def __rshift__(self, other: Operand) -> Semidefinite:
        return Semidefinite(self - self._bound(other))

    def __lshift__(self, other: Operand) -> Semidefinite:
        return Semidefinite(-self + self._bound(other))

    def _bound(self, other: Operand) -> Operand:
        if isinstance(other, numbers.Real):
            if other != 0 and math.prod(self.shape) > 1:
                raise InputError(
                    f"Cannot compare the matrix {str(self)[:80]} with the number {other}. "
                    f"Write {other} * identity({self.shape[0]})."
                )
            return other
        return as_expression(other)

    __rrshift__, __rlshift__ = __lshift__, __rshift__
    __ge__ = __le__ = __gt__ = __lt__ = _refuse_comparison


@dataclass(frozen=True, eq=False, repr=False)
class Semidefinite:
    """The LMI ``matrix >> 0``, for a `Program`. The matrix must be symmetric."""

    matrix: Expression

    def __post_init__(self) -> None:
        if (shape := self.matrix.shape) != shape[::-1]:
            raise InputError(f"{self.matrix} has shape {shape}. An LMI needs a square matrix.")

    def evaluate(self, point: Point) -> Matrix:
        """Return the matrix at this point."""
        return self.matrix.evaluate(point)

    def fix(self, point: Point) -> Semidefinite:
        """Return the LMI with these variables replaced by constants."""
        return Semidefinite(self.matrix.fix(point))

    def latex(self) -> str:
        """Return the LMI as LaTeX."""
        return rf"{self.matrix.latex()} \succeq 0"

    def __repr__(self) -> str:
        return f"{self.matrix} >> 0"


class Constant(Expression):
    """A matrix or a scalar with a name to print, and optionally another for LaTeX.

    With `sparse`, its `value` is a SciPy sparse matrix, and so is every expression that holds it.
    """

    def __init__(
        self, name: str, value: object, latex: str | None = None, *, sparse: bool = False
    ) -> None:
        self.name, self._latex, self._sparse = name, latex or name, sparse
        if scipy.sparse.issparse(value) or (sparse and np.ndim(value)):  # type: ignore[arg-type]
            self._compressed = real_sparse(name, value)
            self.shape = self._compressed.shape
        else:
            self.value = real_array(name, value)
            self.shape = self.value.shape
        if len(self.shape) not in (0, 2):
            raise InputError(f"{name} has shape {self.shape}. Give a scalar or a matrix.")

    @functools.cached_property
    def value(self) -> Matrix:
        """The matrix or the scalar."""
        return self._compressed if self._sparse else real_array(self.name, self._compressed)

    @functools.cached_property
    def _compressed(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(self.value)

    def fix(self, point: Point) -> Expression:
        return self

    def _value(self, point: Point, sparse: bool) -> Matrix:
        return self._compressed if sparse and self.shape else self.value

    def _expand(self, sparse: bool) -> Affine:
        value = self._value({}, sparse)
        return Affine(value, magnitude=largest(value))

    def _format(self, latex: bool) -> str:
        return self._latex if latex else self.name


class _Identity(Constant):
    """It is formed when first used, as dense or as sparse as the expression around it."""

    def __init__(self, order: int, sparse: bool) -> None:
        self.name = self._latex = "I"
        self.shape, self._sparse = (order, order), sparse

    @functools.cached_property
    def value(self) -> Matrix:
        return self._compressed if self._sparse else real_array("I", np.eye(self.shape[0]))

    @functools.cached_property
    def _compressed(self) -> scipy.sparse.csr_array:
        return scipy.sparse.eye_array(self.shape[0], format="csr")


def identity(order: int, *, sparse: bool = False) -> Constant:
    """Return the identity matrix of this order. In a sparse expression it is sparse anyway."""
    return _Identity(whole_number("The order of the identity", order), sparse)


def as_expression(value: Operand) -> Expression:
    """Wrap a number or an array as a constant, and a linear form of one entry as a scalar."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, Linear):
        if len(value) == 1:
            return Form(value)
        raise InputError(
            "A vector of linear forms is not a matrix. Give it to a Program as nonnegative or zero."
        )
    if isinstance(value, Semidefinite):
        raise InputError(f"{str(value)[:80]} is an LMI, not a matrix. Write each LMI on its own.")
    if value is None:
        raise InputError("None is not a matrix. Write 0 for a zero block.")
    if isinstance(value, numbers.Real):
        return Constant(f"{float(value):g}", value)
    return Constant(f"[{'x'.join(map(str, np.shape(value)))}]", value)


def _is_mesh(rows: Any, columns: Any) -> bool:
    """Whether two indices are a column and a row, as `numpy.ix_` makes them."""
    return np.shape(rows)[1] == np.shape(columns)[0] == 1


def _is_zero(value: object) -> bool:
    """Whether this is the number 0, with which ``sum`` starts."""
    return isinstance(value, numbers.Real) and value == 0


class Form(Expression):
    """A linear form of one entry, as a scalar that can multiply a matrix.

    The product has no short sum of terms ``L X R``. So the form expands as if it were a variable,
    and a program gives it an unknown and an equality of its own.
    """

    shape, size = (), 1

    def __init__(self, form: Linear, name: str | None = None) -> None:
        self.form = form
        self.name = name or f"linear({', '.join(X.name for X in form.coefficients)})"

    def fix(self, point: Point) -> Expression:
        return Form(self.form.fix(point), self.name)

    def _variables(self) -> Iterator[Any]:
        return iter(self.form.coefficients)

    def _value(self, point: Point, sparse: bool) -> Matrix:
        return self.form.evaluate(point).reshape(())

    def _expand(self, sparse: bool) -> Affine:
        constant, parts = self.form.constant.reshape(()), self.form.coefficients
        if any(X.shape for X in parts):
            return Affine(constant, (Monomial(self._without_constant),))
        return Affine(constant, tuple(Monomial(X, scale=M.sum()) for X, M in parts.items()))

    @functools.cached_property
    def _without_constant(self) -> Form:
        return Form(Linear(self.form.coefficients, np.zeros(1)), self.name)

    def _format(self, latex: bool) -> str:
        return self.name


class _Sum(Expression):
    def __init__(self, first: Expression, second: Expression) -> None:
        if first.shape != second.shape:
            raise InputError(
                f"Cannot add {first} of shape {first.shape} to {second} of shape {second.shape}."
            )
        self.first, self.second = first, second
        self.shape, self._sparse = first.shape, first._sparse or second._sparse

    def _parts(self) -> Iterator[Expression]:
        """Yield the terms without recursion, since a long sum is as deep as it is long."""
        waiting: list[Expression] = [self]
        while waiting:
            if isinstance(part := waiting.pop(), _Sum):
                waiting += part.second, part.first
            else:
                yield part

    def fix(self, point: Point) -> Expression:
        return functools.reduce(_Sum, (part.fix(point) for part in self._parts()))

    def _variables(self) -> Iterator[Any]:
        return (X for part in self._parts() for X in part._variables())

    def _value(self, point: Point, sparse: bool) -> Matrix:
        values = (part._value(point, sparse) for part in self._parts())
        return sum(values, next(values))

    def _expand(self, sparse: bool) -> Affine:
        return Affine.sum(part._expand(sparse) for part in self._parts())

    def _format(self, latex: bool) -> str:
        first, *others = (part._format(latex) for part in self._parts())
        return first + "".join(f" - {t[1:]}" if t.startswith("-") else f" + {t}" for t in others)


class _Product(Expression):
    """A product of matrices, or of a scalar, which comes first, and anything."""

    def __init__(self, first: Expression, second: Expression) -> None:
        self.first, self.second, self._sparse = first, second, first._sparse or second._sparse
        self.shape = (first.shape[0], second.shape[1]) if first.shape else second.shape

    @property
    def T(self) -> Expression:
        if self.first.shape:
            return _Product(self.second.T, self.first.T)
        return _Product(self.first, self.second.T)

    def fix(self, point: Point) -> Expression:
        return _Product(self.first.fix(point), self.second.fix(point))

    def _variables(self) -> Iterator[Any]:
        yield from self.first._variables()
        yield from self.second._variables()

    def _value(self, point: Point, sparse: bool) -> Matrix:
        first, second = self.first._value(point, sparse), self.second._value(point, sparse)
        return first @ second if self.first.shape else times(first, second)

    def _expand(self, sparse: bool) -> Affine:
        return self.first._expand(sparse).times(self.second._expand(sparse))

    def _format(self, latex: bool) -> str:
        first, second = (_bracketed(side, latex, _Sum) for side in (self.first, self.second))
        if second.startswith("-"):
            second = f"({second})"
        return f"-{second}" if first == "-1" else f"{first} {second}"


class _Transpose(Expression):
    def __init__(self, inner: Expression) -> None:
        self.inner, self.shape, self._sparse = inner, inner.shape[::-1], inner._sparse

    @property
    def T(self) -> Expression:
        return self.inner

    def fix(self, point: Point) -> Expression:
        return _Transpose(self.inner.fix(point))

    def _variables(self) -> Iterator[Any]:
        return self.inner._variables()

    def _value(self, point: Point, sparse: bool) -> Matrix:
        return self.inner._value(point, sparse).T

    def _expand(self, sparse: bool) -> Affine:
        return self.inner._expand(sparse).transpose()

    def _format(self, latex: bool) -> str:
        return _bracketed(self.inner, latex, _Sum | _Product) + (r"^\top" if latex else "'")


class _Submatrix(_Product):
    """``S M T'``, where S and T are rows of the identity, printed as an index."""

    def __init__(self, inner: Expression, rows: Matrix, columns: Matrix) -> None:
        super().__init__(Constant("S", rows) @ inner, Constant("T'", columns.T))
        self.inner, self.rows, self.columns = inner, rows, columns

    @property
    def T(self) -> Expression:
        return _Submatrix(self.inner.T, self.columns, self.rows)

    def fix(self, point: Point) -> Expression:
        return _Submatrix(self.inner.fix(point), self.rows, self.columns)

    def _format(self, latex: bool) -> str:
        index = ", ".join(_range(each.indices) for each in (self.rows, self.columns))
        return f"{_bracketed(self.inner, latex, _Sum | _Product)}[{index}]"


def _range(indices: Array) -> str:
    if len(indices) > 1 and np.all(np.diff(indices) == 1):
        return f"{indices[0]}:{indices[-1] + 1}"
    return str(indices[0] if len(indices) == 1 else indices.tolist())


def _bracketed(expression: Expression, latex: bool, kinds: Any) -> str:
    text = expression._format(latex)
    return f"({text})" if isinstance(expression, kinds) else text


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
        return self.__rmatmul__(_selection(index, len(self)))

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
        if isinstance(other, Linear | Expression) or np.ndim(other):
            if len(self) != 1 or np.ndim(other) == 1:
                raise InputError("Multiply a vector by a number with *, or by a matrix with @.")
            return as_expression(self) * other
        scaled = {X: other * part for X, part in self.coefficients.items()}
        return Linear(scaled, other * self.constant)

    __radd__ = __add__
    __rmul__ = __mul__
    __ge__ = __le__ = __gt__ = __lt__ = _refuse_comparison

    def __rshift__(self, other: Operand) -> Semidefinite:
        return as_expression(self) >> other

    def __lshift__(self, other: Operand) -> Semidefinite:
        return as_expression(self) << other

    __rrshift__, __rlshift__ = __lshift__, __rshift__

    def __truediv__(self, number: float) -> Linear:
        return _reciprocal(number) * self

    def __neg__(self) -> Linear:
        return -1 * self

    def __sub__(self, other: Linear | Array | float) -> Linear:
        return -(-self + other)

    def __rsub__(self, other: Array | float) -> Linear:
        return -self + other

    def _repeated(self, length: int) -> Linear:
        return self.__rmatmul__(np.ones((length, 1))) if len(self) == 1 != length else self


def _summand(other: Any) -> Linear:
    """Return constants, or an expression of one entry, as a linear form."""
    if not isinstance(other, Expression):
        return Linear({}, real_array("A constant", other).reshape(-1))
    if math.prod(other.shape) != 1:
        raise InputError(f"Cannot add a linear form to the matrix {other}. Use its .entries.")
    return other.entries


def _reciprocal(number: object) -> float:
    """Return ``1 / number``, or say why one cannot divide by it."""
    if not (isinstance(number, numbers.Real) and number and math.isfinite(number)):
        raise InputError(f"Cannot divide by {number!r}. Divide by a finite number other than zero.")
    return 1 / float(number)


def _selection(index: Any, length: int) -> scipy.sparse.csr_array:
    """Return the rows of the identity that an index picks: a number, a slice, a list or a mask."""
    try:
        picked = np.atleast_1d(np.arange(length)[index])
        (count,) = picked.shape
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(f"Cannot pick {index!r} from {length} entries: {error}.") from error
    return scipy.sparse.csr_array((np.ones(count), picked, np.arange(count + 1)), (count, length))
