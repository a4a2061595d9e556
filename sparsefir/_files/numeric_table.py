"""A matrix of numbers in a text table, among its titles, labels and remarks."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._files.cells import (
    COMMENT,
    CORNERS,
    NUMBER,
    TOTALS,
    likeliest_separator,
    split_line,
    table_lines,
)
from sparsefir._io.text import check_size
from sparsefir._limits import MAX_TABLE_BYTES
from sparsefir._models.labels import stem

_SPOILT = re.compile(r"[^a-z]*\d.*|#.*|[+-]?(nan|inf|infinity|n/?a|null|none)", re.IGNORECASE)
_REMARKS = re.compile("note|remark|comment|descr|unit", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,250 and 1.250 can be thousands


class Dialect(NamedTuple):
    """What tables that were saved together have in common.

    `separator` is for a table in which each line, such as 0,5, could be one cell or two. It is None
    if the other tables leave that in doubt.
    """

    decimal_comma: bool
    separator: str | None


class Table(NamedTuple):
    """A matrix as it was written, with the labels of its rows and of its columns.

    Labels that could be the words of a title are not `certain`.
    """

    values: Array
    cells: list[list[str]]
    labels: tuple[list[str], list[str]]
    certain: bool

    def starts_with_count(self, axis: int) -> bool:
        """Whether the first row (axis 0) or column could merely number the columns or the rows."""
        first = [cells[0] for cells in self.cells] if axis else self.cells[0]
        return self.values.shape[axis] > 1 and not self.labels[1 - axis] and _counts(first)

    def without_first(self, axis: int) -> "Table":
        cells = [cells[1:] for cells in self.cells] if axis else self.cells[1:]
        labels = self.labels[0][1 - axis :], self.labels[1][axis:]
        return Table(np.delete(self.values, 0, axis), cells, labels, self.certain)


class _Row(NamedTuple):
    """The cells of one line, without the blank ones at its end. `span` counts those too."""

    line: int
    cells: list[str]
    span: int

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def numeric_columns(self) -> set[int]:
        return {at for at, cell in enumerate(self.cells) if NUMBER.fullmatch(cell)}


def dialect_of(texts: Iterable[str]) -> Dialect:
    separators, decimal_comma = set(), False
    for text in texts:
        lines = [line for _, line in table_lines(text)[0] if not COMMENT.match(line)]
        separators.add(separator := _separator(lines))
        if separator is None:
            decimal_comma |= any(re.search(r",0\d", line) for line in lines)
            continue
        cells = (cell for line in lines if "," in line for cell in split_line(line, separator))
        commas = [cell for cell in cells if "," in cell and NUMBER.fullmatch(cell)]
        decimal_comma |= any(separator == ";" or not _GROUPED.fullmatch(cell) for cell in commas)
    if decimal_comma and "," not in separators:
        return Dialect(decimal_comma, ";")
    return Dialect(decimal_comma, None if ";" in separators else ",")


def _separator(lines: list[str]) -> str | None:
    """Return what separates the cells, or None if each line could be a decimal or two numbers."""
    numeric = [line for line in lines if re.search(r"(?<![^\W\d])\d", line)][-40:]
    figures = [line for line in numeric if not re.search(r"[^\W\deE]", line)] or numeric
    if (separator := likeliest_separator(figures, spaces_last=True)) != ",":
        return separator
    if all(NUMBER.fullmatch(line.strip()) for line in figures):
        return None
    bare = "\n".join(re.sub(r'"[^"]*"|[^\W\deE][^,]*', "x", line) for line in figures)
    return " " if re.search(r"\d,\d+ +[-+\d]|\d +[-+]?\d+,\d", bare) else ","


def parse_matrix(text: str, dialect: Dialect) -> Table:
    """Return the matrix in a table. Each cell between its first and its last must hold a number."""
    check_size(len(text), MAX_TABLE_BYTES)
    lines, declared = table_lines(text)
    data = [(number, line) for number, line in lines if not COMMENT.match(line)]
    separator = declared or _separator([line for _, line in data]) or dialect.separator
    if separator is None:
        raise InputError(
            "Its commas could separate two columns or be decimal marks. Write decimal points, and "
            "separate any columns as the other files do."
        )
    rows = [row for number, line in data if (row := _row(number, line, separator)).cells]
    if not rows:
        raise InputError("The file is empty.")
    header, body = _header_and_body(rows)
    certain = bool(header.cells) and separator != " "
    if not header.cells and (
        above := [line for number, line in lines if number == body[0].line - 1]
    ):
        header = _row(0, above[0].lstrip("#% "), separator)  # as numpy.savetxt writes one
    columns, labels = _columns(header, body)
    cells = [[row.at(column) for column in columns] for row in body]
    values = [[_number(row, at, dialect.decimal_comma) for at in columns] for row in body]
    heading = header.cells if len(header.cells) == len(columns) else list(map(header.at, columns))
    if not all(heading) or len(header.cells) > 1 + max(len(row.cells) for row in body):
        heading = []  # it is a title
    certain = certain or bool(labels) or stem(heading) is not None
    return Table(np.array(values), cells, (labels, heading), certain)


def _row(number: int, line: str, separator: str) -> _Row:
    cells = split_line(line, separator)
    span = len(cells)
    while cells and not cells[-1]:
        cells.pop()
    return _Row(number, cells, span)


def _is_label(cell: str) -> bool:
    return bool(cell) and not NUMBER.fullmatch(cell) and not _SPOILT.fullmatch(cell)


def _counts(cells: list[str]) -> bool:
    """Whether these number the rows or columns, from 0 or from 1."""
    return any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))


def _header_and_body(rows: list[_Row]) -> tuple[_Row, list[_Row]]:
    """Return the row above the entries, and the rows from the first entry to the last."""
    sample = rows[:: 1 + len(rows) // 100]
    typical = max(sample, key=lambda row: (len(row.numeric_columns()), -len(row.cells), row.line))
    if not (entries := typical.numeric_columns()):
        raise InputError("It holds no numbers.")

    def is_caption(row: _Row) -> bool:
        """Whether a row is text. One with a number must also be unlike the rows of entries."""
        words = [cell for cell in row.cells if _is_label(cell)]
        if len(words) == len(list(filter(None, row.cells))):
            return True
        if row is typical or not _is_label(row.cells[0]):
            return False
        if _is_label(typical.cells[0]):
            is_short = len(words) > 1 and len(row.cells) <= max(entries)
            return is_short or not entries & row.numeric_columns()
        return len(words) > 1 and len(row.cells) != len(typical.cells)

    first = next(index for index, row in enumerate(rows) if not is_caption(row))
    last = next(index for index in reversed(range(len(rows))) if not is_caption(rows[index]))
    header, body = (
        rows[first - 1] if first else _Row(0, [], 0),
        rows[first : last + 1],
    )
    if len(body) > 1 and next(filter(None, body[-1].cells)).casefold() in TOTALS:
        body.pop()
    corner, *heading = body[0].cells
    index = [row.at(0) for row in body[1:]]
    has_index = index and (all(map(_is_label, index)) or _counts(index))
    if has_index and corner.casefold() in CORNERS and heading and _counts(heading):  # as in pandas
        return body[0], body[1:]
    return header, body


def _columns(header: _Row, body: list[_Row]) -> tuple[list[int], list[str]]:
    """Return the columns of entries, and the labels of the rows if there are any."""
    width, headed = max(len(row.cells) for row in body), len(header.cells)
    if width < headed <= min(row.span for row in body) and not _REMARKS.match(header.at(width)):
        width += 1  # a column that has a label, and has lost its entries
    text = [[row.at(column) for row in body] for column in range(width)]
    start, stop, labels = 0, width, []
    while start < width - 1 and not any(text[start]) and not header.at(start):
        start += 1
    has_corner = headed >= width and header.at(start).casefold() in CORNERS
    lacks_corner = 1 < headed == width - 1 and stem(header.cells) is not None and len(body) > 1
    if (has_corner or lacks_corner) and start < width - 1 and _counts(text[start]):
        start += 1
    while start < width - 1 and all(text[start]) and _holds_words(text[start], 1):
        labels.append(text[start])
        start += 1
    while stop > start + 1 and _holds_words(text[stop - 1], 2):  # O alone may be a mistyped 0
        stop -= 1
        if all(text[stop]) and not _REMARKS.match(header.at(stop)):
            labels.append(text[stop])
    return list(range(start, stop)), labels[0] if labels else []


def _holds_words(column: list[str], letters: int) -> bool:
    words = "".join(filter(_is_label, column))
    return len(words) >= letters and not any(map(NUMBER.fullmatch, column))


def _number(row: _Row, column: int, decimal_comma: bool) -> float:
    cell = row.at(column)
    foreign = "." in cell and _GROUPED.fullmatch(cell) if decimal_comma else "," in cell
    if foreign or not NUMBER.fullmatch(cell):
        found = f"holds {cell!r:.30}" if cell else "is blank"
        raise InputError(
            f"Line {row.line}, column {column + 1} {found}. Write a plain real number in every "
            "cell, such as -1250.5."
        )
    return float(cell.replace(",", "."))
