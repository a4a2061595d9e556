"""A smooth stand-in for the merit near one point, which sees all high peaks and slow poles.

The poles' p-norm stands in for `Decay` and `Poles`, stabilizes an unstable start, and as a barrier
lets a descent slide along the stability boundary. It is taken for each local loop by itself, so a
long chain is no harder to stabilize than a short one.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy.special

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.descent.merit import FAILURES, Merit
from sparsefir._methods.descent.space import variances
from sparsefir._numerics.soft_peak import SoftPeak
from sparsefir.goals._protocols import Differentiable, Model


class Surrogate:
    """The merit with each maximum replaced by a p-norm, where ``p = 2 + 2^sharpness``.

    Barriers of a weight near 1 / p keep the poles from the boundary and the unknowns finite. So a
    descent slides along the boundary, and comes only as near to it as is worth about 1 / p.

    It rests on the goals' models around `centre`, which can miss a peak. So whoever relies on it
    must confirm a point with the merit itself.
    """

    def __init__(
        self, merit: Merit, centre: Array, known: Sequence[Sequence[float]], sharpness: int
    ) -> None:
        self.merit, self.centre, self.sharpness = merit, merit.clipped(centre), sharpness
        self.space = space = merit.space
        self.requirements = requirements = space.problem.requirements
        self._hard = np.array([each.hard for each in requirements])
        self._units = np.array([each.unit for each in requirements])
        self._gain, loops = space.gain(self.centre), space.loops(self.centre)
        self._models: list[Model | None] = [None] * len(loops)
        for i, (each, loop) in enumerate(zip(requirements, loops, strict=True)):
            if not isinstance(each.goal, Differentiable):
                continue
            self._models[i] = model = space.model(i, loop, known[i])
            # A p-norm is above the maximum, which matters only beside another requirement.
            if model and len(loops) > 1:
                true = space.estimate(i, loop, known[i], math.inf).value
                self._units[i] *= model(0 * self._gain, sharpness).value / true if true else 1.0
        least = merit.least_decay
        slow = least + 3 * space.slow_decay
        movable = space.movable_poles(loops) if min(loop.decay for loop in loops) < slow else []
        decays = [-each.exponents.real.max(initial=-math.inf) for each in movable]
        self._slow = [each for each, decay in zip(movable, decays, strict=True) if decay < slow]
        self._edge = -least if (slowest := min(decays, default=math.inf)) > least else -slowest / 2
        self._unbounded = np.isinf(space.upper - space.lower)

    def __call__(self, x: Array, ceiling: float) -> tuple[float, Array | None]:
        try:
            return self._evaluate(x, ceiling)
        except FAILURES:
            return math.inf, None

    def barriers(self, x: Array) -> float:
        """Return the barriers' part of the value, which the merit does not have."""
        inside = self.merit.clipped(x)
        return self._on_poles(self.space.gain(inside) - self._gain)[0] + self._on_size(inside)[0]

    def _evaluate(self, x: Array, ceiling: float) -> tuple[float, Array | None]:
        inside = self.merit.clipped(x)
        change = self.space.gain(inside) - self._gain
        on_poles, slope = self._on_poles(change)
        if on_poles == math.inf:
            return math.inf, None
        loops = [] if all(self._models) else self.space.loops(inside)
        found = []
        for i, (each, model) in enumerate(zip(self.requirements, self._models, strict=True)):
            if model:
                found.append(model(change, self.sharpness))
            elif isinstance(each.goal, Differentiable):
                found.append(self.space.estimate(i, loops[i], (), math.inf))
            else:
                found.append(self.space.measure(i, inside))
        value, weights = self._blended([each.value for each in found])
        on_size, gradient = self._on_size(inside)
        if not (value := value + on_poles + on_size) < ceiling:
            return math.inf, None
        for i, term in enumerate(found):
            if isinstance(term, SoftPeak) and term.in_doubt():
                loops = loops or self.space.loops(inside)
                if not loops[i].decay > 0:
                    return math.inf, None
        for i, (weight, term) in enumerate(zip(weights, found, strict=True)):
            if weight > 1e-8 and term.slope:
                slope = slope + weight * term.slope()
            elif weight > 1e-8 and term.value:
                gradient = gradient + weight * self._differences(i, inside, term.value)
        return value, np.where(inside == x, gradient + self.space.pull(inside, slope), 0.0)

    def _blended(self, values: list[float]) -> tuple[float, Array]:
        """Return the smooth merit of the goals' values, and its derivative in their logarithms."""
        if len(values) == 1:
            return math.log(max(values[0] / self._units[0], 1e-300)), np.ones(1)
        p, weights = 2.0 + 2**self.sharpness, np.empty(len(values))
        ratios = np.log(np.maximum(values / self._units, 1e-300))
        soft, hard = p * ratios[~self._hard], p * (ratios[self._hard] + self.space.inside)
        largest = np.logaddexp.reduce(soft)
        weights[~self._hard] = np.exp(soft - largest)
        weights[self._hard] = self.merit.penalty * scipy.special.expit(hard)
        return float(largest + self.merit.penalty * np.logaddexp(0, hard).sum()) / p, weights

    def _on_poles(self, change: Array) -> tuple[float, Array]:
        """Return a barrier that grows as the logarithm of a long time constant, and its slope."""
        value, slope, power = 0.0, np.zeros(change.shape), tuning.BARRIER_POWER
        weight = tuning.BARRIER * 0.5**self.sharpness
        for poles in self._slow:
            found = poles.time_constant(change, power, self._edge)
            if found.slope is None:
                return math.inf, slope
            excess = power * math.log(found.value * self.space.slow_decay)
            value += weight * float(np.logaddexp(0, excess)) / power
            slope += weight * scipy.special.expit(excess) * found.slope()
        return value, slope

    def _on_size(self, x: Array) -> tuple[float, Array]:
        """Likewise for the length of the unbounded unknowns, with the gradient in x."""
        shares, weight = self._unbounded * x / tuning.LARGE_GAIN, 0.5**self.sharpness
        square = float(shares @ shares)
        return weight * math.log1p(square) / 2, weight / (1 + square) / tuning.LARGE_GAIN * shares

    def _differences(self, requirement: int, x: Array, value: float) -> Array:
        """Return the gradient of a value's logarithm, by steps forward, or else backward."""
        gradient = np.zeros(len(x))
        for i, length in enumerate(self._steps):
            for step in length, -length:
                moved = x.copy()
                moved[i] += step
                if self.space.lower[i] <= moved[i] <= self.space.upper[i] and moved[i] != x[i]:
                    other = self.space.measure(requirement, moved).value
                    if other < math.inf:
                        gradient[i] = (other / value - 1) / (moved[i] - x[i])
                        break
        return gradient

    @functools.cached_property
    def _steps(self) -> Array:
        return tuning.DIFFERENCE * np.sqrt(variances(self.space.metric(self.centre)))
