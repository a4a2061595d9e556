"""The H-infinity norm as a goal."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from sparsefir._arrays import Array
from sparsefir._models.interconnection import ClosedLoop
from sparsefir._models.loop import Loop
from sparsefir._models.plant import Plant
from sparsefir._models.scaling import Scaling, centred
from sparsefir._numerics.norm import peak_gain
from sparsefir._numerics.quick_norm import highest_peak
from sparsefir._numerics.response import largest_singular_value
from sparsefir._numerics.sparse_norm import attained_gain
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof.kinds.gain import gain_rows
from sparsefir.goals._conditions import (
    Conditions,
    Remainder,
    at_corner,
    closed_loop,
    state_products,
    with_margin,
)
from sparsefir.goals._goal import Estimate
from sparsefir.goals._inequalities import F_0, F
from sparsefir.goals._norm import Norm
from sparsefir.goals._protocols import (
    Differentiable,
    HasConditions,
    HasLowerBound,
    Model,
    Vicinity,
)
from sparsefir.lmi import BlockLMI, Constant, Expression, Scalar, Symmetric, Variable, identity


class PeakGain(Differentiable, HasConditions, HasLowerBound):
    """A goal whose value is the H-infinity norm of its channel, which ``F(P, K) > 0`` bounds."""

    _kind: ClassVar[str] = "gain"

    def _measure(self, loop: ClosedLoop) -> Estimate:
        if loop.sparse:
            if not loop.spectrum.decay > 0:
                return Estimate(math.inf)
            return Estimate(attained_gain(loop.closed(), loop.mass, loop.thorough))
        norm, frequency = peak_gain(loop.closed(), loop.exact_source)
        return Estimate(norm, None, frequency * (loop.dt or 1.0) if norm < math.inf else None)

    def _estimate(self, loop: Loop, known: Sequence[float], ceiling: float) -> Estimate:
        nz, nw = loop.nz, loop.nw
        # Most bad steps raise the last peak, which is far cheaper to see than the poles are.
        if known and ceiling < math.inf and known[-1] < math.inf:
            gain = largest_singular_value(loop.transfer(loop.domain.points(known[-1]))[:nz, :nw])
            if not gain < ceiling:
                return Estimate(gain)
        if not (loop.modes and loop.decay > 0):
            return Estimate(math.inf)
        norm, frequency = highest_peak(loop, known, ceiling)
        return Estimate(norm, None, frequency)

    def _model(self, near: Vicinity) -> Model:
        return near.response().soft_peak

    def _conditions(
        self, plant: Plant, P: Symmetric, K: Expression, bound: float, t: Scalar | None
    ) -> tuple[Conditions, dict[Variable, Array]]:
        conditions = with_margin(F(plant, P, K, _mu(bound)), t)
        return conditions.with_product(*state_products(plant, P, 3)), {}

    def _relaxation(self, plant: Plant, P: Symmetric, K: Expression, bound: float) -> BlockLMI:
        return F_0(plant, P, K, _mu(bound))

    def _coordinates(self, plant: Plant, bound: float, floor: float) -> tuple[Scaling, Array]:
        loop = StateSpace(plant.A, plant.B1, plant.C1 / bound, plant.D11 / bound, plant.dt)
        scaling, guess = centred(loop, floor)
        return dataclasses.replace(scaling, z=bound), guess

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
        I_w, mu_I = identity(plant.nw), _mu(bound) * identity(plant.nz)
        rows = gain_rows(closed_loop(plant, K), P, G, I_w, mu_I)
        return at_corner(rows, plant, P, G, t, remainder), {}


@dataclass(frozen=True, eq=False, repr=False)
class Hinf(Norm, PeakGain):
    """The H-infinity norm from disturbances to regulated outputs: the peak gain over frequency.

    Parameters
    ----------
    inputs, outputs
        The channels of w and of z, by index or by name. The default is all of them.
    weight
        A gain, or a stable system of python-control or SciPy, that multiplies the outputs. One
        with a single input and output applies to each, and a list is a diagonal. On a discrete
        plant, a continuous weight is sampled by the bilinear transform.
    below
        The bound on the norm, and not on its square. Without one, the norm is minimized.
    plants
        The indices of the plants that the goal applies to. The default is all of them.
    opened
        Controls or measurements that are cut for this goal alone, as the outer loop of a cascade
        is. Give their names, or "u[0]", "y[1]" and so on. A bare index is a control's.
    """


def resolvent_goal() -> PeakGain:
    """Return the goal that, on a `shifted` plant, bounds the resolvent and so the poles."""
    return Hinf()


def _mu(bound: float) -> Constant:
    return Constant("mu", bound * bound, r"\mu")
