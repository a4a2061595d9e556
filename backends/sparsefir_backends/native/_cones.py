"""A constraint with its slack S and multiplier Z, seen in Nesterov-Todd coordinates.

There S and Z are one diagonal matrix, whose diagonal is `point`, and every direction is expressed.
"""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir_backends._structure.factored import Factored, congruence
from sparsefir_backends._structure.linear_map import Slices
from sparsefir_backends.native._spectrum import LARGEST_EXACT_ORDER, extreme_eigenvalues


class Cone(ABC):
    """What the interior-point method needs of a constraint. It starts with ``Z = inverse(S)``."""

    point: Array
    exact_rates = True

    @property
    def center(self) -> Array:
        """The point as a direction."""
        return self.point

    @abstractmethod
    def diagonal(self, values: Array) -> Array:
        """Return the direction that has this diagonal."""

    @abstractmethod
    def apply(self, dx: Array) -> Array:
        """Return the change in the constraint for a change in the unknowns."""

    @abstractmethod
    def add_adjoint(self, direction: Array, out: Array) -> None:
        """Add the adjoint of `apply`, at a direction or a diagonal, to `out`."""

    @abstractmethod
    def unit(self) -> Array:
        """Return the identity of the original coordinates."""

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
    def scale_multiplier(self, factor: float) -> None:
        """Multiply Z by a positive number."""

    @abstractmethod
    def advance(self, dS: Array, dZ: Array) -> None:
        """Move S and Z, and renew the coordinates. Raises LinAlgError if either leaves the cone."""


class Semidefinite(Cone):
    """An LMI. ``R' S R`` and ``inverse(R) Z inverse(R')`` are both ``diag(point)``."""

    def __init__(self, lmi: Factored, slices: Slices, S: Array) -> None:
        self._lmi, self._slices = lmi, slices
        self.exact_rates = lmi.order <= LARGEST_EXACT_ORDER
        self._move_to(np.linalg.inv(np.linalg.cholesky(S)).T, np.ones(lmi.order))

    def _move_to(self, R: Array, point: Array) -> None:
        self._R, self.point, self._center = R, point, np.diag(point)
        self._relative = np.outer(point**-0.5, point**-0.5)
        self.map = self._lmi.scaled(R, self._slices)

    @property
    def center(self) -> Array:
        return self._center

    def diagonal(self, values: Array) -> Array:
        return np.diag(values)

    def apply(self, dx: Array) -> Array:
        return self.map.apply(dx)

    def add_adjoint(self, direction: Array, out: Array) -> None:
        self.map.add_adjoint(direction, out)

    def unit(self) -> Array:
        return congruence(np.eye(len(self.point)), self._R)

    def second_order(self, dS: Array, dZ: Array) -> Array:
        product = dS @ dZ
        return (product + product.T) / np.add.outer(self.point, self.point)

    def rates(self, direction: Array) -> tuple[float, float]:
        return extreme_eigenvalues(self._relative * direction)

    def contains(self, direction: Array) -> bool:
        try:
            np.linalg.cholesky(self.center + direction)
        except np.linalg.LinAlgError:
            return False
        return True

    def scale_multiplier(self, factor: float) -> None:
        self._move_to(factor**0.25 * self._R, factor**0.5 * self.point)

    def advance(self, dS: Array, dZ: Array) -> None:
        L = np.linalg.cholesky(self.center + dS)
        ZL = (self.center + dZ) @ L
        squares, V = np.linalg.eigh(L.T @ ZL)
        if not squares[0] > 0:
            raise np.linalg.LinAlgError("the multiplier left the cone")
        self._move_to(self._R @ (ZL @ (V * squares**-0.75)), np.sqrt(squares))


class Nonnegative(Cone):
    """The linear inequalities. ``weights * s`` and ``z / weights`` are both `point`."""

    def __init__(self, G: scipy.sparse.csr_array, s: Array) -> None:
        self.G, self._transpose = G, G.T.tocsr()
        self.weights, self.point = 1 / s, np.ones(len(s))

    def normal_matrix(self) -> scipy.sparse.csr_array:
        """Return this cone's share of the Schur complement."""
        scaled = self.G.copy()
        scaled.data *= np.repeat(self.weights**2, np.diff(scaled.indptr))
        return self._transpose @ scaled

    def diagonal(self, values: Array) -> Array:
        return values

    def apply(self, dx: Array) -> Array:
        return self.weights * (self.G @ dx)

    def add_adjoint(self, direction: Array, out: Array) -> None:
        out += self._transpose @ (self.weights * direction)

    def unit(self) -> Array:
        return self.weights

    def second_order(self, dS: Array, dZ: Array) -> Array:
        return dS * dZ / self.point

    def rates(self, direction: Array) -> tuple[float, float]:
        ratios = direction / self.point
        return float(ratios.min()), float(ratios.max())

    def contains(self, direction: Array) -> bool:
        return bool(np.all(self.point + direction > 0))

    def scale_multiplier(self, factor: float) -> None:
        self.weights, self.point = factor**0.5 * self.weights, factor**0.5 * self.point

    def advance(self, dS: Array, dZ: Array) -> None:
        s, z = self.point + dS, self.point + dZ
        if not (s.min() > 0 and z.min() > 0):
            raise np.linalg.LinAlgError("a slack left the cone")
        self.weights, self.point = self.weights * np.sqrt(z / s), np.sqrt(s * z)
