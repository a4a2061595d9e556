"""Programs as sparse matrices, built straight from their terms."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._errors import InputError, one_of
from sparsefir.lmi._program import Program
from sparsefir.lmi._terms import AffineLMI, Term
from sparsefir.lmi._variables import Scalar, Symmetric

Layout: TypeAlias = Literal["full", "lower", "upper"]


@dataclass(frozen=True, eq=False)
class FlatProgram:
    """Minimize ``c @ x`` subject to ``b - A @ x`` lying in a cone.

    Its first `inequalities` entries are nonnegative. Then comes one positive semidefinite matrix
    for each of `orders`, laid out as `flatten` was asked to. Column j belongs to the unknown
    ``unknowns[j]`` of `program`.
    """

    c: Array
    A: scipy.sparse.csc_array
    b: Array
    inequalities: int
    orders: tuple[int, ...]
    spans: tuple[slice, ...]
    """The rows of each matrix."""
    program: Program
    unknowns: Array


def flatten(program: Program, layout: Layout = "full") -> FlatProgram:
    """Return the program in the standard conic form, with sparse coefficients.

    A matrix is listed column by column: all of it for ``"full"``, and for ``"lower"`` and
    ``"upper"`` that triangle, with the entries off the diagonal times the square root of 2.
    """
    one_of("layout", layout, get_args(Layout))
    parts, constants = [scipy.sparse.csr_array(program.G)], [program.h]
    with np.errstate(all="ignore"):
        for lmi in program.lmis:
            rows, columns, weights = _listing(lmi.order, layout)
            half = _half(lmi, program)
            both = half[rows * lmi.order + columns] + half[columns * lmi.order + rows]
            both.data *= np.repeat(weights, np.diff(both.indptr))
            parts.append(both)
            constants.append(weights * lmi.constant[rows, columns])
    A = -scipy.sparse.csc_array(scipy.sparse.vstack(parts, format="csr"))
    A.eliminate_zeros()
    b = np.concatenate(constants)
    if not (np.isfinite(A.data).all() and np.isfinite(b).all()):
        raise InputError(f"The data of {program.name} overflow or hold NaN. Rescale the problem.")
    edges = itertools.pairwise(itertools.accumulate(map(len, constants)))
    orders = tuple(lmi.order for lmi in program.lmis)
    spans = tuple(slice(*pair) for pair in edges)
    unknowns = np.arange(program.size)
    return FlatProgram(program.c, A, b, len(program.h), orders, spans, program, unknowns)


def count_nonzeros(program: Program) -> int:
    """Return a bound on the nonzeros in one triangle of the coefficients, without forming them."""
    count = program.G.nnz
    for term in (term for lmi in program.lmis for term in lmi.terms):
        height, width = _extent(term)
        if isinstance(term.variable, Scalar):
            count += height if term.left is None else np.count_nonzero(term.left)
            continue
        left = np.ones(height) if term.left is None else np.count_nonzero(term.left, axis=0)
        right = np.ones(width) if term.right is None else np.count_nonzero(term.right, axis=1)
        if isinstance(term.variable, Symmetric):
            count += left.sum() * right.sum()
        else:
            count += left[term.variable.rows] @ right[term.variable.columns]
    return int(count)


def _listing(order: int, layout: Layout) -> tuple[Array, Array, Array]:
    """Return the row, the column and the weight of each entry that a layout lists."""
    if layout == "full":
        columns, rows = np.divmod(np.arange(order * order), order)
        return rows, columns, np.ones(order * order)
    columns, rows = np.triu_indices(order) if layout == "lower" else np.tril_indices(order)
    return rows, columns, np.where(rows == columns, 1.0, np.sqrt(2.0))


def _half(lmi: AffineLMI, program: Program) -> scipy.sparse.csr_array:
    """Return the map from the unknowns to the sum of the blocks M, row by row."""
    places, unknowns, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    for term in lmi.terms:
        rows, columns, own, entries = _entries(term)
        places.append((term.rows.start + rows) * lmi.order + term.columns.start + columns)
        unknowns.append(program.slices[term.variable].start + own)
        values.append(term.scale * entries)
    where = np.concatenate(places), np.concatenate(unknowns)
    shape = lmi.order**2, program.size
    return scipy.sparse.csr_array((np.concatenate(values), where), shape=shape)


def _entries(term: Term) -> tuple[Array, Array, Array, Array]:
    """Return the rows, columns, unknowns and values of the nonzeros in the derivative of L X R.

    The entry (a, b) of X contributes the outer product of column a of L and row b of R.
    """
    X = term.variable
    height, width = _extent(term)
    L = scipy.sparse.csc_array(scipy.sparse.eye_array(height) if term.left is None else term.left)
    if isinstance(X, Scalar):
        found = L.tocoo()
        return found.row.astype(int), found.col.astype(int), np.zeros(L.nnz, int), found.data
    R = scipy.sparse.csr_array(scipy.sparse.eye_array(width) if term.right is None else term.right)
    a, b, own = X.rows, X.columns, np.arange(X.size)
    if isinstance(X, Symmetric):
        off = a != b
        a, b, own = np.r_[a, b[off]], np.r_[b, a[off]], np.r_[own, own[off]]
    across = np.diff(R.indptr).astype(int)[b]
    counts = np.diff(L.indptr)[a] * across
    entry = np.repeat(np.arange(len(a)), counts)
    down, along = np.divmod(
        np.arange(len(entry)) - (counts.cumsum() - counts)[entry], across[entry]
    )
    i, j = L.indptr[a][entry] + down, R.indptr[b][entry] + along
    return L.indices[i].astype(int), R.indices[j].astype(int), own[entry], L.data[i] * R.data[j]


def _extent(term: Term) -> tuple[int, int]:
    return term.rows.stop - term.rows.start, term.columns.stop - term.columns.start
