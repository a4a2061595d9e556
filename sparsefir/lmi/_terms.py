"""Affine LMIs as a constant and terms ``L X R``: the form that backends receive."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from scipy.sparse import issparse

from sparsefir._arrays import Array
from sparsefir.lmi._affine import Monomial
from sparsefir.lmi._expression import Point
from sparsefir.lmi._matrices import Matrix, dense, inner, placed, times
from sparsefir.lmi._variables import Tied, Variable


@dataclass(frozen=True, eq=False)
class Term:
    """``M = scale * left @ X @ right``, placed at ``[rows, columns]``. The LMI gains ``M + M'``.

    A factor that is None is the identity. A scalar variable stands for that multiple of the
    identity, and its `right` is always None.
    """

    variable: Variable
    rows: slice
    columns: slice
    left: Matrix | None
    right: Matrix | None
    scale: float

    def evaluate(self, X: Matrix) -> Matrix:
        """Return the block M at this value of the variable."""
        if X.ndim == 0:
            return times(self.scale * X, np.eye(self._shape[0]) if self.left is None else self.left)
        M = X if self.left is None else self.left @ X
        return self.scale * (M if self.right is None else M @ self.right)

    @property
    def _shape(self) -> tuple[int, int]:
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start

    def _adjoint(self, Z: Matrix) -> Array:
        """Return the gradient of ``trace(Z (M + M'))`` in the variable's unknowns."""
        W = Z[self.rows, self.columns]
        if not self.variable.shape:
            gradient = np.array([W.trace() if self.left is None else inner(self.left, W)])
        else:
            W = W if self.left is None else self.left.T @ W
            gradient = self.variable.adjoint(W if self.right is None else W @ self.right.T)
        return 2 * self.scale * gradient


@dataclass(frozen=True, eq=False)
class AffineLMI:
    """``constant + sum of (M + M') >= 0`` over the `terms`, in diagonal blocks of `sizes`.

    In a sparse program, the constant and the terms' factors are SciPy sparse matrices.
    """

    sizes: tuple[int, ...]
    constant: Matrix
    terms: tuple[Term, ...]

    @property
    def order(self) -> int:
        """The number of rows."""
        return self.constant.shape[0]

    def evaluate(self, point: Point) -> Matrix:
        """Return the symmetric matrix at these values of the variables."""
        tied = {t.variable for t in self.terms if isinstance(t.variable, Tied)}
        return self.constant + self._linear_part({**point, **{X: X.evaluate(point) for X in tied}})

    def _linear_part(self, point: Point) -> Matrix:
        if issparse(self.constant):
            blocks = [
                (term.rows.start, term.columns.start, term.evaluate(X._value(point, sparse=True)))
                for term in self.terms
                for X in [term.variable]
            ]
            half = placed(blocks, self.constant.shape, sparse=True)
        else:
            half = np.zeros_like(self.constant)
            for term in self.terms:
                half[term.rows, term.columns] += term.evaluate(np.asarray(point[term.variable]))
        return half + half.T

    def _coefficients(self, slices: Mapping[Variable, slice], size: int) -> scipy.sparse.csc_array:
        """Return the map from the unknowns to the entries, row by row."""
        places, unknowns, values = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)], [np.zeros(0)]
        for term in self.terms:
            monomial = Monomial(term.variable, term.left, term.right, term.scale)
            i, j, own, entries = monomial.derivative(*term._shape)
            places.append((term.rows.start + i) * self.order + term.columns.start + j)
            unknowns.append(slices[term.variable].start + own)
            values.append(entries)
        where, shape = (np.concatenate(places), np.concatenate(unknowns)), (self.order**2, size)
        half = scipy.sparse.csc_array((np.concatenate(values), where), shape=shape)
        i, j = np.divmod(half.indices.astype(np.int64), self.order)
        mirror = scipy.sparse.csc_array((half.data, j * self.order + i, half.indptr), shape=shape)
        return half + mirror.sorted_indices()

    def _dense(self) -> AffineLMI:
        terms = (replace(t, left=dense(t.left), right=dense(t.right)) for t in self.terms)
        return AffineLMI(self.sizes, dense(self.constant), tuple(terms))


class ListedLMI(AffineLMI):
    """An LMI given by the coefficient matrices of all the unknowns, as the columns of `listed`.

    Most backends need only those, so its terms are made when they are first asked for.
    """

    listed: scipy.sparse.csc_array
    _variables: Sequence[Variable]

    def __init__(self, constant: Matrix, listed: Matrix, variables: Sequence[Variable]) -> None:
        sizes = constant.shape[:1]
        vars(self).update(sizes=sizes, constant=constant, listed=listed, _variables=variables)

    @functools.cached_property
    def terms(self) -> tuple[Term, ...]:  # type: ignore[override]
        span, terms = slice(0, self.order), []
        unknowns = ((X, k) for X in self._variables for k in range(X.size))
        edges = itertools.pairwise(self.listed.indptr.tolist())
        for (X, k), (first, last) in zip(unknowns, edges, strict=True):
            if first < last:
                where = np.divmod(self.listed.indices[first:last], self.order)
                F = scipy.sparse.csr_array((self.listed.data[first:last], where), 2 * self.sizes)
                for factors in _factors(F, X, k) if X.shape else [(F, None)]:
                    left, right = factors if issparse(self.constant) else map(dense, factors)
                    terms.append(Term(X, span, span, left, right, 0.5))
        return tuple(terms)

    def _coefficients(self, slices: Mapping[Variable, slice], size: int) -> scipy.sparse.csc_array:
        return self.listed

    def _dense(self) -> AffineLMI:
        return ListedLMI(dense(self.constant), self.listed, self._variables)


def _factors(F: Matrix, X: Variable, unknown: int) -> Iterator[tuple[Matrix, Matrix]]:
    """Yield the factors of products ``L X R`` that add up to F times one unknown of X."""
    a, b = int(X.rows[unknown]), int(X.columns[unknown])
    for row in np.flatnonzero(np.diff(F.indptr)):
        left = scipy.sparse.csr_array(([1.0], ([row], [a])), shape=(F.shape[0], X.shape[0]))
        pick = scipy.sparse.csr_array(([1.0], ([b], [row])), shape=(X.shape[1], F.shape[0]))
        yield left, pick @ F
