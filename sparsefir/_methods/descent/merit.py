"""The functions that descent lowers. Each depends on its arguments alone."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.descent.space import Space
from sparsefir.goals._goal import Estimate

FAILURES = np.linalg.LinAlgError, ValueError, OverflowError


class Evaluation(NamedTuple):
    """A merit, its gradient, and the frequency of each requirement's peak where one was found.

    `norm` is an estimate, which is infinite unless the point meets the hard requirements.
    """

    value: float
    gradient: Array | None = None
    norm: float = math.inf
    peaks: dict[int, float] | None = None


@dataclass(frozen=True, eq=False)
class Merit:
    """The logarithm of the norm, plus exact penalties on what is asked beside it.

    That is the hard requirements, a `least_decay` for every pole, and bounds on x, of which
    `limit` is one on every modulus.
    """

    space: Space
    least_decay: float
    limit: float = math.inf
    penalty: float = tuning.PENALTIES[0]
    inside: float = tuning.INSIDE

    @functools.cached_property
    def _box(self) -> tuple[Array, Array, Array]:
        """The bounds, and the length over which the penalty beyond them grows by one."""
        space, limit = self.space, min(self.limit, tuning.LARGEST_GAIN)
        lower, upper = (np.clip(side, space.lower, space.upper) for side in (-limit, limit))
        nearer = np.maximum(np.minimum(np.abs(lower), np.abs(upper)), 1.0)
        return lower, upper, np.maximum(np.minimum((upper - lower) / 2, nearer), 1e-12)

    def clipped(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self._box[0]), self._box[1])

    def beyond(self, x: Array) -> tuple[float, Array]:
        """Return the penalty for being outside the bounds, and its gradient."""
        excess = (x - self.clipped(x)) / self._box[2]
        return float(np.abs(excess).sum()), np.sign(excess) / self._box[2]

    def __call__(self, x: Array, ceiling: float, known: Sequence[Sequence[float]]) -> Evaluation:
        """Evaluate at x, given frequencies at which each requirement may peak.

        If the merit is above `ceiling`, any value above that is returned, with no gradient.
        """
        try:
            return self._evaluate(x, ceiling, known)
        except FAILURES:
            return Evaluation(math.inf)

    def instability(self, x: Array, margin: float | None) -> tuple[float, Array | None, float]:
        """Return a merit for stabilizing, its gradient, and the decay to spare in the worst loop.

        With no margin, the merit is minus that decay. Otherwise it sums, over the poles, how far
        each is from having the margin.
        """
        inside, space = self.clipped(x), self.space
        found = []
        try:
            for each, loop in zip(space.problem.requirements, space.loops(inside), strict=True):
                rate = each.goal._rate * (space.dt or 1.0)
                if loop.nx:
                    value, slope, growth = loop.growth(None if margin is None else -rate - margin)
                    found.append((growth + rate, value, slope))
        except FAILURES:
            return math.inf, None, -math.inf
        growth, value, slope = max(found, key=lambda each: each[0])
        if margin is not None:
            value, slope = sum(each[1] for each in found), np.sum([each[2] for each in found], 0)
        gradient = space.pull(slope)
        outward = np.abs(gradient).max(initial=0.0) * np.sign(x - inside)
        return (
            growth if margin is None else value,
            np.where(inside == x, gradient, outward),
            -growth,
        )

    def _evaluate(self, x: Array, ceiling: float, known: Sequence[Sequence[float]]) -> Evaluation:
        inside, requirements = self.clipped(x), self.space.problem.requirements
        loops, peaks = self.space.loops(inside), {}
        penalties, outward = self.beyond(x)
        log_norm, met = -math.inf, True
        active: list[Estimate] = []
        worst = Estimate(math.inf)
        for i in sorted(range(len(loops)), key=lambda i: requirements[i].hard):
            each, room = requirements[i], ceiling - penalties
            room = (room - log_norm) / self.penalty - self.inside if each.hard else room
            estimate = each.goal._estimate(loops[i], known[i], each.unit * math.exp(min(room, 600)))
            if estimate.frequency is not None:
                peaks[i] = estimate.frequency
            if estimate.slope is None:  # it is above the ceiling, though rounding may hide that
                return Evaluation(math.inf, peaks=peaks)
            ratio = _log(estimate.value / each.unit)
            if not each.hard and not ratio <= log_norm:
                log_norm, worst = ratio, estimate
            elif each.hard and not ratio <= -self.inside:
                penalties += self.penalty * (ratio + self.inside)
                met = met and ratio < -self.inside / 2
                active.append(estimate)
            if not log_norm + penalties < ceiling:
                return Evaluation(math.inf, peaks=peaks)
        slowest = min(loops, key=lambda loop: loop.decay)
        shortfall = _log(self.least_decay * (1 + self.inside) / slowest.decay)
        if shortfall > 0:
            penalties += self.penalty * shortfall
            active.append(Estimate(shortfall, lambda: slowest.growth()[1] / slowest.decay))
        if not log_norm + penalties < ceiling:
            return Evaluation(math.inf, peaks=peaks)
        gradient = self._gradient(worst) + self.penalty * sum(map(self._gradient, active))
        gradient = np.where(inside == x, gradient, outward)
        norm = math.exp(log_norm) if met else math.inf
        return Evaluation(log_norm + penalties, gradient, norm, peaks)

    def _gradient(self, estimate: Estimate) -> Array:
        assert estimate.slope is not None
        return self.space.pull(estimate.slope())


def _log(value: float) -> float:
    return math.log(max(value, 1e-300))
