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
    def _on_supports(self) -> tuple[Array, Array]:
        """For each unknown that is present, the rows that it touches, and its M on those rows."""
        local = np.searchsorted(self.present, self.unknowns)
        touched = np.zeros((len(self.present), self.order), dtype=bool)
        touched[local, self.rows] = touched[local, self.columns] = True
        place = touched.cumsum(axis=1) - 1
        height = place.max(initial=-1) + 1
        M = np.zeros((len(touched), height, height))
        np.add.at(M, (local, place[local, self.rows], place[local, self.columns]), self.values)
        supports = np.argsort(~touched, axis=1, kind="stable")[:, :height]
        return supports, M.diagonal(0, 1, 2).copy() if np.all(self.rows == self.columns) else M

    @functools.cached_property
    def _places(self) -> Array:
        return self.rows * self.order + self.columns

    def congruent(self, R: Array) -> Array:
        """Return ``R' M R`` for the coefficient M of each unknown that is present."""
        supports, M = self._on_supports
        rows = R.take(supports, axis=0)
        half = rows.swapaxes(1, 2) @ (M[..., None] * rows if M.ndim == 2 else M @ rows)
        return half + half.swapaxes(1, 2)

    def joined(self, others: Iterable[Entries]) -> Entries:
        """Return the sum of these maps."""
        fields = ((each.unknowns, each.rows, each.columns, each.values) for each in (self, *others))
        return Entries(self.order, *map(np.concatenate, zip(*fields, strict=True)))

    def apply(self, x: Array) -> Array:
        """Return the matrix at the unknowns x."""
        n = self.order
        half = np.bincount(self._places, self.values * x[self.unknowns], n * n).reshape(n, n)
        return np.add(half, half.T, dtype=float)

    def add_adjoint(self, M: Array, out: Array) -> None:
        """Add the gradient of ``trace(M apply(x))`` to `out`, for a symmetric M."""
        out += 2 * np.bincount(self.unknowns, self.values * M.take(self._places), len(out))
