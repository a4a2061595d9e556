"""The response to a step, as a goal."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sparsefir._arrays import Array, positive_number
from sparsefir._errors import InputError
from sparsefir._models.interconnection import ClosedLoop
from sparsefir._models.loop import Loop, on_states
from sparsefir._models.plant import Plant
from sparsefir._numerics import sparse_step
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.sparse import occupied
from sparsefir._numerics.statespace import StateSpace
from sparsefir._numerics.transient import Transient, grid_for, tick_for
from sparsefir._proof import Channel, System
from sparsefir._proof.claims import VANISHING, StepLimits
from sparsefir.goals._decay import exempt_states
from sparsefir.goals._goal import Estimate, plant_indices
from sparsefir.goals._norm import checked_weight, weight_on
from sparsefir.goals._opening import Openable
from sparsefir.goals._protocols import Differentiable, Model, Vicinity
from sparsefir.goals._signals import channels, one_disturbance, tap_of, tapped

_NO_OVERSHOOT = 1e-3  # the least share of its limit that an overshoot counts as
_PEAKS = 6  # of each limit, around which the grid is refined
_REFINEMENTS, _PARTS = 2, 32


class _Samples(NamedTuple):
    """A response at some ticks, the last being its end, and the tick from which it must settle."""

    tick: float | None
    ticks: Array
    y: Array
    settled: int


@dataclass(frozen=True, eq=False, repr=False)
class Step(Openable, Differentiable):
    """Limits on the response to a unit step, which are proved for all time.

    The goal's value is the largest share of a limit that the response uses, so its bound is 1. With
    no limit, the peak is minimized. A discrete response is judged at its samples. If the response
    returns to zero, its peak takes the place of the final value, and an overshoot is on the other
    side of zero.

    Where a plant has several outputs, add the signal's own name, as in "output level". What
    `opened` leaves off the goal's channel, such as an outer integrator, does not count. If every
    goal of a design opens the loop, ``Poles()`` is added.

    Parameters
    ----------
    input
        The w that steps, by index or by name.
    output
        A z by index or by name, or a u or a y by name. On a plant from `Plant.mixed_sensitivity`,
        the names "output", "error" and "effort" mean those signals before any weight.
    overshoot
        How far the response may pass its final value, as a share of that: 0.05 is 5%.
    settling_time, band
        From this time on, the response is nearer to its final value than the share `band` of that.
    peak
        A bound on the response's modulus.
    weight, plants, opened
        As for `Hinf`. The weight must leave one output.
    """

    input: Any
    output: Any
    overshoot: float | None = None
    settling_time: float | None = None
    band: float = 0.02
    peak: float | None = None
    weight: Any = None
    plants: Any = None
    opened: Any = None
    _kind: ClassVar[str] = "step"

    def __post_init__(self) -> None:
        if isinstance(self.overshoot, int | float) and self.overshoot == 0:
            raise InputError("No proof excludes every overshoot. Allow a little, such as 0.001.")
        names = [x for x in ("overshoot", "settling_time", "peak") if getattr(self, x) is not None]
        self._set(**{name: positive_number(name, getattr(self, name)) for name in [*names, "band"]})
        for name in "overshoot", "band":
            if (share := getattr(self, name) or 0) >= 1:
                raise InputError(
                    f"{name} is a share below 1, so for {share:g}% give {share / 100:g}."
                )
        for name in "input", "output":
            listed = channels(name, () if getattr(self, name) is None else getattr(self, name))
            self._set(**{name: listed[0] if listed and len(listed) == 1 else listed})
        self._set(
            weight=None if self.weight is None else checked_weight(self.weight),
            below=1.0 if names else None,
            plants=plant_indices(self.plants),
        )
        self._check_opened()

    @property
    def _limits(self) -> StepLimits:
        band = math.inf if self.settling_time is None else self.band
        peak = self.peak or (math.inf if self.below else 1.0)
        return StepLimits(self.overshoot or math.inf, self.settling_time or 1.0, band, peak)

    def _ports(self, plant: Plant) -> tuple[Plant, Channel]:
        """Return the plant from the input to the output, with all its states, and that as data."""
        w, tap = one_disturbance(self.input, plant), tap_of(self.output, plant)
        ported = tapped(self._open(plant), w, tap)
        channel = Channel(
            np.array([w]), np.array(tap.rows), tap=tap.signal, reference=tap.reference
        )
        exempt = exempt_states(plant, occupied(ported.C1, 0))
        return ported, self._claimed_opening(plant, channel._replace(exempt=exempt))

    def _channel(self, plant: Plant) -> Plant:
        ported, channel = self._ports(plant)
        weight = self._weight(ported)
        if (count := ported.nz if weight is None else len(weight.D)) != 1:
            raise InputError(
                f"{self!r} has {count} outputs. Give a goal for each, by its full name."
            )
        return on_states(ported, np.setdiff1d(np.arange(plant.nx), channel.exempt))

    def _weight(self, channel: Plant) -> StateSpace | None:
        return weight_on(self.weight, channel)

    def _claimed_channel(self, plant: Plant) -> Channel:
        ported, channel = self._ports(plant)
        weight = self._weight(ported)
        return channel._replace(weight=None if weight is None else System(*weight[:4]))

    def _measure(self, loop: ClosedLoop) -> Estimate:
        return self._largest(self._sampled(_matrix(loop), loop.dt))

    def _estimate(self, loop: Loop, known: Sequence[float], ceiling: float) -> Estimate:
        return self._largest(self._sampled(loop.matrix[: loop.nx + 1, : loop.nx + 1], loop.dt))

    def _largest(self, samples: _Samples | None) -> Estimate:
        if samples is None:
            return Estimate(math.inf)
        return Estimate(float(self._shares(samples).max(initial=self._floor)))

    @property
    def _floor(self) -> float:
        return _NO_OVERSHOOT if self.overshoot else 0.0

    def _sampled(self, matrix: Array, dt: float) -> _Samples | None:
        """Return the response of ``[E B; C D]``, finely around its peaks, if it is stable."""
        if not np.isfinite(matrix).all():
            return None
        s, time = time_domain(dt).exponents(np.linalg.eigvals(matrix[:-1, :-1])), self._limits[1]
        tick = None if dt else tick_for(s, time)
        if not np.all(s.real < 0) or (ticks := grid_for(s * (tick or 1.0), bool(dt))) is None:
            return None
        settled = min(math.ceil(time / (tick or dt) * (1 - 1e-12 * bool(dt))), int(ticks[-1]))
        transient, ticks = Transient(matrix, tick, ticks[-1]), np.union1d(ticks, [settled])
        samples = _Samples(tick, ticks, transient.at(ticks), settled)
        for _ in range(_REFINEMENTS):
            more = _around_peaks(samples.ticks, [*self._shares(samples)[:2], np.abs(samples.y)])
            ticks, first = np.unique(np.append(samples.ticks, more), return_index=True)
            samples = samples._replace(
                ticks=ticks, y=np.append(samples.y, transient.at(more))[first]
            )
        return samples

    def _shares(self, samples: _Samples) -> Array:
        """Return what each sample uses of the overshoot, of the band and of the peak."""
        y, (overshoot, _, band, peak) = samples.y, self._limits
        shares = np.zeros((3, len(y)))
        shares[2] = np.abs(y) / peak
        if min(overshoot, band) < math.inf:
            if not (travel := travel_of(y)):
                return shares + math.inf
            errors = (y - y[-1]) / travel
            shares[0] = np.maximum(errors, 0) / overshoot
            shares[1] = np.abs(errors) * (samples.ticks >= samples.settled) / band
        return shares

    def _model(self, near: Vicinity) -> Model | None:
        """Return a p-norm of the shares, at the ticks that suit this loop."""
        loop, n = near.loop, near.loop.nx + 1
        if (centre := self._sampled(loop.matrix[:n, :n], loop.dt)) is None:
            return None

        def smooth_largest(change: Array, sharpness: int) -> Estimate:
            M, ticks = loop.matrix, centre.ticks
            M = (
                M
                + M[:, n:]
                @ np.linalg.solve(np.eye(len(change)) - change @ M[n:, n:], change)
                @ M[n:]
            )
            if not Loop(loop.plant, M).decay > 0:
                return Estimate(math.inf)
            transient = Transient(M[:n, :n], centre.tick, ticks[-1])
            value, slope_in_y, _ = self._smooth(centre._replace(y=transient.at(ticks)), sharpness)
            if slope_in_y is None:
                return Estimate(value)

            def slope() -> Array:
                weights = slope_in_y()
                used = np.abs(weights) > 1e-9 * np.abs(weights).max()
                return M[:n, n:].T @ transient.gradient(ticks[used], weights[used]) @ M[n:, :n].T

            return Estimate(value, slope)

        return smooth_largest

    def _smooth(self, samples: _Samples, sharpness: int) -> Estimate:
        """Return a p-norm of the shares. Its slope is in the samples."""
        shares, power = self._shares(samples), 2 + 2**sharpness
        if not self._floor < (top := float(shares.max())) < math.inf:
            return Estimate(max(top, self._floor))
        total = (terms := (shares / top) ** power).sum()
        slope = functools.partial(_logarithmic_slope, samples.y, terms / total)
        return Estimate(top * total ** (1 / power), slope)

    def _describe(self, value: float) -> str:
        """Say what holds of the response at this value. One of the limits is then attained."""
        overshoot, _, band, peak = (value * each for each in self._limits)
        return self._words(overshoot, band, peak)

    def _reached(self, loop: ClosedLoop) -> str | None:
        if (samples := self._sampled(_matrix(loop), loop.dt)) is None:
            return None
        (overshoot, band, peak), limits = self._shares(samples).max(axis=1), self._limits
        with np.errstate(invalid="ignore"):
            return self._words(overshoot * limits[0], band * limits[2], peak * limits[3])

    def _words(self, overshoot: float, band: float, peak: float) -> str:
        parts = [f"an overshoot of {100 * overshoot:.4g}%"] * bool(self.overshoot)
        if self.settling_time:
            parts.append(f"an error of {100 * band:.4g}% from {self.settling_time:g} on")
        return " and ".join(parts + [f"a peak of {peak:.6g}"] * (self._limits.peak < math.inf))


def _matrix(loop: ClosedLoop) -> Array:
    """Return ``[E B; C D]`` of the loop, or of a small system with a sparse loop's response."""
    if loop.sparse:
        if not loop.spectrum.decay > 0:
            return np.full((1, 1), math.nan)
        return loop.remembered("step", lambda: sparse_step.reduced(loop.closed(), loop.mass)).matrix
    _, B, C, D, _ = loop.closed()
    return np.block([[loop.increment(), B], [C, D]])


def travel_of(y: Array) -> float:
    """Return the way that a response goes to its end, of which the overshoot is a share."""
    return float(y[-1] - _origin(y) @ y)


def _origin(y: Array) -> Array:
    """Return weights that give the value from which the response travels: rest, or its peak."""
    farthest = np.abs(y).argmax()
    return (np.arange(len(y)) == farthest) * float(abs(y[-1]) < VANISHING * abs(y[farthest]))


def _logarithmic_slope(y: Array, parts: Array) -> Array:
    """Return the gradient in y of the sum of the shares' logarithms, each times its part."""
    origin, errors, relative = _origin(y), y - y[-1], parts[0] + parts[1]
    slope = relative / np.where(relative > 0, errors, 1.0)
    on_travel = relative.sum() / travel_of(y) if relative.any() else 0.0
    slope[-1] -= slope.sum() + on_travel
    return np.asarray(slope + on_travel * origin + parts[2] / np.where(parts[2] > 0, y, 1.0))


def _around_peaks(ticks: Array, shares: Sequence[Array]) -> Array:
    """Return more ticks between the neighbours of each share's highest local maxima."""
    more = [ticks[:1]]
    for share in shares:
        padded = np.pad(share, 1)
        (peaks,) = np.nonzero((share > padded[:-2]) & (share >= padded[2:]))
        peaks = peaks[(share[peaks] > 0.9 * share.max()) & (peaks < len(ticks) - 2)]
        for i in peaks[np.argsort(-share[peaks])[:_PEAKS]]:
            first, last = ticks[max(i - 1, 0)], ticks[i + 1]
            more.append(np.arange(first, last, max((last - first) // _PARTS, 1)))
    return np.concatenate(more)
