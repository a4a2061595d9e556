"""The Schur complement, formed from products of the terms' small Gram matrices."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sparsefir.lmi import Array, Symmetric, Variable
from sparsefir_backends._structure.linear_map import DenseTerm, LinearMap, Slices

_CHUNK_ENTRIES = 2**16  # of the work array, so that it stays in the cache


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
        for b in each.terms
        if a.variable is X and b.variable is Y
        for sandwich in sandwiches(a, b)
    ]


def schur_complement(maps: Sequence[LinearMap], slices: Slices) -> Array:
    """Return the matrix of ``x -> sum of A*(A(x))`` over these maps A."""
    size = sum(X.size for X in slices)
    H = np.zeros((size, size))
    variables = list(dict.fromkeys(term.variable for each in maps for term in each.terms))
    for index, X in enumerate(variables):
        for Y in variables[index:]:
            block = H[slices[X], slices[Y]]
            fill_block(block, sandwiches_between(maps, X, Y), X, Y)
            if Y is not X:
                H[slices[Y], slices[X]] = block.T
    for index, column in scalar_columns(maps, size).items():
        H[index] = H[:, index] = column
    return H


def scalar_columns(maps: Iterable[LinearMap], size: int) -> dict[int, Array]:
    """Return the Schur complement's columns for the scalar variables, by their place in x."""
    columns: dict[int, Array] = {}
    for each in maps:
        for index, M, row in zip(each.scalars, each.coefficients, each.scalar_gram(), strict=True):
            column = columns.setdefault(int(index), np.zeros(size))
            each.add_adjoint_of_terms(M, column)
            column[each.scalars] += row
    return columns


def fill_block(block: Array, parts: Sequence[Sandwich], X: Variable, Y: Variable) -> None:
    """Write the matrix of a sum of sandwiches, from the unknowns of Y to those of X, into `block`.

    Row (i, j) is the sum over the sandwiches of the outer products of ``M[i]`` and ``N[j]``, read
    at Y's unknowns. A symmetric variable adds the mirror image of each.
    """
    places = [(X.rows, X.columns)]
    if isinstance(X, Symmetric):
        places.append((X.columns, X.rows))
    lefts, rights = [], []
    for M, N, transposed in parts:
        for i, j in places:
            first, second = M.take(i, axis=0), N.take(j, axis=0)
            for swap in (False, True) if isinstance(Y, Symmetric) else (transposed,):
                lefts.append(second if swap else first)
                rights.append(first if swap else second)
    if not lefts:
        return
    height, width = Y.shape
    if Y.size * len(lefts) <= height * width:
        for left, right in zip(lefts, rights, strict=True):
            block += left[:, Y.rows] * right[:, Y.columns]
    else:
        left, right = np.array(lefts).transpose(1, 2, 0), np.array(rights).transpose(1, 0, 2)
        wanted = Y.rows * width + Y.columns
        step = max(1, _CHUNK_ENTRIES // (height * width))
        for start in range(0, X.size, step):
            chunk = slice(start, start + step)
            outer = (left[chunk] @ right[chunk]).reshape(-1, height * width)
            block[chunk] = outer.take(wanted, axis=1)
    if isinstance(X, Symmetric):
        block[X.rows == X.columns] /= 2
    if isinstance(Y, Symmetric):
        block[:, Y.rows == Y.columns] /= 2
