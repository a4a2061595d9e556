"""A large LMI with sparse coefficients, which scaling would fill in.

Entry (i, j) of the Schur complement is ``<A_i, W A_j W>``. As Fujisawa, Kojima and Nakata proposed,
the coefficients are taken from the densest down, and ``W A_j W`` is needed only at the nonzeros of
those no denser. It is a product of the few rows of W that A_j touches, computed in full or entry by
entry, whichever is the cheaper.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sparsefir.lmi import Array
from sparsefir_backends._structure.entries import Entries
from sparsefir_backends.native._dense import as_slice

_CHUNK_ENTRIES = 2**16  # of the work arrays, so that they stay in the cache
_FLOPS_PER_COPY = 25  # that a matrix product does in the time of one indexed copy
_FLOPS_PER_CHUNK = 1e6  # the same for the calls of one chunk


class _Chunk(NamedTuple):
    """Coefficients, each with the rows that it touches. `rows` stacks those rows of them."""

    supports: Array
    rows: scipy.sparse.csr_array


class _Level(NamedTuple):
    """Coefficients of like density. `weights` takes entries at the `places` to inner products."""

    chunks: list[_Chunk]
    in_full: bool
    places: Array
    weights: scipy.sparse.csr_array
    grids: list[tuple[Array | slice, ...]]
    """Where in H the `own` unknowns meet each other, and the sparser ones on either side."""
    own: int


class SparseCoefficients:
    """The plan by which a block's share of the Schur complement is formed."""

    def __init__(self, entries: Entries) -> None:
        self.entries, n = entries, entries.order
        self.flops = 20.0 * n**3  # for the congruences around each product with the map
        local = np.searchsorted(entries.present, entries.unknowns)
        touched = np.zeros((len(entries.present), n), dtype=bool)
        touched[local, entries.rows] = touched[local, entries.columns] = True
        self._local, self._touched, self._heights = local, touched, touched.sum(axis=1)
        self._ranks = np.ceil(np.log2(self._heights))
        self._low = np.minimum(entries.rows, entries.columns)
        self._high = np.maximum(entries.rows, entries.columns)
        self._plans = []
        for rank in np.unique(self._ranks)[::-1]:
            own, listed = np.flatnonzero(self._ranks == rank), self._ranks[local] <= rank
            places = np.flatnonzero(np.bincount((self._low * n + self._high)[listed]))
            height = int(self._heights[own].max())
            in_full = n * n * (2 * height + _FLOPS_PER_COPY / 2) + _FLOPS_PER_COPY * len(places)
            by_entry = 3 * _FLOPS_PER_COPY * height * len(places)
            work = n * n if in_full < by_entry else height * len(places)
            step = max(1, _CHUNK_ENTRIES // work)
            self.flops += len(own) * (min(in_full, by_entry) + _FLOPS_PER_COPY * listed.sum())
            self.flops += _FLOPS_PER_CHUNK * (1 + len(own) / step)
            self._plans.append((own, listed, places, in_full < by_entry, step))
        self._levels: list[_Level] = []

    def scaled(self, R: Array) -> SparseMap:
        return SparseMap(self, R)

    def add_schur(self, W: Array, H: Array) -> None:
        """Add ``<A_i, W A_j W>`` to each entry of H."""
        self._levels = self._levels or [self._level(*plan) for plan in self._plans]
        n = len(W)
        for chunks, in_full, places, weights, grids, own in self._levels:
            columns, (low, high) = [], np.divmod(places, n)
            for supports, rows in chunks:
                left, right = W[supports], (rows @ W).reshape(*supports.shape, n)
                if in_full:
                    values = (left.swapaxes(1, 2) @ right).reshape(-1, n * n).take(places, 1).T
                else:
                    values = np.einsum("uki,uki->ui", left.T.copy()[low], right.T.copy()[high])
                columns.append(weights @ values)
            block = np.hstack(columns)
            for grid, part in zip(grids, (block[:own], block[own:], block[own:].T), strict=True):
                H[grid] += part

    def _level(self, own: Array, listed: Array, places: Array, in_full: bool, step: int) -> _Level:
        entries, n, local = self.entries, self.entries.order, self._local
        members = np.concatenate([own, np.flatnonzero(self._ranks < self._ranks[own[0]])])
        position = np.zeros(len(self._ranks), dtype=int)
        position[members] = np.arange(len(members))
        where = np.searchsorted(places, (self._low * n + self._high)[listed])
        weights = scipy.sparse.csr_array(
            (2 * entries.values[listed], (position[local[listed]], where)),
            shape=(len(members), len(places)),
        )
        height = self._heights[own].max()
        supports = np.argsort(~self._touched[own], axis=1, kind="stable")[:, :height]
        mine = self._ranks[local] == self._ranks[own[0]]
        owner, values = np.tile(position[local[mine]], 2), np.tile(entries.values[mine], 2)
        low, high = self._low[mine], self._high[mine]
        row = (self._touched[own].cumsum(axis=1) - 1)[owner, np.r_[low, high]]
        rows = scipy.sparse.csr_array(
            (values, (owner * height + row, np.r_[high, low])), shape=(len(own) * height, n)
        )
        chunks = [
            _Chunk(supports[k : k + step], rows[k * height : (k + step) * height])
            for k in range(0, len(own), step)
        ]
        first, rest = np.split(entries.present[members], [len(own)])
        grids = [_grid(first, first), _grid(rest, first), _grid(first, rest)]
        return _Level(chunks, in_full, places, weights, grids, len(own))


@dataclass(frozen=True, eq=False)
class SparseMap:
    """``x -> R' A(x) R``."""

    coefficients: SparseCoefficients
    R: Array

    @property
    def scalars(self) -> Array:
        """The unknowns that it holds."""
        return self.coefficients.entries.present

    def apply(self, x: Array) -> Array:
        half = self.R.T @ (self.coefficients.entries.apply(x / 2) @ self.R)
        return half + half.T

    def add_adjoint(self, M: Array, out: Array) -> None:
        """Add the adjoint at a matrix, or at a diagonal, to `out`."""
        unscaled = (self.R * M if M.ndim == 1 else self.R @ M) @ self.R.T
        self.coefficients.entries.add_adjoint(unscaled, out)

    def add_schur(self, H: Array) -> None:
        """Add the inner products of the scaled coefficients to H."""
        self.coefficients.add_schur(self.R @ self.R.T, H)


def _grid(rows: Array, columns: Array) -> tuple[Array | slice, ...]:
    """Return the index of a submatrix."""
    index = as_slice(rows), as_slice(columns)
    return index if any(isinstance(each, slice) for each in index) else np.ix_(rows, columns)
