"""Reading NumPy's files, header first. Pickled objects are listed, and never loaded."""

import functools
import io
import math
import zipfile
from collections.abc import Callable
from typing import IO, Any

import numpy as np

from sparsefir._errors import InputError
from sparsefir._files.sparse import checked_shape, from_columns, from_triplets
from sparsefir._files.variables import Budget, Kind, Scope, Variable, damaged, struct_variable
from sparsefir._limits import MAX_TEXT_LENGTH, MAX_VARIABLES, check_count, check_expanded

_LONGEST_HEADER = 2**14


def read_npy(data: bytes) -> list[Variable]:
    """Return the one array of an NPY file."""
    with damaged("NumPy file"):
        return [_variable("array", lambda: io.BytesIO(data), len(data), Budget())]


def read_npz(data: bytes) -> list[Variable]:
    """Return the arrays of an archive. One named ``a.b`` is the field b of a struct a."""
    budget, variables = Budget(), []
    structs: dict[str, list[Variable]] = {}
    check_count("The number of arrays", data.count(b"PK\x01\x02"), MAX_VARIABLES)
    with damaged("NumPy archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            raise InputError("This is a spreadsheet or an office document. Save the sheet as CSV.")
        for member in archive.infolist():
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError("NumPy does not compress this way. Write it with numpy.savez.")
            opened = functools.partial(archive.open, member)
            if not member.filename.endswith(".npy"):
                opened().close()  # which checks the name against its second copy
                variables.append(Variable(member.filename, Kind.OTHER, note="not an array"))
                continue
            owner, _, name = member.filename.removesuffix(".npy").rpartition(".")
            variable = _variable(name, opened, member.file_size, budget)
            (structs.setdefault(owner, []) if owner else variables).append(variable)
    if matrix := _scipy_matrix(variables):
        return [matrix]
    return variables + [struct_variable(name, fields) for name, fields in structs.items()]


def _scipy_matrix(variables: list[Variable]) -> Variable | None:
    """Return the one matrix of an archive that `scipy.sparse.save_npz` wrote."""
    parts = Scope(variables)
    label = parts.find("format")
    if label is None or label.kind is not Kind.TEXT or not ("data" in parts and "shape" in parts):
        return None
    layout, shape = label.strings(), checked_shape("array", parts.numbers("shape"))

    @damaged("NumPy archive")
    def read() -> Any:
        if layout == ["coo"]:
            return from_triplets("array", shape, *map(parts.numbers, ("row", "col", "data")))
        if layout not in (["csr"], ["csc"]):
            raise InputError("Convert the sparse matrix with .tocsr() before saving it.")
        stored = [parts.numbers(name) for name in ("indices", "indptr", "data")]
        if layout == ["csc"]:
            return from_columns("array", shape, *stored)
        return from_columns("array", shape[::-1], *stored).T

    return Variable("array", Kind.NUMBERS, read, shape, is_sparse=True)


def _variable(name: str, opened: Callable[[], IO[bytes]], size: int, budget: Budget) -> Variable:
    with opened() as file:
        start = io.BytesIO(file.read(_LONGEST_HEADER))
    if np.lib.format.read_magic(start) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(start)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(start)
    if dtype.hasobject:
        return Variable(name, Kind.OTHER, note="pickled, so never loaded")
    if dtype.kind not in "biufcUS":
        return Variable(name, Kind.OTHER, note="not a matrix")
    expanded, is_text = math.prod(shape) * dtype.itemsize, dtype.kind in "US"

    @damaged("NumPy file")
    def read() -> Any:
        check_expanded(name, expanded)
        if size != start.tell() + expanded:
            raise ValueError(f"{name} is not the size that it declares")
        if is_text:
            length = max(expanded // 4, math.prod(shape))
            check_count(f"The length of the text in {name}", length, MAX_TEXT_LENGTH)
        budget.spend(name, expanded)
        with opened() as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
        return array.astype(str).ravel().tolist() if is_text else array

    return Variable(name, Kind.TEXT if is_text else Kind.NUMBERS, read, shape)
