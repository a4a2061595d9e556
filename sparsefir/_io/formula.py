"""Arithmetic written as text. It is parsed into a tree and never run as code."""

import ast
import operator
from collections.abc import Callable, Mapping
from typing import Any

from sparsefir._errors import InputError, one_of

_LONGEST = 10_000
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.UAdd: lambda x: x,
    ast.USub: operator.neg,
}


class Formula:
    """Numbers and names, joined by ``+ - * /`` and powers, which are ``^`` or ``**``.

    >>> Formula("2 * k^2 - 1").evaluate({"k": 3.0})
    17.0
    """

    def __init__(self, text: str) -> None:
        self.text = text
        if len(text) > _LONGEST:
            raise InputError(f"The formula {text!r:.40} is longer than {_LONGEST:,} characters.")
        try:
            self._tree = ast.parse(" ".join(text.replace("^", "**").split()), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._error("cannot be read") from None

    @property
    def names(self) -> set[str]:
        return {node.id for node in ast.walk(self._tree) if isinstance(node, ast.Name)}

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """Return the value. Each name stands for anything with arithmetic, or for a function."""
        try:
            return self._value(self._tree, values)
        except (ArithmeticError, TypeError, RecursionError) as error:
            raise self._error(f"has no value ({error})") from None

    def _value(self, node: ast.expr, values: Mapping[str, Any]) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.Name(id=name):
                return values[one_of("name in a formula", name, values)]
            case ast.UnaryOp(op=op, operand=x) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._value(x, values))
            case ast.BinOp(left=x, op=op, right=y) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._value(x, values), self._value(y, values))
            case ast.Call(func=ast.Name() as function, args=[x], keywords=[]):
                return self._value(function, values)(self._value(x, values))
        raise self._error(f"has {ast.unparse(node)!r:.40}, which is not arithmetic")

    def _error(self, fault: str) -> InputError:
        return InputError(
            f"The formula {self.text!r:.80} {fault}. Write numbers and names with + - * / ^ and "
            "parentheses, and a * in every product."
        )
