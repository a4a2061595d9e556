"""Programs in the exchange formats of SDP solvers: SDPA sparse and CBF."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._io.atomic import write_atomically
from sparsefir._io.paths import PathLike
from sparsefir.lmi._flatten import FlatProgram, flatten
from sparsefir.lmi._program import Program

SIGNATURE = "Written by sparsefir"
_LONGEST_COMMENT = 200  # readers have short buffers for a line


def write_sdpa(program: Program | FlatProgram, path: PathLike) -> None:
    """Write a program as SDPA sparse data, usually named ``*.dat-s``.

    The file says: minimize ``c @ x`` subject to ``sum of x[i] F[i] - F[0] >= 0``, with x as in
    `Program.unpack`. Each LMI is a block, and the linear inequalities are a last, diagonal one.
    The format has no equalities, so each becomes two inequalities, and a maximum becomes minus a
    minimum. A comment gives `Program.offset`. An unknown that is in no constraint is bounded by 1,
    since solvers refuse an empty matrix. A backend may give a flat program, in the layout
    ``"full"``.
    """
    if isinstance(program, FlatProgram) and program.layout == "full":
        flat = program
    else:
        flat = _flattened(program)
    program = flat.program
    blocks = [
        (order, _lower_triangle(flat, rows, order))
        for order, rows in zip(flat.orders, flat.spans, strict=True)
    ]
    linear = scipy.sparse.vstack([_affine(flat, slice(flat.inequalities)), _absent_bounds(flat)])
    if linear.shape[0]:
        found = linear.tocoo()
        blocks.append((-linear.shape[0], (found.col, found.row, found.row, found.data)))
    lines = [f"* {line}" for line in _comments(program)]
    lines.append(f"* Add {program.offset!r} to the objective.")
    lines += [str(len(flat.c)), str(len(blocks)), _line(size for size, _ in blocks)]
    lines.append(_line(flat.c.tolist()))
    tables = [
        (matrix, np.full(len(matrix), block), j + 1, i + 1, np.where(matrix, values, -values))
        for block, (_, (matrix, i, j, values)) in enumerate(blocks, 1)
    ]
    columns = [np.concatenate(column) for column in zip(*tables, strict=True)]
    by_matrix = np.argsort(columns[0], kind="stable")
    lines += _rows(column[by_matrix] for column in columns)
    write_atomically(path, "\n".join(lines) + "\n")


def write_cbf(program: Program, path: PathLike) -> None:
    """Write a program in the Conic Benchmark Format, usually named ``*.cbf``.

    The variables are free and are x as in `Program.unpack`. Each LMI is a ``PSDCON``.
    """
    flat = _flattened(program)
    sense, sign = ("MAX", -1) if program.maximizes else ("MIN", 1)
    lines = [f"# {line}" for line in _comments(program)]
    lines += ["VER", "1", "", "OBJSENSE", sense, ""]
    lines += ["VAR", f"{program.size} 1", f"F {program.size}", ""]
    if flat.orders:
        lines += ["PSDCON", str(len(flat.orders)), *map(str, flat.orders), ""]
    cones = [(kind, len(v)) for kind, v in (("L+", program.h), ("L=", program.f)) if len(v)]
    h = np.concatenate([program.h, program.f])
    if cones:
        lines += ["CON", f"{len(h)} {len(cones)}", *(f"{kind} {n}" for kind, n in cones), ""]
    lines += _section("OBJACOORD", [(np.flatnonzero(flat.c), sign * flat.c[flat.c != 0])])
    if program.offset:
        lines += ["OBJBCOORD", repr(sign * program.offset), ""]
    G = scipy.sparse.coo_array(-flat.A[: len(h)])
    lines += _section("ACOORD", [(G.row, G.col, G.data)])
    lines += _section("BCOORD", [(np.flatnonzero(h), h[h != 0])])
    coefficients, constants = [], []
    for index, (order, rows) in enumerate(zip(flat.orders, flat.spans, strict=True)):
        matrix, i, j, values = _lower_triangle(flat, rows, order)
        lmi = np.full(len(matrix), index)
        coefficients.append([each[matrix > 0] for each in (lmi, matrix - 1, i, j, values)])
        constants.append([each[matrix == 0] for each in (lmi, i, j, values)])
    lines += _section("HCOORD", coefficients) + _section("DCOORD", constants)
    write_atomically(path, "\n".join(lines))


def _flattened(program: object) -> FlatProgram:
    if not isinstance(program, Program):
        raise InputError(f"Give a Program and then a path, not {type(program).__name__} first.")
    if not program.size:
        raise InputError(f"{program!r} has no unknowns, which the formats cannot express.")
    return flatten(program)


def _comments(program: Program) -> Iterator[str]:
    parts = (f"{X.name} ({X.size})" for X in program.variables)
    for line in f"{SIGNATURE}: {program.name}", f"Unknowns: {', '.join(parts)}":
        yield line.encode("unicode_escape").decode()[:_LONGEST_COMMENT]


def _affine(flat: FlatProgram, rows: slice) -> scipy.sparse.coo_array:
    """Return these rows of the slack: the constant in column 0, and then the coefficients."""
    b = flat.b[rows] if flat.program.sparse else flat.b[rows, None]
    return scipy.sparse.hstack([scipy.sparse.csc_array(b), -flat.A[rows]], format="csc").tocoo()


def _lower_triangle(flat: FlatProgram, rows: slice, order: int) -> tuple[Array, ...]:
    """Return the matrix (0 for the constant), row, column and value of each entry of an LMI."""
    found = _affine(flat, rows)
    j, i = np.divmod(found.row, order)
    return tuple(each[i >= j] for each in (found.col, i, j, found.data))


def _absent_bounds(flat: FlatProgram) -> scipy.sparse.csr_array:
    """Return bounds on the unknowns that no constraint holds, since SDPA solvers refuse those.

    Each stays within 1 of zero, except on a side where the objective falls.
    """
    absent = np.flatnonzero(np.diff(flat.A.indptr) == 0)
    sides = [(j, sign) for j in absent for sign in (1, -1) if sign * flat.c[j] <= 0]
    bounds = scipy.sparse.lil_array((len(sides), len(flat.c) + 1))
    for row, (j, sign) in enumerate(sides):
        bounds[row, 0], bounds[row, j + 1] = 1, sign
    return bounds.tocsr()


def _section(keyword: str, tables: Iterable[Iterable[Array]]) -> list[str]:
    rows = list(itertools.chain.from_iterable(map(_rows, tables)))
    return [keyword, str(len(rows)), *rows, ""] if rows else []


def _rows(columns: Iterable[Array]) -> Iterator[str]:
    return map(_line, zip(*(column.tolist() for column in columns), strict=True))


def _line(numbers: Iterable[float]) -> str:
    return " ".join(map(repr, numbers))
