"""The Newton equations ``H dx = b``: factored when that is cheap, else by conjugate gradients."""

import math
import time
from collections.abc import Sequence

import numpy as np

from sparsefir._arrays import Array
from sparsefir.lmi import Program
from sparsefir_backends.native._cones import Cone
from sparsefir_backends.native._direct import Factorization
from sparsefir_backends.native._matrix_free import NewtonOperator

_TYPICAL_PRODUCTS = 40  # of one iteration's conjugate gradients, set-up included
_PRODUCTS_PER_CAP = 5  # of one solve, for each iteration of the cap: a short cap asks for little
_FEWEST_PRODUCTS, _MOST_PRODUCTS = 50, 600
_REFINEMENTS = 3
LARGEST_FACTORED = 8000  # unknowns: half a gigabyte


def products_per_factorization(program: Program) -> float:
    """Return how many products with the operator cost as much as forming and factoring it."""
    shapes = [X.shape for X in program.variables if X.shape]
    product = 1e6 + sum(6.0 * p * q * (p + q) for p, q in shapes)
    return (program.size**3 / 3 + 200.0 * program.size**2) / product


class NewtonEquations:
    """Solves the equations of each iteration, by the `method` "direct", "cg" or "auto".

    "auto" starts with conjugate gradients if they should be cheaper, and goes over to the
    factorization for good when they stall, if it fits and the cap is long enough to repay it.
    """

    def __init__(
        self, program: Program, cones: Sequence[Cone], method: str, cap: int, deadline: float
    ) -> None:
        self._slices, self._cones, self._deadline = program.slices, cones, deadline
        affordable = products_per_factorization(program)
        budget = min(max(_PRODUCTS_PER_CAP * cap, _FEWEST_PRODUCTS), _MOST_PRODUCTS)
        worthwhile = affordable <= 4 * budget or budget == _MOST_PRODUCTS
        self._may_factor = method == "auto" and program.size <= LARGEST_FACTORED and worthwhile
        self.factored = method == "direct" or (self._may_factor and affordable < _TYPICAL_PRODUCTS)
        self._budget = math.ceil(affordable) if self._may_factor else budget
        self.products = 0
        self.factorization = Factorization(program, cones)
        self._renewals, self._stale = 0, True
        self._operator: NewtonOperator | None = None
        self._last: tuple[Array, Array] | None = None

    def renew(self) -> None:
        """Forget the last iteration's operator, because the cones have moved."""
        self._operator = self._last = None
        self._renewals, self._stale = self._renewals + 1, True

    def solve(self, b: Array, tolerance: float, refine: bool = False) -> Array:
        """Return dx. `tolerance` is for conjugate gradients, and `refine` for the factorization."""
        if not self.factored:
            if self._operator is None:
                self._operator = NewtonOperator(self._cones, self._slices)
            dx, converged = self._conjugate_gradients(self._operator, b, tolerance)
            if converged or not self._may_factor or time.monotonic() >= self._deadline:
                return dx
            self.factored, self._operator = True, None
        if self._stale:
            self.factorization.renew(first=self._renewals == 1)
            self._stale = False
        dx = self.factorization.solve(b)
        return self._refined(b, dx) if refine else dx

    def _refined(self, b: Array, dx: Array) -> Array:
        """Win back what forming H lost, by a few conjugate gradients on the operator itself."""
        r = b - self._apply(dx)
        p = self.factorization.solve(r)
        size = r @ p
        for _ in range(_REFINEMENTS):
            if size <= 1e-18 * abs(b @ dx):
                break
            Hp = self._apply(p)
            if not p @ Hp > 0:
                break
            step = size / (p @ Hp)
            dx, r = dx + step * p, r - step * Hp
            z = self.factorization.solve(r)
            p, size = z + (r @ z) / size * p, r @ z
        return dx

    def _apply(self, dx: Array) -> Array:
        out = np.zeros(len(dx))
        for cone in self._cones:
            cone.add_adjoint(cone.apply(dx), out)
        return out

    def _conjugate_gradients(
        self, H: NewtonOperator, b: Array, tolerance: float
    ) -> tuple[Array, bool]:
        """Iterate, from the best multiple of the last solution, until the residual is small."""
        rhs = H.restrict(b)
        v, r = np.zeros_like(rhs), rhs.copy()
        if self._last is not None and (energy := self._last[0] @ self._last[1]) > 0:
            multiple = (self._last[0] @ rhs) / energy
            v, r = multiple * self._last[0], rhs - multiple * self._last[1]
        p = H.precondition(r)
        size = r @ p
        for _ in range(self._budget):
            if size <= tolerance**2 * (v @ rhs) or time.monotonic() >= self._deadline:
                break
            Hp = H.apply(p)
            self.products += 1
            if not (curvature := p @ Hp) > 0:
                break
            v += size / curvature * p
            r -= size / curvature * Hp
            z = H.precondition(r)
            size, previous = r @ z, size
            p = z + size / previous * p
        self._last = v, rhs - r
        return H.extend(v), bool(size <= tolerance**2 * (v @ rhs))
