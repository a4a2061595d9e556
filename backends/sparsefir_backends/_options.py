"""Checks of backends' options."""

from collections.abc import Mapping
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
