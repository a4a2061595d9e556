"""Congruences that shrink an LMI without changing the points that satisfy it."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsefir.lmi import AffineLMI, Array, Scalar, Symmetric, Term
from sparsefir_backends._structure.factored import Factor, combine

_FEWEST_ROWS_SAVED = 8  # that repay a change of basis


class Part(NamedTuple):
    """The LMI ``T' F T`` for an LMI F. Its multiplier Z stands for ``T Z T'``.

    T is the product of the `lifts`, each of which multiplies a matrix from the left.
    """

    lmi: AffineLMI
    lifts: tuple[Callable[[Array], Array], ...] = ()

    def lifted(self, root: Array) -> Array:
        """Return ``T @ root``."""
        for lift in reversed(self.lifts):
            root = lift(root)
        return root

    def then(self, part: "Part") -> "Part":
        return Part(part.lmi, self.lifts + part.lifts)


def presolve(lmi: AffineLMI) -> list[Part]:
    """Return smaller LMIs that hold, strictly or not, exactly when this one does."""
    part = Part(lmi)
    for shrink in _eliminate_constant, _compress:
        for index in reversed(range(len(part.lmi.sizes))):
            if len(part.lmi.sizes) > 1 and (smaller := shrink(part.lmi, index)):
                part = part.then(smaller)
    if len(part.lmi.sizes) > 1:
        for index in range(len(part.lmi.sizes)):
            if pair := _split_variable(part.lmi, index):
                return [part.then(each) for each in pair]
    return [part]


def _eliminate_constant(lmi: AffineLMI, index: int) -> Part | None:
    """Take the Schur complement of a positive definite block whose row holds no variable."""
    span = _spans(lmi)[index]
    if any(span in (term.rows, term.columns) for term in lmi.terms):
        return None
    try:
        root = np.linalg.cholesky(lmi.constant[span, span])
    except np.linalg.LinAlgError:
        return None
    rest = _without(lmi, index, lmi.terms)
    coupling = np.linalg.solve(root, np.delete(lmi.constant[span], span, axis=1))

    def lift(M: Array) -> Array:
        return _inserted(M, span, -np.linalg.solve(root.T, coupling @ M))

    return Part(replace(rest, constant=rest.constant - coupling.T @ coupling), (lift,))


def _compress(lmi: AffineLMI, index: int) -> Part | None:
    """Shrink a multiple of the identity to the range of its couplings, and one row more.

    A loop has such a block if it has more outputs than states and inputs together.
    """
    span, height = _spans(lmi)[index], lmi.sizes[index]
    if height <= _FEWEST_ROWS_SAVED + 1:
        return None
    own = lmi.constant[span, span]
    if np.ptp(own.diagonal()) or np.count_nonzero(own) != np.count_nonzero(own.diagonal()):
        return None
    couplings, kept, moved = [np.delete(lmi.constant[span], span, axis=1)], [], []
    for term in lmi.terms:
        if span not in (term.rows, term.columns):
            kept.append(term)
            continue
        moved.append(term)
        if isinstance(term.variable, Scalar):
            if term.left is not None or term.rows != term.columns:
                return None
            continue
        right = None if term.right is None else term.right.T
        for place, factor in (term.rows, term.left), (term.columns, right):
            if place == span:
                if factor is None:
                    return None
                couplings.append(factor)
    columns = np.hstack(couplings)
    columns = columns[:, columns.any(axis=0)]
    size = columns.shape[1] + 1
    if size > height - _FEWEST_ROWS_SAVED:
        return None
    Q = np.linalg.qr(columns, mode="complete")[0][:, :size]

    # The block goes to the end, so that the others move as they do when it is deleted.
    rest = _without(lmi, index, tuple(kept))
    last = slice(rest.order, rest.order + size)
    inside = Q * (np.arange(size) < size - 1)  # The last row's couplings are exactly zero.
    border = inside.T @ couplings[0]
    constant = np.block([[rest.constant, border.T], [border, own[0, 0] * np.eye(size)]])
    terms = [
        replace(
            term,
            rows=last if term.rows == span else _shifted(term.rows, span),
            columns=last if term.columns == span else _shifted(term.columns, span),
            left=inside.T @ term.left if term.rows == span and term.left is not None else term.left,
            right=term.right @ inside
            if term.columns == span and term.right is not None
            else term.right,
        )
        for term in moved
    ]

    def lift(M: Array) -> Array:
        return _inserted(M[: last.start], span, Q @ M[last])

    return Part(AffineLMI((*rest.sizes, size), constant, (*rest.terms, *terms)), (lift,))


def _split_variable(lmi: AffineLMI, index: int) -> tuple[Part, Part] | None:
    """Split ``[[M, G X], [X G', X]]`` into ``M - G X G'`` and ``X``, both still affine."""
    span = _spans(lmi)[index]
    touching = [term for term in lmi.terms if span in (term.rows, term.columns)]
    diagonal = [term for term in touching if term.rows == term.columns]
    if len(diagonal) != 1 or lmi.constant[span].any():
        return None
    pivot, X = diagonal[0], diagonal[0].variable
    plain = pivot.left is None and pivot.right is None and pivot.scale > 0
    if not (plain and isinstance(X, Symmetric)):
        return None
    parts = []
    for term in touching:
        if (
            term.variable is not X
            or (term.right if term.columns == span else term.left) is not None
        ):
            return None
        if term.rows != span:
            parts.append((term.scale, Factor(_shifted(term.rows, span), term.left)))
        elif term.columns != span:
            block = None if term.right is None else term.right.T
            parts.append((term.scale, Factor(_shifted(term.columns, span), block)))
    rest = _without(lmi, index, tuple(term for term in lmi.terms if term not in touching))
    order = lmi.sizes[index]
    G = combine(parts) if parts else Factor(slice(0, 0), np.zeros((0, order)))
    if parts:
        square = Term(X, G.rows, G.rows, G.values(), G.values().T, -1 / (4 * pivot.scale))
        rest = replace(rest, terms=(*rest.terms, square))
    term = replace(pivot, rows=slice(0, order), columns=slice(0, order))
    alone = AffineLMI((order,), np.zeros((order, order)), (term,))

    def lift_rest(M: Array) -> Array:
        return _inserted(M, span, G.values().T @ M[G.rows] / (-2 * pivot.scale))

    def lift_alone(M: Array) -> Array:
        return _inserted(np.zeros((rest.order, M.shape[1])), span, M)

    return Part(rest, (lift_rest,)), Part(alone, (lift_alone,))


def _inserted(M: Array, span: slice, rows: Array) -> Array:
    return np.vstack([M[: span.start], rows, M[span.start :]])


def _without(lmi: AffineLMI, index: int, terms: tuple[Term, ...]) -> AffineLMI:
    """Delete a block row and column, which none of these terms touches."""
    span = _spans(lmi)[index]
    constant = np.delete(np.delete(lmi.constant, span, axis=0), span, axis=1)
    moved = (
        replace(term, rows=_shifted(term.rows, span), columns=_shifted(term.columns, span))
        for term in terms
    )
    return AffineLMI(lmi.sizes[:index] + lmi.sizes[index + 1 :], constant, tuple(moved))


def _shifted(span: slice, deleted: slice) -> slice:
    shift = deleted.stop - deleted.start if span.start >= deleted.stop else 0
    return slice(span.start - shift, span.stop - shift)


def _spans(lmi: AffineLMI) -> list[slice]:
    return [slice(*pair) for pair in itertools.pairwise([0, *itertools.accumulate(lmi.sizes)])]
