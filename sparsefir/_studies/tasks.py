"""What a run is asked to do, and its form as the bytes that the run's process reads."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsefir._api import minimize, synthesize
from sparsefir._arrays import Mask
from sparsefir._problem.result import Result
from sparsefir._studies.packing import pack, unpack
from sparsefir._studies.recording import RecordedStep, describe, pack_steps
from sparsefir._systems.plant import Plant
from sparsefir.lmi import Program


@dataclass(frozen=True, eq=False)
class Design:
    """A discrete plant, a pattern for each tap, and a target `mu`, or None to minimize."""

    plant: Plant
    pattern: Mask
    mu: float | None

    @property
    def states(self) -> int:
        """The number of states of the closed loop."""
        return self.plant.nx + (len(self.pattern) - 1) * self.plant.ny

    @functools.cached_property
    def packed(self) -> bytes:
        about = {"dt": self.plant.dt, "mu": self.mu}
        return pack(about, [np.asarray(self.pattern), self.plant.D22, *self.plant.matrices])

    @classmethod
    def unpacked(cls, data: bytes) -> Design:
        about, (pattern, D22, *matrices) = unpack(data)
        return cls(Plant(*matrices, D22=D22, dt=about["dt"]), pattern, about["mu"])

    def run(self, **options: Any) -> Result:
        """Meet the target, or minimize if there is none."""
        options["order"] = len(self.pattern) - 1
        if self.mu is None:
            return minimize(self.plant, self.pattern, **options)
        return synthesize(self.plant, self.pattern, mu=self.mu, **options)


@dataclass(frozen=True, eq=False)
class GivenProgram:
    """A program that no synthesis made, packed as a recording of one step. It has no loop."""

    packed: bytes
    states: int = 0

    @classmethod
    def of(cls, program: Program) -> GivenProgram:
        return cls(pack_steps([RecordedStep(1, 0, True, *describe(program))]))
