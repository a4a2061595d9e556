"""Sparse matrices in files, which list the positions and values of their entries."""

from typing import Any

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, real_array
from sparsefir._errors import InputError
from sparsefir._limits import MAX_ENTRIES
from sparsefir._numerics.sparse import Stack

PARTS = "shape", "rows", "columns", "values"
"""The fields of a sparse matrix in JSON and NPZ. Rows and columns count from 0.

A stack of them, one for each tap, has three sizes in its shape, and `layers` beside `rows`.
"""


def checked_shape(name: str, shape: object) -> tuple[int, int]:
    """Return the two sizes of a sparse matrix."""
    sizes = real_array(f"The shape of {name}", shape).ravel()
    if len(sizes) != 2 or (sizes % 1).any() or not 0 <= sizes.min() <= sizes.max() <= MAX_ENTRIES:
        raise InputError(f"The shape of {name} must be two whole numbers up to {MAX_ENTRIES:,}.")
    return int(sizes[0]), int(sizes[1])


def from_triplets(name: str, shape: object, rows: Any, columns: Any, values: Any) -> Any:
    """Return the matrix with these entries. Those at one position are summed."""
    shape = checked_shape(name, shape)
    if not isinstance(values, np.ndarray):
        values = real_array(name, values)
    places = [real_array(f"The positions in {name}", each) for each in (rows, columns)]
    for place, size in zip(places, shape, strict=True):
        if values.ndim != 1 or place.shape != values.shape:
            raise InputError(f"{name} must list a row, a column and a value for each entry.")
        if (wrong := (place < 0) | (place >= size) | (place % 1 != 0)).any():
            raise InputError(
                f"Entry {wrong.argmax() + 1} of {name} lies outside its {shape[0]} rows and "
                f"{shape[1]} columns."
            )
    kind = bool if values.dtype == bool else np.result_type(values, float)
    positions = tuple(place.astype(np.int64) for place in places)
    return scipy.sparse.coo_array((values.astype(kind), positions), shape=shape)


def from_columns(
    name: str, shape: tuple[int, ...], rows: Array, starts: Array, values: Array
) -> Any:
    """Return a matrix that is stored as compressed columns, with room to spare at the end."""
    starts = starts.astype(np.int64)
    counts = np.diff(starts)
    if len(counts) != shape[1] or starts[0] or (counts < 0).any() or starts[-1] > len(rows):
        raise ValueError(f"the columns of {name} are out of order")
    columns = np.repeat(np.arange(shape[1]), counts)
    return from_triplets(name, shape, rows[: len(columns)], columns, values[: len(columns)])


def to_parts(value: Any) -> dict[str, Array]:
    """Return the fields under which a sparse matrix, or a stack of them, is stored."""
    stacked = isinstance(value, Stack)
    entries = scipy.sparse.coo_array(scipy.sparse.vstack(list(value)) if stacked else value)
    layers, rows = np.divmod(entries.row, max(value.shape[-2], 1))
    values = entries.data.astype("u1") if entries.dtype == bool else entries.data
    parts = dict(zip(PARTS, (np.array(value.shape), rows, entries.col, values), strict=True))
    return parts | {"layers": layers} if stacked else parts


def same_matrix(first: Any, second: Any) -> bool:
    """Whether two matrices, dense or sparse, are equal."""
    return np.shape(first) == np.shape(second) and not np.sum(first != second)


def has_nonzero(matrix: Any) -> bool:
    return bool((matrix != 0).sum())
