"""Bases for the matrix variables in which the Newton operator is nearly diagonal.

A symmetric variable enters its main LMI as ``L X R' + R X L'``. In the basis that makes ``L'L``
and ``R'R`` diagonal together, that term's share of the operator is a diagonal, plus one sandwich
that is smaller unless the loop is lightly damped. So the diagonal is a preconditioner there, and
a Cholesky factor does not suffer from the condition of X.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from sparsefir.lmi import Array, Symmetric, Variable
from sparsefir_backends._structure.cholesky import inverse_root
from sparsefir_backends._structure.linear_map import DenseTerm, LinearMap
from sparsefir_backends.native._spectrum import eigh


class Bases:
    """``X = U Y V'`` for each of some full variables X. For a symmetric one, U is V."""

    def __init__(self, maps: Sequence[LinearMap], variables: Iterable[Variable]) -> None:
        self.factors: dict[Variable, tuple[Array, Array]] = {}
        self.inverses: dict[Variable, Array] = {}  # of U, for the symmetric ones
        for X in variables:
            terms = [term for each in maps for term in each.terms if term.variable is X]
            if isinstance(X, Symmetric):
                U, self.inverses[X] = _common_basis(terms, X.shape[0])
                self.factors[X] = U, U
            else:
                grams = (
                    np.sum([t.L.T @ t.L for t in terms], 0),
                    np.sum([t.R.T @ t.R for t in terms], 0),
                )
                U, V = (inverse_root(_definite(gram)) for gram in grams)
                self.factors[X] = U, V
        self.maps = [replace(each, terms=tuple(map(self._rebased, each.terms))) for each in maps]
        """The maps, as functions of Y."""

    def restricted(self, X: Variable, gradient: Array) -> Array:
        """Return the matrix G for which ``trace(G' Y)`` is the product of a gradient with X."""
        U, V = self.factors[X]
        if U is V:
            gradient = np.where(X.rows == X.columns, gradient, gradient / 2)
        return U.T.dot(X.unpack(gradient)).dot(V)

    def extended(self, X: Variable, Y: Array) -> Array:
        """Return the unknowns of X."""
        U, V = self.factors[X]
        return U.dot(Y).dot(V.T).take(X.rows * len(V) + X.columns)

    def _rebased(self, term: DenseTerm) -> DenseTerm:
        if term.variable not in self.factors:
            return term
        U, V = self.factors[term.variable]
        L = term.L.dot(U)
        return term._replace(L=L, R=L if term.R is term.L and U is V else term.R.dot(V))


def is_full(X: Variable) -> bool:
    """Whether a matrix variable has no pattern."""
    height, width = X.shape
    return X.size == (height * (height + 1) // 2 if isinstance(X, Symmetric) else height * width)


def _common_basis(terms: Sequence[DenseTerm], order: int) -> tuple[Array, Array]:
    """Return U that makes two Gram matrices of the terms' factors diagonal, and its inverse."""
    if not terms:
        return np.eye(order), np.eye(order)
    main = next((term for term in terms if term.L is not term.R), None)
    L, R = (terms[0].L, terms[-1].R) if main is None else (main.L, main.R)
    first, second = L.T @ L, R.T @ R
    first /= first.trace() or 1.0
    total = _definite(first + second / (second.trace() or 1.0))
    whitening = inverse_root(total)
    U = whitening.dot(eigh(whitening.T.dot(first).dot(whitening))[1])
    return U, U.T.dot(total)


def _definite(gram: Array) -> Array:
    np.fill_diagonal(gram, np.where(gram.diagonal() > 0, (1 + 1e-13) * gram.diagonal(), 1.0))
    return gram
