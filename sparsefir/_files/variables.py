"""The named contents of a file, whatever its format. Values are read only when asked for."""

import contextlib
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from sparsefir._arrays import real_array
from sparsefir._errors import InputError
from sparsefir._files.sparse import PARTS, checked_shape, from_triplets
from sparsefir._limits import MAX_VARIABLES, check_expanded, check_nesting, check_shape
from sparsefir._models.blocks import SIGNALS
from sparsefir._numerics.sparse import is_sparse


class Kind(Enum):
    NUMBERS = auto()
    TEXT = auto()
    STRUCT = auto()
    CELL = auto()
    TABLE = auto()  # a pattern in a text table, with its labels
    OBJECT = auto()
    OTHER = auto()


@dataclass(frozen=True)
class Variable:
    """One named thing in a file.

    `read` returns an array, a sparse matrix or nested lists for numbers, a list of strings for
    text, and a list of variables for a struct or a cell array. `note` is an object's class, or
    says what something of no use to us is.
    """

    name: str
    kind: Kind
    read: Callable[[], Any] = lambda: None
    shape: tuple[int, ...] = ()
    note: str = ""
    is_sparse: bool = False
    source: Any = None  # the object in a JSON file that a struct was made from

    def numbers(self, *, sparse: bool = False) -> Any:
        """Return the value, which must be numeric and within the limits.

        It is dense, unless it is stored as a sparse matrix and `sparse` allows that.
        """
        if self.kind is not Kind.NUMBERS:
            remedy = ", without quotes" if self.kind is Kind.TEXT else ""
            raise InputError(f"{self} must be plain numbers{remedy}.")
        if sparse and self.is_sparse:
            return self.read()
        check_shape(self.name, self.shape)
        return self.read().toarray() if self.is_sparse else self.read()

    def layers(self, *, sparse: bool = False) -> Any:
        """Like `numbers`, where a cell array of matrices, such as {S0, S1}, gives a list."""
        if self.kind is not Kind.CELL:
            return self.numbers(sparse=sparse)
        cells = self.read()
        dense = [cell for cell in cells if not (sparse and cell.is_sparse)]
        check_expanded(self.name, sum(8 * math.prod(cell.shape) for cell in dense))
        return [cell.numbers(sparse=sparse) for cell in cells]

    def strings(self) -> list[str]:
        """Return the value, which must be text or a cell array of text."""
        parts = self.read() if self.kind is Kind.CELL else [self]
        if any(part.kind is not Kind.TEXT for part in parts):
            raise InputError(f"{self} must be text.")
        return [string for part in parts for string in part.read()]

    def __str__(self) -> str:
        what = {
            Kind.NUMBERS: "x".join(map(str, self.shape)) or "number",
            Kind.TEXT: "text",
            Kind.STRUCT: "struct",
            Kind.CELL: "cell array",
            Kind.TABLE: "table",
            Kind.OBJECT: f"{self.note} object",
            Kind.OTHER: self.note,
        }[self.kind]
        return f"{self.name if self.name.isprintable() else ascii(self.name):.64} ({what:.64})"


class Scope:
    """The variables at the top of a file or inside one struct, found in any letter case.

    Underscores and spaces in a name do not count, so that ``D_12`` is D12.
    """

    def __init__(
        self, variables: list[Variable], name: str = "", from_matlab: bool = False
    ) -> None:
        self.variables, self.name, self.from_matlab = variables, name, from_matlab
        self._by_key: dict[str, list[Variable]] = {}
        for variable in variables:
            self._by_key.setdefault(name_key(variable.name), []).append(variable)

    def find(self, name: str) -> Variable | None:
        """Return the variable of this name. Its exact spelling comes before another case."""
        alike = self._by_key.get(name_key(name), [])
        found = [variable for variable in alike if variable.name == name] or alike
        if len(found) > 1:
            raise InputError(
                f"Both {found[0]} and {found[1]} could be {name}. Keep one, and name it {name}."
            )
        return found[0] if found else None

    def __contains__(self, name: str) -> bool:
        return name_key(name) in self._by_key

    def numbers(self, name: str, *, sparse: bool = False) -> Any:
        """Return the value of a numeric variable, or None if there is none of this name."""
        variable = self.find(name)
        return variable and variable.numbers(sparse=sparse)

    def scalar(self, name: str) -> Any:
        """Return one number, or None if the variable is absent or empty."""
        variable = self.find(name)
        if variable is None or 0 in variable.shape:
            return None
        if variable.kind is not Kind.NUMBERS or set(variable.shape) - {1}:
            raise InputError(f"{variable} must be one number.")
        value = variable.numbers()
        while isinstance(value, list) and len(value) == 1:
            value = value[0]
        return value.item() if isinstance(value, np.ndarray) else value

    def walk(self) -> Iterator["Scope"]:
        """Yield this scope, and then those of the structs inside it, outermost first."""
        scopes, count = [(self, 1)], 0
        for scope, depth in scopes:
            check_nesting(depth)
            count += len(scope.variables)
            check_variable_count(count)
            yield scope
            for variable in scope.variables:
                if variable.kind is Kind.STRUCT:
                    name = f"{scope.name}.{variable.name}" if scope.name else variable.name
                    scopes.append((Scope(variable.read(), name, self.from_matlab), depth + 1))

    def __str__(self) -> str:
        shown = ", ".join(map(str, self.variables[:30])) or "nothing"
        return shown + (f" and {len(self.variables) - 30} more" if len(self.variables) > 30 else "")


def signal_names(scope: Scope) -> dict[str, list[str]]:
    names = scope.find("names")
    if names is None or names.kind is not Kind.STRUCT:
        return {}
    return {
        signal: [] if 0 in field.shape else field.strings()
        for field in names.read()
        if (signal := field.name.lower()) in SIGNALS
    }


def name_key(name: str) -> str:
    return re.sub(r"[\s_]", "", name).lower()


def check_variable_count(count: int) -> None:
    if count > MAX_VARIABLES:
        raise InputError(f"The file holds more than the limit of {MAX_VARIABLES:,} variables.")


class Budget:
    """The bytes and the variables that reading one file has unpacked so far."""

    def __init__(self) -> None:
        self.spent = self.variables = 0

    def count_variables(self, count: int = 1) -> None:
        self.variables += count
        check_variable_count(self.variables)

    def spend(self, name: str, size: int) -> None:
        check_expanded(name, size)
        self.spent += size
        check_expanded(f"With {name}, the file", self.spent)


@contextlib.contextmanager
def damaged(what: str) -> Iterator[None]:
    """Report whatever a decoder raises on bad data as damage to the file."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"This {what} is damaged or cut short ({str(error) or type(error).__name__:.120}). "
            "Save or copy it again."
        ) from error


def array_variable(name: str, value: Any) -> Variable:
    """Return a variable for an array or a sparse matrix that has been read already."""
    if value.dtype.kind == "U":
        return Variable(name, Kind.TEXT, value.ravel().tolist, value.shape)
    return Variable(name, Kind.NUMBERS, lambda: value, value.shape, is_sparse=is_sparse(value))


def struct_variable(name: str, fields: list[Variable]) -> Variable:
    """Return a struct, or the sparse matrix that its fields spell out."""
    if sorted(field.name for field in fields if field.name != "layers") != sorted(PARTS):
        return Variable(name, Kind.STRUCT, fields.copy)
    parts = Scope(fields)
    if "layers" in parts:
        return Variable(name, Kind.CELL, lambda: _layers(name, parts))
    return _sparse_variable(name, parts.numbers("shape"), lambda: map(parts.numbers, PARTS[1:]))


def _sparse_variable(name: str, sizes: object, entries: Callable[[], Iterable[Any]]) -> Variable:
    shape = checked_shape(name, sizes)
    return Variable(
        name, Kind.NUMBERS, lambda: from_triplets(name, shape, *entries()), shape, is_sparse=True
    )


def _layers(name: str, parts: Scope) -> list[Variable]:
    shape, layers, *entries = (
        real_array(f"{name}.{part}", parts.numbers(part)).ravel()
        for part in ("shape", "layers", *PARTS[1:])
    )
    count = len(shape) == 3 and int(shape[0])
    check_variable_count(count)
    fits = all(part.shape == layers.shape for part in entries)
    if count < 1 or not fits or not np.isin(layers, range(count)).all():
        raise InputError(f"{name} must have three sizes, and for each entry a layer within them.")

    def layer(index: int) -> Variable:
        return _sparse_variable(name, shape[1:], lambda: (x[layers == index] for x in entries))

    return list(map(layer, range(count)))


def json_variables(document: Mapping[str, Any]) -> list[Variable]:
    """Return the keys of a JSON object as variables. A null is as good as absent."""
    check_variable_count(len(document))
    return [json_variable(name, value) for name, value in document.items() if value is not None]


def json_variable(name: str, value: Any) -> Variable:
    if isinstance(value, dict) and value.keys() - {"layers"} == set(PARTS):
        return struct_variable(name, json_variables(value))
    if isinstance(value, dict):
        return Variable(name, Kind.STRUCT, lambda: json_variables(value), source=value)
    shape, first = [], value
    while isinstance(first, list):
        shape.append(len(first))
        first = first[0] if first else None
    if isinstance(first, dict):
        return Variable(name, Kind.OTHER, note="list of objects")
    if isinstance(first, str):
        return Variable(name, Kind.TEXT, lambda: value if shape else [value], tuple(shape))
    return Variable(name, Kind.NUMBERS, lambda: value, tuple(shape))


def with_sparse(value: Any, depth: int = 0) -> Any:
    """Return JSON data in which each sparse matrix, or stack of them, is one again."""
    check_nesting(depth)
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        return [with_sparse(item, depth + 1) for item in value]
    if not isinstance(value, dict):
        return value
    if value.keys() - {"layers"} == set(PARTS):
        return json_variable("A sparse matrix", value).layers(sparse=True)
    return {key: with_sparse(item, depth + 1) for key, item in value.items()}
