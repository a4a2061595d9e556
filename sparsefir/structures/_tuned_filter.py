"""The unknowns of a PID whose derivative filter is tuned too."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsefir._arrays import Array, real_array
from sparsefir._models.controller import Controller
from sparsefir._models.plant import Plant
from sparsefir._models.wiring import system_matrix
from sparsefir.structures._nonlinear import Nonlinear
from sparsefir.structures._parametrization import Integrator, Parametrization


@dataclass(frozen=True, eq=False)
class TunedFilter(Nonlinear):
    """Those of the PID at any one Tf, and last the logarithm of ``Tf + dt`` over its start."""

    def _at(self, Tf: float) -> Parametrization:
        fixed = self.structure._with(derivative_filter=Tf)
        return Parametrization(fixed, self.dt, self.speeds, self.feedthroughs)

    @functools.cached_property
    def _start(self) -> float:
        return float(np.clip(self.dt or 0.1 / self.speeds[1], *self.structure.derivative_filter))

    @functools.cached_property
    def _plain(self) -> Parametrization:
        return self._at(self._start)

    @functools.cached_property
    def _ends(self) -> list[Parametrization]:
        return [self._at(Tf) for Tf in self.structure.derivative_filter]

    def _with_filter(self, theta: Array, Tf: float) -> Array:
        return np.append(theta, math.log((Tf + self.dt) / (self._start + self.dt)))

    def _filter(self, theta: Array) -> float:
        Tf = (self._start + self.dt) * math.exp(min(theta[-1], self.upper[-1])) - self.dt
        return float(np.clip(Tf, *self.structure.derivative_filter))

    def _matrix(self, theta: Array) -> Array:
        """The matrices are affine in ``1 / (Tf + dt)``, so two wirings give them all."""
        K, (low, high) = self._plain.gain(theta[:-1]), self.structure.derivative_filter
        fast, slow = (system_matrix(each._wired[0].realize(K, self.dt)) for each in self._ends)
        Tf = self._filter(theta)
        return slow + (fast - slow) * (
            (high - Tf) / (high - low) * (low + self.dt) / (Tf + self.dt)
        )

    @functools.cached_property
    def size(self) -> int:
        return self._plain.size + 1

    @functools.cached_property
    def typical(self) -> Array:
        return np.append(self._plain.typical, 1.0)

    @functools.cached_property
    def lower(self) -> Array:
        return self._with_filter(self._plain.lower, self.structure.derivative_filter[0])

    @functools.cached_property
    def upper(self) -> Array:
        return self._with_filter(self._plain.upper, self.structure.derivative_filter[1])

    @functools.cached_property
    def neutral(self) -> Array:
        return np.append(self._plain.neutral, 0.0)

    @functools.cached_property
    def integrators(self) -> list[Integrator]:
        return self._plain.integrators

    def coefficients(self, theta: Array) -> Array:
        return self._plain.coefficients(theta[:-1])

    def cancelled_pole(self, plant: Plant) -> complex | None:
        return self._plain.cancelled_pole(plant)

    def controller(self, theta: Array) -> Controller:
        return self._tuned(theta, self._filter(theta))

    def rebuilt(self, gains: Mapping[str, Any]) -> Controller:
        theta = self.parameters(gains)
        return self._tuned(theta, real_array("Tf", gains.get("Tf", self._start)).item(0))

    def _tuned(self, theta: Array, Tf: float) -> Controller:
        law = self._at(Tf).controller(theta[:-1])
        return law._described(self.structure, law._law, {**law.gains, "Tf": np.array(Tf)})

    def parameters(self, initial: object, *, strict: bool = True) -> Array:
        Tf = None
        if isinstance(initial, Controller) and initial._structure is not None:
            Tf = getattr(initial._structure._settled(initial), "derivative_filter", None)
        elif isinstance(initial, Mapping) and "Tf" in initial:
            Tf = real_array("Tf", initial["Tf"]).item(0)
            initial = {name: gain for name, gain in initial.items() if name != "Tf"}
        Tf = self._start if Tf is None else Tf
        theta = self._at(Tf).parameters(initial, strict=strict)
        return np.clip(self._with_filter(theta, Tf), self.lower, self.upper)

    def simpler(self) -> Parametrization | None:
        return self._plain
