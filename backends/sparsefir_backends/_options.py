"""Checks of backends' options."""

from collections.abc import Iterable, Mapping
from typing import Any

from sparsefir._errors import InputError, unknown_name


def flag(name: str, value: object) -> bool:
    """Return `value` if it is true or false, or say what is wrong with it."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return value


def one_of(kind: str, value: object, known: Iterable[str]) -> str:
    """Return `value` if it is a known name, or give the nearest."""
    if not isinstance(value, str) or value not in known:
        raise unknown_name(kind, value, known)
    return value


def solver_settings(settings: object) -> dict[str, Any]:
    """Return a copy of a table of a solver's own settings. None is an empty one."""
    if settings is not None and not isinstance(settings, Mapping):
        raise InputError(f"settings must be a table of names and values, not {settings!r}.")
    return dict(settings or {})
