"""A matrix of numbers in a text table, as people and spreadsheets save it."""

import csv
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._io.text import check_size
from sparsefir._limits import MAX_TABLE_BYTES

_Row = tuple[int, list[str]]

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE)
_SPOILT = re.compile(r"[^a-z]*\d.*|#.*|[+-]?(nan|inf|infinity|n/?a|null|none)", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|NV\b)|%|//)")  # #DIV/0! is a cell's error
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,250 and 1.250 can be thousands
_TERMINATOR = re.compile(r"[,;\t] *$", re.MULTILINE)
_TOTALS = "total", "totals", "sum"


class Dialect(NamedTuple):
    """What tables that were saved together have in common.

    `separator` is for a table in which each line, such as 0,5, could be one cell or two. It is None
    if the other tables leave that in doubt.
    """

    decimal_comma: bool
    separator: str | None


def dialect_of(texts: Iterable[str]) -> Dialect:
    separators, decimal_comma = set(), False
    for text in texts:
        lines = [line for _, line in _lines(text)]
        separators.add(separator := _separator(lines))
        if separator is None:
            decimal_comma |= any(re.search(r",0\d", line) for line in lines)
            continue
        cells = (cell for line in lines if "," in line for cell in _split(line, separator))
        commas = [cell for cell in cells if "," in cell and _NUMBER.fullmatch(cell)]
        decimal_comma |= any(separator == ";" or not _GROUPED.fullmatch(cell) for cell in commas)
    if decimal_comma and "," not in separators:
        return Dialect(decimal_comma, ";")
    return Dialect(decimal_comma, None if ";" in separators else ",")


def is_terminated(text: str) -> bool:
    """Whether each line ends in a separator, as when a loop prints one after every number."""
    return all(_TERMINATOR.search(line) for _, line in _lines(text))


def unterminated(text: str) -> str:
    """Return the text without the last separator of each line, if every line has one."""
    return _TERMINATOR.sub("", text) if is_terminated(text) else text


def parse_matrix(text: str, dialect: Dialect, *, labels: bool = True) -> Array:
    """Return the numbers of a table, each cell of which must hold one.

    With `labels`, a title, labels and notes are skipped. They never reorder anything.
    """
    check_size(len(text), MAX_TABLE_BYTES)
    lines = _lines(text)
    separator = _separator([line for _, line in lines]) or dialect.separator
    if separator is None:
        raise InputError(
            "Its commas could separate two columns or be decimal marks. Write decimal points, and "
            "separate any columns as the other files do."
        )
    rows = [(number, cells) for number, line in lines if any(cells := _split(line, separator))]
    if not rows:
        raise InputError("The file is empty.")
    body, start = _without_labels(rows) if labels else (rows, 0)
    matrix = np.zeros((len(body), max(len(cells) for _, cells in body) - start))
    for row, (line, cells) in zip(matrix, body, strict=True):
        for at, cell in enumerate(cells[start:] + [""] * (start + len(row) - len(cells))):
            if (value := _number(cell, dialect.decimal_comma)) is None:
                found = f"holds {cell!r:.30}" if cell else "is blank"
                raise InputError(
                    f"Line {line}, column {start + at + 1} {found}. Write a plain number in every "
                    "cell, such as -1250.5."
                )
            row[at] = value
    return matrix


def _lines(text: str) -> list[tuple[int, str]]:
    text = text.replace("\xa0", " ").replace("\u2212", "-")
    return [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not _COMMENT.match(line) and not re.match(r'"?sep=', line)
    ]


def _separator(lines: list[str]) -> str | None:
    """Return what separates the cells, or None if each line could be a decimal or two numbers."""
    numeric = [line for line in lines if re.search(r"""\d[\s"',;|.]*$""", line)][-20:]
    bare = [re.sub(r'"[^"]*"', "(0)", line).strip() for line in numeric]
    figures = [line for line in bare if not re.search(r"[a-cf-z]", line, re.IGNORECASE)] or bare
    for separator in ";\t|":
        if any(separator in line for line in figures):
            return separator
    if not any("," in line for line in figures):
        return " "
    if all(_NUMBER.fullmatch(line) for line in figures):
        return None
    spaced = any(re.search(r"\d,\d+ +[-+\d]|\d +[-+]?\d+,\d", line) for line in figures)
    return " " if spaced else ","


def _split(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"A line cannot be split into cells: {error}.") from error
    return [cell.strip().strip("'\u200b\ufeff") for cell in cells]


def _is_label(cell: str) -> bool:
    return bool(cell) and not _NUMBER.fullmatch(cell) and not _SPOILT.fullmatch(cell)


def _without_labels(rows: list[_Row]) -> tuple[list[_Row], int]:
    """Return the rows of entries, and the column at which the entries begin."""

    widths = {
        len(cells) for _, cells in rows if any(cells[1:]) and not any(map(_is_label, cells[1:]))
    }

    def is_caption(cells: list[str]) -> bool:
        """Whether a row is text. One with a number must also be unlike the rows of entries."""
        if all(_is_label(cell) or not cell for cell in cells):
            return True
        words = _is_label(cells[0]) and any(map(_is_label, cells[1:]))
        return words and bool(widths) and len(cells) not in widths

    found = [index for index, (_, cells) in enumerate(rows) if not is_caption(cells)]
    if not found:
        raise InputError("It holds no numbers.")
    body = rows[found[0] : found[-1] + 1]
    if len(body) > 1 and body[-1][1][0].casefold() in _TOTALS:
        body.pop()
    corner, *heading = body[0][1]
    numbered = len(body) > 1 and body[1][1][0] and not corner and _counts(heading)  # as in pandas
    if numbered:
        body.pop(0)
    first = [cells[0] for _, cells in body]
    headed = numbered or (found[0] > 0 and rows[found[0] - 1][1][0].casefold() in ("", "index"))
    return body, int(all(map(_is_label, first)) or (headed and _counts(first)))


def _counts(cells: list[str]) -> bool:
    """Whether these number the rows or columns, from 0 or from 1."""
    return any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))


def _number(cell: str, decimal_comma: bool) -> float | None:
    foreign = "." in cell and _GROUPED.fullmatch(cell) if decimal_comma else "," in cell
    if foreign or not _NUMBER.fullmatch(cell):
        return None
    return float(cell.lower().replace(",", ".").replace("d", "e"))
