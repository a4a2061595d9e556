"""The reader of SDPA sparse files."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._io.paths import PathLike
from sparsefir._io.text import read_text
from sparsefir._limits import MAX_ENTRIES, MAX_FILE_BYTES, check_count
from sparsefir.lmi._program import Program, from_matrices

_PUNCTUATION = str.maketrans(",(){}", "     ")
_FORTRAN = str.maketrans("dD", "ee")
_OFFSET = re.compile(r"^\* Add (-?\d+(?:\.\d*)?(?:e[-+]\d+)?) to the objective\.", re.MULTILINE)


def read_sdpa(path: PathLike) -> Program:
    """Read SDPA sparse data, usually named ``*.dat-s``, as a sparse program named after the file.

    It minimizes ``c @ x`` subject to ``sum of x[i] F[i] - F[0] >= 0``. Each unknown is a `Scalar`,
    each block is an LMI, and the diagonal blocks are the linear inequalities.
    """
    text = read_text(path, MAX_FILE_BYTES)
    try:
        program = _parse(text, Path(path).name.removesuffix(".dat-s"))
    except InputError as error:
        raise InputError(f"{path} is not valid SDPA sparse data: {error}") from error
    if offset := _OFFSET.search(text):
        program.offset = float(offset[1])
    return program


def _parse(text: str, name: str) -> Program:
    lines = (
        (number, words)
        for number, line in enumerate(text.translate(_PUNCTUATION).splitlines(), 1)
        if (words := line.partition("=")[0].split()) and words[0][0] not in '*"'
    )
    (unknowns,) = _whole(_header(lines, 1, "the number of unknowns"), least=1)
    (blocks,) = _whole(_header(lines, 1, "the number of blocks"), least=1)
    signed = _header(lines, blocks, "the sizes of the blocks")
    sizes = _whole(np.abs(signed), least=1)
    check_count("the total order", int(sizes.sum()), MAX_ENTRIES)
    c = _header(lines, unknowns, "the objective")
    numbers, table = _entries(lines)
    places, values = table[:, :4].clip(-1, MAX_ENTRIES + 1).astype(int), table[:, 4]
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
    kept = ~repeated & (values != 0)
    values = np.where(matrix, values, -values)

    lmis, edges = [], np.searchsorted(block, np.arange(blocks + 1))
    for k in np.flatnonzero(signed > 0):
        own = edges[k] + np.flatnonzero(kept[edges[k] : edges[k + 1]])
        off, n = own[i[own] != j[own]], int(sizes[k])
        a, b, own = np.r_[i[own], j[off]], np.r_[j[own], i[off]], np.r_[own, off]
        fixed, free = matrix[own] == 0, matrix[own] > 0
        constant = scipy.sparse.csr_array((values[own[fixed]], (a[fixed], b[fixed])), (n, n))
        where = a[free] * n + b[free], matrix[own[free]] - 1
        lmis.append((constant, scipy.sparse.csc_array((values[own[free]], where), (n * n, len(c)))))
    starts, own = np.r_[0, np.cumsum(sizes * (signed < 0))], kept & (signed[block] < 0)
    where = starts[block[own]] + i[own], matrix[own]
    linear = scipy.sparse.csc_array((values[own], where), shape=(starts[-1], len(c) + 1))
    return from_matrices(name, c, lmis, linear[:, 1:], linear[:, [0]].toarray().ravel())


def _header(lines: Iterator[tuple[int, list[str]]], count: int, what: str) -> Array:
    """Read this many numbers, which may run over several lines and be followed by a remark."""
    found: list[float] = []
    for number, words in lines:
        wanted = count - len(found)
        found += _numbers(words[:wanted], number)
        if len(words) > wanted and re.match(r"[-+.]?\d", words[wanted]):
            raise InputError(f"line {number} has more than the {count} numbers of {what}.")
        if len(found) == count:
            return np.array(found)
    raise InputError(f"it ends before {what}.")


def _entries(lines: Iterator[tuple[int, list[str]]]) -> tuple[Array, Array]:
    """Return the number of each remaining line, and its five numbers."""
    numbers, rows = [], []
    for number, words in lines:
        if len(words) != 5:
            raise InputError(
                f"line {number} has {len(words)} fields, and an entry has five: "
                "matrix, block, row, column and value."
            )
        numbers.append(number)
        rows.append(_numbers(words, number))
    return np.array(numbers, dtype=int), np.reshape(rows, (-1, 5))


def _numbers(words: list[str], line: int) -> list[float]:
    try:
        numbers = [float(word.translate(_FORTRAN)) for word in words]
    except ValueError:
        numbers = [np.nan]
    if not all(abs(each) < np.inf for each in numbers):
        raise InputError(f"line {line} has {' '.join(words)[:60]!r} in place of finite numbers.")
    return numbers


def _whole(values: Array, least: int) -> Array:
    if np.any((values % 1 != 0) | (values < least) | (values > MAX_ENTRIES)):
        raise InputError(f"its counts and sizes must be whole, from {least} to {MAX_ENTRIES:,}.")
    return values.astype(int)
