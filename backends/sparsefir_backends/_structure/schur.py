"""The Schur complement, formed from products of the terms' small Gram matrices."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sparsefir.lmi import Array, Symmetric, Variable
from sparsefir_backends._structure.linear_map import DenseTerm, LinearMap, Slices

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
    """Write the matrix of a sum of sandwiches, from the unknowns of Y to those of X, into `block`.

    Row (i, j) is the sum over the sandwiches of the outer products of ``M[i]`` and ``N[j]``, read
    at Y's unknowns. A symmetric variable adds the mirror image of each. If X is Y, only the upper
    triangle is sure to be written.
    """
    if not parts or not block.size:
        return
    left, right = _outer_factors(parts, X, Y)
    height, width = Y.shape
    if 4 * Y.size * left.table.shape[1] <= height * width:
        firsts, seconds = left.rows.take(Y.rows, axis=1), right.rows.take(Y.columns, axis=1)
        for i, j in zip(left.table.T, right.table.T, strict=True):
            block += firsts[i] * seconds[j]
    else:
        start = 0
        while start < X.size:
            skipped = start if X is Y else 0
            top = Y.rows[skipped]
            edge = top if isinstance(Y, Symmetric) else 0
            entries = (height - top) * (width - edge)
            chunk = slice(start, start := start + max(1, _CHUNK_ENTRIES // entries))
            outer = left.at(chunk)[..., top:].swapaxes(1, 2) @ right.at(chunk)[..., edge:]
            wanted = (Y.rows[skipped:] - top) * (width - edge) + (Y.columns[skipped:] - edge)
            outer = outer.reshape(-1, entries)
            block[chunk, skipped:] = outer if len(wanted) == entries else outer.take(wanted, axis=1)
    if isinstance(X, Symmetric):
        block[X.rows == X.columns] /= 2
    if isinstance(Y, Symmetric):
        block[:, Y.rows == Y.columns] /= 2


class _Vectors(NamedTuple):
    """For unknown k of a variable, the vectors ``rows[table[k]]``."""

    rows: Array
    table: Array

    def at(self, unknowns: slice) -> Array:
        return self.rows.take(self.table[unknowns], axis=0)


def _outer_factors(parts: Sequence[Sandwich], X: Variable, Y: Variable) -> list[_Vectors]:
    """Return the left and the right vectors of the outer products in each row of a block."""
    places = [(X.rows, X.columns)] + [(X.columns, X.rows)] * isinstance(X, Symmetric)
    matrices: tuple[list[Array], list[Array]] = [], []
    tables: tuple[list[Array], list[Array]] = [], []
    heights = [0, 0]
    for M, N, transposed in parts:
        for swap in (0, 1) if isinstance(Y, Symmetric) else (int(transposed),):
            for which, matrix in enumerate((M, N)):
                side = which ^ swap
                matrices[side].append(matrix)
                tables[side].extend(place[which] + heights[side] for place in places)
                heights[side] += len(matrix)
    pairs = zip(matrices, tables, strict=True)
    return [_Vectors(np.concatenate(rows), np.array(table).T) for rows, table in pairs]
