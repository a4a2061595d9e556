"""Importing an optional dependency on first use."""

import importlib
from types import ModuleType

from sparsefir._errors import SparseFIRError


class MissingExtraError(SparseFIRError, ImportError):
    """An optional dependency is not installed."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Return a module, or say which extra of sparsefir installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            f"Install it with: pip install 'sparsefir[{extra}]'"
        ) from error
