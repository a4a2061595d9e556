"""Symmetric block matrices of expressions."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir.lmi._affine import Monomial
from sparsefir.lmi._expression import Expression, Point, as_expression
from sparsefir.lmi._terms import AffineLMI, Term
from sparsefir.lmi._variables import Scalar, Symmetric, Variable


class BlockLMI:
    """A symmetric block matrix, which a program requires to be positive semidefinite.

    Give the rows in full, with ``0`` for a zero block and ``...`` below the diagonal. A diagonal
    block stands for its symmetric part.

    >>> P = Symmetric("P", 2)
    >>> print(BlockLMI([[P, 0], [..., 2 * P]]))
    [ P  0   ]
    [ 0  2 P ]
    """

    def __init__(self, rows: Sequence[Sequence[Any]]) -> None:
        if not rows or any(len(row) != len(rows) for row in rows):
            raise InputError("A block LMI must be square. Give as many blocks in a row as rows.")
        self._blocks: dict[tuple[int, int], Expression] = {}
        for i, j in itertools.product(range(len(rows)), repeat=2):
            block = rows[i][j]
            if (block is ...) != (i > j):
                raise InputError(f"Block ({i}, {j}): write ... below the diagonal, and only there.")
            if i <= j and not (isinstance(block, int | float) and block == 0):
                self._blocks[i, j] = as_expression(block)
        self.sizes = _block_sizes(self._blocks, len(rows))

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The variables, in order of appearance."""
        found = (X for block in self._blocks.values() for X in block._variables())
        return tuple(dict.fromkeys(found))

    def fix(self, point: Point) -> BlockLMI:
        """Return the matrix with these variables replaced by constants."""
        return self._with({place: block.fix(point) for place, block in self._blocks.items()})

    def shifted(self, shifts: Mapping[int, Expression]) -> BlockLMI:
        """Return the matrix with ``shifts[i]`` taken from its diagonal block i."""
        blocks = dict(self._blocks)
        for i, shift in shifts.items():
            blocks[i, i] = blocks[i, i] - shift if (i, i) in blocks else -shift
        return self._with(blocks)

    def evaluate(self, point: Point) -> Array:
        """Return the symmetric matrix at this point."""
        return self._assemble({at: block.evaluate(point) for at, block in self._blocks.items()})

    def expand(self) -> AffineLMI:
        """Return the constant and the terms ``L X R``. The matrix must be affine."""
        spans = self._spans()
        expanded = {place: block._expand() for place, block in self._blocks.items()}
        terms = tuple(
            _term(monomial, spans[i], spans[j])
            for (i, j), affine in expanded.items()
            if affine.constant.size
            for monomial in affine.monomials
        )
        constant = self._assemble({place: affine.constant for place, affine in expanded.items()})
        return AffineLMI(self.sizes, constant, terms)

    def latex(self) -> str:
        """Return the matrix as LaTeX."""
        rows = (" & ".join(row) for row in self._cells(latex=True))
        return "\\begin{bmatrix}\n" + " \\\\\n".join(rows) + "\n\\end{bmatrix}"

    def __repr__(self) -> str:
        cells = self._cells(latex=False)
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join(f"[ {'  '.join(map(str.ljust, row, widths))} ]" for row in cells)

    def _cells(self, latex: bool) -> list[list[str]]:
        cells = [["0"] * len(self.sizes) for _ in self.sizes]
        for (i, j), block in self._blocks.items():
            cells[j][i] = block.T._format(latex)
            cells[i][j] = block._format(latex)
        return cells

    def _with(self, blocks: Mapping[tuple[int, int], Expression]) -> BlockLMI:
        count = range(len(self.sizes))
        return BlockLMI([[... if i > j else blocks.get((i, j), 0) for j in count] for i in count])

    def _spans(self) -> list[slice]:
        edges = [0, *itertools.accumulate(self.sizes)]
        return [slice(*pair) for pair in itertools.pairwise(edges)]

    def _assemble(self, values: Mapping[tuple[int, int], Array]) -> Array:
        spans = self._spans()
        matrix = np.zeros((sum(self.sizes),) * 2)
        for (i, j), value in values.items():
            block = (value + value.T) / 2 if i == j else value
            matrix[spans[i], spans[j]] = block
            matrix[spans[j], spans[i]] = block.T
        return matrix


def _block_sizes(blocks: Mapping[tuple[int, int], Expression], count: int) -> tuple[int, ...]:
    sizes: dict[int, int] = {}
    for place, block in blocks.items():
        for index, size in zip(place, block.shape or (1, 1), strict=True):
            if sizes.setdefault(index, size) != size:
                raise InputError(
                    f"Block {place}, {block}, has shape {block.shape}, "
                    f"but block row and column {index} have size {sizes[index]}."
                )
    if len(sizes) < count:
        raise InputError("A block row is all zero, so its size is unknown. Leave it out.")
    return tuple(sizes[index] for index in range(count))


def _term(monomial: Monomial, rows: slice, columns: slice) -> Term:
    """Place a monomial. ``L X' R`` at one block is ``R' X L'`` at its mirror image."""
    scale = monomial.scale / 2 if rows == columns else monomial.scale
    variable = monomial.variable
    if monomial.transposed and not isinstance(variable, Symmetric | Scalar):
        monomial, rows, columns = monomial.transpose(), columns, rows
    left, right = monomial.left, monomial.right
    if isinstance(variable, Scalar) and right is not None:
        left, right = (right if left is None else left @ right), None
    return Term(variable, rows, columns, left, right, scale)
