"""The Newton equations ``H dx = b``, by the cheapest of three methods that solves them."""

import functools
import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from sparsefir.lmi import Array, Program, Scalar
from sparsefir_backends.native._cones import Cone
from sparsefir_backends.native._constraints import Constraints, is_entrywise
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
from sparsefir_backends.native._kyp import KYPEquations, find_hosts, reduced_size

_TYPICAL_PRODUCTS = 40  # of one iteration's conjugate gradients, set-up included
_PRODUCTS_PER_CAP = 5  # of one solve, for each iteration of the cap: a short cap asks for little
_FEWEST_PRODUCTS, _MOST_PRODUCTS = 50, 600
_KYP_PRODUCTS = 100  # that its solves and its products of order n cost in one iteration
LARGEST_FACTORED = 8000  # unknowns: half a gigabyte


def is_always_factored(program: Program) -> bool:
    """Whether the program lacks the terms ``L X R`` that the other methods need."""
    scalars = sum(isinstance(X, Scalar) for X in program.variables)
    return 2 * scalars > program.size or is_entrywise(program)


def choose_methods(constraints: Constraints, method: str, cap: int) -> tuple[list[str], int]:
    """Return the methods in the order of use, and the most products for conjugate gradients.

    "auto" starts with conjugate gradients if they should be cheaper. When they stall it goes over
    to a factorization for good, if that fits and the cap is long enough to repay it.
    """
    program = constraints.program
    budget = min(max(_PRODUCTS_PER_CAP * cap, _FEWEST_PRODUCTS), _MOST_PRODUCTS)
    if method == "cg" and not is_entrywise(program):
        return ["cg"], budget
    if method == "direct" or is_always_factored(program):
        return ["cholesky", "qr"], 0
    shapes = [X.shape for X in program.variables if X.shape]
    product = 1e6 + sum(6.0 * p * q * (p + q) for p, q in shapes)

    def cost(order: int) -> float:
        return (
            (order**3 / 3 + 200.0 * order**2) / product if order <= LARGEST_FACTORED else math.inf
        )

    costs = {"cholesky": cost(program.size)}
    if costs["cholesky"] > _KYP_PRODUCTS and (hosts := find_hosts(constraints.blocks)):
        kyp = _KYP_PRODUCTS + 2 * cost(reduced_size(program, constraints.blocks, hosts))
        if (kyp := kyp + 10 * len(program.f)) < costs["cholesky"]:
            costs = {"kyp": kyp, **costs}
    limit = math.inf if budget == _MOST_PRODUCTS else 4 * budget
    methods = [name for name, each in costs.items() if each < limit]
    if not methods:
        return ["cg"], budget
    cheapest = costs[methods[0]]
    methods += ["qr"] * ("cholesky" in methods)
    return ["cg"] * (cheapest >= _TYPICAL_PRODUCTS) + methods, math.ceil(cheapest)


class NewtonEquations:
    """Solves the equations of each iteration. A method that fails gives way to the next for good.

    `used` lists the methods that have run, and `products` counts those of conjugate gradients.
    """

    def __init__(
        self,
        constraints: Constraints,
        equalities: Equalities,
        balanced: Callable[[], Units],
        methods: Sequence[str],
        budget: int,
        deadline: float,
    ) -> None:
        self._constraints, self._equalities, self._balanced = constraints, equalities, balanced
        self._methods, self._budget, self._deadline = list(methods), budget, deadline
        self.factorization = Factorization(constraints.program, equalities)
        self.used: list[str] = []
        self.products = self._renewals = 0

    @property
    def method(self) -> str:
        """The method in use."""
        return self._methods[0]

    def renew(self, cones: Sequence[Cone], weights: Array, failed: bool) -> None:
        """Prepare the equations at these cones, by the next method if the last step `failed`.

        The `weights` are those of the squares in a residual's norm.
        """
        self._cones, self._weights, self._renewals = cones, weights, self._renewals + 1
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
            step, solved = self._solver.solve(b, tolerance, excess)
            self.products += self._solver.products
            if solved or time.monotonic() >= self._deadline or not self._give_way():
                break
        if not math.isfinite(step.dx.sum()):
            raise np.linalg.LinAlgError("the Newton step is not finite")
        return step

    def estimate(self, b: Array, tolerance: float) -> Array:
        """Return dx alone, by the method in use."""
        dx = self._solver.estimate(self._equalities.reduced(b), tolerance)
        self.products += self._solver.products
        return dx

    def _give_way(self) -> bool:
        """Go over to the next method that can be prepared, and say whether there was one."""
        while len(self._methods) > 1:
            if self._prepare(method := self._methods.pop(1)):
                self._methods[0] = method
                return True
        return False

    def _prepare(self, method: str) -> bool:
        try:
            solver = self._solver_by(method)
        except np.linalg.LinAlgError:
            return False
        self._solver = solver
        self.used += [method] * (method not in self.used)
        return True

    def _solver_by(self, method: str) -> ConjugateGradients | FlexibleGradients | Refinement:
        cones, equalities, deadline = self._cones, self._equalities, self._deadline
        if method == "cg":
            slices = self._constraints.program.slices
            return ConjugateGradients(cones, slices, equalities, self._budget, deadline)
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
