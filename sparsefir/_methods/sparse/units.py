"""The plant as the steps see it: in units where mu is 1 and P is near I, and truncated."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._models.plant import Plant
from sparsefir._numerics import sparse
from sparsefir._numerics.balance import state_scales
from sparsefir._numerics.sparse import Sparse, norm_bound, scaled
from sparsefir._problem.problem import Problem

_PASSES = 3


@dataclass(frozen=True, eq=False)
class Units:
    """The user's x, u and y are `x`, `u` and `y` times the scaled ones, and w is `w` times.

    The unit of z is `w` times `gamma`, and `rate` is the reciprocal of the unit of time. The
    states include the delay line's, and the measurements are those of the augmented plant.
    """

    x: Array
    u: Array
    y: Array
    w: float
    gamma: float
    rate: float

    @classmethod
    def of(cls, problem: Problem, gamma: float) -> Units:
        """Return units in which ``[A B1; C1 0]`` is balanced, for a bound on the norm."""
        plant = problem.plants[0]
        order = problem.structure.states // plant.ny
        x, w, rate = state_scales(plant.A), 1.0, 1.0
        for _ in range(_PASSES):
            A, B, C = scaled(plant.A, 1 / x, x), scaled(plant.B1, 1 / x), scaled(plant.C1, 1, x)
            rate = 1.0 if plant.dt else norm_bound(A) or 1.0
            inputs, outputs = norm_bound(B) / rate, norm_bound(C) / gamma
            w = math.sqrt(outputs / inputs) if inputs and outputs else 1.0
            B, C = B * (w / rate), C / (w * gamma)
            x = x * state_scales(A / rate, B, C)
        u = rate / sparse.largest(scaled(plant.B2, 1 / x), 0)
        y = sparse.largest(scaled(plant.C2, 1, x), 1)
        return cls(np.concatenate([x, np.tile(y, order)]), u, np.tile(y, order + 1), w, gamma, rate)

    def plant(self, plant: Plant) -> Plant:
        """Return the plant with the delay line in these units."""
        x, z, y = 1 / (self.rate * self.x), 1 / (self.w * self.gamma), 1 / self.y
        return plant._with(
            A=scaled(plant.A, x, self.x),
            B1=scaled(plant.B1, x, self.w),
            B2=scaled(plant.B2, x, self.u),
            C1=scaled(plant.C1, z, self.x),
            C2=scaled(plant.C2, y, self.x),
            D11=scaled(plant.D11, z, self.w),
            D12=scaled(plant.D12, z, self.u),
            D21=scaled(plant.D21, y, self.w),
        )

    def scaled_P(self, P: Sparse) -> Sparse:
        return _congruence(P, self.w / math.sqrt(self.rate) / self.x)

    def users_P(self, P: Sparse) -> Sparse:
        return _congruence(P, math.sqrt(self.rate) / self.w * self.x)


def _congruence(P: Sparse, d: Array) -> Sparse:
    """Return ``diag(d) P diag(d)``, exactly symmetric."""
    P = scipy.sparse.coo_array(P)
    return scipy.sparse.csr_array((P.data * (d[P.row] * d[P.col]), (P.row, P.col)), P.shape)


def truncated(plant: Plant, accuracy: float) -> tuple[Plant, float]:
    """Drop the entries of a scaled plant that change the norm by about `accuracy` or less.

    The time of a step grows steeply with the reach of A, and the certificate is checked on the
    whole plant anyway. The second result is about the margin that makes up for the loss. As the
    norm is 1, the loop's resolvent is about ``1 / (|B1| |C1|)``.
    """
    inputs = norm_bound(plant.B1)
    size = min(inputs * norm_bound(plant.C1), 1.0)
    thresholds = {"A": size, "B2": size, "B1": inputs}
    kept = {n: sparse.above(getattr(plant, n), accuracy * each) for n, each in thresholds.items()}
    lost = {name: norm_bound(getattr(plant, name) - M) for name, M in kept.items()}
    return plant._with(**kept), 2 * (lost["A"] + lost["B2"] + inputs * lost["B1"])
