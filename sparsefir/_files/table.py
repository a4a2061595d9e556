"""Finding a pattern in a text table, among its titles, labels and notes.

Everything from the first row of entries to the last is read strictly. Numbers are taken for labels
only where the layout says so, or where they could not be entries.
"""

import re
from collections.abc import Sequence

import numpy as np

from sparsefir._arrays import Mask
from sparsefir._errors import InputError
from sparsefir._files.cells import CORNERS, TOTALS, Row, split_rows, value_of
from sparsefir._models.labels import labelled, stem

_NOT_NUMBERS = {"nan", "inf", "infinity", "null", "none"}
_SPLIT_CORNER = re.compile(r"\w{2,} ?[/\\] ?\w+|u ?[/\\] ?y")  # as in control/measurement


def parse_table(text: str) -> Mask:
    """Return the pattern in CSV or plain text, with its labels if it has any."""
    rows = split_rows(text)
    start, stop = _find_entries(rows)
    if start and stop - start > 1:
        rows[start - 1 : stop] = _without_text_columns(rows[start - 1 : stop])
    headed = start > 0 and _spans(rows[start - 1], rows[start])
    start += not headed and _numbers_the_columns(rows[start], rows[start + 1 : stop])
    sparse = _leaves_zeros_blank(rows[start:stop])
    if sparse:
        start, stop, sparse = _with_unlinked_rows(rows, start, stop)
    body, above = rows[start:stop], rows[start - 1].cells if start else []
    has_labels = 2 * sum(row.has_label for row in body) > len(body) or _numbers_the_rows(
        body, above
    )
    width = max(len(row.cells) for row in body) - has_labels
    if sparse:
        width = max(width, len(above) - 1)
    values = np.array([_entries(row, width, has_labels, sparse) for row in body], dtype=bool)
    is_header = len(above) in (width, width + has_labels) and all(above[-width:])
    _refuse_emptied_column(body, above, width + has_labels, sparse)
    if not is_header and any(value_of(cell) is not None for cell in above) and not above[0]:
        raise InputError(f"Line {rows[start - 1].line} does not label each of {width} columns.")
    controls = [row.cells[0] for row in body] if has_labels else []
    return labelled(values, controls, above[-width:] if is_header else [])


def _refuse_emptied_column(body: list[Row], above: list[str], width: int, sparse: bool) -> None:
    """Refuse a label with no entries under it, unless other blanks show that they are zeros."""
    spanned = len(above) <= min(row.span for row in body)
    is_header = above and (spanned or _is_corner(above[0]) or stem(above) is not None)
    empty = above[width:] if is_header else []
    if sparse and len(body) > 1 and len(above) == width and not any(row.marked for row in body):
        filled = [sum(any(row.cells[at : at + 1]) for row in body) for at in range(width)]
        if set(filled) == {0, len(body)}:
            empty = [above[filled.index(0)]]
    if empty:
        raise InputError(f"The column {empty[-1]!r:.30} is blank. Write 0 or 1 in every cell.")


def _find_entries(rows: list[Row]) -> tuple[int, int]:
    """Return the bounds of the rows that hold entries, mistyped ones included."""
    found = [index for index, row in enumerate(rows) if _holds_entries(row)]
    if not found:
        raise InputError("It holds no pattern. Give rows of 0 and 1, or of TRUE and FALSE.")
    widest = rows[max(found, key=lambda index: len(rows[index].cells) - rows[index].has_label * 2)]
    inside = set(found)

    def is_caption(index: int) -> bool:
        """Whether this is a word and a number, such as "Example 1", apart from the entries."""
        row = rows[index]
        if not (row.has_label and len(row.cells) == 2 and len(row.cells[0]) > 2) or row is widest:
            return False
        if len(widest.cells) == 2 and not widest.has_label and not _is_word(row.cells[0]):
            return False  # a row whose first entry is spoilt
        heads = index + 1 not in inside and index < found[-1]
        return not widest.has_label or heads or value_of(row.cells[1]) not in (0, 1)

    found = [index for index in found if not is_caption(index)]
    if len(found) > 1 and rows[found[-1]].cells[0].casefold() in TOTALS:
        found.pop()
    start, stop = found[0], found[-1] + 1

    def is_spoilt(index: int) -> bool:
        """Whether a row at the edge is as wide as the entries, and has one among its text."""
        cells = rows[index].cells if 0 <= index < len(rows) else []
        values = [value_of(cell) for cell in cells[1:]]
        return len(cells) == len(widest.cells) and None in values and bool({0, 1} & set(values))

    return start - is_spoilt(start - 1), stop + is_spoilt(stop)


def _spans(header: Row, first: Row) -> bool:
    """Whether a header labels every column of the first row, which is then no second header."""
    return len(header.cells) == len(first.cells) and all(header.cells) and not first.cells[0]


def _is_word(cell: str) -> bool:
    return cell.rstrip(":").replace(" ", "").isalpha() and cell.casefold() not in _NOT_NUMBERS


def _holds_entries(row: Row) -> bool:
    values = [value_of(cell) for cell in row.cells[row.has_label :] if cell]
    binary = sum(value in (0, 1) for value in values)
    if len(row.cells) == 1:
        return bool(values) and values[0] is not None
    if None not in values:
        return True
    if not row.has_label:
        return values[0] in (0, 1) or 2 * binary > len(values)
    return 2 * binary >= len(values) + (stem(row.cells[:1]) is None)


def _without_text_columns(table: list[Row]) -> list[Row]:
    """Drop headed columns of notes on the right, and move one of labels from there to the left."""
    header, *body = table
    end = len(header.cells)
    while end > 1 and max(len(row.cells) for row in body) == end:
        column = [cell for row in body for cell in row.cells[end - 1 : end]]
        if any(value_of(cell) is not None for cell in column):
            break
        end -= 1
        names = _is_corner(header.cells[end]) or stem(column) is not None
        if names and len(column) == len(body) and not any(row.has_label for row in body):
            return [row._replace(cells=[row.cells[end], *row.cells[:end]]) for row in table]
        header, *body = table = [row._replace(cells=row.cells[:end]) for row in table]
    return table


def _leaves_zeros_blank(body: list[Row]) -> bool:
    """Whether labelled rows mark their links, and leave the other cells blank."""
    cells = {cell for row in body for cell in row.cells[1:]}
    gaps = "" in cells or len({len(row.cells) for row in body}) > 1
    marked = all(value_of(cell) == 1 for cell in cells if cell)
    return (gaps or any(row.marked for row in body)) and marked and body[0].has_label


def _with_unlinked_rows(rows: list[Row], start: int, stop: int) -> tuple[int, int, bool]:
    """Take in the rows that are only a label. Blanks are zeros only if a header gives the width."""
    top, bottom = start, stop
    while top and len(rows[top - 1].cells) == 1:
        top -= 1
    for row in rows[stop:]:
        if len(row.cells) > 1 or row.line > rows[bottom - 1].line + 1:
            break
        bottom += 1
    return (top, bottom, True) if top else (start, stop, False)


def _could_be_labels(cells: Sequence[str]) -> bool:
    whole = all(cell.isdecimal() and len(cell) < 10 for cell in cells)
    return whole and len(set(cells)) == len(cells) > 0 and list(cells) != ["1", "0"]


def _must_be_labels(cells: Sequence[str]) -> bool:
    """Whether these are three or more rising whole numbers, which no single slip gives."""
    return len(cells) > 2 and _could_be_labels(cells) and list(cells) == sorted(cells, key=int)


def _is_corner(cell: str) -> bool:
    return cell.casefold() in CORNERS or bool(_SPLIT_CORNER.fullmatch(cell))


def _numbers_the_columns(first: Row, rest: list[Row]) -> bool:
    if not rest:
        return False
    corner, *labels = first.cells
    column = [row.cells[0] for row in rest]
    if not corner and {*labels, *column} <= {"0", "1"} and labels[0] != column[0]:
        return False  # these count from different origins, so they are entries after a blank one
    if _is_corner(corner) and (rest[0].has_label or _numbers_the_rows(rest, first.cells)):
        return _could_be_labels(labels)
    return _must_be_labels(labels if first.has_label else first.cells)


def _numbers_the_rows(body: list[Row], above: list[str]) -> bool:
    column = [row.cells[0] for row in body]
    width = max(len(row.cells) for row in body)
    if width < 2 or not _could_be_labels(column):
        return False
    odd_one_out = width > 2 and stem(above[1:]) is not None and stem(above) is None
    headed = len(above) == width and (_is_corner(above[0]) or odd_one_out)
    cornerless = len(above) == width - 1 and stem(above) is not None and "0" not in column
    return headed or (cornerless and len(column) > 1) or _must_be_labels(column)


def _entries(row: Row, width: int, has_labels: bool, sparse: bool) -> list[bool]:
    cells = row.cells[has_labels:]
    values = [0 if sparse and not cell else value_of(cell) for cell in cells]
    if not any(value is not None for value in values) and not sparse:
        raise InputError(
            f"Line {row.line} has text between rows of the pattern. A table holds one pattern; "
            "for one for each tap, use JSON, NPZ or MAT."
        )
    for column, (cell, value) in enumerate(zip(cells, values, strict=True), 1 + has_labels):
        if value not in (0, 1):
            found = f"holds {cell!r:.30}" if cell else "is blank"
            hint = " If it is a label, write it as u1 or y1." if cell.isdecimal() else ""
            raise InputError(f"Line {row.line}, column {column} {found}. Write 0 or 1 there.{hint}")
    if len(cells) < width and not sparse:
        raise InputError(
            f"Line {row.line} has {len(cells)} of the {width} entries that another row has. "
            "Write 0 or 1 in every cell."
        )
    return [value == 1 for value in values] + [False] * (width - len(values))
