"""Rows as CSV, in which no name can be taken for a formula."""

import csv
import io
import json
from collections.abc import Iterable, Sequence
from dataclasses import fields

from sparsefir._studies.markup import printable
from sparsefir._studies.rows import ROW_VERSION, Row, Solve

_IDENTITY = (
    "key",
    "problem",
    "backend",
    "strategy",
    "caps",
    "seed",
    "mode",
    "repeat",
    "hints",
    "tolerance",
)
_ERRORS = [f"error{number}" for number in range(1, 7)]


def runs_csv(rows: Iterable[Row]) -> bytes:
    """Return a table with a line for each run."""
    columns = [each.name for each in fields(Row) if each.name not in ("steps", "machine", "errors")]
    lines = (
        [
            *(getattr(row, name) for name in columns),
            *(*_errors(row), row.machine.get("host"), row.machine),
        ]
        for row in rows
    )
    return _table([*columns, *_ERRORS, "host", "machine"], lines)


def solves_csv(rows: Iterable[Row]) -> bytes:
    """Return a table with a line for each solve of a program."""
    about_step = ["position", "step", "recorded_cap", "unknowns", "digest", "outcome"]
    columns = [each.name for each in fields(Solve) if each.name != "errors"]
    lines = (
        [
            *(getattr(row, name) for name in _IDENTITY),
            *(step.position, step.name, step.cap, step.unknowns, step.digest, step.outcome),
            *(getattr(solve, name) for name in columns),
            *_errors(solve),
        ]
        for row in rows
        for step in row.steps
        for solve in step.solves
    )
    return _table([*_IDENTITY, *about_step, *columns, *_ERRORS], lines)


def _errors(measured: Row | Solve) -> Sequence[float | None]:
    return measured.errors or [None] * len(_ERRORS)


def _table(header: Sequence[str], lines: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow([*header, "version"])
    writer.writerows([*map(_cell, line), ROW_VERSION] for line in lines)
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
