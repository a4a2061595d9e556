"""Uncertain real parameters, and arithmetic on them."""

from __future__ import annotations

import math
import numbers
from typing import Any, NoReturn

from sparsefir._arrays import real_array
from sparsefir._errors import InputError
from sparsefir._proof.claims import Parameter

_HIGHEST_POWER = 32


class Expression:
    """The result of an `operation`, one of + - * /, on two `operands` that are not both numbers."""

    def __init__(self, operation: str, *operands: Expression | float) -> None:
        self.operation, self.operands = operation, operands

    def __add__(self, other: Any) -> Any:
        return _combined("+", self, other)

    def __radd__(self, other: Any) -> Any:
        return _combined("+", other, self)

    def __sub__(self, other: Any) -> Any:
        return _combined("-", self, other)

    def __rsub__(self, other: Any) -> Any:
        return _combined("-", other, self)

    def __mul__(self, other: Any) -> Any:
        return _combined("*", self, other)

    def __rmul__(self, other: Any) -> Any:
        return _combined("*", other, self)

    def __truediv__(self, other: Any) -> Any:
        return _combined("/", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return _combined("/", other, self)

    def __neg__(self) -> Any:
        return -1.0 * self

    def __pos__(self) -> Expression:
        return self

    def __pow__(self, power: Any) -> Any:
        if not isinstance(power, numbers.Real) or power not in range(
            -_HIGHEST_POWER, _HIGHEST_POWER + 1
        ):
            raise InputError(
                f"An uncertain value takes only whole powers up to {_HIGHEST_POWER}, not "
                f"{power!r:.40}. For a root, make the root itself the parameter."
            )
        product = math.prod([self] * abs(round(float(power))), start=1.0)
        return 1 / product if power < 0 else product

    def __float__(self) -> NoReturn:
        raise InputError(
            "An uncertain value is not one number. It takes + - * / and whole powers, and may "
            "stand in a Plant's matrices or in the G of mixed_sensitivity. Keep it in lists, or in "
            "an array with dtype=object."
        )

    def __repr__(self) -> str:
        return "<uncertain expression>"


class Real(Expression):
    """A parameter that is constant in time, and is only known to lie `within` ``(low, high)``.

    It takes + - * / and whole powers, with numbers, arrays and other parameters. The results may
    stand in a `Plant`'s matrices, and in the ``(num, den)`` of `Plant.mixed_sensitivity`'s G.

    >>> k = Real("k", 1.0, within=(0.5, 2))
    >>> k.high
    2.0
    """

    def __init__(self, name: str, nominal: float, within: tuple[float, float]) -> None:
        super().__init__("parameter")
        if not isinstance(name, str) or not name:
            raise InputError(f"A parameter's name must be a string, not {name!r:.40}.")
        value, ends = real_array(f"The nominal {name}", nominal), real_array("within", within)
        if value.shape or ends.shape != (2,) or not ends[0] < ends[1]:
            raise InputError(
                f"{name} needs one nominal value, and within=(low, high) with low below high. "
                "For a value that is known, give a plain number."
            )
        self.name, self.nominal, (self.low, self.high) = name, float(value), ends.tolist()
        if not self.low <= self.nominal <= self.high:
            raise InputError(
                f"The nominal {name} is {self.nominal:g}, which is not within {self.low:g} to "
                f"{self.high:g}. Give the ends of the range themselves, not deviations."
            )

    @property
    def _parameter(self) -> Parameter:
        return Parameter(self.name, self.nominal, self.low, self.high)

    def __repr__(self) -> str:
        return f"Real({self.name!r}, {self.nominal!r}, within=({self.low!r}, {self.high!r}))"


def _combined(operation: str, *given: Any) -> Any:
    """Return an expression, with no trace of the zeros and ones of a product of matrices."""
    if not all(isinstance(each, Expression | numbers.Real) for each in given):
        return NotImplemented
    left, right = (each if isinstance(each, Expression) else float(each) for each in given)
    if any(isinstance(each, float) and not math.isfinite(each) for each in (left, right)):
        raise InputError(
            "An uncertain value is combined with NaN or infinity. Give finite numbers."
        )
    if operation == "/" and right == 0:
        raise InputError("An uncertain value is divided by zero.")
    if operation in "*/" and 0 in (left, right):
        return 0.0
    neutral = 0 if operation in "+-" else 1
    if right == neutral:
        return left
    if left == neutral and operation in "+*":
        return right
    return Expression(operation, left, right)
