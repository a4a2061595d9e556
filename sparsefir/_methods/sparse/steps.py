"""The steps on a sparse plant, in balanced units and without its smallest entries."""

from __future__ import annotations

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from sparsefir._arrays import Array
from sparsefir._methods.sparse.units import Units, truncated
from sparsefir._numerics import sparse
from sparsefir._numerics.sparse import Sparse
from sparsefir._problem.problem import Problem
from sparsefir.formulation._builder import Steps
from sparsefir.formulation._forms import SparseForm, Target
from sparsefir.formulation._gain import Gain
from sparsefir.goals import Hinf
from sparsefir.lmi import BlockLMI, Point, Program

_LEAST_MARGIN = 1e-11  # which outweighs the check's allowance for rounding
_MARGIN_GAP = 0.5  # to which a margin that falls short is maximized
_BOUND_GAP = 0.004
_JOINT_GAP = 0.02
_FITTING_STEPS = 100
_RIDGE = 1e-4  # for measurements that repeat each other, or read no state


class ScaledSteps:
    """The programs for the bound `gamma` on the norm, with P free on `pattern`.

    The plant is truncated to `accuracy`, and `needed` is the margin that makes up for that. The
    steps maximize the margin until it is `needed`. Each P is in scaled units.
    """

    def __init__(self, problem: Problem, gamma: float, pattern: Sparse, accuracy: float) -> None:
        self.units = units = Units.of(problem, gamma)
        self.plant, lost = truncated(units.plant(problem.principal.plant), accuracy)
        self.needed = lost + _LEAST_MARGIN
        self.gain = Gain(problem.structure, None, units.u, units.y)
        self.steps = Steps(self.gain, [Target(Hinf(), self.plant, 1.0)], form=SparseForm(pattern))
        self.P, self.t, self.mu = self.steps.lyapunov[0], self.steps.t, self.steps.mu

    def scaled_gain(self, theta: Array) -> Sparse:
        return self.gain.point(theta)[self.gain.K]

    def F_0(self) -> tuple[BlockLMI, tuple[int, ...]]:
        """Return F_0, and the blocks that take the margin."""
        lmi = self.steps.relaxation()
        assert lmi is not None
        return lmi, (0, 3) if self.plant.dt else (0, 1, 3)

    def f0_step(self) -> Program:
        lmi, blocks = self.F_0()
        return self.steps.f0_step(lmi, self.needed, _MARGIN_GAP, blocks)

    def p_step(self, theta: Array, start: Sparse | None = None) -> Program:
        point = None if start is None else {self.P: start}
        return self.steps.p_step(self.gain.point(theta), point, self.needed, _MARGIN_GAP)

    def k_step(self, P: Sparse, start: Array) -> Program:
        point = {self.P: P, **self.gain.point(start)}
        return self.steps.k_step(point, self.needed, self.steps.greatest, _MARGIN_GAP)

    def bound_step(self, theta: Array) -> Program:
        """Return the P-step that minimizes mu, as a multiple of ``gamma**2``."""
        return self.steps.bound_step(self.gain.point(theta), self.needed, _BOUND_GAP)

    def pk_step(self, P: Sparse, theta: Array) -> Program:
        """With ``S = C P C'``, the step does not depend on the coordinates."""
        read = sparse.eye(self.plant.ny)[:, np.unique(self.gain.K.columns)]
        C = read.T @ self.plant.C2
        S = C @ P @ C.T
        S = (S + S.T) / 2 + _RIDGE * scipy.sparse.diags_array(sparse.largest(S, 0))
        gain = self.gain.point(theta)
        return self.steps.joint_bound_step(P, gain, read, S, self.needed, _JOINT_GAP)

    def recovered(self, point: Point) -> Array:
        """Return the unknowns for a point of F_0, whose variable times C stands for ``K C P``."""
        CP, K = self.plant.C2 @ point[self.P], self.gain.K
        gram = CP @ CP.T
        normal = scipy.sparse.linalg.LinearOperator(
            (K.size, K.size), lambda k: K.adjoint(K.unpack(k) @ gram), dtype=float
        )
        wanted = K.adjoint(point[K] @ self.plant.C2 @ CP.T)
        fitted = scipy.sparse.linalg.cg(normal, wanted, maxiter=_FITTING_STEPS)[0]
        return self.gain.theta({K: K.unpack(fitted)})
