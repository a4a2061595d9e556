"""The F_0 step, the P-step and the K-step, with a patterned P. All values are in scaled units."""

from __future__ import annotations

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from sparsefir._arrays import Array
from sparsefir._numerics import sparse
from sparsefir._numerics.sparse import Sparse
from sparsefir._sparse.network import Network
from sparsefir._sparse.units import Units, truncated
from sparsefir.formulation._overbound import fixed_overbound
from sparsefir.goals._conditions import Product, state_products
from sparsefir.goals._inequalities import F_0, F
from sparsefir.lmi import (
    BlockLMI,
    Constant,
    Expression,
    Linear,
    Patterned,
    Point,
    Program,
    Scalar,
    Symmetric,
    identity,
)

_LEAST_MARGIN = 1e-11  # which outweighs the check's allowance for rounding
_MARGIN_GAP = 0.5  # to which a margin that falls short is maximized
_BOUND_GAP = 0.004
_JOINT_GAP = 0.02
_L1_GAP = 0.01
_FITTING_STEPS = 100
_RIDGE = 1e-4  # for measurements that repeat each other, or read no state


class Steps:
    """The programs for the bound `gamma` on the norm, with P free on `pattern`.

    The plant is truncated to `accuracy`, and `needed` is the margin that makes up for that. The
    steps maximize a margin t on the blocks of the next state and of z, until it is `needed`.
    """

    def __init__(self, network: Network, gamma: float, pattern: Sparse, accuracy: float) -> None:
        self.network, self.units = network, Units.of(network.plant, network.order, gamma)
        self.plant, lost = truncated(self.units.plant(network.plant), accuracy)
        self.needed = lost + _LEAST_MARGIN
        self.P = Symmetric("P", self.plant.nx, pattern=pattern)
        self.K = Patterned("K", network.mask, sparse=True)
        self.t, self.mu = Scalar("t"), Scalar("mu", r"\mu")
        self._I = sparse.eye(self.plant.nx)

    def f0_step(self) -> Program:
        """Return the program in P and K that gives the first guess."""
        return self._margin_step("F0", self._F_0(), {self.P: self._I}, [])

    def p_step(self, K: Sparse, start: Sparse | None = None) -> Program:
        """Return the program in P for this gain."""
        point = {self.P: self._I if start is None else start}
        return self._margin_step("P", self._F().fix({self.K: K}), point, [])

    def k_step(self, P: Sparse, start: Sparse) -> Program:
        """Return the program in K for this P."""
        return self._margin_step("K", self._F().fix({self.P: P}), {self.K: start}, self._limits())

    def bound_step(self, K: Sparse) -> Program:
        """Return the P-step that minimizes mu, as a multiple of ``gamma**2``."""
        lmi = F(self.plant, self.P, self.K, self.mu).fix({self.K: K})
        return Program(
            [self._less(lmi, Constant("t", self.needed))],
            minimize=self.mu.entries,
            name="P",
            start={self.P: self._I, self.mu: 2.0},
            gap=_BOUND_GAP,
        )

    def pk_step(self, P: Sparse, K: Sparse) -> Program:
        """Return the program that minimizes mu in P and K together, near a point of F.

        Each of its points is a point of F. With ``S = C P C'``, the step does not depend on the
        coordinates.
        """
        plant = self.plant
        product = Product(F(plant, self.P, self.K, self.mu), *state_products(plant, self.P, 3))
        read = sparse.eye(plant.ny)[:, np.unique(self.K.columns)]
        C = read.T @ plant.C2
        S = C @ P @ C.T
        S = (S + S.T) / 2 + _RIDGE * scipy.sparse.diags_array(sparse.largest(S, 0))
        lmi = fixed_overbound(product, self.K, {self.K: K}, {self.P: P}, read, S)
        return Program(
            [self._less(lmi, Constant("t", self.needed))],
            minimize=self.mu.entries,
            nonnegative=self._limits(),
            name="PK",
            start={self.P: P, self.K: K, self.mu: 1.3},
            gap=_JOINT_GAP,
        )

    def l1_step(self, start: Point, groups: Array, weights: Array, *, relaxed: bool) -> Program:
        """Return the program that minimizes a weighted sum of each group's largest modulus.

        `groups` has the group of each free entry of K. If `relaxed`, the inequality is F_0, as in
        Algorithm 2. Otherwise it is F, and P stays as it is in `start`.
        """
        lmi = self._F_0() if relaxed else self._F().fix({self.P: start[self.P]})
        s = Patterned("s", np.ones((1, len(weights))))
        ceilings, K = sparse.eye(len(weights))[groups] @ s.entries, self.K.entries
        largest = np.abs(start[self.K].data).max(initial=0.0) or 1.0
        return Program(
            [self._less(lmi, Constant("t", self.needed / 2))],
            minimize=s.inner(weights[None, :] / weights.mean()),
            nonnegative=[ceilings - K, ceilings + K, *([] if relaxed else self._limits())],
            name="F0" if relaxed else "K",
            start={**start, s: np.full(s.shape, 2 * largest)},
            gap=_L1_GAP,
        )

    def recovered(self, point: Point) -> Sparse:
        """Return the gain for a point of F_0, whose variable times C stands for ``K C P``."""
        CP, K = self.plant.C2 @ point[self.P], self.K
        gram = CP @ CP.T
        normal = scipy.sparse.linalg.LinearOperator(
            (K.size, K.size), lambda k: K.adjoint(K.unpack(k) @ gram), dtype=float
        )
        wanted = K.adjoint(point[K] @ self.plant.C2 @ CP.T)
        return K.unpack(scipy.sparse.linalg.cg(normal, wanted, maxiter=_FITTING_STEPS)[0])

    def _F(self) -> BlockLMI:
        return F(self.plant, self.P, self.K, Constant("mu", 1.0))

    def _F_0(self) -> BlockLMI:
        return F_0(self.plant, self.P, self.K, Constant("mu", 1.0))

    def _less(self, lmi: BlockLMI, t: Expression) -> BlockLMI:
        blocks = (0, 3) if self.plant.dt else (0, 1, 3)
        return lmi.shifted({i: t * identity(lmi.sizes[i]) for i in blocks})

    def _margin_step(self, name: str, lmi: BlockLMI, start: Point, limits: list[Linear]) -> Program:
        return Program(
            [self._less(lmi, self.t)],
            minimize=-self.t.entries,
            nonnegative=limits,
            name=name,
            start=start,
            goal=-self.needed,
            gap=_MARGIN_GAP,
        )

    def _limits(self) -> list[Linear]:
        if (limit := self.network.max_gain) is None or not self.K.size:
            return []
        units = self.units.u[self.K.rows] / self.units.y[self.K.columns]
        shares = scipy.sparse.diags_array(units / limit) @ self.K.entries
        return [1 - shares, 1 + shares]
