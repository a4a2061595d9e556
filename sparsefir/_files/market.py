"""Matrix Market files, which SciPy reads and writes.

`scipy.io.mmread` stops at the first character of a line that it does not expect, so that it reads
1,5 as 1. It gets only lines of plain numbers.
"""

import io
import re
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from sparsefir._errors import InputError
from sparsefir._files.variables import Kind, Variable, damaged
from sparsefir._limits import check_shape

_BANNER = re.compile(r"%+matrixmarket\s+matrix\s+(coordinate|array)\s+([\w-]+)\s+([\w-]+)\s*")
_NUMBER = r"-?(?:\d++\.?\d*+|\.\d++)(?:e[+-]?\d++)?"


def is_market(text: str) -> bool:
    return text[:200].lstrip().lstrip("%").lower().startswith("matrixmarket")


def read_market(name: str, text: str) -> Variable:
    """Return the matrix of a Matrix Market file, which is sparse if it lists coordinates."""
    first, _, rest = text.lstrip().lower().partition("\n")
    if not (banner := _BANNER.fullmatch(first)):
        raise InputError(
            f"Its first line is {first!r:.80}, and must be like "
            "%%MatrixMarket matrix coordinate real general."
        )
    layout, field, symmetry = banner.groups()
    listed, field = layout == "coordinate", field if field in ("complex", "pattern") else "real"
    rest = re.sub(r"%.*|(?<=\s)\+", "", rest).replace("d", "e")  # Fortran writes +1.5D0
    sizes, _, body = rest.strip().partition("\n")
    sizes = re.sub(_NUMBER, _whole, sizes)
    if listed and re.match(r"\s*\d+[.e]", body):  # numpy.savetxt writes positions as doubles
        body = re.sub(r"(?m)^[ \t]*\S+[ \t]+\S+", lambda at: re.sub(_NUMBER, _whole, at[0]), body)
    entry = [r"\d++"] * 2 * listed + [_NUMBER] * ["pattern", "real", "complex"].index(field)
    for lines, words in (sizes, [r"\d++"] * (2 + listed)), (body, entry):
        spaced = r"[ \t]++".join(words)
        if wrong := re.search(rf"^(?![ \t]*+(?:{spaced})?[ \t]*+$).+", lines, re.MULTILINE):
            raise InputError(f"The line {wrong[0]!r:.60} must be {len(words)} plain number(s).")
    data = f"%%MatrixMarket matrix {layout} {field} {symmetry}\n{sizes}\n{body}\n".encode()
    with damaged("Matrix Market file"):
        rows, columns, count = scipy.io.mminfo(io.BytesIO(data))[:3]
    if symmetry != "general" and rows != columns:
        raise InputError(f"It is {symmetry}, and not square.")
    if not listed and symmetry != "general":
        count = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    if count != (held := len(re.findall(r"\S.*", body))):
        raise InputError(f"It declares {count} entries, and holds {held}.")

    @damaged("Matrix Market file")
    def read() -> Any:
        if not listed:
            check_shape(name, (rows, columns))
            return scipy.io.mmread(io.BytesIO(data)) if count else np.zeros((rows, columns))
        matrix = scipy.sparse.coo_array(scipy.io.mmread(io.BytesIO(data)))
        if symmetry != "general":
            offsets = (matrix.row - matrix.col)[:count]  # the mirrored entries come after these
            if (offsets < 0).any() and (offsets > 0).any():
                raise InputError(f"It is {symmetry}, and lists both triangles. Call it general.")
        return matrix

    return Variable(name, Kind.NUMBERS, read, (rows, columns), is_sparse=listed)


def _whole(number: re.Match[str]) -> str:
    return f"{value:.0f}" if (value := float(number[0])).is_integer() else number[0]


def format_market(matrix: Any) -> str:
    """Return a dense matrix as an array and a sparse one by coordinates, with exact numbers."""
    if 0 in matrix.shape:  # as an array, SciPy cannot write it
        matrix = scipy.sparse.coo_array(matrix)
    buffer = io.BytesIO()
    scipy.io.mmwrite(buffer, matrix.astype(float), symmetry="general")
    return buffer.getvalue().decode()
