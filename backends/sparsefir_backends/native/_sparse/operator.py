"""All the constraints of a program as one sparse LMI, ``C + sum of x[i] A_i >= 0``."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from sparsefir.lmi import Program, Scalar, Symmetric, Term
from sparsefir_backends.native._sparse.chordal import Chordal, Indices
from sparsefir_backends.native._sparse.clock import Clock

Array = NDArray[Any]


class Dyads(NamedTuple):
    """Each A_i is a sum of ``weight * (u v' + v u')``, for columns u and v of a table of vectors.

    The dyads are sorted by their `unknown`.
    """

    unknown: Indices
    u: Indices
    v: Indices
    weight: Array


class Operator:
    """The LMIs and linear inequalities of a program, on the diagonal of one matrix.

    There is one unknown more than the program has. It is the last, and adds a multiple of the
    identity, so that any point can be made feasible. The first `order` of `vectors` are the
    columns of the identity.
    """

    def __init__(self, program: Program, clock: Clock) -> None:
        self.clock = clock
        blocks = [lmi.constant for lmi in program.lmis] + [scipy.sparse.diags_array(program.h)]
        self.constant = scipy.sparse.block_diag(
            [scipy.sparse.coo_array(block) for block in blocks], format="coo"
        )
        self.order, self.size = self.constant.shape[0], program.size + 1
        self.vectors, self.dyads = _dyads(program, self.order)
        clock.check()
        rows, columns, unknowns, values = self._entries()
        places = np.r_[rows, self.constant.row], np.r_[columns, self.constant.col]
        half = scipy.sparse.csr_array((np.ones(len(places[0]), bool), places), self.constant.shape)
        self.pattern = scipy.sparse.csr_array(half + half.T)
        self.chordal = Chordal(self.pattern, clock=clock)
        shape = self.chordal.size, self.size
        self._A = scipy.sparse.csc_array(shape)
        for i, j in (rows, columns), (columns, rows):
            clock.check()
            at = self.chordal.locate(i, j)
            kept = at >= 0
            self._A += scipy.sparse.csc_array((values[kept], (at[kept], unknowns[kept])), shape)
        self._C = stored(self.chordal, self.constant)
        self._adjoint = self._A.T.copy()
        self._adjoint.data *= self.chordal.multiplicities()[self._adjoint.indices]

    def slack(self, x: Array) -> Array:
        """Return the stored entries of ``C + sum of x[i] A_i``."""
        return self._C + self._A @ x

    def apply(self, x: Array) -> Array:
        """Return the stored entries of ``sum of x[i] A_i``."""
        return self._A @ x

    def adjoint(self, W: Array) -> Array:
        """Return each ``trace(A_i W)``, for the stored entries of W."""
        return self._adjoint @ W

    def matrix(self, x: Array) -> scipy.sparse.coo_array:
        """Return ``C + sum of x[i] A_i`` as a sparse matrix."""
        unknown, u, v, weight = self.dyads
        middle = scipy.sparse.csc_array((weight * x[unknown], (u, v)), (self.vectors.shape[1],) * 2)
        half = self.vectors @ middle @ self.vectors.T
        return scipy.sparse.coo_array(self.constant + half + half.T)

    def _entries(self) -> tuple[Indices, Indices, Indices, Array]:
        """Return the rows, columns, unknowns and values of the nonzeros of each ``weight u v'``."""
        unknown, u, v, weight = self.dyads
        T, lengths = self.vectors, np.diff(self.vectors.indptr).astype(np.intp)
        dyad, within = ranges(np.zeros(len(u), np.intp), lengths[u] * lengths[v])
        down, along = np.divmod(within, lengths[v][dyad])
        i, j = T.indptr[u][dyad] + down, T.indptr[v][dyad] + along
        return T.indices[i], T.indices[j], unknown[dyad], weight[dyad] * T.data[i] * T.data[j]


def stored(chordal: Chordal, matrix: scipy.sparse.coo_array) -> Array:
    """Return the stored entries of a symmetric matrix that lies within the extension."""
    at = chordal.locate(matrix.row, matrix.col)
    return np.bincount(at[at >= 0], matrix.data[at >= 0], chordal.size).astype(float, copy=False)


def ranges(starts: Indices, lengths: Indices) -> tuple[Indices, Indices]:
    """Return the number of the range, and the value, for each member of these ranges."""
    which = np.repeat(np.arange(len(starts)), lengths)
    return which, np.arange(len(which)) + (starts + lengths - lengths.cumsum())[which]


def _dyads(program: Program, order: int) -> tuple[scipy.sparse.csc_array, Dyads]:
    tables = [scipy.sparse.eye_array(order, format="csc")]
    G, rows = program.G.tocoo(), np.arange(order)
    at = order - len(program.h) + G.row
    parts = [
        Dyads(G.col, at, at, G.data / 2),
        Dyads(np.full(order, program.size), rows, rows, np.full(order, 0.5)),
    ]
    offset, count = 0, order
    for lmi in program.lmis:
        for X, L, R in _merged(lmi.terms, offset, order):
            first = program.slices[X].start
            if isinstance(X, Scalar):
                M = scipy.sparse.coo_array(L @ R.T)
                parts.append(Dyads(np.full(M.nnz, first), M.row, M.col, M.data))
                continue
            a, b, own = X.rows, X.columns, first + np.arange(X.size)
            if isinstance(X, Symmetric):
                off = a != b
                a, b, own = np.r_[a, b[off]], np.r_[b, a[off]], np.r_[own, own[off]]
            parts.append(Dyads(own, count + a, count + L.shape[1] + b, np.ones(len(own))))
            tables += [L, R]
            count += L.shape[1] + R.shape[1]
        offset += lmi.order
    vectors = scipy.sparse.csc_array(scipy.sparse.hstack(tables, format="csc"))
    vectors.eliminate_zeros()
    return vectors, _simplified(vectors, Dyads(*map(np.concatenate, zip(*parts, strict=True))))


def _merged(terms: tuple[Term, ...], offset: int, order: int) -> list[tuple[Any, Any, Any]]:
    """Return the terms as ``L X R'``, adding up those in which R selects the same rows."""

    def placed(factor: Any, span: slice) -> scipy.sparse.csc_array:
        height = span.stop - span.start
        E = scipy.sparse.eye_array(order, height, k=-offset - span.start, format="csc")
        return E if factor is None else E @ scipy.sparse.csc_array(factor)

    merged: dict[object, tuple[Any, Any, Any]] = {}
    for term in terms:
        X, right = term.variable, None if term.right is None else term.right.T
        sides = [(term.left, term.rows), (right, term.columns)]
        if isinstance(X, Symmetric) and term.left is None and right is not None:
            sides.reverse()
        L, R = term.scale * placed(*sides[0]), placed(*sides[1])
        key = (X, sides[1][1].start) if sides[1][0] is None else term
        merged[key] = X, (L + merged[key][1] if key in merged else L), R
    return list(merged.values())


def _simplified(vectors: scipy.sparse.csc_array, dyads: Dyads) -> Dyads:
    """Replace each vector of one entry by a column of the identity, and add up equal dyads."""
    lengths = np.diff(vectors.indptr)
    single = np.flatnonzero(lengths == 1)
    name, scale = np.arange(len(lengths)), np.sign(lengths).astype(float)
    name[single] = vectors.indices[vectors.indptr[single]]
    scale[single] = vectors.data[vectors.indptr[single]]
    weight = dyads.weight * scale[dyads.u] * scale[dyads.v]
    u, v = np.sort([name[dyads.u], name[dyads.v]], axis=0)
    keys = np.stack([v, u, dyads.unknown])
    sequence = np.lexsort(keys)
    keys = keys[:, sequence]
    firsts = np.flatnonzero(np.diff(keys, prepend=-1).any(axis=0))
    weight = np.add.reduceat(weight[sequence], firsts)
    v, u, unknown = keys[:, firsts[weight != 0]]
    return Dyads(unknown, u, v, weight[weight != 0])
