"""What the readers share: a file's contents, and a program from a table of entries in cones."""

from __future__ import annotations

import gzip
import io
import math
import re
import zlib
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._io.paths import PathLike, as_path
from sparsefir._io.text import read_bytes
from sparsefir._limits import MAX_ENTRIES, MAX_EXPANDED_BYTES, check_count, check_expanded
from sparsefir.lmi._matrices import Matrix
from sparsefir.lmi._program import Program
from sparsefir.lmi._variables import Symmetric

Kind: TypeAlias = Literal[
    "free", "zero", "nonnegative", "nonpositive", "quadratic", "rotated", "matrix", "triangle"
]


class Cone(NamedTuple):
    """A cone that holds `length` consecutive rows.

    It is ``x[0] >= norm(x[1:])`` if quadratic, and ``2 x[0] x[1] >= norm(x[2:])^2`` if rotated.
    A matrix is listed in full, and its symmetric part is semidefinite. A triangle is the lower one
    of a semidefinite matrix, by columns and times the square root of 2 off the diagonal.
    """

    kind: Kind
    length: int


class Entries(NamedTuple):
    """The nonzeros of affine rows. Column 0 is the constant, and column k is unknown k - 1."""

    rows: Array
    columns: Array
    values: Array

    @classmethod
    def joined(cls, parts: Iterable[Entries]) -> Entries:
        none = cls(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def at(self, index: Array | slice) -> Entries:
        return Entries(self.rows[index], self.columns[index], self.values[index])


def contents(path: PathLike) -> bytes:
    """Return the bytes of a file, unpacked if it is named ``*.gz``."""
    data = read_bytes(path)
    if as_path(path).suffix.lower() != ".gz":
        return data
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_EXPANDED_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be unpacked: {error}.") from error
    check_expanded(str(path), len(data))
    return data


def stem(path: PathLike) -> str:
    """Return the name of a file without the suffix of its format."""
    return re.sub(r"(\.dat-s|\.mat|\.cbf)?(\.gz)?$", "", as_path(path).name, flags=re.IGNORECASE)


def whole(values: Array, what: str, least: int) -> Array:
    """Return counts or sizes as integers, or refuse them."""
    if not np.all((values >= least) & (values <= MAX_ENTRIES)) or np.any(values % 1):
        raise InputError(f"{what} must be whole, from {least} to {MAX_ENTRIES:,}.")
    return values.astype(np.int64)


def symmetric_entries(start: Array, order: Array, i: Array, j: Array, values: Array) -> tuple:
    """Return the rows and values, in cones of matrices, of entries that stand for their mirrors."""
    return start + i * order + j, np.where(i == j, values, 2 * values)


def conic_program(
    name: str, c: Array, entries: Entries, cones: Sequence[Cone], matrices: Sequence[Symmetric] = ()
) -> Program:
    """Return the sparse program that minimizes ``c @ x`` with these rows in these cones.

    The last unknowns are those of the semidefinite `matrices`.
    """
    sizes = (math.isqrt(length) if kind == "matrix" else length for kind, length in cones)
    check_count("the total order", sum(sizes), MAX_ENTRIES)
    entries = entries.at(np.argsort(entries.rows, kind="stable"))
    starts = np.cumsum([0, *(cone.length for cone in cones)], dtype=np.int64)
    edges = np.searchsorted(entries.rows, starts)
    linear: dict[str, list[tuple[int, Entries]]] = {"zero": [], "nonnegative": []}
    lmis = []
    for index, (kind, length) in enumerate(cones):
        rows, columns, values = entries.at(slice(*edges[index : index + 2]))
        own = Entries(rows - starts[index], columns, -values if kind == "nonpositive" else values)
        if kind == "nonpositive" or (kind, length) in (("quadratic", 1), ("rotated", 2)):
            kind = "nonnegative"
        if kind in linear:
            linear[kind].append((length, own))
        elif kind != "free" and length:
            lmis.append(_lmi(*_as_matrix(Cone(kind, length), own), len(c)))
    G, h = _stacked(linear["nonnegative"], len(c))
    program = Program.from_matrices(name, c, lmis, G, h, matrices)
    program.E, program.f = _stacked(linear["zero"], len(c))
    return program


def _as_matrix(cone: Cone, entries: Entries) -> tuple[int, Array, Array, Entries]:
    """Return the order of a matrix, and the places and entries whose symmetric part it is."""
    if cone.kind == "matrix":
        order = math.isqrt(cone.length)
        return order, *np.divmod(entries.rows, order), entries
    if cone.kind == "triangle":
        order = math.isqrt(2 * cone.length)
        firsts = np.cumsum(np.r_[0, order:1:-1])
        j = np.searchsorted(firsts, entries.rows, side="right") - 1
        i = j + entries.rows - firsts[j]
        return order, i, j, entries._replace(values=entries.values * np.where(i == j, 1, 2**0.5))
    # [[x0, y'], [y, x0 I]] for a quadratic cone, and [[2 x0, y'], [y, x1 I]] for a rotated one.
    shift = int(cone.kind == "rotated")
    order, corner = cone.length - shift, entries.at(entries.rows == 0)
    border, repeated = entries.at(entries.rows > shift), np.flatnonzero(entries.rows == shift)
    diagonal = np.repeat(np.arange(1, order), len(repeated))
    parts = (
        corner._replace(values=(1 + shift) * corner.values),
        border._replace(values=2 * border.values),
        entries.at(np.tile(repeated, order - 1)),
    )
    i = np.r_[corner.rows, border.rows - shift, diagonal]
    return order, i, np.r_[corner.rows, 0 * border.rows, diagonal], Entries.joined(parts)


def _lmi(order: int, i: Array, j: Array, entries: Entries, size: int) -> tuple[Matrix, Matrix]:
    """Return the constant and the coefficients of the symmetric part."""
    i, j = np.r_[i, j], np.r_[j, i]
    columns, values = np.tile(entries.columns, 2), np.tile(entries.values / 2, 2)
    fixed, free = columns == 0, columns > 0
    constant = scipy.sparse.csr_array((values[fixed], (i[fixed], j[fixed])), (order, order))
    where = i[free] * order + j[free], columns[free] - 1
    coefficients = scipy.sparse.csc_array((values[free], where), (order * order, size))
    constant.eliminate_zeros()
    coefficients.eliminate_zeros()
    return constant, coefficients


def _stacked(parts: list[tuple[int, Entries]], size: int) -> tuple[Matrix, Array]:
    """Return the coefficients and the constants of several groups of rows, given with heights."""
    starts = np.cumsum([0, *(height for height, _ in parts)], dtype=np.int64)
    rows, columns, values = Entries.joined(
        own._replace(rows=own.rows + starts[k]) for k, (_, own) in enumerate(parts)
    )
    table = scipy.sparse.csc_array((values, (rows, columns)), shape=(starts[-1], size + 1))
    table.eliminate_zeros()
    return scipy.sparse.csr_array(table[:, 1:]), table[:, [0]].toarray().ravel()
