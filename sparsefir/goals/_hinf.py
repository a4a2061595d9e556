"""The H-infinity norm as a goal."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from scipy.linalg import lapack

from sparsefir._arrays import EPSILON, Array
from sparsefir._certificates import bounded_real, hull
from sparsefir._certificates.checks import Definiteness
from sparsefir._certificates.inequalities import F_0, F
from sparsefir._certificates.loop import Interconnection, Proof
from sparsefir._models.loop import Loop
from sparsefir._models.plant import Plant
from sparsefir._models.scaling import Scaling, centred
from sparsefir._numerics.quick_norm import highest_peak
from sparsefir._numerics.response import largest_singular_value
from sparsefir._numerics.soft_peak import SampledLoop
from sparsefir._numerics.statespace import StateSpace
from sparsefir.goals._conditions import (
    Conditions,
    at_corner,
    closed_loop,
    state_products,
    with_margin,
)
from sparsefir.goals._goal import Estimate
from sparsefir.goals._norm import Norm
from sparsefir.goals._protocols import (
    Differentiable,
    HasConditions,
    HasLowerBound,
    Model,
)
from sparsefir.lmi import BlockLMI, Constant, Expression, Scalar, Symmetric, Variable, identity


class PeakGain(Differentiable, HasConditions, HasLowerBound):
    """A goal whose value is the H-infinity norm of its channel, which ``F(P, K) > 0`` bounds."""

    def _measure(self, loop: Interconnection) -> Estimate:
        norm, frequency = bounded_real.peak(loop)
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

        def slope() -> Array:
            T = loop.transfer(loop.domain.points(frequency))
            U, _, Vh, _ = lapack.zgesdd(T[:nz, :nw], full_matrices=False)
            left, right = U[:, 0].conj() @ T[:nz, nw:], T[nz:, :nw] @ Vh[0].conj()
            return (left[:, None] * right).real / (norm or 1.0)

        return Estimate(norm, slope, frequency)

    def _model(self, loop: Loop, sample: Callable[[Loop], SampledLoop]) -> Model:
        return sample(loop).soft_peak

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

    def _find(self, loop: Interconnection, value: float, bound: float) -> Proof | None:
        return bounded_real.find(loop, value, _square(bound))

    def _check(
        self, loop: Interconnection, P: Array, basis: Array | None, bound: float
    ) -> Definiteness:
        return bounded_real.check(loop, P, basis, _square(bound))

    def _corner(
        self,
        plant: Plant,
        P: Symmetric,
        G: Sequence[Expression],
        K: Expression,
        bound: float,
        t: Scalar,
    ) -> tuple[Conditions, dict[Variable, Array]]:
        I_w, mu_I = identity(plant.nw), _mu(bound) * identity(plant.nz)
        rows = hull.gain_rows(closed_loop(plant, K), P, G, plant.dt, I_w, mu_I)
        return at_corner(rows, plant, P, G, t), {}

    def _check_corner(
        self, loop: Interconnection, proof: Proof, slack: Array, bound: float
    ) -> Definiteness:
        return hull.check_gain(loop, proof, slack, _square(bound))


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
    """


def resolvent_goal() -> PeakGain:
    """Return the goal that, on a `shifted` plant, bounds the resolvent and so the poles."""
    return Hinf()


def _mu(bound: float) -> Constant:
    return Constant("mu", bound * bound, r"\mu")


def _square(bound: float) -> float:
    """Round down, so that a proof holds at the exact square, and at a mu whose root was rounded."""
    return bound * bound * (1 - 2 * EPSILON)
