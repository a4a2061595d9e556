"""The three programs of Algorithm 1."""

import numpy as np

from sparsefir._arrays import positive_number, whole_number
from sparsefir._certificates.inequalities import F_0, F
from sparsefir._errors import InputError
from sparsefir._systems.fir import augment, taps_to_gain
from sparsefir._systems.pattern import tap_pattern
from sparsefir._systems.plant import Plant
from sparsefir.formulation._conditions import (
    Conditions,
    Gain,
    greatest,
    h2_below,
    poles_within,
    with_margin,
)
from sparsefir.formulation._objectives import Objective, find_objective
from sparsefir.lmi import Constant, Program, Scalar, Symmetric
from sparsefir.lmi._expression import Point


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
        order = whole_number("order", order)
        gain = Gain(taps_to_gain(tap_pattern(plant, pattern, order)))
        augmented = augment(plant, order)
        self.P, self.X, self.Y = (Symmetric(name, augmented.nx) for name in "PXY")
        self.K, self.t = gain.K, Scalar("t")
        bound = Constant("mu", positive_number("mu", mu), r"\mu")
        self.F = F(augmented, self.P, self.K, bound)
        self.F_0 = F_0(augmented, self.P, self.K, bound)

        t = self.t if margin and objective is None else None
        self._guess = with_margin(self.F_0, t) + greatest(t)
        self._bilinear = with_margin(self.F, t) + greatest(t)
        self._lyapunov = [self.P]
        if h2 is not None:
            Z, h2 = Symmetric("Z", augmented.nz), positive_number("h2", h2)
            self._bilinear += h2_below(augmented, self.X, self.K, Z, h2, t)
            self._lyapunov.append(self.X)
        if radius is not None:
            radius = positive_number("radius", radius)
            self._bilinear += poles_within(augmented, self.Y, self.K, radius, t)
            self._lyapunov.append(self.Y)
        if max_gain is not None:
            max_gain = positive_number("max_gain", max_gain)
        extra = find_objective(objective) or Objective()
        self._in_P = extra.in_P(self.P)
        self._in_K = extra.in_K(gain, order) + gain.within(max_gain)
        self._margin = t is not None

    def f0_step(self) -> Program:
        """Return the program in P and K that gives the first guess."""
        conditions = self._guess + self._in_P + self._in_K
        return self._step("F0", conditions, {self.P: np.eye(self.P.shape[0])}, None)

    def p_step(self, K: object, *, start: object = None, goal: float | None = None) -> Program:
        """Return the program in P for this gain, from P = `start`, until the margin is `goal`."""
        point: Point = dict.fromkeys(self._lyapunov, np.eye(self.P.shape[0]))
        first = point if start is None else {**point, self.P: start}
        return self._step("P", self._bilinear.fix({self.K: K}) + self._in_P, first, goal)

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
        given = {self.P: P, self.X: X, self.Y: Y}
        for matrix in self._lyapunov:
            if given[matrix] is None:
                raise InputError(f"The K-step needs {matrix.name}. Take it from the P-step.")
        fixed = self._bilinear.fix({matrix: given[matrix] for matrix in self._lyapunov})
        start = np.zeros(self.K.shape) if start is None else start
        return self._step("K", fixed + self._in_K, {self.K: start}, goal)

    def _step(self, name: str, conditions: Conditions, start: Point, goal: float | None) -> Program:
        variables = [V for V in conditions.lmis[0].variables if V is not self.t]
        if not self._margin:
            return conditions.program(name, variables)
        return conditions.program(name, variables, start, goal)
