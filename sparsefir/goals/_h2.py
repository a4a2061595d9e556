"""The H2 norm as a goal."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sparsefir._arrays import Array, Mask
from sparsefir._errors import InputError
from sparsefir._models.interconnection import ClosedLoop
from sparsefir._models.loop import Loop, close_loop, weighted
from sparsefir._models.plant import Plant
from sparsefir._models.scaling import Scaling, output_normal
from sparsefir._numerics.gramians import gramian
from sparsefir._numerics.h2 import h2_of
from sparsefir._numerics.sparse import occupied
from sparsefir._numerics.sparse_h2 import sparse_h2
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof.enclosure import entries
from sparsefir._proof.kinds.kind import corner_rows
from sparsefir.goals._conditions import (
    Conditions,
    Remainder,
    at_corner,
    closed_loop,
    state_products,
    with_margin,
)
from sparsefir.goals._goal import Estimate
from sparsefir.goals._inequalities import G, H
from sparsefir.goals._norm import Norm
from sparsefir.goals._protocols import (
    Differentiable,
    HasConditions,
)
from sparsefir.lmi import BlockLMI, Constant, Expression, Scalar, Symmetric, Variable, identity


@dataclass(frozen=True, eq=False, repr=False)
class H2(Norm, Differentiable, HasConditions):
    """The H2 norm: the RMS value of the outputs under unit white noise on the inputs.

    The arguments are those of `Hinf`. In continuous time, the norm is finite only if the loop has
    no feedthrough between these channels.
    """

    _kind: ClassVar[str] = "variance"
    _symbol: ClassVar[str] = "X"
    _slacks: ClassVar[int] = 3

    def _channel(self, plant: Plant) -> Plant:
        channel = super()._channel(plant)
        own = weighted(channel, self._weight(channel))
        z, w = own.D11.nonzero()
        if not plant.dt and not np.all(occupied(own.D12, 1)[z] & occupied(own.D21, 0)[w]):
            raise InputError(
                f"{self!r} is infinite, since D11 of this continuous plant is not zero on those "
                "channels, and no controller cancels it. Choose other channels, or give a weight "
                "that rolls off."
            )
        return channel

    def _measure(self, loop: ClosedLoop) -> Estimate:
        if loop.sparse:
            is_stable = loop.spectrum.decay > 0
            return Estimate(sparse_h2(loop.closed(), loop.mass) if is_stable else math.inf)
        return Estimate(h2_of(loop.closed(), loop.exact_source))

    def _estimate(self, loop: Loop, known: Sequence[float], ceiling: float) -> Estimate:
        A, B, C, D, dt = loop.system
        if not loop.decay > 0 or (D.any() and not dt):
            return Estimate(math.inf)
        W = gramian(A, B @ B.T, dt)
        square = float(np.sum((C @ W) * C) + np.sum(D * D))

        def slope() -> Array:
            _, _, B2, _, C2, _, D12, D21 = loop.plant.matrices
            BX = B2.T @ gramian(A.T, C.T @ C, dt)
            on_x, on_w = (BX @ A if dt else BX) + D12.T @ C, BX @ B + D12.T @ D
            return (on_x @ W @ C2.T + on_w @ D21.T) / (square or 1.0)

        return Estimate(square**0.5, slope) if square >= 0 else Estimate(math.inf)

    def _conditions(
        self, plant: Plant, P: Symmetric, K: Expression, bound: float, t: Scalar | None
    ) -> tuple[Conditions, dict[Variable, Array]]:
        """Z bounds the covariance of z, in units in which its mean eigenvalue is below 1."""
        Z, share = Symmetric("Z", plant.nz), Constant("h", bound**2 / plant.nz)
        output, spare = H(plant, P, K, share * Z), 1 - (1 / plant.nz) * Z.trace()
        if t is not None:
            output = output.shifted({0: t * (share * identity(plant.nz))})
            spare = spare - t.entries
        conditions = with_margin(G(plant, P, K), t, [0]).with_product(*state_products(plant, P))
        conditions += Conditions((output,), (spare,)).with_product(
            {0: plant.D12}, {1: plant.C2 @ P}
        )
        return conditions, {Z: np.eye(plant.nz)}

    def _held(self, plant: Plant) -> Mask:
        """In continuous time, those that would give the loop a feedthrough."""
        if plant.dt or not occupied(plant.D21, 1).any():
            return super()._held(plant)
        return np.outer(occupied(plant.D12, 0), occupied(plant.D21, 1))

    def _check_start(self, plant: Plant, K: Array) -> None:
        if not plant.dt and entries(plant.D11).any() and entries(close_loop(plant, K).D).any():
            raise InputError(
                f"{self!r} is infinite unless the controller cancels D11 of this continuous plant "
                "exactly, and no search finds that. Fix those gains in the structure, choose other "
                "channels, or give a weight that rolls off."
            )

    def _coordinates(self, plant: Plant, bound: float, floor: float) -> tuple[Scaling, Array]:
        loop = StateSpace(plant.A, plant.B1, plant.C1 / bound, plant.D11 / bound, plant.dt)
        return dataclasses.replace(output_normal(loop, floor), z=bound), np.eye(plant.nx)

    def _corner(
        self,
        plant: Plant,
        P: Symmetric,
        G: Sequence[Expression],
        K: Expression,
        bound: float,
        t: Scalar,
        remainder: Remainder | None,
    ) -> tuple[Conditions, dict[Variable, Array]]:
        loop, I_w, Z = closed_loop(plant, K), identity(plant.nw), Symmetric("Z", plant.nz)
        output = BlockLMI([
            [Z,   loop.C @ G[2],     loop.D],
            [..., G[2] + G[2].T - P, 0     ],
            [..., ...,               I_w   ],
        ])  # fmt: skip
        spare = 1 - Z.trace() / bound**2 - t.entries
        conditions = at_corner(corner_rows(loop, P, G, I_w), plant, P, G, t, remainder)
        variances = Conditions((output,), (spare,)).with_product(
            {0: plant.D12}, {1: plant.C2 @ G[2]}
        )
        return conditions + variances, {Z: bound**2 * np.eye(plant.nz)}
