"""Symmetric block matrices of expressions."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from sparsefir._errors import InputError
from sparsefir.lmi._affine import Affine, Monomial
from sparsefir.lmi._assembly import is_zero_block, spans
from sparsefir.lmi._expression import Expression, Form, Point, as_expression
from sparsefir.lmi._matrices import Matrix, dense, largest, placed
from sparsefir.lmi._terms import AffineLMI, Term
from sparsefir.lmi._variables import Patterned, Scalar, Symmetric, Tied, Variable

_ASYMMETRY = 1e-8  # relative to the block; less is taken for rounding
_ROUNDING = 1e-12  # relative to the terms, for a constant that has cancelled


class BlockLMI:
    """A symmetric block matrix, which a program requires to be positive semidefinite.

    Give the rows in full, with ``0`` for a zero block and ``...`` below the diagonal. Each
    diagonal block must be symmetric.

    >>> P = Symmetric("P", 2)
    >>> print(BlockLMI([[P, 0], [..., 2 * P]]))
    [ P  0   ]
    [ 0  2 P ]
    """

    def __init__(self, rows: Sequence[Sequence[Any]]) -> None:
        if not hasattr(rows, "__len__") or not all(hasattr(row, "__len__") for row in rows):
            raise InputError("A block LMI takes a list of rows. For one matrix, write M >> 0.")
        if not len(rows) or any(len(row) != len(rows) for row in rows):
            raise InputError("A block LMI must be square. Give as many blocks in a row as rows.")
        self._blocks: dict[tuple[int, int], Expression] = {}
        for i, j in itertools.product(range(len(rows)), repeat=2):
            block = rows[i][j]
            if (block is ...) != (i > j):
                raise InputError(f"Block ({i}, {j}): write ... below the diagonal, and only there.")
            if i <= j and not is_zero_block(block):
                self._blocks[i, j] = as_expression(block)
        self.sizes = _block_sizes(self._blocks, len(rows))
        self._sparse = any(block._sparse for block in self._blocks.values())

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

    def evaluate(self, point: Point) -> Matrix:
        """Return the symmetric matrix at this point. It is sparse if any block is."""
        values = {at: block._value(point, self._sparse) for at, block in self._blocks.items()}
        return self._assemble(values, self._sparse)

    def expand(self) -> AffineLMI:
        """Return the constant and the terms ``L X R``. The matrix must be affine."""
        return self._expand(self._sparse, {})

    def _expand(self, sparse: bool, tied: dict[Form, Tied]) -> AffineLMI:
        """Expand, and add to `tied` the unknown of each linear form that multiplies a matrix."""
        rows = spans(self.sizes)
        expanded = {place: block._expand(sparse) for place, block in self._blocks.items()}
        terms: list[Term] = []
        for (i, j), affine in expanded.items():
            if not self.sizes[i] * self.sizes[j]:
                continue
            if i == j and self.sizes[i] > 1 and not _is_symmetric(affine):
                name = f"Diagonal block {i}" if len(rows) > 1 else "The matrix of an LMI"
                raise InputError(
                    f"{name}, {str(self._blocks[i, i])[:80]}, is not symmetric. Look for a missing "
                    "term or transpose. If its symmetric part is meant, write (M + M.T) / 2."
                )
            for each in affine.monomials:
                if isinstance(X := each.variable, Form):
                    each = replace(each, variable=tied.setdefault(X, Tied(X.name, X.form)))
                terms.append(_term(each, rows[i], rows[j], sparse))
        constants = {place: affine.constant for place, affine in expanded.items()}
        lmi = AffineLMI(self.sizes, self._assemble(constants, sparse), tuple(terms))
        monomials = (each for affine in expanded.values() for each in affine.monomials)
        if any(each.rows or each.columns for each in monomials):
            return _partitioned(lmi, sparse)
        return lmi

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

    def _assemble(self, values: Mapping[tuple[int, int], Matrix], sparse: bool) -> Matrix:
        rows = spans(self.sizes)
        blocks = [
            (rows[i].start, rows[j].start, value / 2 if i == j else value)
            for (i, j), value in values.items()
        ]
        half = placed(blocks, (sum(self.sizes),) * 2, sparse)
        return half + half.T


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


def _is_symmetric(block: Affine) -> bool:
    """Compare ``M v`` with ``M' v``, for a fixed random vector and values of the variables."""
    with np.errstate(all="ignore"):
        C = block.constant
        # A constant that has cancelled is all rounding, so the terms' sizes count too.
        sizes = (abs(each.scale) * _size(each.left) * _size(each.right) for each in block.monomials)
        skew = _size(C - C.T)
        if skew > _ASYMMETRY * _size(C) and skew > _ROUNDING * sum(sizes, block.magnitude):
            return False
        doubtful = [
            each
            for each in block.monomials
            if isinstance(each.variable, Patterned)
            or not (each.left is None is each.right and each.rows == each.columns)
        ]
        if not doubtful:
            return True
        random = np.random.default_rng(0)
        v, skew, size = random.standard_normal(C.shape[0]), 0.0, 0.0
        variables = dict.fromkeys(each.variable for each in doubtful)
        values = {X: random.standard_normal(X.size) for X in variables}
        point = {X: X.unpack(x) if X.shape else x.reshape(()) for X, x in values.items()}
        for each in doubtful:
            X = point[each.variable]
            product, mirrored = _applied(each, X, v), _applied(each.transpose(), X, v)
            skew, size = skew + product - mirrored, size + np.abs(product).max()
        return not np.abs(skew).max() > _ASYMMETRY * size


def _size(M: Matrix | None) -> float:
    return 1.0 if M is None else largest(M)


def _applied(monomial: Monomial, X: Matrix, v: Matrix) -> Matrix:
    rows, columns = monomial.within(slice(0, len(v)), slice(0, len(v)))
    product, w = np.zeros(len(v)), v[columns]
    for M in monomial.right, X.T if monomial.transposed else X, monomial.left:
        if M is not None:
            w = M @ w if M.ndim else M * w
    product[rows] = monomial.scale * w
    return product


def _term(monomial: Monomial, rows: slice, columns: slice, sparse: bool) -> Term:
    """Place a monomial. ``L X' R`` at one block is ``R' X L'`` at its mirror image."""
    scale = monomial.scale / 2 if rows == columns else monomial.scale
    variable, (rows, columns) = monomial.variable, monomial.within(rows, columns)
    if monomial.transposed and not isinstance(variable, Symmetric | Scalar):
        monomial, rows, columns = monomial.transpose(), columns, rows
    left, right = monomial.left, monomial.right
    if isinstance(variable, Scalar) and right is not None:
        left, right = (right if left is None else left @ right), None
    if sparse:
        if isinstance(variable, Scalar) and left is None:
            left = scipy.sparse.eye_array(rows.stop - rows.start)
        left, right = (None if M is None else scipy.sparse.csr_array(M) for M in (left, right))
    return Term(variable, rows, columns, left, right, scale)


def _partitioned(lmi: AffineLMI, sparse: bool) -> AffineLMI:
    """Return an LMI that holds block matrices in the form that `BlockLMI` gives by itself.

    Its blocks are the finest that cut no term. Each term fills one block, and a term that was
    written on both sides of the diagonal stands once.
    """
    terms = _without_mirror_images(lmi.terms)
    extents = {(s.start, s.stop) for t in terms for s in (t.rows, t.columns)}
    is_edge = np.zeros(lmi.order + 1, bool)
    is_edge[[0, *itertools.accumulate(lmi.sizes), *itertools.chain(*extents)]] = True
    for start, stop in extents:
        is_edge[start + 1 : stop] = False
    edges = np.flatnonzero(is_edge).tolist()

    def around(inner: slice) -> slice:
        index = bisect.bisect_right(edges, inner.start)
        return slice(edges[index - 1], edges[index])

    def padded(M: Matrix | None, inner: slice) -> Matrix | None:
        """Return a left factor with zero rows added, so that it fills its block."""
        if (outer := around(inner)) == inner:
            return M
        shape = outer.stop - outer.start, inner.stop - inner.start
        placement = scipy.sparse.eye_array(*shape, k=outer.start - inner.start, format="csr")
        placement = placement if sparse else dense(placement)
        return placement if M is None else placement @ M

    def widened(term: Term) -> Term:
        left = padded(term.left, term.rows)
        right = _transposed(padded(_transposed(term.right), term.columns))
        if isinstance(term.variable, Scalar) and right is not None:
            left, right = (right if left is None else left @ right), None
        if sparse:
            left, right = (None if M is None else scipy.sparse.csr_array(M) for M in (left, right))
        return Term(term.variable, around(term.rows), around(term.columns), left, right, term.scale)

    return AffineLMI(tuple(np.diff(edges).tolist()), lmi.constant, tuple(map(widened, terms)))


def _without_mirror_images(terms: Sequence[Term]) -> list[Term]:
    """Move terms above the diagonal where their variable allows it, and add up equal ones."""
    merged: dict[tuple, Term] = {}
    for term in terms:
        if term.rows.start > term.columns.start and not isinstance(term.variable, Patterned):
            factors = (term.right, term.left) if term.variable.shape else (term.left, None)
            left, right = map(_transposed, factors)
            term = Term(term.variable, term.columns, term.rows, left, right, term.scale)
        place = term.rows.start, term.rows.stop, term.columns.start, term.columns.stop
        key = term.variable, place, _contents(term.left), _contents(term.right)
        merged[key] = replace(term, scale=term.scale + merged[key].scale) if key in merged else term
    return [term for term in merged.values() if term.scale]


def _transposed(M: Matrix | None) -> Matrix | None:
    return None if M is None else M.T


def _contents(M: Matrix | None) -> object:
    if scipy.sparse.issparse(M):
        M = scipy.sparse.csr_array(M)
        return M.data.tobytes(), M.indices.tobytes(), M.indptr.tobytes()
    return None if M is None else M.tobytes()
