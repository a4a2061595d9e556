"""The rate at which the closed loop's modes die out, as a goal."""

import dataclasses
import functools
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sparsefir._arrays import Array, Mask, positive_number
from sparsefir._errors import InputError
from sparsefir._models.interconnection import ClosedLoop
from sparsefir._models.loop import Loop, on_states, shifted
from sparsefir._models.plant import Plant
from sparsefir._models.scaling import Scaling, centred
from sparsefir._numerics.gramians import gramian, root
from sparsefir._numerics.sparse import occupied
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof import Channel
from sparsefir._proof.enclosure import dense
from sparsefir._proof.kinds.kind import corner_rows
from sparsefir._proof.stability import downstream, hull_is_stable
from sparsefir.goals._conditions import (
    Conditions,
    Remainder,
    at_corner,
    closed_loop,
    state_products,
    with_margin,
)
from sparsefir.goals._goal import Estimate, plant_indices
from sparsefir.goals._inequalities import G
from sparsefir.goals._protocols import (
    Differentiable,
    HasConditions,
    Model,
    Vicinity,
)
from sparsefir.lmi import Expression, Scalar, Symmetric, Variable

_SMALLEST_RADIUS = 1e-8


class OnPoles(Differentiable, HasConditions):
    """A goal whose value is the largest share of a limit that a pole uses."""

    @abstractmethod
    def _shares(self, s: Array, dt: float) -> tuple[Array, Array]:
        """Return what each stable exponent uses of each limit, with a row for a limit.

        The logarithm of each changes by the real part of the second array times the change of s.
        """

    def _largest(self, s: Array, dt: float) -> Estimate:
        is_stable = np.all(s.real < 0)
        return Estimate(float(self._shares(s, dt)[0].max(initial=0.0)) if is_stable else math.inf)

    def _exponents(self, loop: ClosedLoop) -> Array:
        shares = functools.partial(self._shares, dt=loop.dt)
        return loop.remembered(self, lambda: loop.exponents(shares))

    def _measure(self, loop: ClosedLoop) -> Estimate:
        return self._largest(self._exponents(loop), loop.dt)

    def _estimate(self, loop: Loop, known: Sequence[float], ceiling: float) -> Estimate:
        return self._largest(loop.exponents, loop.dt)


@dataclass(frozen=True, eq=False, repr=False)
class Decay(OnPoles):
    """Every mode of the loop dies out faster than ``exp(-rate t)``, with t in the plant's time.

    The goal's value is the slowest time constant, so its bound is ``1 / rate``. With a rate of
    None that time constant is minimized. The states of the weights that `Plant.mixed_sensitivity`
    builds in are no part of the loop, and are left out unless y measures them.
    """

    rate: float | None
    plants: Any = None
    _kind: ClassVar[str] = "decay"
    _symbol: ClassVar[str] = "Y"

    def __post_init__(self) -> None:
        rate = None if self.rate is None else positive_number("The decay rate", self.rate)
        self._set(rate=rate, below=rate and 1 / rate, plants=plant_indices(self.plants))

    @property
    def _rate(self) -> float:
        return self.rate or 0.0

    def _channel(self, plant: Plant) -> Plant:
        if (radius := math.exp(-self._rate * plant.dt)) < _SMALLEST_RADIUS:
            raise InputError(
                f"decay_rate = {self.rate:g} asks for poles within {radius:.1e} of zero. "
                f"The rate is per unit of time, and dt is {plant.dt:g}: ask for less."
            )
        return on_states(plant, np.setdiff1d(np.arange(plant.nx), exempt_states(plant)))

    def _claimed_channel(self, plant: Plant) -> Channel:
        return Channel(exempt=exempt_states(plant))

    def _shares(self, s: Array, dt: float) -> tuple[Array, Array]:
        return (dt or 1.0) / -s.real[None], -1 / s.real[None]

    def _model(self, near: Vicinity) -> Model:
        poles, unit = near.poles(), near.loop.dt or 1.0

        def time_constant(change: Array, sharpness: int) -> Estimate:
            found = poles.time_constant(change, 2 + 2**sharpness)
            return Estimate(unit * found.value, found.slope)

        return time_constant

    def _conditions(
        self, plant: Plant, P: Symmetric, K: Expression, bound: float, t: Scalar | None
    ) -> tuple[Conditions, dict[Variable, Array]]:
        """G proves stability, and so a decay rate for the loop whose poles are moved out by it."""
        moved = _moved_out(plant, bound)
        if t is not None:  # the margin keeps P from zero, so w need not drive every state
            moved = moved._with(B1=plant.B1, D11=np.zeros(plant.B1.shape), D21=plant.D21)
        return with_margin(G(moved, P, K), t, [0]).with_product(*state_products(moved, P)), {}

    def _coordinates(self, plant: Plant, bound: float, floor: float) -> tuple[Scaling, Array]:
        """Here ``2 rate P`` is near I, so the margin is the share by which the rate could rise."""
        A, I = _moved_out(plant, bound).A, np.eye(plant.nx)
        scaling, _ = centred(StateSpace(A, I, I, 0 * I, plant.dt), floor)
        loss = min(2 * (plant.dt or 1.0) / bound, 1.0 if plant.dt else math.inf)
        R = root(loss * gramian(scaling.T_inverse @ A @ scaling.T, I, plant.dt))
        scaling = scaling.then(Scaling(*R))
        size = max(np.abs(M).max(initial=0.0) for M in (scaling.T_inverse @ plant.B1, plant.D21))
        return dataclasses.replace(scaling, w=floor / (size or 1.0)), I / loss  # w plays no part

    def _normalization(self, P: Symmetric, guess: Array) -> Conditions:
        return Conditions(nonnegative=(2 - P.trace() / (guess.trace() or 1.0),))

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
        loss = -math.expm1(-2 * plant.dt / bound) if plant.dt else 2 / bound
        rows = corner_rows(closed_loop(plant, K), P, G, loss=loss)
        return at_corner(rows, plant, P, G, t, remainder), {}

    def _describe(self, value: float) -> str:
        return f"a decay rate of {1 / value if value else math.inf:.6g}"


def exempt_states(plant: Plant, read: Mask | bool = False) -> tuple[int, ...]:
    """Return the weights' states, less any that feed the loop or are `read`, if stable."""
    if not plant._weight_states:
        return ()
    A, measured = plant.A, occupied(plant.C2, 0)
    looped = measured | read | ~np.isin(np.arange(plant.nx), plant._weight_states)
    states = np.flatnonzero(~downstream(A.T, looped))
    return tuple(states.tolist()) if hull_is_stable([dense(A[states][:, states])], plant.dt) else ()


def _moved_out(plant: Plant, time_constant: float) -> Plant:
    return shifted(plant, -(plant.dt or 1.0) / time_constant)
