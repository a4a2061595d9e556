"""The reader of SeDuMi's data in MAT-files."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from sparsefir._arrays import real_array
from sparsefir._errors import InputError
from sparsefir._io.paths import PathLike
from sparsefir.lmi._formats.conic import Cone, Entries, Kind, conic_program, contents, stem, whole
from sparsefir.lmi._program import Program

# The field of K, and the dual of its cone, in the order of the rows.
_CONES: dict[str, Kind] = {
    "f": "zero",
    "l": "nonnegative",
    "q": "quadratic",
    "r": "rotated",
    "s": "matrix",
}


def read_sedumi(path: PathLike) -> Program:
    """Read SeDuMi's ``A`` or ``At``, ``b``, ``c`` and ``K`` from a MAT-file, as a sparse program.

    The program is SeDuMi's dual: maximize ``b @ y`` with ``c - A' y`` in the dual cone. So its
    `objective` is the value that collections publish, its duals are SeDuMi's x, and it is unbounded
    where SeDuMi's primal is infeasible. Each second-order cone becomes an LMI.
    """
    stream = io.BytesIO(contents(path))
    try:
        variables = scipy.io.loadmat(stream, variable_names=("A", "At", "b", "c", "C", "K"))
        for M in filter(scipy.sparse.issparse, variables.values()):
            M.tocsc().check_format()
    except MemoryError:
        raise
    except Exception as error:  # SciPy raises many kinds, and NotImplementedError for version 7.3
        raise InputError(
            f"{path} cannot be read as a MAT-file ({error}). Save it with save(..., '-v7')."
        ) from error
    try:
        return _parse(variables, stem(path))
    except InputError as error:
        raise InputError(f"{path} is not valid SeDuMi data: {error}") from error


def _parse(variables: Mapping[str, Any], name: str) -> Program:
    At, b, c = (_matrix(variables, *names) for names in (["At", "A"], ["b"], ["c", "C"]))
    if min(b.shape) != 1 or min(c.shape) != 1:
        raise InputError(f"b and c must be vectors, and have shapes {b.shape} and {c.shape}.")
    b, c = b.toarray().ravel(), c.T if c.shape[0] == 1 else c
    cones = _cones(variables["K"]) if "K" in variables else [Cone("nonnegative", c.shape[0])]
    shape = sum(cone.length for cone in cones), len(b)
    # SeDuMi takes the matrix either way round. The name decides only for a square one.
    if At.shape[::-1] == shape and (At.shape != shape or "At" not in variables):
        At = At.T
    if At.shape != shape or (c.shape[0] != shape[0] and (c.nnz or c.shape[0] > 1)):
        raise InputError(
            f"K describes {shape[0]} entries and b has {shape[1]}, but c has {c.shape[0]} and the "
            f"matrix has shape {At.shape}."
        )
    parts = Entries(c.row, 0 * c.col, c.data), Entries(At.row, At.col + 1, -At.data)
    program = conic_program(name, -b, Entries.joined(parts), cones)
    program.maximizes = True
    return program


def _matrix(variables: Mapping[str, Any], *names: str) -> scipy.sparse.coo_array:
    name = next((each for each in names if each in variables), None)
    if name is None:
        raise InputError(f"it has no variable {' or '.join(names)}.")
    if not scipy.sparse.issparse(M := variables[name]):
        M = real_array(name, M)
        if M.ndim != 2:
            raise InputError(f"{name} has shape {M.shape}, and must be a matrix.")
    M = scipy.sparse.coo_array(M)
    return scipy.sparse.coo_array((real_array(name, M.data), (M.row, M.col)), shape=M.shape)


def _cones(K: Any) -> list[Cone]:
    if not (isinstance(K, np.ndarray) and K.dtype.names and K.size == 1):
        raise InputError("K must be a struct with some of the fields f, l, q, r and s.")
    fields = {field: K[field].item() for field in K.dtype.names}
    for field in "xcomplex", "scomplex", "ycomplex", "e", "p":
        if field in fields and real_array(f"K.{field}", fields[field]).any():
            raise InputError(
                f"K.{field} is set, and only the real cones f, l, q, r and s are read."
            )
    cones = []
    for field, kind in _CONES.items():
        sizes = real_array(f"K.{field}", fields.get(field, [])).ravel()
        sizes = whole(sizes[sizes != 0], f"K.{field}", least=2 if field == "r" else 1).tolist()
        cones += [Cone(kind, n * n if field == "s" else n) for n in sizes]
    return cones
