"""The three programs of Algorithm 1."""

import numpy as np

from sparsefir._arrays import positive_number
from sparsefir._systems.fir import augment, taps_to_gain
from sparsefir._systems.pattern import tap_pattern
from sparsefir._systems.plant import Plant
from sparsefir.formulation._inequalities import F_0, F
from sparsefir.lmi import BlockLMI, Constant, Patterned, Program, Scalar, Symmetric, identity


class Formulation:
    """The inequalities `F` and `F_0` of one design problem, and the steps that derive from them.

    The variables are `P`, the gain `K` = ``[Q_order ... Q_1 Q_0]`` and the margin `t`. With
    `margin`, a step maximizes t subject to ``F >= t diag(I, 0, 0, I)``, which by a Schur complement
    is ``diag(P, mu I) - [A B; C D] diag(P, I) [A B; C D]' >= t I`` for the closed loop. Without,
    its objective is zero, as in the paper.
    """

    def __init__(
        self,
        plant: Plant,
        pattern: object = None,
        *,
        order: int = 0,
        mu: float,
        margin: bool = True,
    ) -> None:
        augmented = augment(plant, order)
        self.P = Symmetric("P", augmented.nx)
        self.K = Patterned("K", taps_to_gain(tap_pattern(plant, pattern, order)))
        self.t = Scalar("t")
        bound = Constant("mu", positive_number("mu", mu), r"\mu")
        self.F = F(augmented, self.P, self.K, bound)
        self.F_0 = F_0(augmented, self.P, self.K, bound)
        self._margin = margin

    def f0_step(self) -> Program:
        """Return the program in P and K that gives the first guess."""
        return self._step("F0", self.F_0, {self.P: np.eye(self.P.shape[0])}, None)

    def p_step(self, K: object, *, start: object = None, goal: float | None = None) -> Program:
        """Return the program in P for this gain, from P = `start`, until the margin is `goal`."""
        start = np.eye(self.P.shape[0]) if start is None else start
        return self._step("P", self.F.fix({self.K: K}), {self.P: start}, goal)

    def k_step(self, P: object, *, start: object = None, goal: float | None = None) -> Program:
        """Return the program in K for this P, from K = `start`, until the margin is `goal`."""
        start = np.zeros(self.K.shape) if start is None else start
        return self._step("K", self.F.fix({self.P: P}), {self.K: start}, goal)

    def _step(self, name: str, lmi: BlockLMI, start: dict, goal: float | None) -> Program:
        if not self._margin:
            return Program([lmi], name=name)
        with_margin = lmi.shifted({i: self.t * identity(lmi.sizes[i]) for i in (0, 3)})
        return Program(
            [with_margin],
            minimize=-self.t.entries,
            variables=lmi.variables,
            name=name,
            start=start,
            goal=None if goal is None else -goal,
        )
