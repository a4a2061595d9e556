"""The Schur complement, formed from products of the terms' small Gram matrices."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sparsefir.lmi import Array, Symmetric, Variable
from sparsefir_backends._structure.linear_map import DenseTerm, LinearMap, Slices

_ENTRIES_PER_CALL = 4000  # that NumPy multiplies in the time of a few calls
_CHUNK_ENTRIES = 2**15  # of the work array, so that it stays in the cache


class Sandwich(NamedTuple):
    """The map ``Y -> M Y N'``, or ``Y -> M Y' N'`` if transposed."""

    M: Array
    N: Array
    transposed: bool


def sandwiches(a: DenseTerm, b: DenseTerm) -> list[Sandwich]:
    """Return the adjoint of term a after term b, up to symmetrizing for a symmetric variable."""
    scale = 2 * a.scale * b.scale
    LL = a.L.T @ b.L
    if a.L is a.R and b.L is b.R:
        return [Sandwich(2 * scale * LL, LL, False)]
    RR = a.R.T @ b.R
    if a.L is a.R or b.L is b.R:
        return [Sandwich(2 * scale * LL, RR, False)]
    LR = a.L.T @ b.R
    RL = LR.T if a is b else a.R.T @ b.L
    return [Sandwich(scale * LL, RR, False), Sandwich(scale * LR, RL, True)]


def sandwiches_between(maps: Iterable[LinearMap], X: Variable, Y: Variable) -> list[Sandwich]:
    """Return the block of the Newton operator from Y to X."""
    return [
        sandwich
        for each in maps
        for a in each.terms
        if a.variable is X
        for b in each.terms
        if b.variable is Y
        for sandwich in sandwiches(a, b)
    ]


def schur_complement(maps: Sequence[LinearMap], slices: Slices) -> Array:
    """Return the matrix of ``x -> sum of A*(A(x))`` over these maps A, in its upper triangle."""
    size = sum(X.size for X in slices)
    H = np.zeros((size, size))
    users: dict[tuple[Variable, Variable], list[LinearMap]] = {}
    for each in maps:
        variables = sorted({term.variable for term in each.terms}, key=lambda X: slices[X].start)
        for pair in itertools.combinations_with_replacement(variables, 2):
            users.setdefault(pair, []).append(each)
    for (X, Y), own in users.items():
        fill_block(H[slices[X], slices[Y]], sandwiches_between(own, X, Y), X, Y)
    for each in maps:
        if len(each.scalars):
            rows = each.scalar_rows(size)
            H[:, each.scalars] += rows.T
            rows[:, each.scalars] += each.scalar_gram()
            H[each.scalars] += rows
    return H


def fill_block(block: Array, parts: Sequence[Sandwich], X: Variable, Y: Variable) -> None:
    """Fill a zero `block` with the matrix of a sum of sandwiches, from Y to X.

    Entry ((i, j), (k, l)) is a sum of `straight` products ``U[i, k] V[j, l]`` and of `crossed` ones
    ``U[i, l] V[j, k]``. A symmetric variable adds the mirror image of each. If X is Y, only the
    upper triangle is sure to be written.
    """
    straight: list[tuple[Array, Array]] = []
    crossed: list[tuple[Array, Array]] = []
    for M, N, transposed in parts:
        (crossed if transposed else straight).append((M, N))
        if isinstance(X, Symmetric):
            (straight if transposed else crossed).append((N, M))
    if isinstance(Y, Symmetric):
        _add_products(
            block, straight + crossed, X, [(Y.rows, Y.columns), (Y.columns, Y.rows)], X is Y
        )
        block[:, Y.rows == Y.columns] /= 2
    else:
        _add_products(block, straight, X, [(Y.rows, Y.columns)], X is Y)
        _add_products(block, crossed, X, [(Y.columns, Y.rows)], X is Y)
    if isinstance(X, Symmetric):
        block[X.rows == X.columns] /= 2


def _add_products(
    block: Array,
    pairs: Sequence[tuple[Array, Array]],
    X: Variable,
    places: Sequence[tuple[Array, Array]],
    triangular: bool,
) -> None:
    """Add ``U[i, k] V[j, l]`` for each pair, at the (i, j) of X and each list of places (k, l)."""
    if not pairs or not block.size:
        return
    height, width = (M.shape[1] for M in pairs[0])
    by_entry = len(pairs) * len(places) * (block.size + _ENTRIES_PER_CALL)
    if 2 * by_entry <= X.size * height * width + 6 * _ENTRIES_PER_CALL * X.shape[0]:
        for (U, V), (rows, columns) in itertools.product(pairs, places):
            block += U[:, rows].take(X.rows, axis=0) * V[:, columns].take(X.columns, axis=0)
        return
    # With one pair, a product of matrices would not go to BLAS.
    padding = [(0 * pairs[0][0], pairs[0][1])] * (len(pairs) == 1)
    U, V = (np.stack(each, axis=1) for each in zip(*pairs, *padding, strict=True))
    flat, step = [k * width + m for k, m in places], max(1, _CHUNK_ENTRIES // (height * width))
    edges = np.searchsorted(X.rows, np.arange(X.shape[0] + 1)).tolist()
    for i, (first, last) in enumerate(itertools.pairwise(edges)):
        skipped, top = (first, i * isinstance(X, Symmetric)) if triangular else (0, 0)
        for start in range(first, last, step):
            own = slice(start, min(start + step, last))
            outer = (U[i, :, top:].T @ V.take(X.columns[own], axis=0)).reshape(own.stop - start, -1)
            for wanted in flat:
                block[own, skipped:] += outer.take(wanted[skipped:] - top * width, axis=1)
