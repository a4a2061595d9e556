"""A sparse approximate inverse of the barrier's Hessian, ``H[i, j] = trace(W A_i W A_j)``.

H is dense, and where the LMI is nearly singular it does not even decay with distance. The
Cholesky factor of its inverse still does. So the unknowns are taken in small groups, and each
group's rows of that factor are computed as though only the nearest earlier unknowns existed. This
is the factorized sparse approximate inverse of Kolotilina and Yeremin, and is always definite.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from numpy.typing import NDArray
from scipy.linalg import lapack

from sparsefir_backends.native._sparse.cholesky import Cholesky
from sparsefir_backends.native._sparse.chordal import Chordal, Indices
from sparsefir_backends.native._sparse.operator import Operator, ranges, stored

Array = NDArray[Any]

_GROUP = 40  # unknowns
_NEIGHBOURS = 32  # earlier unknowns that a group takes into account
_WIDEST = 400  # rows; an unknown that touches more, as a margin does, is scaled and no more
_RIDGES = (1e-13, 1e-9, 1e-5, 1.0)  # on a block of unit diagonal, for dependent unknowns


class _Block(NamedTuple):
    """What it takes to form H for a group and its neighbours, in local numbering."""

    unknowns: Indices
    own: int
    rows: Indices
    vectors: scipy.sparse.csr_array
    u: Indices
    v: Indices
    weights: scipy.sparse.csr_array


class Preconditioner:
    """``G' G``, which approximates ``inv(H)`` at the point that `renew` was last given."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._first = np.searchsorted(operator.dyads.unknown, np.arange(operator.size + 1))
        support = _supports(operator)
        reach = np.diff(support.indptr)
        local = (reach > 0) & (reach <= max(_WIDEST, 4 * np.median(reach)))
        local[-1] = False
        self._wide = np.flatnonzero((reach > 0) & ~local)
        self._blocks = [self._block(*each) for each in _groups(support, local, operator.pattern)]
        cliques = [block.rows for block in self._blocks]
        self._chordal = Chordal(operator.pattern, cliques, operator.clock)
        self._within: dict[int, list[tuple[int, Indices]]] = {}
        for number, block in enumerate(self._blocks):
            front, rows = self._chordal.front_of(block.rows)
            self._within.setdefault(front, []).append((number, rows))
        columns = [np.tile(block.unknowns, block.own) for block in self._blocks]
        self._edges = np.cumsum([0, *map(len, columns)])
        lengths = [np.full(block.own, len(block.unknowns)) for block in self._blocks]
        indices = np.concatenate([*columns, self._wide])
        edges = np.concatenate([[0], *lengths, np.ones(len(self._wide), int)]).cumsum()
        if edges[-1] < 2**31:
            indices, edges = indices.astype(np.intc), edges.astype(np.intc)
        self._G = scipy.sparse.csr_array(
            (np.zeros(len(indices)), indices, edges), (len(edges) - 1, operator.size)
        )

    def __call__(self, residual: Array) -> Array:
        return self._G.T @ (self._G @ residual)

    def renew(self, x: Array) -> None:
        """Compute G at a point where the LMI is definite."""
        factor = Cholesky.of(self._chordal, stored(self._chordal, self._operator.matrix(x)))
        if factor is None:
            raise np.linalg.LinAlgError("the slack is singular to working precision")
        diagonal = np.empty(self._operator.order)
        for index, W in factor.inverse_fronts():
            diagonal[self._chordal.supernodes[index].rows] = W.diagonal()
            for number, rows in self._within.get(index, ()):
                self._operator.clock.check()
                block = self._blocks[number]
                H = _hessian(block, W.take(rows, 0).take(rows, 1))
                span = slice(*self._edges[number : number + 2])
                self._G.data[span] = _inverse_factor(H)[-block.own :].ravel()
        unknown, u, v, weight = self._operator.dyads
        squares = self._operator.vectors.power(2).T @ diagonal[self._chordal.position]
        estimate = np.bincount(unknown, 4 * weight**2 * squares[u] * squares[v])
        self._G.data[self._edges[-1] :] = estimate[self._wide] ** -0.5

    def _block(self, neighbours: Indices, group: Indices) -> _Block:
        self._operator.clock.check()
        unknowns = np.concatenate([neighbours, group])
        _, u, v, weight = self._operator.dyads
        counts = self._first[unknowns + 1] - self._first[unknowns]
        _, dyads = ranges(self._first[unknowns], counts)
        used, ends = np.unique(np.concatenate([u[dyads], v[dyads]]), return_inverse=True)
        T = self._operator.vectors
        lengths = T.indptr[used + 1] - T.indptr[used]
        _, entries = ranges(T.indptr[used], lengths)
        rows, places = np.unique(T.indices[entries], return_inverse=True)
        vectors = scipy.sparse.csr_array((T.data[entries], places, np.r_[0, lengths.cumsum()]))
        weights = scipy.sparse.csr_array(
            (weight[dyads], np.arange(len(dyads)), np.r_[0, counts.cumsum()])
        )
        u, v = ends.reshape(2, -1)
        return _Block(unknowns, len(group), rows, vectors, u, v, weights)


def _hessian(block: _Block, W: Array) -> Array:
    """Return a block of H, from W on the rows that its unknowns touch."""
    T = block.vectors.toarray()
    M = T @ W @ T.T
    left, right = M.take(block.u, 1), M.take(block.v, 1)
    pairs = left.take(block.u, 0) * right.take(block.v, 0)
    pairs += left.take(block.v, 0) * right.take(block.u, 0)
    return 2 * (block.weights @ (block.weights @ pairs).T)


def _inverse_factor(H: Array) -> Array:
    """Return the inverse of the Cholesky factor of a semidefinite matrix, with a ridge."""
    diagonal = np.abs(H.diagonal())
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    unit, I = scale[:, None] * H * scale, np.eye(len(H))
    for ridge in _RIDGES:
        L, failed = lapack.dpotrf(unit + ridge * I, lower=1)
        if not failed:
            return lapack.dtrtri(L, lower=1)[0] * scale
    return I * scale


def _supports(operator: Operator) -> scipy.sparse.csr_array:
    """Return how strongly each unknown touches each row. Each unknown's shares sum to one."""
    unknown, u, v, _ = operator.dyads
    shape = operator.size, operator.vectors.shape[1]
    uses = scipy.sparse.csr_array((np.ones(2 * len(u)), (np.tile(unknown, 2), np.r_[u, v])), shape)
    return _shares(uses @ _shares(abs(operator.vectors.T)))


def _shares(M: Any) -> scipy.sparse.csr_array:
    M = scipy.sparse.csr_array(M, dtype=float)
    M.data = M.data / np.repeat(M.sum(axis=1), np.diff(M.indptr))
    return M


def _groups(
    support: scipy.sparse.csr_array, local: NDArray[np.bool_], pattern: scipy.sparse.csr_array
) -> Iterator[tuple[Indices, Indices]]:
    """Sweep across the graph, and yield the neighbours and the members of each group.

    Two unknowns are near if a short random walk between unknowns and rows leads from one to the
    other.
    """
    support = scipy.sparse.csr_array(scipy.sparse.diags_array(local.astype(float)) @ support)
    touching = _shares(support.T)
    sweep = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
    free = local.copy()
    for seed in np.argsort(support @ sweep, kind="stable").tolist():
        if not free[seed]:
            continue
        group: Indices = np.array([seed])
        free[seed] = False
        for _ in range(_GROUP):
            near = _nearest(group, support, touching)
            more = near[free[near]][: min(_GROUP - len(group), 3 * len(group) + 4)]
            if not len(more):
                break
            free[more] = False
            group = np.concatenate([group, more])
        yield near[~free[near] & ~np.isin(near, group)][:_NEIGHBOURS], group


def _nearest(group: Indices, *steps: scipy.sparse.csr_array) -> Indices:
    """Return where a walk from a group can be after these steps, the likeliest first."""
    places = group
    chances: Array = np.ones(len(group))
    for M in steps:
        source, entries = ranges(M.indptr[places], M.indptr[places + 1] - M.indptr[places])
        places, target = np.unique(M.indices[entries], return_inverse=True)
        chances = np.bincount(target, chances[source] * M.data[entries])
    return places[np.argsort(-chances, kind="stable")]
