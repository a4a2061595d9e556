"""JSON: reading it within the limits, writing it strictly, and the stamp of our own formats."""

import itertools
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsefir._errors import InputError
from sparsefir._files.sparse import is_sparse, to_parts
from sparsefir._io.text import syntax_hint
from sparsefir._limits import MAX_ENTRIES, MAX_JSON_CONTAINERS, check_count, check_nesting

NEWEST_VERSIONS = {"plant": 3, "pattern": 2, "controller": 2, "result": 3}
"""The newest version of each format. One that is not listed has only the first."""

_ALL_BUT_BRACKETS = re.compile(r'(?:"(?:[^"\\]++|\\.)*+"?|[^\[\]{}"]++)++', re.DOTALL)


def parse_json(text: str) -> Any:
    """Return the value of a JSON text. A key that is given two different values is an error."""
    if not text.strip():
        raise InputError("The file is empty.")
    check_count("The number of lists and objects", sum(map(text.count, "[{")), MAX_JSON_CONTAINERS)
    check_count("The number of values", text.count(","), MAX_ENTRIES)
    steps = (1 if bracket in "[{" else -1 for bracket in _ALL_BUT_BRACKETS.sub("", text))
    check_nesting(max(itertools.accumulate(steps), default=0))
    try:
        return json.loads(text, object_pairs_hook=_without_repeats, strict=False)
    except json.JSONDecodeError as error:
        raise InputError(
            f"This is not valid JSON: {error.msg} at line {error.lineno}, column {error.colno}."
            + _hint(text, error.pos)
        ) from error
    except InputError:
        raise
    except ValueError as error:
        raise InputError("It holds a whole number with too many digits to read.") from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for key, value in pairs:
        if key in document and document[key] != value:
            raise InputError(f"The key {key!r} appears twice, with different values. Keep one.")
        document[key] = value
    return document


def _hint(text: str, position: int) -> str:
    before, rest = text[:position].rstrip(), text[position:].lstrip()
    if not rest:
        return " The file ends too soon, and may have been cut short."
    if rest.startswith(("//", "/*", "#", "%")):
        return " JSON has no comments: remove this one."
    if re.match(r",\s*[\]}]", before[-1:] + rest) or re.match(r",\s*[\]}]", rest):
        return " Remove the comma before the closing bracket."
    if rest.startswith("```"):
        return " Remove the Markdown fence around it."
    if rest.startswith("'"):
        return ' JSON takes double quotes (") only.'
    return syntax_hint(rest[:2])


def format_json(document: Mapping[str, Any]) -> str:
    """Return strict JSON with exact numbers, and one row of a matrix to a line."""
    return _format(document, "") + "\n"


def _format(value: Any, indent: str) -> str:
    inner = indent + " "
    if is_sparse(value):
        value = to_parts(value)
    if isinstance(value, Mapping) and value:
        items = (f"{inner}{json.dumps(key)}: {_format(item, inner)}" for key, item in value.items())
        return "{\n" + ",\n".join(items) + f"\n{indent}}}"
    if isinstance(value, np.ndarray) and value.ndim > 1 and len(value):
        return "[\n" + ",\n".join(inner + _format(row, inner) for row in value) + f"\n{indent}]"
    if isinstance(value, list) and value and all(isinstance(row, Mapping) for row in value):
        rows = (_format(row, inner) if _has_matrix(row) else _compact(row) for row in value)
        return "[\n" + ",\n".join(inner + row for row in rows) + f"\n{indent}]"
    return _compact(value)


def _has_matrix(row: Mapping[str, Any]) -> bool:
    return any(getattr(item, "ndim", 0) > 1 for item in row.values())


def _compact(value: Any) -> str:
    return json.dumps(value, allow_nan=False, default=lambda array: array.tolist())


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
