"""A region for the closed loop's poles, as a goal."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sparsefir._arrays import Array, positive_number
from sparsefir._errors import InputError
from sparsefir._models.interconnection import ClosedLoop
from sparsefir._models.plant import Plant
from sparsefir._models.scaling import Scaling
from sparsefir._numerics.domain import time_domain
from sparsefir._proof import Channel
from sparsefir._proof.claims import Region
from sparsefir._proof.kinds.kind import corner_rows
from sparsefir._proof.kinds.region import sine
from sparsefir.goals._conditions import Conditions, Remainder, closed_loop, with_margin
from sparsefir.goals._decay import Decay, OnPoles
from sparsefir.goals._goal import Estimate, plant_indices
from sparsefir.goals._protocols import Model, Vicinity
from sparsefir.lmi import BlockLMI, Expression, Scalar, Symmetric, Variable, bmat

_NEGLIGIBLE = 1e-6  # a pole's term in a smooth maximum, beside the largest


@dataclass(frozen=True, eq=False, repr=False)
class Poles(OnPoles):
    """Every pole s of the loop is stable and in a region. A discrete pole z has ``z = exp(s dt)``.

    The goal's value is the largest share of a limit that a pole uses, so its bound is 1. As for
    `Decay`, the poles of weights do not count.

    Parameters
    ----------
    decay
        The least ``-Re s``, per unit of the plant's time.
    damping
        The least damping ratio ``-Re s / |s|``, which is below 1.
    frequency
        The greatest natural frequency ``|s|``, in radians per unit of time.
    plants
        The indices of the plants that the goal applies to. The default is all of them.
    """

    decay: float = 0
    damping: float = 0
    frequency: float = math.inf
    plants: Any = None
    _kind: ClassVar[str] = "region"
    _symbol: ClassVar[str] = "Y"

    def __post_init__(self) -> None:
        for name, free in ("decay", 0), ("damping", 0), ("frequency", math.inf):
            given = getattr(self, name)
            is_free = given is None or (isinstance(given, int | float) and given == free)
            self._set(**{name: free if is_free else positive_number(name, given)})
        if self.damping >= 1:
            raise InputError(
                f"damping is {self.damping:g}, and must be below 1. It is a ratio, such as 0.7."
            )
        if self.frequency <= self.decay:
            raise InputError(
                f"No pole has a decay above {self.decay:g} and a frequency below "
                f"{self.frequency:g}, since the frequency is its modulus. Raise the frequency."
            )
        self._set(below=1.0, plants=plant_indices(self.plants))

    @functools.cached_property
    def _decay(self) -> Decay:
        return Decay(self.decay or None)

    @property
    def _rate(self) -> float:
        return self.decay

    @property
    def _limits(self) -> Region:
        return Region(self.decay, self.damping, self.frequency)

    def _channel(self, plant: Plant) -> Plant:
        return self._decay._channel(plant)

    def _claimed_channel(self, plant: Plant) -> Channel:
        return self._decay._claimed_channel(plant)

    def _shares(self, s: Array, dt: float) -> tuple[Array, Array]:
        unit, decays, speeds = dt or 1.0, -s.real, abs(s)
        shares = self.decay * unit / decays, self.damping * speeds / decays
        slopes = 1 / decays, 1 / s + 1 / decays, 1 / s
        return np.array([*shares, speeds / (self.frequency * unit)]), np.array(slopes)

    def _model(self, near: Vicinity) -> Model:
        domain, dt, is_bounded = near.loop.domain, near.loop.dt, self._limits[1:] != (0, math.inf)
        poles = near.poles(whole=is_bounded)

        def smooth_largest(change: Array, sharpness: int) -> Estimate:
            power = 2 + 2**sharpness
            slow = poles.time_constant(change, power)
            if slow.slope is None:
                return Estimate(math.inf)
            first, slow_slope = self.decay * (dt or 1.0) * slow.value, slow.slope
            if not (is_bounded and slow.value):
                return Estimate(first, slow_slope if first else None)
            offsets, pull = poles.moved(change)
            shares, slopes = (each[1:] for each in self._shares(domain.exponents(offsets), dt))
            top = shares.max(initial=first)
            terms, own = (shares / top) ** power, (first / top) ** power
            total, used = terms.sum() + own, terms.max(axis=0) > _NEGLIGIBLE
            used &= domain.origin * offsets != -1
            weights = (terms * slopes).sum(axis=0)[used] / (1 + domain.origin * offsets[used])
            return Estimate(
                top * total ** (1 / power),
                lambda: (pull(used, weights) + own * slow_slope()) / total,
            )

        return smooth_largest

    def _lacks_conditions(self, dt: float) -> bool:
        return bool(dt and (self.damping or self.frequency < math.inf))

    def _time_constant(self, bound: float) -> float:
        return bound / self.decay if self.decay else math.inf

    def _conditions(
        self, plant: Plant, P: Symmetric, K: Expression, bound: float, t: Scalar | None
    ) -> tuple[Conditions, dict[Variable, Array]]:
        slowest = self._time_constant(bound)
        conditions, start = self._decay._conditions(plant, P, K, slowest, t)
        AP, CP = closed_loop(plant, K).A @ P, plant.C2 @ P
        if damping := self._damping(bound):
            sector, start = _sector(-sine(damping) * (AP + AP.T), AP, plant.B2, CP, damping, t)
            conditions += sector
        return conditions + self._disc(P, P, AP, plant.B2, CP, bound, t), start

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
        slowest = self._time_constant(bound)
        conditions, start = self._decay._corner(plant, P, G, K, slowest, t, remainder)
        loop, B, C = closed_loop(plant, K), plant.B2, plant.C2
        if damping := self._damping(bound):
            first, (last,) = corner_rows(loop._replace(E=sine(damping) * loop.E), P, G)
            real, both = bmat([first, [..., last]]), bmat([list(G)])
            AG = np.eye(2 * plant.nx, plant.nx) @ loop.A @ both
            sector, start = _sector(real, AG, np.vstack([B, 0 * B]), C @ both, damping, None)
            conditions += sector
        inner = G[0] + G[0].T - P
        return conditions + self._disc(P, inner, loop.A @ G[0], B, C @ G[0], bound, t), start

    def _damping(self, bound: float) -> float:
        return min(self.damping / bound, 1.0)

    def _disc(
        self,
        P: Expression,
        inner: Expression,
        AP: Expression,
        B: Array,
        CP: Expression,
        bound: float,
        t: Scalar | None,
    ) -> Conditions:
        if (radius := self.frequency * bound) == math.inf:
            return Conditions()
        lmi = BlockLMI([[radius * P, AP], [..., radius * inner]])
        return with_margin(lmi, t, [0]).with_product({0: B}, {1: CP})

    def _coordinates(self, plant: Plant, bound: float, floor: float) -> tuple[Scaling, Array]:
        """With no decay to meet, they are those for half the decay that the loop has."""
        domain = time_domain(plant.dt)
        s = domain.exponents(np.linalg.eigvals(plant.A) - domain.origin)
        twice = 2 * (plant.dt or 1.0) / -s.real.max(initial=-1e100)
        return self._decay._coordinates(plant, bound / self.decay if self.decay else twice, floor)

    def _normalization(self, P: Symmetric, guess: Array) -> Conditions:
        return self._decay._normalization(P, guess)

    def _describe(self, value: float) -> str:
        """Say what holds of every pole at this value. One of the limits is then attained."""
        value = max(value, 1e-100)
        return self._words(self.decay / value, self.damping / value, self.frequency * value)

    def _reached(self, loop: ClosedLoop) -> str | None:
        if not len(s := self._exponents(loop) / (loop.dt or 1.0)) or not np.isfinite(s).all():
            return None
        return self._words(min(-s.real), min(-s.real / abs(s)), max(abs(s)))

    def _words(self, decay: float, damping: float, frequency: float) -> str:
        parts = [f"a decay of {decay:.5g}"] * bool(self.decay)
        parts += [f"a damping of {damping:.5g}"] * bool(self.damping)
        parts += [f"a frequency of {frequency:.5g}"] * (self.frequency < math.inf)
        return " and ".join(parts) or "stability"


def _sector(
    real: Expression, AP: Expression, B: Array, CP: Expression, damping: float, t: Scalar | None
) -> tuple[Conditions, dict[Variable, Array]]:
    """Return ``real + i damping (AP - AP') > 0`` as an LMI that has the gain in only one row.

    The usual real form is the sum of this one and its quarter turn, in which X and Y cancel.
    """
    X, Y = Symmetric("X_s", len(B)), Symmetric("Y_s", len(B))
    lmi = BlockLMI([[real - X, Y - damping * AP], [..., X]])
    right = {0: sine(damping) * CP, 1: damping * CP}
    conditions = with_margin(lmi, t, [0, 1]).with_product({0: -B}, right)
    return conditions, {X: np.eye(len(B)) / 2, Y: np.zeros((len(B), len(B)))}
