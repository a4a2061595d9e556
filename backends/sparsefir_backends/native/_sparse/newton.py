"""The Newton equations of the barrier, solved by conjugate gradients with two right-hand sides."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparsefir_backends.native._sparse.cholesky import Cholesky
from sparsefir_backends.native._sparse.operator import Operator
from sparsefir_backends.native._sparse.preconditioner import Preconditioner

Array = NDArray[Any]

_TOLERANCE = 0.2  # of a direction, in the Hessian's norm
_MOST_PRODUCTS, _DUAL_PRODUCTS = 120, 360
_RENEWAL = 6  # the preconditioner costs about this many products


class Directions(NamedTuple):
    """Two steps from a point, which are conjugate in the barrier's Hessian H."""

    centering: Array
    """Newton's step for the barrier, among points with the same objective."""
    decrement: float
    """The length of that step in the norm of H."""
    descent: Array
    """The step of length 1 that lowers the objective most."""
    weight: float
    """The weight on the objective for which the point is nearest to the central path."""
    drift: float
    """The change in the barrier's linear term along `centering`."""


class NewtonEquations:
    """Solves ``H u = g`` and ``H v = c`` on one growing basis that is orthonormal in H.

    The barrier is ``-log det S + trace(inv(S0) S)`` and g is minus its gradient, for the slack S0
    of the first call.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._preconditioner = Preconditioner(operator)
        self._basis = np.empty((_MOST_PRODUCTS, operator.size))
        self._images = np.empty_like(self._basis)
        self._descent: Array | None = None
        self._anchor: Array | None = None
        self._fewest, self._excess = 0, _RENEWAL
        self.products = 0

    def restart(self) -> None:
        """Forget the last descent, as the objective has changed."""
        self._descent = None

    def solve(self, x: Array, factor: Cholesky, c: Array, free: Array) -> Directions:
        """Return the directions at x, in the unknowns that are `free`."""
        operator = self._operator
        if renewed := self._excess >= _RENEWAL:
            self._preconditioner.renew(x)
        g = operator.adjoint(factor.inverse())
        if self._anchor is None:
            self._anchor = g
        g = g - self._anchor
        trial = self._preconditioner(c) if self._descent is None else self._descent
        size = 0
        for count in range(1, _MOST_PRODUCTS + 1):
            trial = self._conjugate(free * trial, size)
            image = free * operator.adjoint(factor.hessian(operator.apply(trial)))
            if (curvature := trial @ image) > 0:
                self._basis[size], self._images[size] = np.stack([trial, image]) / curvature**0.5
                size += 1
            elif count > 1:
                break
            V, HV = self._basis[:size], self._images[:size]
            u, v = V @ g, V @ c
            weight = float(u @ v / (v @ v)) if v.any() else 0.0
            u -= weight * v
            error, trial = max(
                self._correction(free * (g - weight * c - u @ HV), max(float(u @ u), 0.1)),
                self._correction(free * (c - v @ HV), float(v @ v)),
                key=lambda pair: pair[0],
            )
            if error <= _TOLERANCE**2:
                break
        self._account(count, renewed)
        centering, descent = u @ V, -v @ V / (np.linalg.norm(v) or 1.0)
        self._descent = descent if descent.any() else None
        drift = float(self._anchor @ centering)
        return Directions(centering, float(np.linalg.norm(u)), descent, weight, drift)

    def dual(
        self, x: Array, factor: Cholesky, c: Array, weight: float, free: Array, error: float
    ) -> tuple[Array, Array]:
        """Return the stored entries of ``(W - W dS W) / weight``, and Newton's step for this dS.

        They meet the dual's equations to `error`, and are semidefinite if ``S - dS`` is.
        The residual is taken from the matrix itself each time, so rounding does not build up.
        """
        operator, size = self._operator, 0
        self._preconditioner.renew(x)
        Z, step = factor.inverse() / weight, np.zeros(len(x))
        for _ in range(_DUAL_PRODUCTS):
            residual = free * (operator.adjoint(Z) - c)
            if np.linalg.norm(residual) <= error:
                break
            trial = self._conjugate(free * self._preconditioner(residual), size)
            change = factor.hessian(operator.apply(trial))
            image = free * operator.adjoint(change)
            self.products += 1
            if not (curvature := trial @ image) > 0:
                break
            length = trial @ residual / curvature
            Z, step = Z - length * change, step + weight * length * trial
            self._basis[size], self._images[size] = np.stack([trial, image]) / curvature**0.5
            size = (size + 1) % _MOST_PRODUCTS
        return Z, step

    def _conjugate(self, trial: Array, size: int) -> Array:
        """Take from a direction its part in the first `size` of the basis."""
        for _ in range(2):
            trial = trial - (self._images[:size] @ trial) @ self._basis[:size]
        return trial

    def _correction(self, residual: Array, square: float) -> tuple[float, Array]:
        """Return a solution's squared error, as a share of its `square`, and a step to mend it."""
        step = self._preconditioner(residual)
        return float(residual @ step) / square if square else float(step.any()), step

    def _account(self, count: int, renewed: bool) -> None:
        """Add up the products that a fresh preconditioner would have saved."""
        self.products += count
        self._fewest = count if renewed else min(self._fewest, count)
        self._excess = (0 if renewed else self._excess) + count - self._fewest + 1
        if count > 2 * _RENEWAL:
            self._excess = _RENEWAL
