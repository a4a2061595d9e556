"""The three programs of Algorithm 1, in the user's own coordinates."""

import math

from sparsefir._arrays import positive_number, whole_number
from sparsefir._errors import InputError
from sparsefir._models.plant import Plant
from sparsefir.formulation._builder import Steps
from sparsefir.formulation._forms import Target
from sparsefir.formulation._gain import Gain
from sparsefir.goals import Hinf
from sparsefir.goals._inequalities import F_0, F
from sparsefir.lmi import Constant, Program
from sparsefir.structures import fir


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
        if not plant.dt:
            raise InputError("The plant is continuous. Sample it with plant.discretize(dt).")
        if plant.D22.any():
            raise InputError(
                "D22 is not zero, so F is not affine in K. Give the plant delay_measurement=True."
            )
        structure = fir(pattern, whole_number("order", order))._fitted(plant)
        augmented, gain, mu = structure.augment(plant), Gain(structure), positive_number("mu", mu)
        self._steps = Steps(gain, [Target(Hinf(), augmented, math.sqrt(mu))], margin)
        (self.P,) = self._steps.lyapunov
        self.K, self.t = gain.K, self._steps.t
        self.F = F(augmented, self.P, self.K, Constant("mu", mu, r"\mu"))
        self.F_0 = F_0(augmented, self.P, self.K, Constant("mu", mu, r"\mu"))

    def f0_step(self) -> Program:
        """Return the program in P and K that gives the first guess."""
        return self._steps.f0_step(self.F_0)

    def p_step(self, K: object, *, start: object = None, goal: float | None = None) -> Program:
        """Return the program in P for this gain, from P = `start`, until the margin is `goal`."""
        return self._steps.p_step({self.K: K}, None if start is None else {self.P: start}, goal)

    def k_step(self, P: object, *, start: object = None, goal: float | None = None) -> Program:
        """Return the program in K for this P, from K = `start`, until the margin is `goal`."""
        return self._steps.k_step({self.P: P} | ({} if start is None else {self.K: start}), goal)
