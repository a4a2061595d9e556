"""The reader of the Conic Benchmark Format."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._io.paths import PathLike, naming
from sparsefir._io.text import decode
from sparsefir._limits import MAX_NONZEROS, MAX_SPARSE_SIZE, check_count
from sparsefir.lmi._formats.conic import (
    Cone,
    Entries,
    Kind,
    conic_program,
    contents,
    stem,
    symmetric_entries,
    whole,
)
from sparsefir.lmi._program import Program
from sparsefir.lmi._variables import Symmetric

Lines = Iterator[tuple[int, list[str]]]

_NEWEST_VERSION = 4
_CONES: dict[str, Kind] = {
    "F": "free",
    "L=": "zero",
    "L+": "nonnegative",
    "L-": "nonpositive",
    "Q": "quadratic",
    "QR": "rotated",
    "SVECPSD": "triangle",
}
# What each index counts. Those of a PSDVAR or a PSDCON are followed by a row and a column.
_INDICES = {
    "OBJACOORD": ("VAR",),
    "OBJFCOORD": ("PSDVAR",),
    "ACOORD": ("CON", "VAR"),
    "BCOORD": ("CON",),
    "FCOORD": ("CON", "PSDVAR"),
    "HCOORD": ("PSDCON", "VAR"),
    "DCOORD": ("PSDCON",),
}
_NOT_SEMIDEFINITE = {
    "INT": "integer variables",
    "POWCONES": "power cones",
    "POW*CONES": "power cones",
    "CHANGE": "a sequence of problems",
}


def read_cbf(path: PathLike) -> Program:
    """Read the Conic Benchmark Format, usually named ``*.cbf``, as a sparse program.

    Its variables are a `Scalar` for each ``VAR``, and then a `Symmetric` for each ``PSDVAR``. Each
    second-order cone becomes an LMI. Integer variables and exponential or power cones are refused.
    """
    data = contents(path)
    with naming(path):
        text = decode(data)
    lines = (
        (number, words)
        for number, line in enumerate(text.splitlines(), 1)
        if (words := line.partition("#")[0].split())
    )
    try:
        return _program(_sections(lines), stem(path))
    except InputError as error:
        raise InputError(f"{path} cannot be read as a semidefinite program: {error}") from error


def _sections(lines: Lines) -> dict[str, Any]:
    sections: dict[str, Any] = {}
    for number, words in lines:
        key = " ".join(words)
        if not sections and key != "VER":
            break
        if key in sections:
            raise InputError(f"line {number} repeats the section {key}.")
        if key in ("VER", "OBJBCOORD"):
            sections[key] = _table(lines, 1, 1, key).item()
        elif key == "OBJSENSE":
            sections[key] = " ".join(next(lines, (0, []))[1])
        elif key in ("VAR", "CON"):
            sections[key] = _cones(lines, key)
        elif key in ("PSDVAR", "PSDCON"):
            sections[key] = whole(_counted(lines, 1, key).ravel(), f"the orders in {key}", least=1)
        elif key in _INDICES:
            kinds = _INDICES[key]
            sections[key] = _counted(lines, len(kinds) + 1 + 2 * bool(_matrix_kind(kinds)), key)
        elif key not in _NOT_SEMIDEFINITE:
            raise InputError(f"line {number} has {key[:60]!r} in place of a keyword of CBF.")
        elif key != "INT" or len(_counted(lines, 1, key)):
            raise InputError(f"line {number}, {key}, declares {_NOT_SEMIDEFINITE[key]}.")
    if not 1 <= sections.get("VER", 0) <= _NEWEST_VERSION:
        raise InputError(f"a CBF file begins with VER and a version from 1 to {_NEWEST_VERSION}.")
    if sections.get("OBJSENSE") not in ("MIN", "MAX"):
        raise InputError("it needs an OBJSENSE of MIN or MAX.")
    return sections


def _table(lines: Lines, count: int, width: int, key: str) -> Array:
    rows = []
    for number, words in itertools.islice(lines, count):
        try:
            row = [float(word) for word in words]
        except ValueError:
            row = []
        if len(row) != width or not all(map(math.isfinite, row)):
            found = " ".join(words)[:60]
            raise InputError(f"line {number} has {found!r}, and {key} needs {width} numbers there.")
        rows.append(row)
    if len(rows) < count:
        raise InputError(f"it ends within {key}.")
    return np.reshape(rows, (count, width))


def _counted(lines: Lines, width: int, key: str) -> Array:
    count = whole(_table(lines, 1, 1, key), f"the count of {key}", least=0).item()
    return _table(lines, count, width, key)


def _cones(lines: Lines, key: str) -> list[Cone]:
    total, count = whole(_table(lines, 1, 2, key)[0], f"the counts of {key}", least=0).tolist()
    cones = []
    for number, (name, *rest) in itertools.islice(lines, count):
        if name not in _CONES:
            raise InputError(f"line {number} has the cone {name[:60]}, not {', '.join(_CONES)}.")
        size = _table(iter([(number, rest)]), 1, 1, key)
        length = whole(size, f"the size on line {number}", least=2 * (name == "QR")).item()
        if name == "SVECPSD" and math.comb(math.isqrt(2 * length) + 1, 2) != length:
            raise InputError(f"line {number} has a size that no triangle has.")
        cones.append(Cone(_CONES[name], length))
    if sum(cone.length for cone in cones) != total:
        raise InputError(f"the cones of {key} do not add up to {total}.")
    return cones


def _matrix_kind(kinds: tuple[str, ...]) -> str | None:
    return next((kind for kind in kinds if kind.startswith("PSD")), None)


def _coordinates(sections: dict[str, Any], key: str) -> tuple[Array, ...]:
    """Return the checked indices of a section, with a row no later than its column, and values."""
    kinds = _INDICES[key]
    matrices = _matrix_kind(kinds)
    table = sections.get(key, np.zeros((0, len(kinds) + 1 + 2 * bool(matrices))))
    indices = whole(table[:, :-1], f"the indices in {key}", least=0)
    for kind, index in zip(kinds, indices.T, strict=False):
        count = len(sections[kind]) if kind == matrices else sum(n for _, n in sections[kind])
        if np.any(index >= count):
            raise InputError(f"{key} names {kind} {index.max()}, and there are only {count}.")
    if matrices:
        indices[:, -2:].sort(axis=1)
        if np.any(indices[:, -1] >= sections[matrices][indices[:, kinds.index(matrices)]]):
            raise InputError(f"{key} has an entry outside its matrix.")
    if len(np.unique(indices, axis=0)) < len(indices):
        raise InputError(f"{key} gives an entry twice. A matrix is given by one triangle.")
    return *indices.T, table[:, -1]


def _program(given: dict[str, Any], name: str) -> Program:
    none = np.zeros(0, np.int64)
    sections: dict[str, Any] = {"VAR": [], "CON": [], "PSDVAR": none, "PSDCON": none} | given
    scalars, constraints = (sum(cone.length for cone in sections[key]) for key in ("VAR", "CON"))
    orders, lmi_orders = sections["PSDVAR"], sections["PSDCON"]
    check_count("the number of scalar variables", scalars, MAX_SPARSE_SIZE)
    check_count(
        "the number of entries in PSDVAR", sum(n * n for n in orders.tolist()), MAX_NONZEROS
    )
    firsts = scalars + np.cumsum(np.r_[0, orders * (orders + 1) // 2])
    starts = constraints + scalars + np.cumsum(np.r_[0, lmi_orders**2])

    def inner(k: Array, i: Array, j: Array, values: Array) -> tuple[Array, Array]:
        """Return the unknowns and the coefficients of an inner product with a PSDVAR."""
        unknowns = firsts[k] + i * orders[k] - i * (i + 1) // 2 + j
        return unknowns, np.where(i == j, values, 2 * values)

    c = np.zeros(firsts[-1])
    unknowns, values = _coordinates(sections, "OBJACOORD")
    c[unknowns] = values
    unknowns, values = inner(*_coordinates(sections, "OBJFCOORD"))
    c[unknowns] = values

    # The rows are those of CON, then the scalar variables themselves, then the entries of PSDCON.
    own = np.arange(scalars)
    parts = [Entries(constraints + own, own + 1, np.ones(scalars))]
    rows, unknowns, values = _coordinates(sections, "ACOORD")
    parts.append(Entries(rows, unknowns + 1, values))
    rows, values = _coordinates(sections, "BCOORD")
    parts.append(Entries(rows, 0 * rows, values))
    rows, *rest = _coordinates(sections, "FCOORD")
    unknowns, values = inner(*rest)
    parts.append(Entries(rows, unknowns + 1, values))
    k, unknowns, *rest = _coordinates(sections, "HCOORD")
    rows, values = symmetric_entries(starts[k], lmi_orders[k], *rest)
    parts.append(Entries(rows, unknowns + 1, values))
    k, *rest = _coordinates(sections, "DCOORD")
    rows, values = symmetric_entries(starts[k], lmi_orders[k], *rest)
    parts.append(Entries(rows, 0 * rows, values))

    cones = sections["CON"] + sections["VAR"] + [Cone("matrix", n * n) for n in lmi_orders.tolist()]
    matrices = [Symmetric(f"X{k + 1}", order) for k, order in enumerate(orders)]
    sign = -1 if sections["OBJSENSE"] == "MAX" else 1
    program = conic_program(name, sign * c, Entries.joined(parts), cones, matrices)
    program.offset, program.maximizes = sign * sections.get("OBJBCOORD", 0.0), sign < 0
    return program
