"""Matrix Market files.

`scipy.io.mmread` stops at the first character of a number that it does not expect, so that it
reads 1,5 as 1. This reader refuses what it cannot read whole.
"""

import io
import re
from typing import Any

import numpy as np
import scipy.sparse

from sparsefir._errors import InputError
from sparsefir._files.sparse import checked_shape, from_triplets
from sparsefir._files.variables import Kind, Variable
from sparsefir._limits import check_shape

_BANNER = re.compile(
    r"%+MatrixMarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|pattern)\s+"
    r"(general|symmetric|skew-symmetric)\s*",
    re.IGNORECASE,
)
_MIRRORED = {"general": 0.0, "symmetric": 1.0, "skew-symmetric": -1.0}


def is_market(text: str) -> bool:
    return text[:200].lstrip().lstrip("%").lower().startswith("matrixmarket")


def read_market(name: str, text: str) -> Variable:
    """Return the matrix of a Matrix Market file, which is sparse if it lists coordinates."""
    first, _, rest = text.lstrip().partition("\n")
    if not (banner := _BANNER.fullmatch(first)):
        raise InputError(
            f"Its first line is {first!r:.80}. Only a real matrix can be read, as in "
            "%%MatrixMarket matrix coordinate real general."
        )
    layout, field, symmetry = banner[1].lower(), banner[2].lower(), banner[3].lower()
    sizes, _, body = re.sub(r"%.*", "", rest).lstrip().partition("\n")
    listed, mirror = layout == "coordinate", _MIRRORED[symmetry]
    counts = _numbers(sizes, 2 + listed)
    shape = checked_shape(name, counts[:, :2])
    if mirror and shape[0] != shape[1]:
        raise InputError(f"It is {symmetry}, and not square.")

    def read() -> Any:
        if listed:
            entries = _counted(_numbers(body, 3 - (field == "pattern")), counts[0, 2])
            rows, columns = entries[:, :2].T - 1
            values = np.ones(len(entries)) if field == "pattern" else entries[:, 2]
        else:
            check_shape(name, shape)
            if not mirror:
                return _counted(_numbers(body, 1), shape[0] * shape[1]).reshape(shape, order="F")
            columns, rows = np.triu_indices(shape[0], int(mirror < 0))
            values = _counted(_numbers(body, 1), len(rows)).ravel()
        matrix = from_triplets(name, shape, rows, columns, values)
        if mirror and (rows < columns).any() and (rows > columns).any():
            raise InputError(f"It is {symmetry}, and lists both triangles. Call it general.")
        if mirror:
            off_diagonal = scipy.sparse.tril(matrix, -1) + scipy.sparse.triu(matrix, 1)
            matrix = matrix + mirror * off_diagonal.T
        return matrix if listed else matrix.toarray()

    return Variable(name, Kind.NUMBERS, read, shape, is_sparse=listed)


def _numbers(text: str, width: int) -> Any:
    if not text.strip():
        return np.zeros((0, width))
    try:
        table = np.loadtxt(io.StringIO(text.lower().replace("d", "e")), ndmin=2, comments=None)
    except ValueError as error:
        raise InputError(f"Its entries are not plain numbers: {error!s:.100}") from error
    if table.shape[1] != width:
        raise InputError(f"A line has {table.shape[1]} numbers, where {width} belong.")
    return table


def _counted(entries: Any, count: float) -> Any:
    if len(entries) != count:
        raise InputError(f"It declares {count:.0f} entries, and holds {len(entries)}.")
    return entries


def format_market(matrix: Any) -> str:
    """Return a dense matrix as an array and a sparse one by coordinates, with exact numbers."""
    if isinstance(matrix, np.ndarray):
        header = "%%MatrixMarket matrix array real general\n{} {}\n".format(*matrix.shape)
        return header + "".join(f"{value!r}\n" for value in matrix.ravel("F").tolist())
    entries = scipy.sparse.coo_array(matrix, dtype=float)
    triplets = zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), strict=True)
    lines = [
        "%%MatrixMarket matrix coordinate real general",
        f"{entries.shape[0]} {entries.shape[1]} {entries.nnz}",
        *(f"{row + 1} {column + 1} {value!r}" for row, column, value in triplets),
    ]
    return "\n".join(lines) + "\n"
