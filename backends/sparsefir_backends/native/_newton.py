"""The Newton equations ``H dx = b``, by the cheapest of three methods that solves them."""

import functools
import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from sparsefir.lmi import Array
from sparsefir_backends.native._cones import Cone
from sparsefir_backends.native._constraints import Constraints
from sparsefir_backends.native._cost import Method
from sparsefir_backends.native._direct import Factorization
from sparsefir_backends.native._equalities import Equalities
from sparsefir_backends.native._equilibrate import Units
from sparsefir_backends.native._krylov import (
    ConjugateGradients,
    Excess,
    FlexibleGradients,
    Refinement,
    Step,
)
from sparsefir_backends.native._kyp import KYPEquations, find_hosts

_GROWTH = 1.4  # of the products, from one iteration to the next


class NewtonEquations:
    """Solves the equations of each iteration.

    A method gives way to the next for good when it fails, or is about to overspend its budget.
    `used` lists the methods that have run, and `products` counts those of conjugate gradients.
    """

    def __init__(
        self,
        constraints: Constraints,
        equalities: Equalities,
        balanced: Callable[[], Units],
        methods: Sequence[Method],
        most_products: int,
        deadline: float,
    ) -> None:
        self._constraints, self._equalities, self._balanced = constraints, equalities, balanced
        self._methods, self._most, self._deadline = list(methods), most_products, deadline
        self.factorization = Factorization(constraints.program, equalities)
        self.used: list[str] = []
        self.products = self._spent = self._renewals = 0

    @property
    def method(self) -> str:
        """The method in use."""
        return self._methods[0].name

    def renew(self, cones: Sequence[Cone], weights: Array, failed: bool) -> None:
        """Prepare the equations at these cones, by the next method if the last step `failed`.

        The `weights` are those of the squares in a residual's norm.
        """
        self._cones, self._weights, self._renewals = cones, weights, self._renewals + 1
        vars(self).pop("_solver", None)  # Its factor may be as large as the next.
        failed |= _GROWTH * self._spent > self._methods[0].budget
        if not ((failed and self._give_way()) or self._prepare(self.method) or self._give_way()):
            raise np.linalg.LinAlgError("the Newton equations are singular")

    def settle(self) -> None:
        """Keep the KYP steps to the end. So near an optimum, forming H would round more."""
        if self.method == "kyp":
            del self._methods[1:]

    def solve(self, b: Array, tolerance: float, excess: Excess | None = None) -> Step:
        """Return the step, to a relative `tolerance` in the norm of H.

        With `excess`, its residual is also reduced until that is at most 1, where it can be.
        """
        b = self._equalities.reduced(b)
        while True:
            step, solved = self._solver.solve(b, tolerance, excess, self._allowance())
            self._count()
            if solved or time.monotonic() >= self._deadline or not self._give_way():
                break
        if not math.isfinite(step.dx.sum()):
            raise np.linalg.LinAlgError("the Newton step is not finite")
        return step

    def estimate(self, b: Array, tolerance: float) -> Array:
        """Return dx alone, by the method in use."""
        dx = self._solver.estimate(self._equalities.reduced(b), tolerance, self._allowance())
        self._count()
        return dx

    def _allowance(self) -> int:
        """Return the most products of the next solve."""
        left = self._methods[0].budget - self._spent if len(self._methods) > 1 else math.inf
        return self._most if left == math.inf else max(math.ceil(left), 1)

    def _count(self) -> None:
        self._spent += self._solver.products
        self.products += self._solver.products if self.method == "cg" else 0

    def _give_way(self) -> bool:
        """Go over to the next method that can be prepared, and say whether there was one."""
        while len(self._methods) > 1:
            if self._prepare((method := self._methods.pop(1)).name):
                self._methods[0] = method
                return True
        return False

    def _prepare(self, method: str) -> bool:
        try:
            solver = self._solver_by(method)
        except np.linalg.LinAlgError:
            return False
        self._solver, self._spent = solver, 0
        self.used += [method] * (method not in self.used)
        return True

    def _solver_by(self, method: str) -> ConjugateGradients | FlexibleGradients | Refinement:
        cones, equalities, deadline = self._cones, self._equalities, self._deadline
        if method == "cg":
            slices = self._constraints.program.slices
            return ConjugateGradients(cones, slices, equalities, deadline)
        if method == "kyp":
            return FlexibleGradients(cones, equalities, self._kyp.inverse(cones), deadline)
        if method == "cholesky":
            inverse = self.factorization.by_cholesky(cones, first=self._renewals == 1)
        else:
            inverse = self.factorization.by_qr(cones)
        return Refinement(cones, equalities, inverse, self._weights)

    @functools.cached_property
    def _kyp(self) -> KYPEquations:
        program, blocks = self._constraints.program, self._constraints.blocks
        return KYPEquations(program, blocks, find_hosts(blocks), self._balanced().rows)
