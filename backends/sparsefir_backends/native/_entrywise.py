"""LMIs with sparse coefficients, which scaling would fill in. Those of one order form a stack.

Entry (i, j) of the Schur complement is ``<A_i, W A_j W>``. As Fujisawa, Kojima and Nakata proposed,
the coefficients are taken from the densest down, and ``W A_j W`` is needed only at the nonzeros of
those that come no earlier. It is a product of the few rows of W that A_j touches, computed in full
or entry by entry, whichever is the cheaper.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sparsefir.lmi import Array
from sparsefir_backends._structure.entries import Entries

_CHUNK_ENTRIES = 2**15  # of the work arrays, so that they stay in the cache
_FLOPS_PER_COPY = 25  # that a matrix product does in the time of one indexed copy
_FLOPS_PER_LEVEL = 3e6  # the same for the calls of one level
_WORK_TO_SPLIT = 2**16  # entries, for each part of a level that is split to skip a triangle
_MOST_PARTS = 4


class _Plan(NamedTuple):
    """The `own` coefficients, of like density, meet those that are `later` at these `places`."""

    own: Array
    later: Array
    places: Array
    in_full: bool


class _Level(NamedTuple):
    """A plan's arrays. ``supports[layer, :, j]`` are the rows of coefficient j, which `rows` holds.

    `weights` takes the entries at the places to half of the Schur complement.
    """

    plan: _Plan
    supports: Array
    rows: scipy.sparse.csr_array
    weights: scipy.sparse.csr_array


class SparseCoefficients:
    """The plan by which a stack's share of the Schur complement is formed, and its `flops`.

    The layers stand one below the other, so that row r of layer k has the number ``k n + r``.
    """

    def __init__(self, layers: Sequence[Entries]) -> None:
        n, whole = layers[0].order, layers[0].joined(layers[1:])
        offsets = np.repeat(n * np.arange(len(layers)), [len(each.values) for each in layers])
        self.shape, self.present = (len(layers), n, n), whole.present
        self._unknowns, self._values = whole.unknowns, whole.values
        self._local = local = np.searchsorted(whole.present, whole.unknowns)
        self._low = offsets + np.minimum(whole.rows, whole.columns)
        self._high = offsets + np.maximum(whole.rows, whole.columns)
        self._places = self._low * n + self._high % n
        touched = np.zeros((len(whole.present), len(layers) * n), dtype=bool)
        touched[local, self._low] = touched[local, self._high] = True
        self._touched = touched.reshape(-1, len(layers), n)
        self._heights = self._touched.sum(axis=2).max(axis=1, initial=0)
        self.flops = 20.0 * len(layers) * n**3  # for the congruences around each product
        ranks, later = np.ceil(np.log2(np.maximum(self._heights, 2))), np.ones(len(touched), bool)
        self._plans = []
        for rank in np.unique(ranks)[::-1]:
            level = np.flatnonzero(ranks == rank)
            parts = len(level) * np.count_nonzero(later[local]) // _WORK_TO_SPLIT
            for own in np.array_split(level, np.clip(parts, 1, min(_MOST_PARTS, len(level)))):
                self._plans.append(self._plan(own, later.copy()))
                later[own] = False

    def scaled(self, R: Array) -> SparseMap:
        return SparseMap(self, R)

    def half(self, x: Array) -> Array:
        """Return M, where the stack at the unknowns x is ``M + M'``."""
        layers, n, _ = self.shape
        M = np.bincount(self._places, self._values * x[self._unknowns], layers * n * n)
        return M.reshape(self.shape)

    def add_adjoint(self, M: Array, out: Array) -> None:
        """Add the inner products of a symmetric stack with the coefficients to `out`."""
        out += 2 * np.bincount(self._unknowns, self._values * M.take(self._places), len(out))

    def add_schur(self, W: Array, H: Array) -> None:
        """Add ``<A_i, W A_j W>`` to each entry of H."""
        n, span = W.shape[-1], slice(self.present[0], self.present[-1] + 1)
        W, half = W.reshape(-1, n), np.zeros((span.stop - span.start,) * 2)
        for plan, supports, rows, weights in self._levels:
            left, right = W.take(supports, axis=0), (rows @ W).reshape(*supports.shape, n)
            values = (_in_full if plan.in_full else _by_entry)(left, right, plan.places)
            half[self.present[plan.own] - span.start] = (weights @ values).T
        H[span, span] += half
        H[span, span] += half.T

    def _plan(self, own: Array, later: Array) -> _Plan:
        listed, (layers, n, _) = later[self._local], self.shape
        places = np.flatnonzero(np.bincount(self._places[listed]))
        height = int(self._heights[own].max())
        in_full = layers * (n * n * (2 * height + _FLOPS_PER_COPY) + 1e4)
        in_full += 3 * _FLOPS_PER_COPY * len(places)
        by_entry = 2 * _FLOPS_PER_COPY * height * (len(places) + 2 * layers * n)
        sums = _FLOPS_PER_COPY * (listed.sum() / 2 + 6 * len(later))
        self.flops += len(own) * (min(in_full, by_entry) + sums) + _FLOPS_PER_LEVEL
        return _Plan(own, later, places, in_full < by_entry)

    @functools.cached_property
    def _levels(self) -> list[_Level]:
        return list(map(self._level, self._plans))

    def _level(self, plan: _Plan) -> _Level:
        (layers, n, _), local, first = self.shape, self._local, self.present[0]
        position = np.full(len(plan.later), -1)
        position[plan.own] = np.arange(len(plan.own))
        listed, mine = plan.later[local], position[local] >= 0
        where = self._unknowns[listed] - first, np.searchsorted(plan.places, self._places[listed])
        shape = self.present[-1] + 1 - first, len(plan.places)
        weights = scipy.sparse.csr_array((((2 - mine) * self._values)[listed], where), shape)
        touched, height = self._touched[plan.own], self._heights[plan.own].max()
        supports = np.argsort(~touched, axis=2, kind="stable")[..., :height]
        supports = (supports + n * np.arange(layers)[:, None]).transpose(1, 2, 0).copy()
        owner, values = np.tile(position[local[mine]], 2), np.tile(self._values[mine], 2)
        ends = self._low[mine], self._high[mine]
        layer, row = np.divmod(np.concatenate(ends), n)
        rank = touched.cumsum(axis=2)[owner, layer, row] - 1
        row = (layer * height + rank) * len(plan.own) + owner
        where, shape = (row, np.concatenate(ends[::-1])), (supports.size, layers * n)
        return _Level(plan, supports, scipy.sparse.csr_array((values, where), shape), weights)


def _in_full(left: Array, right: Array, places: Array) -> Array:
    """Return the entries of the stacks ``left' right``, with a column for each coefficient."""
    layers, _, count, n = left.shape
    left, right = left.transpose(2, 0, 3, 1), right.transpose(2, 0, 1, 3)
    values, step = np.empty((count, len(places))), max(1, _CHUNK_ENTRIES // (layers * n * n))
    for start in range(0, count, step):
        own = slice(start, start + step)
        products = np.matmul(left[own], right[own], order="C")
        products.reshape(len(products), -1).take(places, 1, values[own], "clip")
    return values.T


def _by_entry(left: Array, right: Array, places: Array) -> Array:
    """Return the same as `_in_full`, without the other entries."""
    _, height, count, n = left.shape
    left, right = (M.transpose(1, 0, 3, 2).copy().reshape(height, -1, count) for M in (left, right))
    rows, columns = np.divmod(places, n)
    columns += rows // n * n
    values, step = np.empty((len(places), count)), max(1, _CHUNK_ENTRIES // (2 * height * count))
    for start in range(0, len(places), step):
        own = slice(start, start + step)
        products = left.take(rows[own], axis=1)
        products *= right.take(columns[own], axis=1)
        np.add.reduce(products, out=values[own])
    return values


@dataclass(frozen=True, eq=False)
class SparseMap:
    """``x -> R' A(x) R`` in each layer."""

    coefficients: SparseCoefficients
    R: Array

    @property
    def scalars(self) -> Array:
        """The unknowns that it holds."""
        return self.coefficients.present

    def apply(self, x: Array) -> Array:
        half = self.R.swapaxes(1, 2) @ (self.coefficients.half(x) @ self.R)
        return half + half.swapaxes(1, 2)

    def add_adjoint(self, M: Array, out: Array) -> None:
        """Add the adjoint at a stack of matrices, or of positive diagonals, to `out`."""
        if M.ndim == 2:
            left = right = self.R * np.sqrt(M)[:, None]
        else:
            left, right = self.R @ M, self.R
        self.coefficients.add_adjoint(left @ right.swapaxes(1, 2), out)

    def add_schur(self, H: Array) -> None:
        """Add the inner products of the scaled coefficients to H."""
        self.coefficients.add_schur(self.R @ self.R.swapaxes(1, 2), H)
