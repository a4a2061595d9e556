"""An LMI whose terms are merged across its blocks into as few products as possible."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsefir.lmi import AffineLMI, Array, Scalar, Symmetric, Term, Variable
from sparsefir_backends._structure.entries import Entries
from sparsefir_backends._structure.linear_map import DenseTerm, LinearMap, Slices

_ROUNDING = 1e-13  # relative differences below this are those of one value computed in two ways
_BALANCING_SWEEPS = 8
_FEW_ENTRIES = 4
_SMALL_WORK = 2**18  # of the congruences that a listed term then costs


class Factor(NamedTuple):
    """A tall matrix that is `block` in these rows and zero elsewhere. None is the identity."""

    rows: slice
    block: Array | None

    def values(self) -> Array:
        return np.eye(self.rows.stop - self.rows.start) if self.block is None else self.block

    def within(self, rows: slice) -> Array:
        """Return these rows, which include its own."""
        block = self.values()
        dense = np.zeros((rows.stop - rows.start, block.shape[1]))
        dense[self.rows.start - rows.start : self.rows.stop - rows.start] = block
        return dense

    def scaled(self, R: Array) -> Array:
        """Return ``R' @ self``."""
        return R[self.rows].T if self.block is None else R[self.rows].T.dot(self.block)

    def equals(self, other: Factor) -> bool:
        """Whether the two agree up to the rounding of one product computed in two orders."""
        if self.rows != other.rows or (self.block is None) != (other.block is None):
            return False
        if self.block is None or other.block is None:
            return True
        return bool(np.all(np.abs(self.block - other.block) <= _ROUNDING * np.abs(other.block)))


class Product(NamedTuple):
    """``scale * (left X right' + right X' left')``."""

    variable: Variable
    left: Factor
    right: Factor
    scale: float


@dataclass(frozen=True, eq=False)
class Factored:
    """``constant + sum of the products + scalars(x)``, where `slices` places variables in x."""

    constant: Array
    products: tuple[Product, ...]
    scalars: Entries
    slices: Slices

    @classmethod
    def of(cls, lmi: AffineLMI, slices: Slices, *, lyapunov: bool = True) -> Factored:
        """Merge the terms. The `lyapunov` form is shorter, but cancels if a factor is large."""
        by_variable: dict[Variable, list[Product]] = {}
        scalars = []
        for term in lmi.terms:
            if isinstance(term.variable, Scalar):
                scalars.append(term)
            else:
                by_variable.setdefault(term.variable, []).append(_product(term))
        products: list[Product] = []
        for X, own in by_variable.items():
            products += _merge_symmetric(own, lyapunov) if isinstance(X, Symmetric) else _merge(own)
        return cls(lmi.constant, tuple(products), Entries.of(lmi.order, scalars, slices), slices)

    @property
    def order(self) -> int:
        return len(self.constant)

    @functools.cached_property
    def terms(self) -> tuple[DenseTerm, ...]:
        """The products, with their factors written out."""
        return self._terms(lambda factor: factor.within(slice(0, self.order)))

    def apply(self, x: Array) -> Array:
        """Return the linear part at the unknowns x."""
        M = self.scalars.apply(x)
        return M + self._unscaled.apply(x) if self.products else M

    def with_narrow_terms_listed(self) -> Factored:
        """Move the products that read only a few entries of their variable to the `scalars`."""
        most = max(_FEW_ENTRIES, _SMALL_WORK // self.order**3)
        kept, listed = [], []
        for product in self.products:
            X, L, R = product.variable, product.left.values(), product.right.values()
            i, j = np.flatnonzero(L.any(axis=0)), np.flatnonzero(R.any(axis=0))
            if len(i) * len(j) > min(most, X.size / 4):
                kept.append(product)
                continue
            numbers = X.unpack(np.arange(1.0, X.size + 1))[np.ix_(i, j)].astype(int) - 1
            values = product.scale * np.einsum("ai,bj,ij->abij", L[:, i], R[:, j], numbers >= 0)
            a, b, i, j = where = np.nonzero(values)
            unknowns = self.slices[X].start + numbers[i, j]
            rows, columns = product.left.rows.start + a, product.right.rows.start + b
            listed.append(Entries(self.order, unknowns, rows, columns, values[where]))
        if not listed:
            return self
        return replace(self, products=tuple(kept), scalars=self.scalars.joined(listed))

    def scaled(self, R: Array) -> LinearMap:
        """Return the linear part of ``R' (this LMI) R``."""
        terms, scalars = self._terms(lambda factor: factor.scaled(R)), self.scalars
        return LinearMap(self.order, terms, scalars.present, scalars.congruent(R), self.slices)

    @functools.cached_property
    def _unscaled(self) -> LinearMap:
        return LinearMap(self.order, self.terms, np.zeros(0, dtype=int), np.zeros(0), self.slices)

    def _terms(self, dense: Callable[[Factor], Array]) -> tuple[DenseTerm, ...]:
        terms = []
        for variable, left, right, scale in self.products:
            L = dense(left)
            terms.append(DenseTerm(variable, L, L if right is left else dense(right), scale))
        return tuple(terms)


def combine(parts: Sequence[tuple[float, Factor]]) -> Factor:
    """Return the sum of these multiples of factors."""
    rows = _extent([factor for _, factor in parts])
    return Factor(rows, np.add.reduce([weight * factor.within(rows) for weight, factor in parts]))


def _extent(factors: Sequence[Factor]) -> slice:
    return slice(min(f.rows.start for f in factors), max(f.rows.stop for f in factors))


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
    if len(single := _merge(squares + others)) == 1:
        return single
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
    merged = _paired(squares) + unpaired
    return merged if len(merged) <= 2 else min(merged, _paired(_fewest_squares(products)), key=len)


def _fewest_squares(products: list[Product]) -> list[Product]:
    """Rewrite products of a symmetric X as a sum of as few squares ``F X F'`` as there can be.

    In a basis F_i of the factors the sum is that of ``Q[i, j] F_i X F_j'``, so diagonalize Q.
    """
    factors = [factor for product in products for factor in (product.left, product.right)]
    rows = _extent(factors)
    columns = np.array([factor.within(rows).ravel() for factor in factors]).T
    lengths = np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
    _, U, order = scipy.linalg.qr(columns / lengths, mode="raw", pivoting=True)
    rank = np.count_nonzero(np.abs(U.diagonal()) > _ROUNDING)
    weights = np.linalg.solve(U[:rank, :rank], U[:rank, np.argsort(order)])
    weights[np.abs(weights) < _ROUNDING] = 0
    weights *= lengths / lengths[order[:rank], None]
    half = weights[:, ::2] * [product.scale for product in products] @ weights[:, 1::2].T
    Q, units = half + half.T, np.ones(rank)
    for _ in range(_BALANCING_SWEEPS):
        largest = (np.abs(Q) * np.outer(units, units)).max(axis=1, initial=0.0)
        units /= np.sqrt(np.where(largest > 0, largest, 1.0))
    values, vectors = np.linalg.eigh(Q * np.outer(units, units))
    basis, squares = [factors[k] for k in order[:rank]], []
    for value, vector in zip(values, vectors.T, strict=True):
        if abs(value) > _ROUNDING:
            F = combine(list(zip(vector / units, basis, strict=True)))
            squares.append(Product(products[0].variable, F, F, value / 2))
    return squares


def _paired(squares: list[Product]) -> list[Product]:
    positive = [square for square in squares if square.scale > 0]
    negative = [square for square in squares if square.scale < 0]
    paired = [_difference(plus, minus) for plus, minus in zip(positive, negative, strict=False)]
    return paired + positive[len(paired) :] + negative[len(paired) :]


def _difference(plus: Product, minus: Product) -> Product:
    ratio = math.sqrt(-minus.scale / plus.scale)
    left, right = (combine([(1.0, plus.left), (sign * ratio, minus.left)]) for sign in (-1, 1))
    return Product(plus.variable, left, right, plus.scale)
