"""Checks of backends' options."""

from collections.abc import Mapping
from typing import Any

from sparsefir._errors import InputError


def solver_settings(settings: object) -> dict[str, Any]:
    """Return a copy of a table of a solver's own settings. None is an empty one."""
    if settings is not None and not isinstance(settings, Mapping):
        raise InputError(f"settings must be a table of names and values, not {settings!r}.")
    return dict(settings or {})
