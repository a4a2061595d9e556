"""The three programs of Algorithm 1, in the user's own coordinates."""

import math

from sparsefir._arrays import positive_number, whole_number
from sparsefir._errors import InputError
from sparsefir._models.plant import Plant
from sparsefir.formulation._builder import Steps, Target
from sparsefir.formulation._gain import Gain
from sparsefir.formulation._objectives import find_objective
from sparsefir.goals import H2, Decay, Hinf
from sparsefir.goals._inequalities import F_0, F
from sparsefir.lmi import Constant, Program, Symmetric
from sparsefir.structures import fir


class Formulation:
    """The inequalities `F` and `F_0` of one design problem, and the steps that derive from them.

    The variables are `P`, the gain `K` = ``[Q_order ... Q_1 Q_0]`` and the margin `t`. With
    `margin`, a step maximizes t subject to ``F >= t diag(I, 0, 0, I)``, which by a Schur complement
    is ``diag(P, mu I) - [A B; C D] diag(P, I) [A B; C D]' >= t I`` for the closed loop. Without,
    its objective is zero, as in the paper. With the name of an `objective`, a step minimizes the
    part of it that depends on the step's variables, subject to ``F >= 0``.

    `max_gain` bounds each entry of K. `h2` bounds the H2 norm and `radius` the poles' moduli, in
    the P-step and the K-step, each with a Lyapunov matrix of its own: `X` and `Y`.
    """

    def __init__(
        self,
        plant: Plant,
        pattern: object = None,
        *,
        order: int = 0,
        mu: float,
        margin: bool = True,
        objective: str | None = None,
        h2: float | None = None,
        radius: float | None = None,
        max_gain: float | None = None,
    ) -> None:
        if not plant.dt:
            raise InputError("The plant is continuous. Sample it with plant.discretize(dt).")
        if plant.D22.any():
            raise InputError(
                "D22 is not zero, so F is not affine in K. Give the plant delay_measurement=True."
            )
        structure = fir(pattern, whole_number("order", order))._fitted(plant)
        if max_gain is not None:
            structure = structure.bounded(positive_number("max_gain", max_gain))
        augmented, gain, mu = structure.augment(plant), Gain(structure), positive_number("mu", mu)
        targets = [Target(Hinf(), augmented, math.sqrt(mu))]
        if h2 is not None:
            targets.append(Target(H2(), augmented, positive_number("h2", h2)))
        if radius is not None:
            rate = -math.log(positive_number("radius", radius)) / plant.dt
            targets.append(Target(Decay(None), augmented, 1 / rate if rate else math.inf))
        self._steps = Steps(gain, targets, margin, find_objective(objective))
        named = {P.name: P for P in self._steps.lyapunov}
        self.P, self.X, self.Y = (
            named.get(name) or Symmetric(name, augmented.nx) for name in "PXY"
        )
        self.K, self.t = gain.K, self._steps.t
        self.F = F(augmented, self.P, self.K, Constant("mu", mu, r"\mu"))
        self.F_0 = F_0(augmented, self.P, self.K, Constant("mu", mu, r"\mu"))

    def f0_step(self) -> Program:
        """Return the program in P and K that gives the first guess."""
        return self._steps.f0_step(self.F_0)

    def p_step(self, K: object, *, start: object = None, goal: float | None = None) -> Program:
        """Return the program in P for this gain, from P = `start`, until the margin is `goal`."""
        return self._steps.p_step({self.K: K}, None if start is None else {self.P: start}, goal)

    def k_step(
        self,
        P: object,
        *,
        X: object = None,
        Y: object = None,
        start: object = None,
        goal: float | None = None,
    ) -> Program:
        """Return the program in K for this P, from K = `start`, until the margin is `goal`.

        With `h2` or `radius`, give the P-step's X or Y too.
        """
        given = {self.P: P, self.X: X, self.Y: Y, self.K: start}
        for matrix in self._steps.lyapunov:
            if given[matrix] is None:
                raise InputError(f"The K-step needs {matrix.name}. Take it from the P-step.")
        return self._steps.k_step({X: M for X, M in given.items() if M is not None}, goal)
