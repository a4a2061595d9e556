"""Matrices that may be dense or sparse, and the least eigenvalue of either kind."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.linalg.lapack import dpotrf
from scipy.sparse import issparse

from sparsefir._arrays import EPSILON, Array, real_array
from sparsefir._errors import InputError

Matrix: TypeAlias = Any
"""An array, or in a sparse program a ``scipy.sparse.csr_array``."""

_LARGEST_DENSE_SPECTRUM = 1000
_TINY = 1e-13  # a violation that is not worth refining
_BISECTIONS = 16  # of the logarithm of an eigenvalue, which gives it to three digits


def real_sparse(name: str, value: Any) -> scipy.sparse.csr_array:
    """Return a sparse copy of a matrix of finite reals, or say what is wrong with it."""
    if not issparse(value):
        value = real_array(name, value)
    if value.ndim != 2:
        raise InputError(f"{name} has shape {value.shape}, and must be a matrix.")
    M = scipy.sparse.csr_array(value, copy=True)
    M.sum_duplicates()
    entries = np.array(real_array(f"{name}.data", M.data))
    M = scipy.sparse.csr_array((entries, M.indices, M.indptr), shape=M.shape)
    M.eliminate_zeros()
    return M


def dense(M: Matrix) -> Array:
    """Return the matrix as an array."""
    return M.toarray() if issparse(M) else M


def stored(M: Matrix) -> Array:
    """Return the entries of a matrix, among which are all its nonzeros."""
    return M.data if issparse(M) else M


def largest(M: Matrix) -> float:
    """Return the largest modulus of an entry."""
    return float(np.abs(stored(M)).max(initial=0))


def zeros(shape: tuple[int, ...], sparse: bool) -> Matrix:
    """Return a zero matrix. A scalar is never sparse."""
    return scipy.sparse.csr_array(shape) if sparse and shape else np.zeros(shape)


def times(number: Any, M: Matrix) -> Matrix:
    """Multiply by a scalar, which may be an array of no dimensions."""
    return float(number) * M


def inner(M: Matrix, Z: Matrix) -> float:
    """Return ``trace(M' Z)``."""
    if issparse(M):
        return float(M.multiply(Z).sum())
    return float(Z.multiply(M).sum() if issparse(Z) else np.vdot(M, Z))


def congruence(M: Matrix, d: Array) -> Matrix:
    """Return ``diag(d) M diag(d)``, with the same stored entries."""
    if not issparse(M):
        return M * d * d[:, None]
    M = M.tocoo()
    return scipy.sparse.csr_array((M.data * d[M.row] * d[M.col], (M.row, M.col)), shape=M.shape)


def plus_diagonal(M: Matrix, d: Array) -> Matrix:
    """Return ``M + diag(d)``. A sparse M keeps its stored zeros."""
    if not issparse(M):
        return M + np.diag(d)
    M, at = M.tocoo(), np.flatnonzero(d)
    where = np.r_[M.row, at], np.r_[M.col, at]
    return scipy.sparse.csr_array((np.r_[M.data, d[at]], where), shape=M.shape)


def placed(blocks: list[tuple[int, int, Matrix]], shape: tuple[int, ...], sparse: bool) -> Matrix:
    """Return the sum of blocks, each given with its first row and column."""
    if not sparse:
        total = np.zeros(shape)
        for row, column, M in blocks:
            height, width = M.shape or (1, 1)
            total[row : row + height, column : column + width] += M
        return total
    rows, columns, values = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)], [np.zeros(0)]
    for row, column, M in blocks:
        found = scipy.sparse.coo_array(M if issparse(M) else np.atleast_2d(M))
        rows.append(found.row + row)
        columns.append(found.col + column)
        values.append(found.data)
    where = np.concatenate(rows), np.concatenate(columns)
    return scipy.sparse.csr_array((np.concatenate(values), where), shape=shape)


def violation(M: Matrix) -> float:
    """Return how far the least eigenvalue of a symmetric matrix lies below zero.

    An eigensolver errs by a share of the largest entry. Within that error, factorizations decide,
    since the units of the rows do not affect them.
    """
    if not np.isfinite(stored(M)).all():
        return math.inf
    if _is_definite(M, 0.0):
        return 0.0
    found = max(0.0, -least_eigenvalue(M))
    if found < M.shape[0] * EPSILON * largest(M):
        while found > _TINY and _is_definite(M, -found / 4):
            found /= 4
    return found


def least_eigenvalue(M: Matrix) -> float:
    """Return the least eigenvalue. For a large sparse matrix it is rounded down to three digits."""
    if not _is_large(M):
        return float(np.linalg.eigvalsh(dense(M)).min(initial=np.inf))
    high = 2 * float(abs(M).sum(axis=1).max())
    low, positive = EPSILON * high / 4, _is_definite(M, 0.0)
    for _ in range(_BISECTIONS if high else 0):
        middle = math.sqrt(low) * math.sqrt(high)
        if _is_definite(M, middle if positive else -middle) == positive:
            low = middle
        else:
            high = middle
    return low if positive else -high


def completion_violation(Z: Matrix) -> float:
    """Like `violation`, for a dual matrix: if it is sparse, only its stored entries are given.

    On a chordal pattern they have a semidefinite completion if each clique is semidefinite (Grone,
    Johnson, Sa and Wolkowicz). On any other pattern the missing entries are taken as zero.
    """
    if not issparse(Z):
        return violation(Z)
    Z, worst = scipy.sparse.csr_array(Z), 0.0
    Z.sum_duplicates()
    if not Z.nnz or not np.isfinite(Z.data).all():
        return violation(Z)
    order = Z.shape[0]
    places = np.repeat(np.arange(order, dtype=np.int64), np.diff(Z.indptr)) * order + Z.indices
    for clique in _cliques(Z):
        wanted = clique[:, None] * order + clique
        found = np.minimum(np.searchsorted(places, wanted), len(places) - 1)
        if not np.array_equal(places[found], wanted):
            return violation(Z)
        worst = max(worst, violation(Z.data[found]))
    return worst


def _cliques(Z: scipy.sparse.csr_array) -> list[Array]:
    """Return the maximal cliques of a chordal pattern, by maximum cardinality search."""
    weights, visited = np.zeros(Z.shape[0], int), np.zeros(Z.shape[0], bool)
    buckets = [np.flatnonzero(np.diff(Z.indptr)).tolist()]
    cliques: list[Array] = []
    while buckets:
        if not buckets[-1]:
            buckets.pop()
        elif not visited[vertex := buckets[-1].pop()]:
            visited[vertex] = True
            around = Z.indices[Z.indptr[vertex] : Z.indptr[vertex + 1]].astype(np.int64)
            clique, later = around[visited[around]], around[~visited[around]]
            if vertex not in clique:
                clique = np.append(clique, vertex)
            if cliques and len(clique) > len(cliques[-1]) and np.isin(cliques[-1], clique).all():
                cliques.pop()
            cliques.append(clique)
            weights[later] += 1
            buckets.append([])
            for each, weight in zip(later.tolist(), weights[later].tolist(), strict=True):
                buckets[weight].append(each)
    return cliques


def _is_large(M: Matrix) -> bool:
    return issparse(M) and M.shape[0] > _LARGEST_DENSE_SPECTRUM


def _is_definite(M: Matrix, shift: float) -> bool:
    """Whether ``M - shift I`` has positive pivots when it is factored without interchanges."""
    if not _is_large(M):
        M = dense(M)
        return not dpotrf(M - shift * np.eye(len(M)) if shift else M, clean=False)[1]
    shifted = scipy.sparse.csc_array(M - shift * scipy.sparse.eye_array(M.shape[0]))
    if shifted.diagonal().min() <= 0:
        return False
    shifted.indices, shifted.indptr = (a.astype(np.intc) for a in (shifted.indices, shifted.indptr))
    has_hub = np.diff(shifted.indptr).max() > 10 * math.sqrt(M.shape[0])
    ordering = "COLAMD" if has_hub else "MMD_AT_PLUS_A"  # minimum degree is quadratic on a hub
    try:
        factors = scipy.sparse.linalg.splu(
            shifted, ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except RuntimeError as error:  # SuperLU raises it when out of memory too
        if "singular" in str(error):
            return False
        raise MemoryError(f"No room to factor a matrix of order {M.shape[0]:,}.") from error
    return np.array_equal(factors.perm_r, factors.perm_c) and bool(factors.U.diagonal().min() > 0)
