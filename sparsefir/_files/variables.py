"""The named contents of a file, whatever its format. Values are read only when asked for."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from sparsefir._errors import InputError
from sparsefir._limits import check_expanded, check_nesting


class Kind(Enum):
    NUMBERS = auto()
    TEXT = auto()
    STRUCT = auto()
    OBJECT = auto()
    OTHER = auto()


@dataclass(frozen=True)
class Variable:
    """One named thing in a file.

    `read` returns an array, nested lists or a sparse matrix for numbers, a string or a list of them
    for text, and a list of variables for a struct. `note` is an object's class, or says what
    something of no use to us is.
    """

    name: str
    kind: Kind
    read: Callable[[], Any] = lambda: None
    shape: tuple[int, ...] = ()
    note: str = ""

    def __str__(self) -> str:
        what = {
            Kind.NUMBERS: "x".join(map(str, self.shape)) or "number",
            Kind.TEXT: "text",
            Kind.STRUCT: "struct",
            Kind.OBJECT: f"{self.note} object",
            Kind.OTHER: self.note,
        }[self.kind]
        return f"{self.name if self.name.isprintable() else ascii(self.name):.64} ({what:.64})"


class Scope:
    """The variables at the top of a file or inside one struct, found in any letter case."""

    def __init__(self, variables: list[Variable], name: str = "") -> None:
        self.variables, self.name = variables, name

    def find(self, name: str) -> Variable | None:
        """Return the variable of this name. Its exact spelling comes before another case."""
        exact = [variable for variable in self.variables if variable.name == name]
        found = exact or [v for v in self.variables if v.name.strip().lower() == name.lower()]
        if len(found) > 1:
            raise InputError(
                f"Both {found[0]} and {found[1]} could be {name}. Keep one, and name it {name}."
            )
        return found[0] if found else None

    def __contains__(self, name: str) -> bool:
        return any(variable.name.strip().lower() == name.lower() for variable in self.variables)

    def numbers(self, name: str) -> Any:
        """Return the value of a numeric variable, or None if there is none of this name."""
        variable = self.find(name)
        if variable is not None and variable.kind is not Kind.NUMBERS:
            raise InputError(f"{variable} must be numbers.")
        return variable and variable.read()

    def scalar(self, name: str) -> Any:
        """Return one number, or None if the variable is absent or empty."""
        variable = self.find(name)
        if variable is None or 0 in variable.shape:
            return None
        if variable.kind is not Kind.NUMBERS or set(variable.shape) - {1}:
            raise InputError(f"{variable} must be one number.")
        value = variable.read()
        while isinstance(value, list) and len(value) == 1:
            value = value[0]
        if hasattr(value, "toarray"):
            value = value.toarray()
        return value.item() if isinstance(value, np.ndarray) else value

    def walk(self, depth: int = 1) -> Iterator["Scope"]:
        """Yield this scope, and then those of the structs inside it."""
        check_nesting(depth)
        yield self
        for variable in self.variables:
            if variable.kind is Kind.STRUCT:
                name = f"{self.name}.{variable.name}" if self.name else variable.name
                yield from Scope(variable.read(), name).walk(depth + 1)

    def __str__(self) -> str:
        shown = ", ".join(map(str, self.variables[:30])) or "nothing"
        return shown + (f" and {len(self.variables) - 30} more" if len(self.variables) > 30 else "")


class Budget:
    """The bytes that reading one file has unpacked so far."""

    def __init__(self) -> None:
        self.spent = 0

    def spend(self, name: str, size: int) -> None:
        check_expanded(name, size)
        self.spent += size
        check_expanded(f"With {name}, the file", self.spent)


@contextlib.contextmanager
def damaged(what: str) -> Iterator[None]:
    """Report whatever a decoder raises on bad data as damage to the file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"This {what} is damaged or cut short ({str(error) or type(error).__name__:.120}). "
            "Save or copy it again."
        ) from error


def json_variables(document: Mapping[str, Any]) -> list[Variable]:
    """Return the keys of a JSON object as variables. A null is as good as absent."""
    return [json_variable(name, value) for name, value in document.items() if value is not None]


def json_variable(name: str, value: Any) -> Variable:
    if isinstance(value, dict):
        return Variable(name, Kind.STRUCT, lambda: json_variables(value))
    shape, first = [], value
    while isinstance(first, list):
        shape.append(len(first))
        first = first[0] if first else None
    if isinstance(first, dict):
        return Variable(name, Kind.OTHER, note="list of objects")
    kind = Kind.TEXT if isinstance(first, str) else Kind.NUMBERS
    return Variable(name, kind, lambda: value, tuple(shape))
