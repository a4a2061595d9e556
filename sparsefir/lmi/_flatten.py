"""Programs as sparse matrices, built straight from their terms."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._errors import one_of
from sparsefir.lmi._matrices import Matrix, stored
from sparsefir.lmi._program import Program
from sparsefir.lmi._solution import Duals
from sparsefir.lmi._terms import ListedLMI

Layout: TypeAlias = Literal["full", "lower", "upper"]


@dataclass(frozen=True, eq=False)
class FlatProgram:
    """Minimize ``c @ x`` subject to ``b - A @ x`` lying in a cone.

    Its first `inequalities` entries are nonnegative. Then comes one positive semidefinite matrix
    for each of `orders`, in the `layout` that `flatten` was asked for. Column j belongs to the
    unknown ``unknowns[j]`` of `program`. If that is sparse, b is a sparse matrix of one column.
    """

    c: Array
    A: scipy.sparse.csc_array
    b: Matrix
    inequalities: int
    orders: tuple[int, ...]
    spans: tuple[slice, ...]
    """The rows of each matrix."""
    program: Program
    unknowns: Array
    layout: Layout = "full"

    def duals(self, z: object) -> Duals:
        """Return the multipliers whose entries z lists as b does, so that ``A' z + c = 0``."""
        entries, matrices = np.asarray(z, dtype=float).ravel(), []
        for order, rows in zip(self.orders, self.spans, strict=True):
            if self.layout == "full":  # some solvers keep only the lower triangle up to date
                half = np.triu(entries[rows].reshape(order, order))
                half.flat[:: order + 1] /= 2
            else:
                half, lower = np.zeros((order, order)), np.tri(order, dtype=bool)
                half[lower.T if self.layout == "lower" else lower] = entries[rows] / np.sqrt(2)
                half.flat[:: order + 1] /= np.sqrt(2)
            matrices.append(half + half.T)
        count = len(self.program.h)
        above, below = entries[count : count + 2 * len(self.program.f)].reshape(2, -1)
        return Duals(tuple(matrices), entries[:count].copy(), above - below)


def flatten(program: Program, layout: Layout = "full") -> FlatProgram:
    """Return the program in the standard conic form, with sparse coefficients.

    A matrix is listed column by column: all of it for ``"full"``, and for ``"lower"`` and
    ``"upper"`` that triangle, with the entries off the diagonal times the square root of 2.
    Equalities follow the inequalities, as two more of them each.
    """
    one_of("layout", layout, get_args(Layout))
    h = np.concatenate([program.h, program.f, -program.f])
    G = scipy.sparse.vstack([program.G, program.E, -program.E]) if len(program.f) else program.G
    G, present = G.tocoo(), np.flatnonzero(h)
    A, b = [(G.row.astype(np.int64), G.col, G.data)], [(present, 0 * present, h[present])]
    edges = [len(h)]
    for index, lmi in enumerate(program.lmis):
        n, F, F_0 = lmi.order, program.coefficients(index), scipy.sparse.coo_array(lmi.constant)
        unknowns = np.repeat(np.arange(program.size), np.diff(F.indptr))
        for table, (j, i), columns, values in (
            (A, np.divmod(F.indices.astype(np.int64), n), unknowns, F.data),
            (b, (F_0.row.astype(np.int64), F_0.col.astype(np.int64)), 0 * F_0.row, F_0.data),
        ):
            kept, rows, weights = _listing(i, j, n, layout)
            table.append((edges[-1] + rows[kept], columns[kept], (weights * values)[kept]))
        edges.append(edges[-1] + (n * n if layout == "full" else n * (n + 1) // 2))
    constant = _assembled(b, (edges[-1], 1))
    return FlatProgram(
        c=program.c,
        A=-_assembled(A, (edges[-1], program.size)),
        b=constant if program.sparse else constant.toarray().ravel(),
        inequalities=len(h),
        orders=tuple(lmi.order for lmi in program.lmis),
        spans=tuple(slice(*pair) for pair in itertools.pairwise(edges)),
        program=program,
        unknowns=np.arange(program.size),
        layout=layout,
    )


def count_nonzeros(program: Program) -> int:
    """Return a bound on the nonzeros in one triangle of the coefficients, without forming them."""
    count = program.G.nnz
    for lmi in program.lmis:
        if isinstance(lmi, ListedLMI):
            count += lmi.listed.nnz
            continue
        for term in lmi.terms:
            height, width = term._shape
            if not term.variable.shape:
                count += height if term.left is None else np.count_nonzero(stored(term.left))
                continue
            left = np.ones(height) if term.left is None else (term.left != 0).sum(axis=0)
            right = np.ones(width) if term.right is None else (term.right != 0).sum(axis=1)
            rows, columns, _ = term.variable._places()
            count += left[rows].astype(float) @ right[columns]
    return int(count)


def _listing(
    i: Array, j: Array, order: int, layout: Layout
) -> tuple[Array | slice, Array, Array | float]:
    """Return which of these entries a layout lists, and the place and the weight of each."""
    if layout == "full":
        return slice(None), j * order + i, 1.0
    weights = np.where(i == j, 1.0, np.sqrt(2.0))
    if layout == "lower":
        return i >= j, j * order - j * (j + 1) // 2 + i, weights
    return i <= j, j * (j + 1) // 2 + i, weights


def _assembled(
    tables: list[tuple[Array, Array, Array]], shape: tuple[int, int]
) -> scipy.sparse.csc_array:
    rows, columns, values = map(np.concatenate, zip(*tables, strict=True))
    kind = np.int32 if max(*shape, len(values)) < 2**31 else np.int64
    M = scipy.sparse.csc_array((values, (rows.astype(kind), columns.astype(kind))), shape=shape)
    M.eliminate_zeros()
    return M
