"""Patterns in files."""

import csv
import io
import re
from typing import Any

import numpy as np

from sparsefir._arrays import Mask, real_array
from sparsefir._errors import InputError
from sparsefir._files.containers import (
    CONTAINERS,
    binary_scope,
    json_scope,
    our_format,
    read_scope,
    write_variables,
)
from sparsefir._files.documents import stamp
from sparsefir._files.market import format_market, is_market, read_market
from sparsefir._files.table import parse_table
from sparsefir._files.variables import Kind, Scope, Variable, json_variable
from sparsefir._io.atomic import write_atomically
from sparsefir._io.keeping import note_input
from sparsefir._io.paths import PathLike, as_path, naming, suffix_among
from sparsefir._io.text import check_size, decode, parse_json, read_bytes
from sparsefir._limits import MAX_TABLE_BYTES
from sparsefir._models.pattern import zeros_and_ones
from sparsefir._models.plant import Plant
from sparsefir._numerics.sparse import (
    Stack,
    eye,
    holds_sparse,
    is_sparse,
    sparse_matrix,
    sparse_stack,
)
from sparsefir.patterns import diagonal

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": " "}
PATTERN_SUFFIXES = (*_SEPARATORS, ".mtx", *CONTAINERS)
NAMED_PATTERNS = "dense", "diagonal"


def load_pattern(path: PathLike, *, sparse: bool | None = None) -> Any:
    """Read booleans from CSV or plain text, Matrix Market, JSON, NumPy's files or a MAT-file.

    A table may have a title, and labels on its rows (the controls) and its columns (the
    measurements). The labels stay with the array, and are matched with the plant's signal names
    when it is used. In the other formats the pattern is the variable named ``pattern``, which may
    stand beside a plant, or else the only array.

    With `sparse`, a pattern that is stored as a sparse matrix stays one, or one for each tap. That
    is the default for a pattern that was sparse when sparsefir saved it as JSON, NPZ or MAT.
    """
    note_input(path, "pattern")
    with naming(path):
        if as_path(path).is_dir():
            return _only_pattern(read_scope(path), sparse)
        data = read_bytes(path)
        scope = binary_scope(data)
        if scope is None:
            text = decode(data)
            if is_market(text):
                return _only_pattern(Scope([read_market("pattern", text)]), sparse)
            if not (re.match(r"\s*(\{|\[\s*\[[^\]]*\]\s*,|(\[\s*){3})", text) or _named_json(path)):
                check_size(len(text), MAX_TABLE_BYTES)
                return parse_table(text)
            document = parse_json(text)
            is_list = isinstance(document, list)
            scope = Scope([json_variable("pattern", document)]) if is_list else json_scope(document)
        return _only_pattern(scope, sparse)


def pattern_for(plant: Plant, source: PathLike) -> Any:
    """Return the pattern in a file, or the one that a word among `NAMED_PATTERNS` stands for."""
    word = source.lower() if isinstance(source, str) else None
    if word == "diagonal":
        return eye(plant.nu, plant.ny) if plant.sparse else diagonal(plant.nu, plant.ny)
    return None if word == "dense" else load_pattern(source, sparse=plant.sparse)


def _named_json(path: PathLike) -> bool:
    return str(path).lower().endswith(".json")


def _only_pattern(top: Scope, sparse: bool | None) -> Any:
    sparse = bool(our_format(top)) if sparse is None else sparse
    holders = [top] if "pattern" in top else [scope for scope in top.walk() if "pattern" in scope]
    if len(holders) > 1:
        names = ", ".join(scope.name for scope in holders)
        raise InputError(f"There is a pattern in each of {names}. Save the one you want alone.")
    if holders and (pattern := carried_pattern(holders[0], sparse)) is not None:
        return pattern
    arrays = [variable for variable in top.variables if variable.kind in (Kind.NUMBERS, Kind.CELL)]
    if len(arrays) != 1 or our_format(top):
        raise InputError(f"The file holds {top}. It lacks a variable named pattern.")
    return _pattern(arrays[0], top, sparse)


def carried_pattern(scope: Scope, sparse: bool) -> Any:
    """Return the variable named ``pattern``, or None if it is absent or empty."""
    variable = scope.find("pattern")
    return None if variable is None or 0 in variable.shape else _pattern(variable, scope, sparse)


def _pattern(variable: Variable, scope: Scope, sparse: bool) -> Any:
    if variable.kind is Kind.TABLE:
        return variable.read()
    links = _links(variable.layers(sparse=sparse), variable.name)
    cube = variable.kind is Kind.NUMBERS and links.ndim == 3 and len(set(links.shape)) == 1
    if cube and scope.from_matlab and not our_format(scope) and _depends_on_axis(links):
        raise InputError(
            f"The taps of {variable} could be along its first axis or its last. Save them as a "
            "cell array, {S0, S1, ...}."
        )
    return links


def _depends_on_axis(cube: Mask) -> bool:
    return not np.array_equal(cube, np.moveaxis(cube, -1, 0))


def _links(pattern: Any, name: str) -> Any:
    """Return booleans, which are sparse if the pattern is."""
    if holds_sparse(pattern):
        return Stack(_links(layer, name) for layer in sparse_stack(name, pattern))
    if is_sparse(pattern):
        matrix = sparse_matrix(name, pattern)
        zeros_and_ones(matrix.data, f"list of entries of {name}")
        return matrix.astype(bool)
    links = zeros_and_ones(pattern, name)
    if links.ndim > 3 or not links.size:
        raise InputError(f"The pattern has shape {links.shape}. Give (nu, ny) or (taps, nu, ny).")
    return links


def stored_pattern(links: Any) -> Any:
    return links if is_sparse(links) else np.asarray(links, dtype=np.uint8)


def save_pattern(pattern: object, path: PathLike) -> None:
    """Write a pattern as ``.csv``, ``.tsv``, ``.txt``, ``.mtx``, ``.json``, ``.npz`` or ``.mat``.

    One pattern for each tap needs one of the last three. The first three keep the labels.
    """
    suffix = suffix_among(path, *PATTERN_SUFFIXES)
    values = stored_pattern(_links(pattern, "pattern"))
    if values.ndim < 2:
        raise InputError("Give the pattern as a list of rows, one for each control.")
    if suffix in CONTAINERS:
        write_variables(path, {**stamp("pattern", 1 + is_sparse(values)), "pattern": values})
        return
    if values.ndim == 3:
        raise InputError(
            f"{path}: A table holds one pattern. For one for each tap, use JSON, NPZ or MAT."
        )
    if suffix == ".mtx":
        write_atomically(path, format_market(values), kind="pattern")
        return
    controls, measurements = getattr(pattern, "controls", ()), getattr(pattern, "measurements", ())
    rows = real_array("pattern", values).astype(int).tolist()
    if controls:
        rows = [[label, *row] for label, row in zip(controls, rows, strict=True)]
    if measurements:
        rows.insert(0, ["u\\y"] * bool(controls) + list(measurements))
    table = io.StringIO()
    csv.writer(table, delimiter=_SEPARATORS[suffix], lineterminator="\n").writerows(rows)
    write_atomically(path, table.getvalue(), kind="pattern")
