"""Small LMIs with their coefficients written out, many to one array.

A call of NumPy costs more than the arithmetic of a small block, so blocks share their calls: as
the layers of a stack, or along the diagonal of one matrix.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparsefir.lmi import Array, Symmetric
from sparsefir_backends._structure import Factored


def unknowns_of(block: Factored) -> Array:
    """Return the unknowns of a block, in order."""
    if not block.products:
        return block.scalars.present
    spans = (block.slices[X] for X in dict.fromkeys(each.variable for each in block.products))
    return np.sort(
        np.concatenate([block.scalars.present, *(np.arange(s.start, s.stop) for s in spans)])
    )


def dense_flops(unknowns: int, order: int) -> float:
    """Return the cost of scaling a block's coefficients and multiplying them together."""
    return unknowns * order**2 * (4.0 * order + unknowns / 2 + 60)


@dataclass(frozen=True, eq=False)
class DenseMap:
    """``x -> sum over j of x[unknowns[k, j]] * coefficients[k, j]``, for each layer k."""

    unknowns: Array
    coefficients: Array

    @classmethod
    def of(cls, layers: Sequence[Sequence[Factored]]) -> DenseMap:
        """Return the map of layers of one order, each with these blocks along its diagonal."""
        own = [np.unique(np.concatenate([unknowns_of(b) for b in layer])) for layer in layers]
        order, most = sum(block.order for block in layers[0]), max(map(len, own))
        unknowns = np.zeros((len(layers), most), dtype=int)
        half = np.zeros((len(layers), most, order, order))
        for k, layer in enumerate(layers):
            unknowns[k, : len(own[k])], start = own[k], 0
            for block in layer:
                rows, start = slice(start, start + block.order), start + block.order
                _write_half(block, own[k], half[k, :, rows, rows])
        return cls(unknowns, half + half.swapaxes(2, 3))

    def scaled(self, R: Array) -> DenseMap:
        """Return the map followed by the congruence ``R' M R`` in each layer."""
        shape = self.coefficients.shape
        right = (self.coefficients.reshape(shape[0], -1, shape[2]) @ R).reshape(shape)
        both = right.swapaxes(2, 3).reshape(shape[0], -1, shape[2]) @ R
        return DenseMap(self.unknowns, both.reshape(shape))

    def apply(self, x: Array) -> Array:
        order = self.coefficients.shape[2]
        M = (x[self.unknowns][:, None] @ self._flat).reshape(-1, order, order)
        return 0.5 * (M + M.swapaxes(1, 2))

    def add_adjoint(self, M: Array, out: Array) -> None:
        """Add the adjoint at a stack of matrices, or of their diagonals, to `out`."""
        A = self._flat if M.ndim == 3 else self.coefficients.diagonal(0, 2, 3)
        inner = A @ M.reshape(len(M), -1, 1)
        out += np.bincount(self.unknowns.ravel(), inner.ravel(), len(out))

    def add_schur(self, H: Array) -> None:
        """Add the inner products of the coefficients to H."""
        J, unknowns = self._triangles, self.unknowns
        gram = J @ J.swapaxes(1, 2)
        if gram.shape == (1, *H.shape):
            H += gram[0]
        else:
            places = unknowns[:, :, None] * len(H) + unknowns[:, None, :]
            np.add.at(H.reshape(-1), places.ravel(), gram.ravel())

    def jacobian(self, size: int) -> Array:
        """Return J, with a column for each of `size` unknowns, whose ``J' J`` is added to H."""
        layers, _, entries = self._triangles.shape
        J = np.zeros((size, layers, entries))
        np.add.at(J, (self.unknowns, np.arange(layers)[:, None]), self._triangles)
        return J.reshape(size, -1).T

    @functools.cached_property
    def _flat(self) -> Array:
        layers, count, order, _ = self.coefficients.shape
        return self.coefficients.reshape(layers, count, order**2)

    @functools.cached_property
    def _triangles(self) -> Array:
        places, weights = triangle(self.coefficients.shape[2])
        return self._flat.take(places, axis=2) * weights


@functools.lru_cache(maxsize=64)
def triangle(order: int) -> tuple[Array, Array]:
    """Return the places of one triangle, and the weights that keep its inner products."""
    rows, columns = np.triu_indices(order)
    return rows * order + columns, np.where(rows == columns, 1.0, np.sqrt(2.0))


def _write_half(block: Factored, unknowns: Array, half: Array) -> None:
    """Write M for each of these unknowns, whose coefficient in the block is ``M + M'``."""
    entries = block.scalars
    places = np.searchsorted(unknowns, entries.unknowns), entries.rows, entries.columns
    np.add.at(half, places, entries.values)
    for X, L, R, scale in block.terms:
        start = np.searchsorted(unknowns, block.slices[X].start)
        own, left, right = half[start : start + X.size], scale * L.T[:, :, None], R.T[:, None, :]
        own += left[X.rows] * right[X.columns]
        if isinstance(X, Symmetric):
            own += left[X.columns] * right[X.rows] * (X.rows != X.columns)[:, None, None]
