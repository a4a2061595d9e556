"""A constraint with its slack S and multiplier Z, seen in Nesterov-Todd coordinates.

There S and Z are one diagonal matrix, whose diagonal is `point`, and every direction is expressed.
A cone does not change: a step returns a new one.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import scipy.sparse

from sparsefir.lmi import Array
from sparsefir_backends._structure import Factored, LinearMap
from sparsefir_backends._structure.cholesky import inverse_root
from sparsefir_backends.native._dense import DenseCoefficients, DenseMap
from sparsefir_backends.native._entrywise import SparseCoefficients, SparseMap
from sparsefir_backends.native._spectrum import cholesky, eigh, extreme_eigenvalues

Matrix: TypeAlias = Array | scipy.sparse.csr_array
Coefficients: TypeAlias = Factored | DenseCoefficients | SparseCoefficients

_FLOPS_PER_SPARSE_PRODUCT = 100  # that a dense product does in the same time
_FLOPS_OF_SCIPY = 5e6  # the same for the calls that form a sparse product


class Cone(ABC):
    """What the interior-point method needs of a constraint."""

    point: Array
    center: Array
    """The point as a direction."""

    @abstractmethod
    def diagonal(self, values: Array) -> Array:
        """Return the direction that has this diagonal."""

    @abstractmethod
    def apply(self, dx: Array) -> Array:
        """Return the change in the constraint for a change in the unknowns."""

    @abstractmethod
    def add_adjoint(self, direction: Array, out: Array) -> None:
        """Add the adjoint of `apply`, at a direction, to `out`."""

    def add_image(self, out: Array) -> None:
        """Add the adjoint at Z to `out`."""
        self.add_adjoint(self.center, out)

    @abstractmethod
    def scaled(self, M: Array) -> Array:
        """Return a matrix, or a positive diagonal, of the original coordinates as a direction."""

    @abstractmethod
    def second_order(self, dS: Array, dZ: Array) -> Array:
        """Return Mehrotra's term: the product of dS and dZ, divided by the point."""

    @abstractmethod
    def rates(self, direction: Array) -> tuple[float, float]:
        """Return the least and greatest eigenvalue of a direction, relative to the point."""

    @abstractmethod
    def contains(self, direction: Array) -> bool:
        """Whether the point plus this direction is strictly inside the cone."""

    @abstractmethod
    def with_multiplier_times(self, factor: float) -> Cone:
        """Return the cone with Z multiplied by a positive number."""

    @abstractmethod
    def advanced(self, dS: Array, dZ: Array, slack: float, multiplier: float) -> Cone:
        """Move S and Z, and then multiply them. Raises LinAlgError if either leaves the cone."""

    @abstractmethod
    def multiplier_root(self) -> Array:
        """Return M for which Z is ``M M'`` in the original coordinates."""


class Semidefinite(Cone):
    """An LMI, or a stack. ``R' S R`` and ``inverse(R) Z inverse(R')`` are both ``diag(point)``."""

    def __init__(self, coefficients: Coefficients, R: Array, point: Array) -> None:
        self._coefficients, self.R, self.point = coefficients, R, point
        self.center, root = self.diagonal(point), point**-0.5
        self._relative = root[..., None] * root[..., None, :]

    @classmethod
    def centred(cls, coefficients: Coefficients, S: Array) -> Semidefinite:
        """Return the cone at ``Z = inverse(S)``."""
        return cls(coefficients, inverse_root(S), np.ones(S.shape[:-1]))

    @functools.cached_property
    def map(self) -> LinearMap | DenseMap | SparseMap:
        return self._coefficients.scaled(self.R)

    def diagonal(self, values: Array) -> Array:
        order = values.shape[-1]
        M = np.zeros((*values.shape[:-1], order**2))
        M[..., :: order + 1] = values
        return M.reshape(self.R.shape)

    def add_image(self, out: Array) -> None:
        self.map.add_adjoint(self.center if isinstance(self.map, DenseMap) else self.point, out)

    def apply(self, dx: Array) -> Array:
        return self.map.apply(dx)

    def add_adjoint(self, direction: Array, out: Array) -> None:
        self.map.add_adjoint(direction, out)

    def scaled(self, M: Array) -> Array:
        if M.ndim == self.R.ndim:
            half = self.R.swapaxes(-1, -2) @ M @ self.R / 2
            return half + half.swapaxes(-1, -2)
        root = np.sqrt(M)[..., None] * self.R
        return root.swapaxes(-1, -2) @ root

    def second_order(self, dS: Array, dZ: Array) -> Array:
        product, point = dS @ dZ, self.point
        return (product + product.swapaxes(-1, -2)) / (point[..., None] + point[..., None, :])

    def rates(self, direction: Array) -> tuple[float, float]:
        return extreme_eigenvalues(self._relative * direction)

    def contains(self, direction: Array) -> bool:
        try:
            cholesky(self.center + direction)
        except np.linalg.LinAlgError:
            return False
        return True

    def with_multiplier_times(self, factor: float) -> Cone:
        return Semidefinite(self._coefficients, factor**0.25 * self.R, factor**0.5 * self.point)

    def advanced(self, dS: Array, dZ: Array, slack: float, multiplier: float) -> Cone:
        L = cholesky(self.center + dS)
        ZL = (self.center + dZ) @ L
        squares, V = eigh(L.swapaxes(-1, -2) @ ZL)
        if not squares.min() > 0:
            raise np.linalg.LinAlgError("the multiplier left the cone")
        V *= ((multiplier / slack) ** 0.25 * squares**-0.75)[..., None, :]
        point = np.sqrt(slack * multiplier * squares)
        return Semidefinite(self._coefficients, self.R @ (ZL @ V), point)

    def multiplier_root(self) -> Array:
        return self.R * np.sqrt(self.point)[..., None, :]


class Nonnegative(Cone):
    """The linear inequalities. ``weights * s`` and ``z / weights`` are both `point`.

    G and its transpose are arrays if products are cheaper so, and sparse otherwise.
    """

    def __init__(self, G: Matrix, G_T: Matrix, weights: Array, point: Array) -> None:
        self.G, self._G_T, self.weights = G, G_T, weights
        self.point = self.center = point

    @classmethod
    def centred(cls, G: scipy.sparse.csr_array, s: Array) -> Nonnegative:
        """Return the cone at ``z = 1 / s``."""
        if s.min() <= 0:
            raise np.linalg.LinAlgError("a linear inequality is violated")
        (height, size), counts = G.shape, np.diff(G.indptr).astype(float)
        if height * size**2 < _FLOPS_PER_SPARSE_PRODUCT * (counts @ counts) + _FLOPS_OF_SCIPY:
            return cls(array := G.toarray(), array.T, 1 / s, np.ones(len(s)))
        return cls(G, G.T.tocsr(), 1 / s, np.ones(len(s)))

    def jacobian(self, unknowns: Array | slice = slice(None)) -> Matrix:
        """Return these columns of the scaled G."""
        if isinstance(self.G, np.ndarray):
            return self.weights[:, None] * self.G[:, unknowns]
        scaled = self.G.copy()
        scaled.data *= np.repeat(self.weights, np.diff(scaled.indptr))
        return scaled if isinstance(unknowns, slice) else scaled[:, unknowns]

    def add_schur(self, H: Array) -> None:
        """Add this cone's share of the Schur complement to H."""
        J = self.jacobian()
        if isinstance(J, np.ndarray):
            used = np.flatnonzero(J.any(axis=0))
            span = slice(used.min(initial=len(H)), used.max(initial=0) + 1)
            H[span, span] += J[:, span].T @ J[:, span]
        else:
            linear = (J.T @ J).tocoo()
            H[linear.row, linear.col] += linear.data

    def diagonal(self, values: Array) -> Array:
        return values

    def apply(self, dx: Array) -> Array:
        return self.weights * (self.G @ dx)

    def add_adjoint(self, direction: Array, out: Array) -> None:
        out += self._G_T @ (self.weights * direction)

    def scaled(self, M: Array) -> Array:
        return self.weights * M

    def second_order(self, dS: Array, dZ: Array) -> Array:
        return dS * dZ / self.point

    def rates(self, direction: Array) -> tuple[float, float]:
        ratios = direction / self.point
        return float(ratios.min()), float(ratios.max())

    def contains(self, direction: Array) -> bool:
        return bool(np.all(self.point + direction > 0))

    def with_multiplier_times(self, factor: float) -> Cone:
        return Nonnegative(self.G, self._G_T, factor**0.5 * self.weights, factor**0.5 * self.point)

    def advanced(self, dS: Array, dZ: Array, slack: float, multiplier: float) -> Cone:
        s, z = slack * (self.point + dS), multiplier * (self.point + dZ)
        if not (s.min() > 0 and z.min() > 0):
            raise np.linalg.LinAlgError("a slack left the cone")
        return Nonnegative(self.G, self._G_T, self.weights * np.sqrt(z / s), np.sqrt(s * z))

    def multiplier_root(self) -> Array:
        return np.sqrt(self.weights * self.point)


def term_maps(cones: Iterable[Cone]) -> list[LinearMap]:
    """Return the maps of the cones that keep their terms ``L X R``."""
    maps = (cone.map for cone in cones if isinstance(cone, Semidefinite))
    return [each for each in maps if isinstance(each, LinearMap)]
