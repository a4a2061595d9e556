"""Symbolic matrix expressions: sums and products of named constants and variables."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from sparsefir._arrays import Array, real_array
from sparsefir._errors import InputError
from sparsefir.lmi._affine import Affine

if TYPE_CHECKING:
    from sparsefir.lmi._variables import Variable

Point: TypeAlias = Mapping["Variable", Any]
"""A value for each variable: an array of its shape, or a number for a scalar."""

Operand: TypeAlias = "Expression | Array | float"


class Expression(ABC):
    """A matrix, or a scalar of shape ``()``, built with ``+``, ``-``, ``@``, ``*`` and ``.T``."""

    shape: tuple[int, ...]
    __array_ufunc__ = None  # makes ``array @ expression`` come to __rmatmul__

    @abstractmethod
    def evaluate(self, point: Point) -> Array:
        """Return the value at this point."""

    @abstractmethod
    def fix(self, point: Point) -> Expression:
        """Return the expression with these variables replaced by constants."""

    @abstractmethod
    def _expand(self) -> Affine: ...

    @abstractmethod
    def _format(self, latex: bool) -> str: ...

    def _variables(self) -> Iterator[Variable]:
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

    def __add__(self, other: Operand) -> Expression:
        return _Sum(self, as_expression(other))

    def __radd__(self, other: Operand) -> Expression:
        return as_expression(other) + self

    def __neg__(self) -> Expression:
        return -1 * self

    def __sub__(self, other: Operand) -> Expression:
        return self + -as_expression(other)

    def __rsub__(self, other: Operand) -> Expression:
        return as_expression(other) - self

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
        if self.shape and other.shape:
            raise InputError(f"Neither {self} nor {other} is a scalar. Multiply matrices with @.")
        return _Product(other, self) if self.shape else _Product(self, other)

    def __rmul__(self, other: Operand) -> Expression:
        return as_expression(other) * self


class Constant(Expression):
    """A matrix or a scalar with a name to print, and optionally another for LaTeX."""

    def __init__(self, name: str, value: object, latex: str | None = None) -> None:
        self.name, self._latex = name, latex or name
        self.value = real_array(name, value)
        self.shape = self.value.shape
        if self.value.ndim not in (0, 2):
            raise InputError(f"{name} has shape {self.shape}. Give a scalar or a matrix.")

    def evaluate(self, point: Point) -> Array:
        return self.value

    def fix(self, point: Point) -> Expression:
        return self

    def _expand(self) -> Affine:
        return Affine(self.value)

    def _format(self, latex: bool) -> str:
        return self._latex if latex else self.name


def identity(order: int) -> Constant:
    """Return the identity matrix of this order."""
    return Constant("I", np.eye(order))


def as_expression(value: Operand) -> Expression:
    """Wrap a number or an array as a constant."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, numbers.Real):
        return Constant(f"{float(value):g}", value)
    return Constant(f"[{'x'.join(map(str, np.shape(value)))}]", value)


class _Pair(Expression):
    def __init__(self, first: Expression, second: Expression) -> None:
        self.first, self.second = first, second

    def fix(self, point: Point) -> Expression:
        return type(self)(self.first.fix(point), self.second.fix(point))

    def _variables(self) -> Iterator[Variable]:
        yield from self.first._variables()
        yield from self.second._variables()


class _Sum(_Pair):
    def __init__(self, first: Expression, second: Expression) -> None:
        if first.shape != second.shape:
            raise InputError(
                f"Cannot add {first} of shape {first.shape} to {second} of shape {second.shape}."
            )
        super().__init__(first, second)
        self.shape = first.shape

    def evaluate(self, point: Point) -> Array:
        return self.first.evaluate(point) + self.second.evaluate(point)

    def _expand(self) -> Affine:
        return self.first._expand() + self.second._expand()

    def _format(self, latex: bool) -> str:
        first, second = self.first._format(latex), self.second._format(latex)
        return f"{first} - {second[1:]}" if second.startswith("-") else f"{first} + {second}"


class _Product(_Pair):
    """A product of matrices, or of a scalar, which comes first, and anything."""

    def __init__(self, first: Expression, second: Expression) -> None:
        super().__init__(first, second)
        self.shape = (first.shape[0], second.shape[1]) if first.shape else second.shape

    @property
    def T(self) -> Expression:
        if self.first.shape:
            return _Product(self.second.T, self.first.T)
        return _Product(self.first, self.second.T)

    def evaluate(self, point: Point) -> Array:
        first, second = self.first.evaluate(point), self.second.evaluate(point)
        return first @ second if self.first.shape else first * second

    def _expand(self) -> Affine:
        return self.first._expand().times(self.second._expand())

    def _format(self, latex: bool) -> str:
        first, second = (
            f"({side._format(latex)})" if isinstance(side, _Sum) else side._format(latex)
            for side in (self.first, self.second)
        )
        if second.startswith("-"):
            second = f"({second})"
        return f"-{second}" if first == "-1" else f"{first} {second}"


class _Transpose(Expression):
    def __init__(self, inner: Expression) -> None:
        self.inner, self.shape = inner, inner.shape[::-1]

    @property
    def T(self) -> Expression:
        return self.inner

    def evaluate(self, point: Point) -> Array:
        return self.inner.evaluate(point).T

    def fix(self, point: Point) -> Expression:
        return _Transpose(self.inner.fix(point))

    def _variables(self) -> Iterator[Variable]:
        return self.inner._variables()

    def _expand(self) -> Affine:
        return self.inner._expand().transpose()

    def _format(self, latex: bool) -> str:
        inner = self.inner._format(latex)
        if isinstance(self.inner, _Pair):
            inner = f"({inner})"
        return inner + (r"^\top" if latex else "'")
