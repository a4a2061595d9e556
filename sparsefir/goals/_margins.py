"""Disk margins as a goal."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsefir._arrays import positive_number
from sparsefir._errors import InputError, one_of
from sparsefir._systems.plant import Plant
from sparsefir.goals._goal import plant_indices
from sparsefir.goals._hinf import PeakGain


@dataclass(frozen=True, eq=False, repr=False)
class Margins(PeakGain):
    """The loop stays stable under changes of gain and phase in all its channels at once.

    These are disk margins (Seiler, Packard and Gahinet, 2020). With S the sensitivity at the
    plant's "input" or "output", every gain ``(2 + d) / (2 - d)`` with ``|d| < alpha`` is tolerated
    if the norm of ``S - I/2`` is below ``1 / alpha``. That norm is the goal's value, and alpha is
    the least that covers both `gain_db`, up or down, and `phase_deg`. If both are None, the norm
    is minimized, which makes the margins as wide as they can be.
    """

    gain_db: float | None = 6
    phase_deg: float | None = 45
    at: str = "input"
    plants: Any = None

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

    def _channel(self, plant: Plant) -> Plant:
        """Add w to the signal where the loop is cut, and let z be that signal less half of w."""
        if self.at == "input":
            I = np.eye(plant.nu)
            blocks = {"B1": plant.B2, "C1": np.zeros(plant.B2.T.shape), "D12": I, "D21": plant.D22}
        else:
            I = np.eye(plant.ny)
            blocks = {"B1": np.zeros(plant.C2.T.shape), "C1": plant.C2, "D12": plant.D22, "D21": I}
        return plant._with(D11=I / 2, **blocks)

    def _describe(self, value: float) -> str:
        radius = 1 / (2 * value) if value else math.inf
        gain = 40 / math.log(10) * math.atanh(radius) if radius < 1 else math.inf
        return f"margins of {gain:.3g} dB and {math.degrees(2 * math.atan(radius)):.3g} degrees"
