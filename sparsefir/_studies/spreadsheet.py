"""Rows as CSV, in which no name can be taken for a formula."""

import csv
import io
import json
from collections.abc import Iterable, Sequence
from dataclasses import fields
from typing import Any

from sparsefir._studies.markup import printable
from sparsefir._studies.rows import ROW_VERSION, Row, Solve

_IDENTITY = ("key", "problem", "backend", "strategy", "caps", "seed", "mode", "repeat", "hints")
_STEP = ("position", "step", "recorded_cap", "unknowns", "digest", "outcome")
_ERRORS = [f"error{number}" for number in range(1, 7)]


def runs_csv(rows: Iterable[Row]) -> bytes:
    """Return a table with a line for each run."""
    columns = [each.name for each in fields(Row) if each.name not in ("steps", "machine", "errors")]
    lines = (vars(row) | {"host": row.machine.get("host")} for row in rows)
    return _table([*columns, *_ERRORS, "host", "machine"], lines)


def solves_csv(rows: Iterable[Row]) -> bytes:
    """Return a table with a line for each solve of a program."""
    columns = [each.name for each in fields(Solve) if each.name != "errors"]
    lines = (
        vars(row) | vars(step) | {"step": step.name, "recorded_cap": step.cap} | vars(solve)
        for row in rows
        for step in row.steps
        for solve in step.solves
    )
    return _table([*_IDENTITY, "tolerance", *_STEP, *columns, *_ERRORS], lines)


def _table(header: Sequence[str], lines: Iterable[dict[str, Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow([*header, "version"])
    for line in lines:
        line |= zip(_ERRORS, line["errors"], strict=False)
        writer.writerow([*(_cell(line.get(name)) for name in header), ROW_VERSION])
    return text.getvalue().encode("utf-8-sig", "replace")  # Excel needs the mark to read UTF-8.


def _cell(value: object) -> object:
    if isinstance(value, dict):
        value = json.dumps(value, ensure_ascii=False)
    elif isinstance(value, tuple):
        value = " ".join(map(str, value))
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
