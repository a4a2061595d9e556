"""An LMI whose terms are merged across its blocks into as few products as possible."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir.lmi import AffineLMI, Scalar, Symmetric, Term, Variable
from sparsefir_backends._structure.linear_map import DenseTerm, LinearMap, Slices


class Factor(NamedTuple):
    """A tall matrix that is `block` in these rows and zero elsewhere. None is the identity."""

    rows: slice
    block: Array | None

    def values(self) -> Array:
        return np.eye(self.rows.stop - self.rows.start) if self.block is None else self.block

    def scaled(self, R: Array) -> Array:
        """Return ``R' @ self``."""
        return R[self.rows].T if self.block is None else R[self.rows].T @ self.block

    def equals(self, other: Factor) -> bool:
        """Whether the two agree up to the rounding of one product computed in two orders."""
        if self.rows != other.rows or (self.block is None) != (other.block is None):
            return False
        if self.block is None or other.block is None:
            return True
        return bool(np.all(np.abs(self.block - other.block) <= 1e-13 * np.abs(other.block)))


class Product(NamedTuple):
    """``scale * (left X right' + right X' left')``."""

    variable: Variable
    left: Factor
    right: Factor
    scale: float


@dataclass(frozen=True, eq=False)
class Factored:
    """``constant + sum of the products + sum of t * scalars[t]``."""

    constant: Array
    products: tuple[Product, ...]
    scalars: Mapping[Variable, Array]

    @classmethod
    def of(cls, lmi: AffineLMI, *, lyapunov: bool = True) -> Factored:
        """Merge the terms. The `lyapunov` form is shorter, but cancels if a factor is large."""
        by_variable: dict[Variable, list[Term]] = {}
        for term in lmi.terms:
            by_variable.setdefault(term.variable, []).append(term)
        products: list[Product] = []
        scalars: dict[Variable, Array] = {}
        for variable, terms in by_variable.items():
            if isinstance(variable, Scalar):
                alone = AffineLMI(lmi.sizes, np.zeros_like(lmi.constant), tuple(terms))
                scalars[variable] = alone.evaluate({variable: 1.0})
            elif isinstance(variable, Symmetric):
                products += _merge_symmetric([_product(term) for term in terms], lyapunov)
            else:
                products += _merge([_product(term) for term in terms])
        return cls(lmi.constant, tuple(products), scalars)

    @property
    def order(self) -> int:
        return len(self.constant)

    def scaled(self, R: Array | None, slices: Slices) -> LinearMap:
        """Return the linear part of ``R' (this LMI) R``. None is the identity."""
        terms = []
        for variable, left, right, scale in self.products:
            L = self._dense(left, R)
            terms.append(
                DenseTerm(variable, L, L if right is left else self._dense(right, R), scale)
            )
        scalars = {t: M if R is None else congruence(M, R) for t, M in self.scalars.items()}
        return LinearMap(self.order, tuple(terms), scalars, slices)

    def _dense(self, factor: Factor, R: Array | None) -> Array:
        if R is not None:
            return factor.scaled(R)
        block = factor.values()
        dense = np.zeros((self.order, block.shape[1]))
        dense[factor.rows] = block
        return dense


def congruence(M: Array, R: Array) -> Array:
    """Return ``R' M R`` for a symmetric M, by one product if M is a large signed diagonal."""
    diagonal = M.diagonal()
    if len(M) > 50 and np.count_nonzero(M) == np.count_nonzero(diagonal):
        for sign in (1, -1):
            if (sign * diagonal).min() >= 0:
                used = diagonal != 0
                root = np.sqrt(sign * diagonal[used])[:, None] * R[used]
                return sign * (root.T @ root)
    half = R.T @ (M @ R)
    return (half + half.T) / 2


def combine(parts: Sequence[tuple[float, Factor]]) -> Factor:
    """Return the sum of these multiples of factors."""
    start = min(factor.rows.start for _, factor in parts)
    stop = max(factor.rows.stop for _, factor in parts)
    blocks = [weight * factor.values() for weight, factor in parts]
    total = np.zeros((stop - start, blocks[0].shape[1]))
    for (_, factor), block in zip(parts, blocks, strict=True):
        total[factor.rows.start - start : factor.rows.stop - start] += block
    return Factor(slice(start, stop), total)


def _product(term: Term) -> Product:
    left = Factor(term.rows, term.left)
    right = Factor(term.columns, None if term.right is None else term.right.T)
    return Product(term.variable, left, right, term.scale)


def _merge(products: list[Product]) -> list[Product]:
    """Sum the products that share a right factor, and then those that share a left one."""
    for _ in range(2):
        groups: list[list[Product]] = []
        for product in products:
            group = next((each for each in groups if each[0].right.equals(product.right)), None)
            groups.append([product]) if group is None else group.append(product)
        products = [_mirrored(_sum_left(group)) for group in groups]
    return products


def _sum_left(group: list[Product]) -> Product:
    if len(group) == 1:
        return group[0]
    left = combine([(product.scale, product.left) for product in group])
    return Product(group[0].variable, left, group[0].right, 1.0)


def _mirrored(product: Product) -> Product:
    return product._replace(left=product.right, right=product.left)


def _merge_symmetric(products: list[Product], lyapunov: bool) -> list[Product]:
    """Merge the products of a symmetric X, towards the Lyapunov form ``(E - G) X (E + G)'``.

    That one product replaces ``E X E' - G X G'``, does not cancel when G is near E, and is the
    form for which the Newton operator is nearly diagonal in a basis that is cheap to find.
    """
    squares, others = [], []
    for product in products:
        if product.left.equals(product.right):
            squares.append(product._replace(right=product.left))
        else:
            others.append(product if product.right.block is None else _mirrored(product))
    if not lyapunov:
        return squares + _merge(others)
    unpaired = []
    for product in _merge(others):
        E = product.right
        square = next((s for s in squares if s.scale > 0 and s.left.equals(E)), None)
        if square is None:
            unpaired.append(product)
            continue
        # Complete the square.
        ratio = product.scale / (2 * square.scale)
        completed = combine([(1.0, E), (ratio, product.left)])
        squares = [each for each in squares if each is not square]
        squares.append(square._replace(left=completed, right=completed))
        squares.append(product._replace(right=product.left, scale=-square.scale * ratio**2))
    positive = [square for square in squares if square.scale > 0]
    negative = [square for square in squares if square.scale < 0]
    paired = [_difference(plus, minus) for plus, minus in zip(positive, negative, strict=False)]
    return paired + positive[len(paired) :] + negative[len(paired) :] + unpaired


def _difference(plus: Product, minus: Product) -> Product:
    ratio = math.sqrt(-minus.scale / plus.scale)
    left, right = (combine([(1.0, plus.left), (sign * ratio, minus.left)]) for sign in (-1, 1))
    return Product(plus.variable, left, right, plus.scale)
