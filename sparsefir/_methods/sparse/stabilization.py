"""The loop with its poles shifted, whose norm falls as the least stable of them move inward."""

import math

from sparsefir._arrays import Array
from sparsefir._methods.sparse.units import Units
from sparsefir._models.loop import close_loop
from sparsefir._numerics import sparse
from sparsefir._numerics.sparse import Sparse, scaled
from sparsefir._numerics.sparse_norm import ritz_exponents
from sparsefir._problem.problem import Problem
from sparsefir.goals import Hinf

_LEAST_DISTANCE = 0.01  # from the poles to the shifted boundary, as a share of the plant's speed


class Shifts:
    """Estimates how fast a gain's loop grows, and poses the problem that lowers that."""

    def __init__(self, problem: Problem) -> None:
        self.structure, self.plant = problem.structure, problem.principal.plant
        own = problem.plants[0].nx
        self._x = Units.of(problem, 1.0).x
        A = self._balanced(self.plant.A)[:own, :own]
        increment = A - sparse.eye(A.shape[0]) if self.plant.dt else A
        self._speed = sparse.norm_bound(increment) or 1.0

    def growth(self, theta: Array) -> float:
        """Estimate the largest s for which a mode of the loop goes as ``exp(s t)``."""
        A = self._balanced(close_loop(self.plant, self.structure.gain(theta)).A)
        return float(ritz_exponents(A, self.plant.dt).real.max(initial=-math.inf))

    def beyond(self, growth: float) -> Problem:
        """Return the problem, with w and z on each state, that is stable at this growth."""
        plant, n = self.plant, self.plant.nx
        shift = max(growth, 0.0) + max(growth / 2, _LEAST_DISTANCE * self._speed)
        factor = math.exp(-shift) if plant.dt else 1.0
        probed = plant._with(
            A=factor * plant.A if plant.dt else plant.A - shift * sparse.eye(n),
            B1=scaled(sparse.eye(n), self._x),
            B2=factor * plant.B2,
            C1=scaled(sparse.eye(n), 1 / self._x),
            D11=sparse.zeros(n, n),
            D12=sparse.zeros(n, plant.nu),
            D21=sparse.zeros(plant.ny, n),
        )
        static = self.structure.structure._with(pattern=self.structure.support, order=0)
        return Problem((probed,), static._fitted(probed), (Hinf(),))

    def _balanced(self, A: Sparse) -> Sparse:
        return scaled(A, 1 / self._x, self._x)
