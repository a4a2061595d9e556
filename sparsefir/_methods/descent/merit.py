"""What a descent lowers: the norm, with penalties on the hard requirements, within the bounds."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array, Mask
from sparsefir._methods import tuning
from sparsefir._methods.descent.space import Space
from sparsefir.goals._protocols import Differentiable

FAILURES = np.linalg.LinAlgError, ValueError, OverflowError


class Evaluation(NamedTuple):
    """A merit, and the frequency of each requirement's peak where one was found.

    `norm` is an estimate, which is infinite unless the point meets the hard requirements.
    """

    value: float
    norm: float = math.inf
    peaks: dict[int, float] | None = None
    decay: float = -math.inf  # of the slowest pole


@dataclass(frozen=True, eq=False)
class Merit:
    """The logarithm of the norm, plus an exact `penalty` on each hard requirement's logarithm.

    Beside the structure's own bounds, no entry of x may have a modulus above `limit`. A descent
    keeps each pole that the gain moves to `least_decay`, which is at least the `wanted_decay`.
    """

    space: Space
    limit: float = tuning.LARGEST_GAIN
    wanted_decay: float = 0.0
    penalty: float = tuning.PENALTIES[0]

    @property
    def least_decay(self) -> float:
        return max(self.wanted_decay, self.space.least_decay)

    @functools.cached_property
    def _box(self) -> tuple[Array, Array]:
        lower, upper = self.space.lower, self.space.upper
        return np.clip(-self.limit, lower, upper), np.clip(self.limit, lower, upper)

    def clipped(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self._box[0]), self._box[1])

    def is_bounded(self, x: Array) -> bool:
        """Say whether some unknown is on a bound."""
        return bool(np.any((x <= self._box[0]) | (x >= self._box[1])))

    def pinned(self, x: Array, gradient: Array) -> Mask:
        """Return the unknowns that are on a bound which keeps them from following the gradient."""
        return ((x <= self._box[0]) & (gradient >= 0)) | ((x >= self._box[1]) & (gradient <= 0))

    def __call__(self, x: Array, ceiling: float, known: Sequence[Sequence[float]]) -> Evaluation:
        """Evaluate at x, given frequencies at which each requirement may peak.

        If the merit is not below `ceiling`, infinity is returned.
        """
        try:
            return self._evaluate(x, ceiling, known)
        except FAILURES:
            return Evaluation(math.inf)

    def _evaluate(self, x: Array, ceiling: float, known: Sequence[Sequence[float]]) -> Evaluation:
        inside, requirements = self.clipped(x), self.space.problem.requirements
        loops, peaks = self.space.loops(inside), {}
        log_norm, penalties, met, margin = -math.inf, 0.0, True, self.space.inside
        for i in sorted(range(len(loops)), key=lambda i: requirements[i].hard):
            each, room = requirements[i], ceiling - penalties
            room = (room - log_norm) / self.penalty - margin if each.hard else room
            highest = each.unit * math.exp(min(room, 600))
            if isinstance(each.goal, Differentiable):
                estimate = self.space.estimate(i, loops[i], known[i], highest)
            else:
                estimate = self.space.measure(i, inside)
            if estimate.frequency is not None:
                peaks[i] = estimate.frequency
            if not estimate.value < highest:
                return Evaluation(math.inf, peaks=peaks)
            ratio = math.log(max(estimate.value / each.unit, 1e-300))
            if each.hard:
                penalties += self.penalty * max(ratio + margin, 0.0)
                met = met and ratio < -margin / 2
            else:
                log_norm = max(log_norm, ratio)
        norm = math.exp(log_norm) if met else math.inf
        return Evaluation(log_norm + penalties, norm, peaks, min(loop.decay for loop in loops))
