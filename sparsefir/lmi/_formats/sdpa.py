"""The reader of SDPA sparse files."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._io.paths import PathLike, naming
from sparsefir._io.text import decode
from sparsefir._limits import MAX_ENTRIES, check_count
from sparsefir.lmi._formats.conic import (
    Cone,
    Entries,
    conic_program,
    contents,
    stem,
    symmetric_entries,
    whole,
)
from sparsefir.lmi._program import Program

Lines = Iterator[tuple[int, list[float]]]

_PUNCTUATION = str.maketrans(",(){}", "     ")
_FORTRAN = str.maketrans("dD", "ee")
_NUMBER = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eEdD][-+]?\d++)?"
_LEADING_NUMBERS = re.compile(rf"\s*+(?:{_NUMBER}(?:\s++{_NUMBER})*+(?![.+-]))?")
_OFFSET = re.compile(r"^\* Add (-?\d+(?:\.\d*)?(?:e[-+]\d+)?) to the objective\.", re.MULTILINE)
_EXTENSION = re.compile(r"^[ \t]*\*[ \t]*(INTEGER|RANK1)\b.*\s+\*[ \t]*\d", re.MULTILINE)


def read_sdpa(path: PathLike) -> Program:
    """Read SDPA sparse data, usually named ``*.dat-s``, as a sparse program named after the file.

    It minimizes ``c @ x`` subject to ``sum of x[i] F[i] - F[0] >= 0``. Each unknown is a `Scalar`,
    each block is an LMI, and the diagonal blocks are the linear inequalities.
    """
    data = contents(path)
    with naming(path):
        text = decode(data)
    if section := _EXTENSION.search(text):
        raise InputError(
            f"{path} has a section *{section[1]}, which a semidefinite program cannot express. "
            "To solve the relaxation, delete that section."
        )
    try:
        program = _parse(_lines(text), stem(path))
    except InputError as error:
        raise InputError(f"{path} is not valid SDPA sparse data: {error}") from error
    if offset := _OFFSET.search(text):
        program.offset = float(offset[1])
    return program


def _parse(lines: Lines, name: str) -> Program:
    (unknowns,) = whole(_header(lines, 1, "the number of unknowns"), "its counts", least=1)
    (blocks,) = whole(_header(lines, 1, "the number of blocks"), "its counts", least=1)
    signed = _header(lines, blocks, "the sizes of the blocks")
    sizes = whole(np.abs(signed), "the sizes of the blocks", least=1)
    check_count("the total order", int(sizes.sum()), MAX_ENTRIES)
    c = _header(lines, unknowns, "the objective", exact=True)
    numbers, table = _entries(lines)
    places, values = table[:, :4].clip(-1, MAX_ENTRIES + 1).astype(np.int64), table[:, 4]
    matrix, block = places[:, 0], places[:, 1] - 1
    i, j = np.sort(places[:, 2:], axis=1).T - 1

    def refuse(wrong: Array, cause: str) -> None:
        if wrong.any():
            raise InputError(f"line {numbers[wrong].min()} {cause}.")

    refuse((places != table[:, :4]).any(axis=1), "has an index that is out of range or not whole")
    refuse((matrix < 0) | (matrix > unknowns), f"names a matrix outside 0 to {unknowns}")
    refuse((block < 0) | (block >= blocks), f"names a block outside 1 to {blocks}")
    refuse((i < 0) | (j >= sizes[block]), "has an entry outside its block")
    refuse((signed[block] < 0) & (i != j), "has an entry off the diagonal of a diagonal block")
    order = np.lexsort((j, i, matrix, block))
    numbers, matrix, block, i, j, values = (
        a[order] for a in (numbers, matrix, block, i, j, values)
    )
    repeated = np.r_[False, ~np.diff([block, matrix, i, j]).any(axis=0)][: len(values)]
    refuse(repeated & (values != np.roll(values, 1)), "gives an entry a second, different value")

    lengths = np.where(signed > 0, sizes**2, sizes)
    starts = (np.cumsum(lengths) - lengths)[block]
    values = np.where(matrix, values, -values)
    rows, values = symmetric_entries(starts, (sizes * (signed > 0))[block], i, j, values)
    cones = [
        Cone("matrix" if size > 0 else "nonnegative", length)
        for size, length in zip(signed, lengths.tolist(), strict=True)
    ]
    return conic_program(name, c, Entries(rows, matrix, values).at(~repeated), cones)


def _lines(text: str) -> Lines:
    """Yield the numbers with which each line begins. Any text after them is a remark."""
    for number, line in enumerate(text.translate(_PUNCTUATION).splitlines(), 1):
        if line.strip()[:1] in '*"=':
            continue
        leading = _LEADING_NUMBERS.match(line)
        words = leading[0].translate(_FORTRAN).split() if leading else []
        found = [float(word) for word in words]
        if not found or not all(map(math.isfinite, found)):
            raise InputError(f"line {number} has {line.strip()[:60]!r} in place of finite numbers.")
        yield number, found


def _header(lines: Lines, count: int, what: str, exact: bool = False) -> Array:
    """Read this many numbers, which may run over several lines. Unless `exact`, more may follow."""
    found: list[float] = []
    for number, more in lines:
        found += more
        if len(found) > count and (exact or len(found) > len(more)):
            raise InputError(f"line {number} has more than the {count} numbers of {what}.")
        if len(found) >= count:
            return np.array(found[:count])
    raise InputError(f"it ends before {what}.")


def _entries(lines: Lines) -> tuple[Array, Array]:
    """Return the number of each remaining line, and its five numbers."""
    numbers, rows = [], []
    for number, row in lines:
        if len(row) != 5:
            raise InputError(
                f"line {number} has {len(row)} fields, and an entry has five finite numbers: "
                "matrix, block, row, column and value."
            )
        numbers.append(number)
        rows.append(row)
    return np.array(numbers, dtype=int), np.reshape(rows, (-1, 5))
