"""Writing strict JSON, and the stamp of our own formats."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsefir._errors import InputError
from sparsefir._files.sparse import to_parts
from sparsefir._numerics.sparse import is_sparse

NEWEST_VERSIONS = {"plant": 3, "pattern": 2, "controller": 3, "result": 3}
"""The newest version of each format. One that is not listed has only the first."""


def format_json(document: Mapping[str, Any]) -> str:
    """Return strict JSON with exact numbers, and one row of a matrix to a line."""
    return _format(document, "") + "\n"


def _format(value: Any, indent: str) -> str:
    inner = indent + " "
    if is_sparse(value) and not isinstance(value, list):
        value = to_parts(value)
    if isinstance(value, Mapping) and value:
        items = (f"{inner}{json.dumps(key)}: {_format(item, inner)}" for key, item in value.items())
        return "{\n" + ",\n".join(items) + f"\n{indent}}}"
    if isinstance(value, np.ndarray) and value.ndim > 1 and len(value):
        return "[\n" + ",\n".join(inner + _format(row, inner) for row in value) + f"\n{indent}]"
    if isinstance(value, list) and value and all(isinstance(row, Mapping) for row in value):
        rows = (_format(row, inner) if _has_matrix(row) else compact_json(row) for row in value)
        return "[\n" + ",\n".join(inner + row for row in rows) + f"\n{indent}]"
    return compact_json(value)


def _has_matrix(row: Mapping[str, Any]) -> bool:
    return any(getattr(item, "ndim", 0) > 1 for item in row.values())


def compact_json(value: Any) -> str:
    """Return strict JSON on one line."""
    return json.dumps(_with_parts(value), allow_nan=False, default=lambda array: array.tolist())


def _with_parts(value: Any) -> Any:
    if is_sparse(value) and not isinstance(value, list):
        return to_parts(value)
    if isinstance(value, Mapping):
        return {key: _with_parts(item) for key, item in value.items()}
    return list(map(_with_parts, value)) if isinstance(value, list) else value


def stamp(kind: str, version: int = 1) -> dict[str, Any]:
    """Return the keys that say what one of our files holds, and in which version of its format."""
    return {"format": f"sparsefir-{kind}", "format_version": version}


def check_version(label: str, version: object) -> int:
    """Return the version of the format with this label, unless this release does not know it."""
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        raise InputError(f"format_version must be a whole number from 1 up, not {version!r:.40}.")
    newest = NEWEST_VERSIONS.get(label.removeprefix("sparsefir-"), 1)
    if version > newest:
        raise InputError(
            f"The file has format version {version}, and this sparsefir reads up to version "
            f"{newest}. Upgrade sparsefir."
        )
    return int(version)
