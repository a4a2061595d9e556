"""Checked access to a table of a study, from a TOML file or built in Python."""

import contextlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from sparsefir._arrays import positive_number, whole_number
from sparsefir._errors import InputError, one_of

T = TypeVar("T")


class Table:
    """A table that holds no keys but the `known` ones."""

    def __init__(self, value: object, known: Collection[str]) -> None:
        if not isinstance(value, Mapping):
            raise InputError(f"Expected a table of keys and values, not {value!r}.")
        for key in value:
            one_of("key", key, known)
        self._values: Mapping[str, Any] = value

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def get(self, key: str, default: object = None) -> Any:
        return self._values.get(key, default)

    def number(self, key: str, default: T) -> float | T:
        return positive_number(key, self._values[key]) if key in self else default

    def count(self, key: str, default: T, minimum: int = 1) -> int | T:
        return whole_number(key, self._values[key], minimum) if key in self else default

    def text(self, key: str, default: str = "") -> str:
        value = self.get(key, default)
        if key in self and not (isinstance(value, str) and value.strip()):
            raise InputError(f"{key} must be text in quotes, not {value!r}.")
        return value

    def flag(self, key: str, default: bool = False) -> bool:
        value = self.get(key, default)
        if not isinstance(value, bool):
            raise InputError(f"{key} must be true or false, not {value!r}.")
        return value

    def entries(self, key: str, default: object = None) -> list[Any]:
        """Return the list under this key. A single value stands for a list of one."""
        value = self.get(key, default)
        entries = [] if value is None else listed(value)
        if not entries:
            raise InputError(f"The study names no {key}. Give at least one, as {key} = [...].")
        return entries

    def axis(self, key: str, default: object, parse: Callable[[Any], T]) -> tuple[T, ...]:
        """Return the distinct values that the study crosses with the others."""
        values = tuple(map(parse, self.entries(key, default)))
        require_distinct(values, f"{key} holds", "Give each value once.")
        return values


def listed(value: Any) -> list[Any]:
    """Return the entries of a list, or of what Python programs use for one, or else [value]."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else [value]


def require_distinct(values: Iterable[object], subject: str, remedy: str) -> None:
    seen = set()
    for value in values:
        if value in seen:
            raise InputError(f"{subject} {value!r} twice. {remedy}")
        seen.add(value)


@contextlib.contextmanager
def within(place: str) -> Iterator[None]:
    """Say where in the study an error arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error
