"""Checks of backends' options."""

import difflib
import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any

from sparsefir.lmi import InputError

OWN_TOLERANCE = 0.1
"""The share of `tolerance` that a solver is asked for, if its own measure of error can be more
lenient than the DIMACS errors."""


def solver_settings(settings: object) -> dict[str, Any]:
    """Return a copy of a table of a solver's own settings. None is an empty one."""
    if settings is not None and not isinstance(settings, Mapping):
        raise InputError(f"settings must be a table of names and values, not {settings!r}.")
    return dict(settings or {})


def one_of(kind: str, name: object, known: Collection[str]) -> str:
    """Return the name if it is known, or refuse it with the nearest one that is."""
    if isinstance(name, str) and name in known:
        return name
    nearest = difflib.get_close_matches(str(name), known, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(sorted(known))}.")


def positive_number(name: str, value: Any) -> float:
    """Return `value` as a finite float above zero, or refuse it."""
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) and 0 < float(value) < math.inf
    ):
        raise InputError(f"{name} must be a finite number above zero, not {value!r}.")
    return float(value)


def whole_number(name: str, value: Any, minimum: int = 0) -> int:
    """Return `value` as an int of at least `minimum`, or refuse it."""
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Integral) and int(value) >= minimum
    ):
        raise InputError(f"{name} must be a whole number, {minimum} or more, not {value!r}.")
    return int(value)
