"""Disk margins as a goal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsefir._arrays import Array, positive_number
from sparsefir._errors import InputError, one_of
from sparsefir._models.controller import Controller
from sparsefir._models.plant import Plant, between
from sparsefir._models.scaling import natural
from sparsefir._numerics import mu
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof import Channel
from sparsefir._proof.enclosure import identity_like, zeros_like
from sparsefir._proof.scalings import realized
from sparsefir.goals._goal import plant_indices
from sparsefir.goals._hinf import PeakGain
from sparsefir.goals._opening import Openable
from sparsefir.goals._protocols import (
    HasScaling,
)
from sparsefir.goals._scalings import fitted

_LARGEST_FITTED = 500  # states of a sparse plant
_AMPLE = 0.97  # of the bound; a simple scaling that leaves this much room is not refined


@dataclass(frozen=True, eq=False, repr=False)
class Margins(Openable, PeakGain, HasScaling):
    """The loop stays stable under changes of gain and phase in all its channels at once.

    These are disk margins (Seiler, Packard and Gahinet, 2020). With S the sensitivity at the
    plant's "input" or "output", every gain ``(2 + d) / (2 - d)`` with ``|d| < alpha`` is tolerated
    in each channel if the norm of ``D (S - I/2) D^-1`` is below ``1 / alpha``, for any diagonal D.
    That norm is the goal's value, with a D that is fitted to the loop and kept in the certificate.
    alpha is the least that covers both `gain_db`, up or down, and `phase_deg`. If both are None,
    the norm is minimized, which makes the margins as wide as they can be. The channels that
    are `opened`, as for `Hinf`, are cut and have no margin.
    """

    gain_db: float | None = 6
    phase_deg: float | None = 45
    at: str = "input"
    plants: Any = None
    opened: Any = None

    def __post_init__(self) -> None:
        one_of("place for the margins", self.at, ("input", "output"))
        gain, phase = (
            0.0 if value is None or value == 0 else positive_number(name, value)
            for name, value in (("gain_db", self.gain_db), ("phase_deg", self.phase_deg))
        )
        if phase >= 90:
            raise InputError(f"phase_deg is {phase:g}, and a disk margin must be below 90 degrees.")
        alpha = 2 * max(math.tanh(gain * math.log(10) / 40), math.tan(math.radians(phase) / 2))
        self._set(below=1 / alpha if alpha else None, plants=plant_indices(self.plants))
        self._set(gain_db=gain or None, phase_deg=phase or None)
        self._check_opened()

    def _closed_channels(self, plant: Plant) -> Array:
        """Return the indices of the u, or of the y, that are not opened."""
        (u, y), at_input = self._cuts(plant), self.at == "input"
        closed = np.setdiff1d(range(plant.nu), u) if at_input else np.setdiff1d(range(plant.ny), y)
        if not len(closed):
            raise InputError(f"{self!r} opens every channel, so no loop is left. Open fewer.")
        return closed

    def _channel(self, plant: Plant) -> Plant:
        """Add w to the signal where the loop is cut, and let z be that signal less half of w."""
        closed, plant = self._closed_channels(plant), self._open(plant)
        A, nx, nu, ny = plant.A, plant.nx, plant.nu, plant.ny
        if self.at == "input":
            I = identity_like(A, nu)
            blocks = {"B1": plant.B2, "C1": zeros_like(A, nu, nx), "D12": I, "D21": plant.D22}
        else:
            I = identity_like(A, ny)
            blocks = {"B1": zeros_like(A, nx, ny), "C1": plant.C2, "D12": plant.D22, "D21": I}
        cut = plant._with(D11=I / 2, **blocks)
        return between(cut, closed, closed) if self.opened else cut

    def _weight(self, channel: Plant) -> StateSpace | None:
        return self._sides(channel)[0]

    def _prefilter(self, channel: Plant) -> StateSpace | None:
        return self._sides(channel)[1]

    def _sides(self, channel: Plant) -> tuple[StateSpace | None, StateSpace | None]:
        if self._scaling is None:
            return None, None
        D, inverse = realized(self._scaling, channel.nw)
        return StateSpace(*D, channel.dt), StateSpace(*inverse, channel.dt)

    def _claimed_channel(self, plant: Plant) -> Channel:
        closed = self._closed_channels(plant) if self.opened else None
        channel = Channel(closed, closed, cut=self.at, scaling=self._scaling)
        return self._claimed_opening(plant, channel)

    def _fit(self, plants: Sequence[Plant], controller: Controller | None) -> Array | None:
        """The guess only undoes the user's units."""
        if not 1 < len(closed := self._closed_channels(plants[0])) <= mu.MOST_CHANNELS:
            return None
        if any(plant.sparse and plant.nx > _LARGEST_FITTED for plant in plants):
            ones = np.ones((self._channel(plants[0]).nw, 1))
            return ones if self._scaling is None else self._scaling
        plants, controller = [each._dense() for each in plants], controller and controller._dense()
        own = natural(plants[0], 1.0)
        units = np.clip(own.u if self.at == "input" else own.y, 1e-100, 1e100)[closed]
        if controller is None:
            return 1 / units[:, None]
        loops = [self._scaled(None)._loop(plant, controller).closed() for plant in plants]
        return fitted(loops, units, _AMPLE * (self.below or 0.0))

    def _attained(self, plant: Plant, controller: Controller) -> float:
        """Return the peak of mu under the best D at each frequency. It is swept, and no proof."""
        loop = self._scaled(None)._loop(plant, controller)
        with np.errstate(all="ignore"):
            value = self._measure(loop).value
            swept = 1 < loop.exact.nw <= mu.MOST_CHANNELS and value < math.inf and not loop.sparse
            return min(mu.swept_channels(loop.closed()).peak, value) if swept else value

    def _is_hinf_norm(self, channel: Plant) -> bool:
        """With several channels, a bound on the norm holds for one D only."""
        return channel.nw == 1

    def _describe(self, value: float) -> str:
        radius = 1 / (2 * value) if value else math.inf
        gain = 40 / math.log(10) * math.atanh(radius) if radius < 1 else math.inf
        return f"margins of {gain:.3g} dB and {math.degrees(2 * math.atan(radius)):.3g} degrees"
