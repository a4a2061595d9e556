"""NumPy's files. Shapes are read before values, and pickled objects are never loaded."""

import functools
import io
import math
import zipfile
from collections.abc import Callable, Mapping
from typing import IO, Any

import numpy as np
import scipy.sparse

from sparsefir._errors import InputError
from sparsefir._files.sparse import to_parts
from sparsefir._files.variables import (
    Budget,
    Kind,
    Variable,
    array_variable,
    check_variable_count,
    damaged,
    struct_variable,
)
from sparsefir._numerics.sparse import is_sparse


def read_npy(data: bytes) -> list[Variable]:
    """Return the one array of an NPY file."""
    with damaged("NumPy file"):
        return [_variable("array", lambda: io.BytesIO(data), Budget())]


def read_npz(data: bytes) -> list[Variable]:
    """Return the arrays of an archive. One named ``a.b`` is the field b of a struct a."""
    budget = Budget()
    structs: dict[str, list[Variable]] = {"": []}
    with damaged("NumPy archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        members = archive.namelist()
        check_variable_count(len(members))
        if {"[Content_Types].xml", "mimetype"} & set(members):
            raise InputError("This is a spreadsheet or an office document. Save the sheet as CSV.")
        if {"format.npy", "shape.npy", "data.npy"} <= set(members):
            budget.spend("The matrix", sum(member.file_size for member in archive.infolist()))
            return [array_variable("array", _scipy_matrix(data))]
        for member in members:
            owner, _, name = member.removesuffix(".npy").rpartition(".")
            if member.endswith(".npy"):
                variable = _variable(name, functools.partial(archive.open, member), budget)
                structs.setdefault(owner, []).append(variable)
            else:
                structs[""].append(Variable(member, Kind.OTHER, note="not an array"))
    for path in [each for each in structs if each.count(".") == 1]:  # such as a sparse gain
        owner, _, name = path.partition(".")
        structs.setdefault(owner, []).append(struct_variable(name, structs.pop(path)))
    return structs.pop("") + [struct_variable(name, fields) for name, fields in structs.items()]


def _scipy_matrix(data: bytes) -> Any:
    matrix = scipy.sparse.load_npz(io.BytesIO(data))
    if hasattr(matrix, "check_format"):  # SciPy would use the indices unchecked
        matrix.check_format(full_check=True)
    return scipy.sparse.coo_array(matrix)


def _variable(name: str, opened: Callable[[], IO[bytes]], budget: Budget) -> Variable:
    with opened() as file:
        is_first = np.lib.format.read_magic(file) == (1, 0)
        header = (
            np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = header(file)
    if dtype.kind not in "biufcUS":
        note = "pickled, so never loaded" if dtype.hasobject else "not a matrix"
        return Variable(name, Kind.OTHER, note=note)
    is_text = dtype.kind in "US"

    @damaged("NumPy file")
    def read() -> Any:
        budget.spend(name, math.prod(shape) * max(dtype.itemsize, 1))
        with opened() as file:
            array = np.load(file, allow_pickle=False)
            if file.read(1):
                raise ValueError(f"{name} is not the size that it declares")
        return array.astype(str).ravel().tolist() if is_text else array

    return Variable(name, Kind.TEXT if is_text else Kind.NUMBERS, read, shape)


def format_npz(variables: Mapping[str, Any]) -> bytes:
    """Return an archive of arrays, numbers, text, and mappings of them."""
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **_flattened(variables))
    return buffer.getvalue()


def _flattened(variables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in variables.items():
        value = to_parts(value) if is_sparse(value) else value
        is_struct = isinstance(value, Mapping)
        flat |= _flattened(value, f"{prefix}{name}.") if is_struct else {prefix + name: value}
    return flat
