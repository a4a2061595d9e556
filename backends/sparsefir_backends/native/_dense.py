"""Small LMIs with their coefficients written out, many to one array.

A call of NumPy costs more than the arithmetic of a small block, so blocks share their calls: as
the layers of a stack, or along the diagonal of one matrix.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsefir.lmi import Array, Symmetric
from sparsefir_backends._structure import Factored

_CHUNK_ENTRIES = 2**15
_FLOPS_PER_SCATTER = 100  # that a matrix product does in the time of one indexed addition


def unknowns_of(block: Factored) -> Array:
    """Return the unknowns of a block, in order."""
    if not block.products:
        return block.scalars.present
    spans = (block.slices[X] for X in dict.fromkeys(each.variable for each in block.products))
    return np.unique(
        np.concatenate([block.scalars.present, *(np.arange(s.start, s.stop) for s in spans)])
    )


def dense_flops(unknowns: int, order: int) -> float:
    """Return the cost of scaling a block's coefficients and multiplying them together."""
    return unknowns * order**2 * (4.0 * order + unknowns / 2 + 40)


class DenseCoefficients:
    """Layers of one order, each with some blocks along its diagonal.

    ``array[k, :, :, j]`` is the coefficient in layer k of the unknown ``unknowns[k, j]``. If that
    is cheaper, all layers share one list of unknowns, and `unknowns` is a vector.
    """

    def __init__(self, layers: Sequence[Sequence[Factored]]) -> None:
        own = [np.unique(np.concatenate([unknowns_of(b) for b in layer])) for layer in layers]
        order, most = sum(block.order for block in layers[0]), max(map(len, own))
        entries, self.unknowns = order**2 / 2, np.unique(np.concatenate(own))
        if entries * len(self.unknowns) ** 2 <= (entries + _FLOPS_PER_SCATTER) * most**2:
            own = [self.unknowns] * len(layers)
        else:
            self.unknowns = np.array([np.resize(each, most) for each in own])
        half = np.zeros((len(layers), order, order, self.unknowns.shape[-1]))
        for layer, unknowns, M in zip(layers, own, half, strict=True):
            start = 0
            for block in layer:
                rows, start = slice(start, start + block.order), start + block.order
                _write_half(block, unknowns, M[rows, rows])
        self.array, self.shape = half + half.swapaxes(1, 2), half.shape[:3]
        self.index = as_slice(self.unknowns)
        # Work arrays that are reused stay in the cache, and fresh pages cost more than products.
        self._work = np.empty((2, *half[: max(1, _CHUNK_ENTRIES // max(half[0].size, 1))].shape))

    def scaled(self, R: Array) -> DenseMap:
        """Return the map followed by the congruence ``R' M R`` in each layer."""
        layers, order, _, count = self.array.shape
        listing, step = triangle(order), self._work.shape[1]
        J = np.empty((layers, len(listing.places), count))
        for start in range(0, layers, step):
            own = slice(start, start + step)
            R_T = R[own].swapaxes(1, 2)
            (left, both), wide = self._work[:, : len(R_T)], (len(R_T), order, order * count)
            np.matmul(R_T, self.array[own].reshape(wide), out=left.reshape(wide))
            np.matmul(R_T[:, None], left, out=both)
            both.reshape(len(R_T), order**2, count).take(listing.places, 1, J[own], "clip")
        J *= listing.weights[:, None]
        return DenseMap(self, listing, J)


class DenseMap:
    """The scaled coefficients J, with a row for each entry of each layer's `Triangle`."""

    def __init__(self, coefficients: DenseCoefficients, listing: Triangle, J: Array) -> None:
        self.scalars, self._index = coefficients.unknowns, coefficients.index
        self._listing, self._layers, self._shared = listing, len(J), self.scalars.ndim == 1
        self._J = J.reshape(J.shape[0] * J.shape[1], J.shape[2]) if self._shared else J

    def apply(self, x: Array) -> Array:
        x, listing = x[self._index], self._listing
        entries = self._J.dot(x) if self._shared else self._J @ x[:, :, None]
        return (entries.reshape(self._layers, -1) / listing.weights).take(listing.rows, axis=1)

    def add_adjoint(self, M: Array, out: Array) -> None:
        """Add the adjoint at a stack of matrices to `out`."""
        entries = M.reshape(self._layers, -1).take(self._listing.places, axis=1)
        entries *= self._listing.weights
        if self._shared:
            out[self._index] += entries.ravel().dot(self._J)
        else:
            inner = entries[:, None] @ self._J
            out += np.bincount(self.scalars.ravel(), inner.ravel(), len(out))

    def add_schur(self, H: Array) -> None:
        """Add ``J' J`` to H."""
        gram, unknowns = self._J.swapaxes(-1, -2) @ self._J, self.scalars
        if isinstance(self._index, slice):
            H[self._index, self._index] += gram
        elif self._shared:  # Whole rows are much faster to index than entries.
            columns = np.full(len(H), len(gram))
            columns[unknowns] = np.arange(len(gram))
            H[unknowns] += np.hstack([gram, np.zeros((len(gram), 1))]).take(columns, axis=1)
        else:
            places = unknowns[..., None] * len(H) + unknowns[..., None, :]
            np.add.at(H.reshape(-1), places.ravel(), gram.ravel())

    def jacobian(self, size: int) -> Array:
        """Return J with a column for each of `size` unknowns."""
        J = np.zeros((*self._J.shape[:-1], size))
        if self._shared:
            J[:, self._index] = self._J
        else:
            layers = np.arange(self._layers)[:, None]
            np.add.at(J.swapaxes(1, 2), (layers, self.scalars), self._J.swapaxes(1, 2))
        return J.reshape(-1, size)


class Triangle(NamedTuple):
    """The `places` of a triangle, `weights` that keep inner products, and each entry's row."""

    places: Array
    weights: Array
    rows: Array


@functools.lru_cache(maxsize=64)
def triangle(order: int) -> Triangle:
    """Return the listing of a symmetric matrix of this order."""
    i, j = np.triu_indices(order)
    rows = np.zeros((order, order), dtype=int)
    rows[i, j] = rows[j, i] = np.arange(len(i))
    return Triangle(i * order + j, np.where(i == j, 1.0, np.sqrt(2.0)), rows)


def as_slice(indices: Array) -> Array | slice:
    """Return a vector of consecutive indices as a slice, which is much faster to use."""
    if indices.ndim == 1 and len(indices) and np.all(indices[1:] == indices[:-1] + 1):
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


def _write_half(block: Factored, unknowns: Array, half: Array) -> None:
    """Write M for each of these unknowns, whose coefficient in the block is ``M + M'``."""
    entries = block.scalars
    places = entries.rows, entries.columns, unknowns.searchsorted(entries.unknowns)
    np.add.at(half, places, entries.values)
    for X, L, R, scale in block.terms:
        start = unknowns.searchsorted(block.slices[X].start)
        own, left = half[..., start : start + X.size], scale * L[:, None]
        own += left.take(X.rows, axis=2) * R.take(X.columns, axis=1)
        if isinstance(X, Symmetric):
            own += left.take(X.columns, axis=2) * (R.take(X.rows, axis=1) * (X.rows != X.columns))
