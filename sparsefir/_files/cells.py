"""Splitting a text table into cells, whatever separates them, and reading one cell."""

import csv
import functools
import re
from typing import NamedTuple

from sparsefir._errors import InputError
from sparsefir._limits import MAX_SIGNALS, MEBIBYTE, check_count

_MARKS = {"x", "X", "\u00d7", "*", "\u2713", "\u2714"}

# Spreadsheets write TRUE and FALSE in their user's language.
_TRUE = {"true", "yes", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"}
_FALSE = {"false", "no", "falsch", "faux", "falso", "onwaar"}
NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|NV\b)|%|//)")  # #DIV/0! is a cell's error
CORNERS = {"", "index", "id", "row", "unnamed: 0", "control", "actuator"}
TOTALS = "total", "totals", "sum"

_REAL = r"[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?"
_ZERO = r"[+-]?0++(?:\.0*+)?(?:[eE][+-]?\d++)?"
_OTHER_SPELLINGS = [
    (re.compile(rf"(?<![\w.]){pattern}(?![\w.])"), plain)
    for pattern, plain in (
        (rf"({_REAL})(?:[dDf]|\*\^)([+-]?\d+)", r"\1e\2"),  # Fortran, Julia and Mathematica
        (r"(\d+\.\d+)f", r"\1"),  # C
        (rf"np\.(?:float|int)\d+\(({_REAL})\)", r"\1"),
        (rf"\(({_REAL})[+-]{_ZERO}j\)", r"\1"),  # complex, in Python
        (rf"({_REAL}) ?[+-] ?{_ZERO}[ *]?(?:im|[ijI])", r"\1"),  # in MATLAB, R and Julia
        (rf"\( *({_REAL}) *, *{_ZERO} *\)", r"\1"),  # in Fortran and C++
        (rf"(?<![+-]){_ZERO}[ij]", "0"),
    )
]
_SEPARATORS = "\t", ";", "|", ",", " "
_RULE = re.compile(r"[\s|:+]*[-=_]{3}[-=_\s|:+]*")
_LITERAL = re.compile(r"\s*(?:\w+\s*=\s*)?(\[[^a-df-z]*\])\s*;?\s*", re.IGNORECASE)
_SAMPLE_LINES = 40


class Row(NamedTuple):
    """The cells of one line, without the blank ones at its end.

    `span` counts those too. `marked` says that crosses or ticks in it were replaced by 1.
    """

    line: int
    cells: list[str]
    span: int
    marked: bool = False

    @property
    def has_label(self) -> bool:
        return bool(self.cells[0]) and value_of(self.cells[0]) is None


@functools.lru_cache(maxsize=1024)
def value_of(cell: str) -> float | None:
    """Return the number that a cell stands for, or None if it is blank or text."""
    word = cell.casefold()
    if word in _TRUE or word in _FALSE:
        return float(word in _TRUE)
    return float(word.replace(",", ".")) if NUMBER.fullmatch(word) else None


def table_lines(text: str) -> tuple[list[tuple[int, str]], str | None]:
    """Return the numbered lines that hold anything, and the separator if the file declares one.

    Real numbers that other languages write in their own ways are made plain.
    """
    text = text.replace("\xa0", " ").replace("\u2212", "-")
    if re.search(r"[\d.][ *]?[dDfijI^]|[()]", text):
        for spelling, plain in _OTHER_SPELLINGS:
            text = spelling.sub(plain, text)
    literal = _LITERAL.fullmatch(text)
    if literal and text.count("[") == text.count("]") and "[[[" not in "".join(text.split()):
        text = re.sub(r"[\[,]", " ", re.sub(r"[;\]]", "\n", literal[1]))  # as in [1 0; 0 1]
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not _RULE.fullmatch(line)
    ]
    declared = re.match(r'"?sep=(.)', lines[0][1], re.IGNORECASE) if lines else None
    return (lines[1:], declared[1]) if declared else (lines, None)  # as Excel reads it


def split_rows(text: str) -> list[Row]:
    """Return a pattern's rows that hold anything, without comments, rules or a blank margin."""
    check_count("The number of lines", text.count("\n"), 20 * MAX_SIGNALS)
    lines, declared = table_lines(text)
    data = [line for _, line in lines if not COMMENT.match(line)]
    separator = declared or likeliest_separator(data)
    rows: list[Row] = []
    started = False
    for number, line in lines:
        comment = COMMENT.match(line)
        check_count(f"The length of line {number}", len(line), MEBIBYTE)
        cells = split_line(line[comment.end() :] if comment else line, separator)
        span = len(cells)
        while cells and not cells[-1]:
            cells.pop()
        check_count(f"The number of cells on line {number}", len(cells), 2 * MAX_SIGNALS)
        numeric = any(value_of(cell) is not None for cell in cells)
        if cells and not (comment and (numeric or started)):  # numpy.savetxt's header is a comment
            rows.append(_row(number, cells, span))
            started |= numeric
    return _without_margin(rows)


def _row(line: int, cells: list[str], span: int) -> Row:
    """Read crosses as links, except in a row of names, where x is one."""
    if _MARKS.isdisjoint(cells) or not all(_is_entry(cell) for cell in cells[1:] if cell):
        return Row(line, cells, span)
    return Row(line, ["1" if cell in _MARKS else cell for cell in cells], span, marked=True)


def _is_entry(cell: str) -> bool:
    return cell in _MARKS or value_of(cell) is not None


def likeliest_separator(lines: list[str], spaces_last: bool = False) -> str:
    """Return the separator under which the most cells are numbers.

    With `spaces_last`, spaces separate the cells only if nothing else gives a number.
    """
    sample = [line[:2000] for line in lines[:_SAMPLE_LINES] + lines[-_SAMPLE_LINES:]]

    def numbers(separator: str) -> int:
        cells = (cell for line in sample for cell in split_line(line, separator))
        return sum(map(_is_entry, cells))

    present = [mark for mark in _SEPARATORS[:-1] if any(mark in line for line in sample)]
    best = max(present, key=numbers, default=" ")
    if spaces_last and numbers(best):
        return best
    # Titles and labels hold spaces and numbers too, so spaces must win by a wide margin.
    return " " if numbers(" ") > 2 * numbers(best) else best


def split_line(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip().rstrip(";")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except (csv.Error, ValueError, TypeError) as error:
        raise InputError(f"A line cannot be split into cells: {error}.") from error
    return [cell.strip().strip("'\u200b\ufeff") for cell in cells]


def _without_margin(rows: list[Row]) -> list[Row]:
    """Drop the blank columns to the left of a table, which a title may stand in.

    A column under a header's label is not blank margin: it has lost its entries.
    """

    def indent(row: Row) -> int:
        return next(index for index, cell in enumerate(row.cells) if cell)

    numeric = [row for row in rows if any(value_of(cell) is not None for cell in row.cells)]
    width = max((len(row.cells) for row in numeric), default=0)
    headers = [row for row in rows if len(row.cells) == width > indent(row) + 1]
    margin = min(map(indent, numeric + headers), default=0)
    return [
        row._replace(cells=row.cells[min(margin, indent(row)) :], span=row.span - margin)
        for row in rows
    ]
