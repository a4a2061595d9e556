"""Congruences that shrink an LMI without changing the points that satisfy it."""

import itertools
from dataclasses import replace

import numpy as np

from sparsefir.lmi import AffineLMI, Symmetric, Term
from sparsefir_backends._structure.factored import Factor, combine


def presolve(lmi: AffineLMI) -> list[AffineLMI]:
    """Return smaller LMIs that hold, strictly or not, exactly when this one does."""
    for index in reversed(range(len(lmi.sizes))):
        if len(lmi.sizes) == 1:
            break
        if smaller := _eliminate_constant(lmi, index):
            lmi = smaller
    if len(lmi.sizes) > 1:
        for index in range(len(lmi.sizes)):
            if pair := _split_variable(lmi, index):
                return list(pair)
    return [lmi]


def _eliminate_constant(lmi: AffineLMI, index: int) -> AffineLMI | None:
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
    return replace(rest, constant=rest.constant - coupling.T @ coupling)


def _split_variable(lmi: AffineLMI, index: int) -> tuple[AffineLMI, AffineLMI] | None:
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
    if parts:
        G = combine(parts)
        square = Term(X, G.rows, G.rows, G.values(), G.values().T, -1 / (4 * pivot.scale))
        rest = replace(rest, terms=(*rest.terms, square))
    order = lmi.sizes[index]
    alone = replace(pivot, rows=slice(0, order), columns=slice(0, order))
    return rest, AffineLMI((order,), np.zeros((order, order)), (alone,))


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
