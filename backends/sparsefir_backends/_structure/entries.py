"""The coefficients of an LMI's scalar unknowns, as one list of nonzeros."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from sparsefir.lmi import Array, Term, Variable


@dataclass(frozen=True, eq=False)
class Entries:
    """``x -> M + M'``, where M has ``values * x[unknowns]`` at ``[rows, columns]``.

    A place may be listed more than once, and its values then add up.
    """

    order: int
    unknowns: Array
    rows: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, order: int, terms: Iterable[Term], slices: Mapping[Variable, slice]) -> Entries:
        """Return the nonzeros of terms whose variables are scalars."""
        none = np.zeros(0, dtype=int)
        found = [(none, none, none, np.zeros(0))]
        for term in terms:
            if term.left is None:
                rows = columns = np.arange(term.rows.stop - term.rows.start)
                values = np.full(len(rows), term.scale)
            else:
                rows, columns = np.nonzero(term.left)
                values = term.scale * term.left[rows, columns]
            unknowns = np.full(len(rows), slices[term.variable].start)
            found.append((unknowns, term.rows.start + rows, term.columns.start + columns, values))
        return cls(order, *map(np.concatenate, zip(*found, strict=True)))

    @classmethod
    def listed(cls, order: int, coefficients: scipy.sparse.csc_array) -> Entries:
        """Return the nonzeros of `Program.coefficients`."""
        rows, columns = np.divmod(coefficients.indices.astype(int), order)
        unknowns = np.repeat(np.arange(coefficients.shape[1]), np.diff(coefficients.indptr))
        values = np.where(rows == columns, 0.5, 1.0) * coefficients.data
        kept = (rows <= columns) & (values != 0)
        return cls(order, unknowns[kept], rows[kept], columns[kept], values[kept])

    @functools.cached_property
    def present(self) -> Array:
        """The unknowns that have a nonzero, in order."""
        return np.flatnonzero(np.bincount(self.unknowns))

    @functools.cached_property
    def dense(self) -> Array:
        """The coefficient of each unknown that is present."""
        n, count = self.order, len(self.present)
        places = (np.searchsorted(self.present, self.unknowns) * n + self.rows) * n + self.columns
        half = np.bincount(places, self.values, count * n * n).reshape(count, n, n)
        return half + half.transpose(0, 2, 1)

    @functools.cached_property
    def _diagonals(self) -> Array | None:
        return self.dense.diagonal(0, 1, 2) if np.all(self.rows == self.columns) else None

    @functools.cached_property
    def _places(self) -> Array:
        return self.rows * self.order + self.columns

    def congruent(self, R: Array) -> Array:
        """Return ``R' M R`` for each of the `dense` coefficients M."""
        if self._diagonals is not None:
            half = (R.T * (self._diagonals[:, None, :] / 2)) @ R
        else:
            half = R.T @ (self.dense @ (R / 2))
        return half + half.transpose(0, 2, 1)

    def apply(self, x: Array) -> Array:
        """Return the matrix at the unknowns x."""
        n = self.order
        half = np.bincount(self._places, self.values * x[self.unknowns], n * n).reshape(n, n)
        return np.add(half, half.T, dtype=float)

    def add_adjoint(self, M: Array, out: Array) -> None:
        """Add the gradient of ``trace(M apply(x))`` to `out`, for a symmetric M."""
        out += 2 * np.bincount(self.unknowns, self.values * M.take(self._places), len(out))
