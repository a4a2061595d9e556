"""Sparse matrices as a plant and a controller keep them."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from sparsefir._arrays import Array, real_array
from sparsefir._errors import InputError
from sparsefir._limits import MAX_NONZEROS, MAX_SPARSE_SIZE, check_count, check_shape
from sparsefir._proof.definiteness import lu

Sparse: TypeAlias = Any
"""A ``scipy.sparse.csr_array``, which has no type annotations."""

_PRODUCTS_AT_ONCE = 20_000_000
_LARGEST_INVERSE = 25_000_000  # entries


class Stack(tuple[Sparse, ...]):
    """Sparse matrices of one shape, one for each tap. `numpy.asarray` makes them one array."""

    ndim = 3

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self), self[0].shape[0], self[0].shape[1]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        check_shape("The sparse taps, as an array", self.shape)
        return np.array([matrix.toarray() for matrix in self], dtype=dtype)


def is_sparse(value: object) -> bool:
    """Whether a value is a sparse matrix, or a list with one in it."""
    return scipy.sparse.issparse(value) or holds_sparse(value)


def holds_sparse(value: object) -> bool:
    """Whether a value is a list with a sparse matrix in it."""
    return isinstance(value, list | tuple) and any(map(scipy.sparse.issparse, value))


def sparse_stack(name: str, matrices: Iterable[object]) -> Stack:
    """Return checked copies of some matrices of one shape."""
    stack = Stack(sparse_matrix(f"{name}[{i}]", each) for i, each in enumerate(matrices))
    for i, matrix in enumerate(stack):
        if matrix.shape != stack[0].shape:
            raise InputError(
                f"{name}[{i}] has shape {matrix.shape}, and {name}[0] has {stack[0].shape}. "
                "Give matrices of one shape."
            )
    return stack


def sparse_matrix(name: str, value: Any) -> Sparse:
    """Return a copy of a matrix as finite doubles with no stored zero, or say what is wrong."""
    if not scipy.sparse.issparse(value):
        value = real_array(name, value)
    if value.ndim != 2:
        raise InputError(f"{name} has shape {value.shape}, and must be a matrix.")
    check_count(f"The longer side of {name}", max(value.shape), MAX_SPARSE_SIZE)
    check_nonzeros(name, getattr(value, "nnz", 0))
    M = scipy.sparse.csr_array(value, copy=True)
    M.sum_duplicates()
    if (wrong := ~np.isfinite(M.data)).any():
        at = int(wrong.argmax())
        index = [int(np.searchsorted(M.indptr, at, "right")) - 1, int(M.indices[at])]
        kind = "NaN" if np.isnan(M.data[at]) else "infinite"
        raise InputError(f"{name}{index} is {kind}. Every entry must be a finite number.")
    return frozen(scipy.sparse.csr_array((real_array(name, M.data), M.indices, M.indptr), M.shape))


def frozen(matrix: Any) -> Sparse:
    """Return a copy with no stored zero, whose entries cannot be written to."""
    M = scipy.sparse.csr_array(matrix, copy=True)
    M.sum_duplicates()
    M.eliminate_zeros()
    M.data.flags.writeable = False
    return M


def check_nonzeros(name: str, count: int) -> None:
    check_count(f"The number of nonzeros in {name}", count, MAX_NONZEROS)


def eye(rows: int, columns: int | None = None, k: int = 0) -> Sparse:
    """Return ones on the diagonal of number k, which may lie outside the matrix."""
    shape = rows, rows if columns is None else columns
    at = np.arange(max(0, -k), min(rows, shape[1] - k))
    return scipy.sparse.csr_array((np.ones(len(at)), (at, at + k)), shape=shape)


def zeros(rows: int, columns: int) -> Sparse:
    return scipy.sparse.csr_array((rows, columns))


def joined(blocks: list[list[Any]]) -> Sparse:
    """Return a block matrix, in which None is a zero block."""
    return scipy.sparse.csr_array(scipy.sparse.block_array(blocks, format="csr"))


def block(rows: list[list[Any]]) -> Any:
    """Return a block matrix, which is sparse if any of its blocks is."""
    if any(scipy.sparse.issparse(M) for row in rows for M in row):
        return joined([[scipy.sparse.csr_array(M) for M in row] for row in rows])
    return np.block(rows)


def occupied(M: Any, axis: int) -> Array:
    """Return which columns (axis 0) or rows (axis 1) of a dense or sparse matrix are not zero."""
    return np.asarray((M != 0).sum(axis=axis) > 0)


def scaled(M: Sparse, rows: Array | float = 1.0, columns: Array | float = 1.0) -> Sparse:
    """Return ``diag(rows) M diag(columns)``."""
    M = scipy.sparse.csr_array(M)
    factors = np.repeat(np.broadcast_to(rows, M.shape[0]), np.diff(M.indptr))
    factors = factors * np.broadcast_to(columns, M.shape[1])[M.indices]
    return scipy.sparse.csr_array((M.data * factors, M.indices.copy(), M.indptr.copy()), M.shape)


def above(M: Sparse, threshold: float) -> Sparse:
    """Return the entries whose moduli exceed a threshold."""
    kept = scipy.sparse.csr_array(M, copy=True)
    kept.data[np.abs(kept.data) <= threshold] = 0
    kept.eliminate_zeros()
    return kept


def largest(M: Sparse, axis: int) -> Array:
    """Return the largest modulus in each column (axis 0) or row (axis 1), or 1 where none is."""
    entries, sizes = scipy.sparse.coo_array(M), np.zeros(M.shape[1 - axis])
    np.maximum.at(sizes, entries.row if axis else entries.col, np.abs(entries.data))
    return np.where(sizes > 0, sizes, 1.0)


def norm_bound(M: Sparse) -> float:
    """Return a bound on the largest singular value, which is close if M is nearly diagonal."""
    columns, rows = (np.max(abs(M).sum(axis=axis), initial=0.0) for axis in (0, 1))
    return float(np.sqrt(columns) * np.sqrt(rows))


def row_blocks(left: Sparse, right: Sparse) -> list[slice]:
    """Return slices of rows in which to form ``left @ right``, so that no part is large."""
    counts = np.minimum(left.astype(bool) @ np.diff(right.indptr).astype(float), right.shape[1])
    starts = np.flatnonzero(np.diff(counts.cumsum() // _PRODUCTS_AT_ONCE, prepend=-1)).tolist()
    return [slice(*pair) for pair in itertools.pairwise([*starts, len(counts)])]


def padded(M: Sparse, order: int) -> Sparse:
    """Return a square matrix with ones added on its diagonal, up to this order."""
    added = order - M.shape[0]
    return joined([[M, None], [None, eye(added)]]) if added else M


def inverse(name: str, M: Sparse) -> Sparse:
    """Invert a matrix of small blocks, in any order. Raise InputError if that would be too dense.

    Columns of different blocks do not meet, so one solve gives a column of every block.
    """
    if not (n := M.shape[0]):
        return M
    labels = _blocks(M)
    sizes, order = np.bincount(labels[:n]), np.argsort(labels[:n], kind="stable")
    if np.square(sizes, dtype=float).sum() > _LARGEST_INVERSE:
        raise InputError(
            f"{name} couples {sizes.max():,} states, so its inverse is too dense to form. Only a "
            "design in the plant's own time, with an invertible E, does without it."
        )
    solve, starts, parts = factorized(M).solve, sizes.cumsum() - sizes, []
    for k in range(sizes.max()):
        columns, rows = order[starts[sizes > k] + k], np.flatnonzero(sizes[labels[n:]] > k)
        x = solve(np.bincount(columns, minlength=n).astype(float))
        parts.append((x[rows], rows, order[starts[labels[n:][rows]] + k]))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return above(scipy.sparse.csr_array((values, (rows, columns)), M.shape), 0.0)


def largest_block(M: Sparse) -> int:
    """Return the order of the largest block that a square matrix has in any order."""
    return int(np.bincount(_blocks(M)[: M.shape[0]]).max(initial=0))


def _blocks(M: Sparse) -> Array:
    """Return the number of the block that each row is in, and then each column."""
    graph = joined([[None, M], [M.T, None]])
    return np.asarray(scipy.sparse.csgraph.connected_components(graph, directed=False)[1])


def definite_factors(M: Sparse) -> Any:
    """Return the factors of a symmetric matrix, or None unless it seems positive definite."""
    if not M.diagonal().min() > 0:
        return None
    try:
        factors = factorized(M, symmetric=True)
    except np.linalg.LinAlgError:
        return None
    is_definite = (factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all()
    return factors if is_definite else None


def factorized(matrix: Sparse, symmetric: bool = False) -> Any:
    """Return SuperLU's factors of a square matrix. Raise LinAlgError if it is singular.

    A `symmetric` one has its pivots on the diagonal, so their signs are its eigenvalues'.
    """
    M = scipy.sparse.csc_array(matrix, copy=True)  # SuperLU sorts the entries in place
    M.indices, M.indptr = M.indices.astype(np.intc), M.indptr.astype(np.intc)
    # Minimum degree gives the sparser factors, but its time is quadratic in the degree of a hub.
    degrees = np.diff(M.indptr) + np.bincount(M.indices, minlength=M.shape[0])
    has_hub = np.square(degrees, dtype=float).sum() > 10 * degrees.mean() * degrees.sum()
    try:
        ordering = "COLAMD" if has_hub else "MMD_AT_PLUS_A"
        return lu(
            M,
            permc_spec=ordering,
            diag_pivot_thresh=0.0 if symmetric else 0.1,
            options={"SymmetricMode": symmetric},
        )
    except RuntimeError as error:  # SuperLU raises this when an allocation fails, too
        if "singular" in str(error):
            raise np.linalg.LinAlgError("The matrix is singular.") from error
        raise MemoryError(
            f"There is not enough memory to factor a sparse matrix of order {M.shape[0]:,} with "
            f"{M.nnz:,} nonzeros. Free some memory, or use a coarser model."
        ) from error
