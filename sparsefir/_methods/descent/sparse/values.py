"""Each kind of goal on a sparse loop: its value, and a smooth model of that near the loop."""

import functools
import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods.descent.sparse.expansion import Expansion
from sparsefir._methods.descent.sparse.loop import SparseLoop, probes
from sparsefir._methods.descent.sparse.poles import SparsePoles
from sparsefir._methods.descent.sparse.power_sum import PowerSum, Term, watched
from sparsefir._numerics import sparse_step
from sparsefir._numerics.sparse_h2 import Adi
from sparsefir._numerics.sparse_norm import SOLVES_A_SAMPLE, Peak, gain_at, highest_peak
from sparsefir._numerics.transient import Transient
from sparsefir._proof.enclosure import dense
from sparsefir.goals import Step
from sparsefir.goals._decay import OnPoles
from sparsefir.goals._goal import Estimate, Goal
from sparsefir.goals._protocols import Model

_REACH = 0.4  # a term stands for the frequencies within this share of the nearest pole's distance
_PROBES = 8
_REMAINDER = 1e-2  # of the impulses, which leaves about its square of a variance
_SOLVES_A_SHIFT = 20
_POWER_STEPS = 8


class Value:
    """A goal on a loop. The subclasses have an `estimate`, and a `model` if the loop is stable."""

    def __init__(self, goal: Goal, loop: SparseLoop, poles: SparsePoles, random: Any) -> None:
        self.goal, self.loop, self.poles, self.random = goal, loop, poles, random

    @property
    def decay(self) -> float:
        return self.poles.spectrum.decay

    def estimate(self, known: Sequence[float], ceiling: float) -> Estimate:
        return self._stable() if self.decay > 0 else Estimate(math.inf)

    def model(self) -> Model | None:
        return None

    def watch(self) -> tuple[SparseLoop, list[Term]]:
        """Return a loop, and the points at which its transfer matrix sets the value."""
        return self.poles.resolvent, self.poles.beyond(0.0)

    def directions(self) -> tuple[Array, Array]:
        """Return states and adjoint states that a projection needs if it is to have this value."""
        return directions(*self.watch())

    def _stable(self) -> Estimate:
        raise NotImplementedError


class _Gain(Value):
    """The value is what the search for the peak finds, and its samples are the model's points."""

    def estimate(self, known: Sequence[float], ceiling: float) -> Estimate:
        if known and ceiling < math.inf and "_peak" not in vars(self):
            self.loop.count(1, SOLVES_A_SAMPLE)
            if not (gain := gain_at(self.loop.system, self.loop.mass, known[-1])) < ceiling:
                return Estimate(gain)
        return super().estimate(known, ceiling)

    def _stable(self) -> Estimate:
        return Estimate(self._peak.gain, None, self._peak.frequency)

    @functools.cached_property
    def _peak(self) -> Peak:
        peak = highest_peak(self.loop.system, mass=self.loop.mass)
        self.loop.count(len(peak.samples), len(peak.samples) * SOLVES_A_SAMPLE)
        return peak

    def watch(self) -> tuple[SparseLoop, list[Term]]:
        peak, (frequencies, gains, radii) = self._peak, np.array(self._peak.samples).T
        top = min(peak.frequency, 100 * frequencies.max())
        frequencies, gains = np.r_[top, frequencies], np.r_[peak.gain, np.minimum(gains, peak.gain)]
        reaches = _REACH * np.r_[np.interp(top, frequencies[1:], radii), radii]
        offsets = self.loop.domain.points(frequencies)
        return self.loop, [
            Term(offsets[i], gains[i], gains[i], None if i else peak.input)
            for i in watched(frequencies, gains, reaches)
        ]

    def model(self) -> Model:
        return _at_sharpness(PowerSum(*self.watch(), self.random))


class _OnPoles(Value):
    def _stable(self) -> Estimate:
        return cast(OnPoles, self.goal)._largest(self.poles.exponents, self.loop.system.dt)

    def watch(self) -> tuple[SparseLoop, list[Term]]:
        shares = functools.partial(cast(OnPoles, self.goal)._shares, dt=self.loop.system.dt)
        return self.poles.resolvent, self.poles.terms(shares)

    def model(self) -> Model:
        return _at_sharpness(self.poles.model(self.watch()[1]))


class _Variance(Value):
    """The same random impulses stand for all the inputs at every gain."""

    def _stable(self) -> Estimate:
        return self._centre

    @functools.cached_property
    def _centre(self) -> Estimate:
        return self._on(self.loop)

    @functools.cached_property
    def _shifts(self) -> list[complex]:
        A, B, _, _, dt = self.loop.system
        shifts = Adi(A, dt, self.loop.mass).shifts(B, _REMAINDER)
        self.loop.count(len(shifts), len(shifts) * _SOLVES_A_SHIFT)
        return shifts

    def watch(self) -> tuple[SparseLoop, list[Term]]:
        return self.loop, _at_shifts(self.loop, self._shifts)

    def model(self) -> Model:
        return lambda x, _: self._on(self.loop.changed(x)) if x.any() else self._centre

    def _on(self, loop: SparseLoop) -> Estimate:
        _, B, _, D, dt = loop.system
        V = np.sign(probes(np.random.default_rng(0), B.shape[1], _PROBES).real)
        V /= np.linalg.norm(V[0])
        expansion, direct = Expansion(loop, B @ V, self._shifts), D @ V
        if direct.any() and not dt:
            return Estimate(math.inf)
        square = float(np.vdot(expansion.outputs, expansion.outputs).real + np.sum(direct**2))

        @functools.cache
        def slope() -> Array:
            gradient, on_W = expansion.pull(expansion.outputs.conj())
            gradient += loop.slope(loop.B2.T @ on_W + loop.D12.T @ direct, loop.D21 @ V)
            return gradient / (square or 1.0)

        return Estimate(math.sqrt(square), slope)


class _Step(Value):
    """The model keeps the functions on which the response is expanded, and the times it samples."""

    def _stable(self) -> Estimate:
        return cast(Step, self.goal)._largest(self._samples)

    @functools.cached_property
    def _reduced(self) -> sparse_step.Reduced:
        reduced = sparse_step.reduced(self.loop.system, self.loop.mass)
        self.loop.count(2 * len(reduced.shifts), len(reduced.shifts) * _SOLVES_A_SHIFT)
        return reduced

    @functools.cached_property
    def _samples(self) -> Any:
        return cast(Step, self.goal)._sampled(self._reduced.matrix, self.loop.system.dt)

    def watch(self) -> tuple[SparseLoop, list[Term]]:
        return self.loop, _at_shifts(self.loop, self._reduced.shifts)

    def directions(self) -> tuple[Array, Array]:
        return self._reduced.basis, self._reduced.final

    def model(self) -> Model | None:
        goal, reduced, centre = cast(Step, self.goal), self._reduced, self._samples
        transient = Transient(reduced.matrix, centre.tick, centre.ticks[-1])
        functions = reduced.functions(transient.states(centre.ticks))

        def smooth_largest(change: Array, sharpness: int) -> Estimate:
            loop = self.loop.changed(change)
            (_, B, C, D, _), solve = loop.system, sparse_step.at_rest(loop.system, loop.mass)
            start = solve(dense(B))
            mass = np.asarray if loop.mass is None else loop.mass.dot
            expansion = Expansion(loop, mass(start), reduced.shifts)
            y = (dense(D) - C @ start).item() + (expansion.outputs.ravel() @ functions).real
            value, slope_in_y, _ = goal._smooth(centre._replace(y=y), sharpness)
            if slope_in_y is None:
                return Estimate(value)

            def slope() -> Array:
                weights = slope_in_y()
                gradient, on_W = expansion.pull((functions @ weights)[:, None, None])
                on_start = on_W.real if loop.mass is None else loop.mass.T @ on_W.real
                total = np.array([[weights.sum()]])
                u = loop.B2.T @ solve(on_start - C.T @ total, "T") + loop.D12.T @ total
                return gradient + loop.slope(u, dense(loop.D21) - loop.C2 @ start)

            return Estimate(value, slope)

        return smooth_largest


KINDS: dict[str, type[Value]] = {
    "gain": _Gain,
    "variance": _Variance,
    "decay": _OnPoles,
    "region": _OnPoles,
    "step": _Step,
}
"""By the kind of the goal's claim."""


def directions(loop: SparseLoop, terms: Sequence[Term]) -> tuple[Array, Array]:
    """Return the states and the adjoint states of the largest gain at the first term."""
    states = adjoints = np.zeros((loop.plant.nx, 0))
    for term in terms[:1]:
        respond, w = loop.at(term.offset), probes(np.random.default_rng(0), loop.plant.nw, 1)
        w = w if term.input is None else term.input[:, None]
        for _ in range(_POWER_STEPS if term.input is None else 1):
            z, _, states = respond(w / term.size, False)
            w, _, adjoints = respond(z / term.size, True)
    return states, adjoints


def _at_sharpness(power_sum: PowerSum) -> Model:
    return lambda change, sharpness: power_sum(change, 2 + 2**sharpness)


def _at_shifts(loop: SparseLoop, shifts: list[complex]) -> list[Term]:
    """Return a few of the shifts as terms, each with the size of the transfer matrix there."""
    p = np.array(shifts[:: len(shifts) // _PROBES + 1], dtype=complex)
    offsets = 2 * p / (1 - p + 1e-3 * p) if loop.system.dt else p
    V = probes(np.random.default_rng(0), loop.plant.nw, 1)
    sizes = np.array([np.linalg.norm(loop.at(each)(V, False).z) for each in offsets])
    return [Term(offsets[i], sizes[i], sizes.max()) for i in np.argsort(-sizes) if sizes[i]]
