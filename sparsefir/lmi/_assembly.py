"""Matrices assembled from others: block matrices and Kronecker products."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from sparsefir._errors import InputError
from sparsefir.lmi._affine import Affine
from sparsefir.lmi._expression import Expression, Operand, Point, as_expression, identity
from sparsefir.lmi._matrices import Matrix, dense, placed

Blocks = Mapping[tuple[int, int], Expression]


def bmat(rows: Sequence[Sequence[Any]]) -> Expression:
    """Return the matrix of these rows of blocks, as an expression like any other.

    ``0`` or None is a zero block, and ``...`` is the transpose of the block across the diagonal.
    A scalar is a block of 1 by 1.

    >>> bmat([[identity(2), np.ones((2, 1))], [..., 0]])
    [I, [2x1]; [2x1]', 0]
    """
    if not isinstance(rows, list | tuple) or not all(isinstance(row, list | tuple) for row in rows):
        raise InputError("bmat takes a list of rows, each a list of blocks: bmat([[A, B]]).")
    if len({len(row) for row in rows}) != 1 or not rows[0]:
        raise InputError("Give bmat the same number of blocks, one or more, in every row.")
    given = {(i, j): block for i, row in enumerate(rows) for j, block in enumerate(row)}
    blocks = {}
    for (i, j), block in given.items():
        mirrored = block is ...
        if mirrored and (block := given.get((j, i), ...)) is ...:
            raise InputError(f"Block ({i}, {j}) is ..., so block ({j}, {i}) must be written out.")
        if block is not None and not is_zero_block(block):
            blocks[i, j] = as_expression(block).T if mirrored else as_expression(block)
    heights, widths = _sizes(blocks, axis=0), _sizes(blocks, axis=1)
    if len(rows) == len(rows[0]):  # a zero block on the diagonal is square, if nothing else says
        heights, widths = widths | heights, heights | widths
    if len(heights) < len(rows) or len(widths) < len(rows[0]):
        raise InputError(
            "A row or column of blocks is all zero, so its size is unknown. "
            "Write one of its blocks as np.zeros((rows, columns))."
        )
    return _BlockMatrix(blocks, *([sizes[k] for k in sorted(sizes)] for sizes in (heights, widths)))


def kron(first: Operand, second: Operand) -> Expression:
    """Return the Kronecker product. By the time it enters a program, one side must be constant."""
    sides = (as_expression(each) for each in (first, second))
    return _Kronecker(*(each if each.shape else each * identity(1) for each in sides))


def is_zero_block(block: object) -> bool:
    """Whether this is the number 0."""
    return isinstance(block, numbers.Real) and block == 0


def spans(sizes: Sequence[int]) -> list[slice]:
    """Return the rows of consecutive blocks of these sizes."""
    return [slice(*pair) for pair in itertools.pairwise([0, *itertools.accumulate(sizes)])]


def _sizes(blocks: Blocks, axis: int) -> dict[int, int]:
    """Return the height of each row of blocks that has one, or the width of each column."""
    sizes: dict[int, int] = {}
    for place, block in blocks.items():
        index, size = place[axis], (block.shape or (1, 1))[axis]
        if sizes.setdefault(index, size) != size:
            raise InputError(
                f"Block {place}, {str(block)[:80]}, has shape {block.shape}, but block "
                f"{('row', 'column')[axis]} {index} has size {sizes[index]}."
            )
    return sizes


class _BlockMatrix(Expression):
    def __init__(self, blocks: Blocks, heights: Sequence[int], widths: Sequence[int]) -> None:
        self.blocks, self.heights, self.widths = blocks, heights, widths
        self.shape = sum(heights), sum(widths)
        self._sparse = any(block._sparse for block in blocks.values())

    def fix(self, point: Point) -> Expression:
        blocks = {place: block.fix(point) for place, block in self.blocks.items()}
        return _BlockMatrix(blocks, self.heights, self.widths)

    def _variables(self) -> Iterator[Any]:
        return (X for block in self.blocks.values() for X in block._variables())

    def _placed(self) -> Iterator[tuple[slice, slice, Expression]]:
        rows, columns = spans(self.heights), spans(self.widths)
        for (i, j), block in self.blocks.items():
            if self.heights[i] and self.widths[j]:
                yield rows[i], columns[j], block

    def _value(self, point: Point, sparse: bool) -> Matrix:
        values = [(i.start, j.start, block._value(point, sparse)) for i, j, block in self._placed()]
        return placed(values, self.shape, sparse)

    def _expand(self, sparse: bool) -> Affine:
        parts = [(rows, columns, block._expand(sparse)) for rows, columns, block in self._placed()]
        return Affine.of_blocks(parts, self.shape, sparse)

    def _format(self, latex: bool) -> str:
        cells = [["0"] * len(self.widths) for _ in self.heights]
        for (i, j), block in self.blocks.items():
            cells[i][j] = block._format(latex)
        if not latex:
            return f"[{'; '.join(map(', '.join, cells))}]"
        return r"\begin{bmatrix} " + r" \\ ".join(map(" & ".join, cells)) + r" \end{bmatrix}"


class _Kronecker(Expression):
    def __init__(self, first: Expression, second: Expression) -> None:
        self.first, self.second, self._sparse = first, second, first._sparse or second._sparse
        self.shape = first.shape[0] * second.shape[0], first.shape[1] * second.shape[1]

    def fix(self, point: Point) -> Expression:
        return _Kronecker(self.first.fix(point), self.second.fix(point))

    def _variables(self) -> Iterator[Any]:
        yield from self.first._variables()
        yield from self.second._variables()

    def _value(self, point: Point, sparse: bool) -> Matrix:
        values = self.first._value(point, sparse), self.second._value(point, sparse)
        return scipy.sparse.csr_array(scipy.sparse.kron(*values)) if sparse else np.kron(*values)

    def _expand(self, sparse: bool) -> Affine:
        first, second = self.first._expand(sparse), self.second._expand(sparse)
        first.refuse_bilinear(second)
        if not first.monomials:
            return self._multiples(first.constant, second, sparse)
        # The product in the other order has the same rows and columns, shuffled.
        left, right = (
            _shuffle(outer, inner, sparse)
            for outer, inner in zip(self.first.shape, self.second.shape, strict=True)
        )
        swapped = self._multiples(second.constant, first, sparse)
        return Affine(left, magnitude=1).times(swapped).times(Affine(right.T, magnitude=1))

    def _multiples(self, M: Matrix, X: Affine, sparse: bool) -> Affine:
        """Return the matrix whose block (i, j) is ``M[i, j] X``."""
        rows, columns = (
            spans([size] * count) for size, count in zip(X.constant.shape, M.shape, strict=True)
        )
        found = scipy.sparse.coo_array(M)
        parts = [
            (rows[i], columns[j], Affine(np.array(value), magnitude=abs(value)).times(X))
            for i, j, value in zip(found.row, found.col, found.data, strict=True)
        ]
        return Affine.of_blocks(parts, self.shape, sparse)

    def _format(self, latex: bool) -> str:
        first, second = self.first._format(latex), self.second._format(latex)
        return rf"({first}) \otimes ({second})" if latex else f"kron({first}, {second})"


def _shuffle(outer: int, inner: int, sparse: bool) -> Matrix:
    """Return the permutation that turns ``kron(b, a)`` into ``kron(a, b)``, for these lengths."""
    order = np.arange(outer * inner).reshape(inner, outer).T.ravel()
    permutation = scipy.sparse.eye_array(outer * inner, format="csr")[order]
    return permutation if sparse else dense(permutation)
