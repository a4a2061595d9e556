"""The poles of a sparse loop, and smooth models of the worst of them."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods.descent.sparse.loop import SparseLoop
from sparsefir._methods.descent.sparse.power_sum import PowerSum, Term, watched
from sparsefir._models.poles import TimeConstant
from sparsefir._numerics.sparse_poles import STEPS, Shares, Spectrum, rightmost

_REACH = 0.5  # a term stands for the poles within this share of its distance from its own
_LEAST_POWER = 16  # with less, the many poles that are further away outweigh the nearest


class SparsePoles:
    """What a search finds of a loop's poles. It is more thorough if they have `limits`."""

    def __init__(self, loop: SparseLoop, limits: Sequence[Shares], random: Any) -> None:
        self._loop, self._limits, self._random = loop, limits, random
        self._time_constant = functools.cache(lambda edge: self.model(self.beyond(edge)))

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        loop = self._loop
        found = rightmost(loop.system.A, loop.system.dt, loop.mass, self._limits)
        loop.count(found.shifts, found.shifts * STEPS)
        return found

    @functools.cached_property
    def resolvent(self) -> SparseLoop:
        return self._loop.on_states()

    @property
    def exponents(self) -> Array:
        return np.append(self.spectrum.exponents, -self.spectrum.decay)

    def terms(self, shares: Shares) -> list[Term]:
        """Return a point beyond each of the worst poles, at which its share would have doubled.

        To first order, that share is then proportional to one over the pole's distance from it.
        """
        domain, spectrum = self._loop.domain, self.spectrum
        s = np.r_[spectrum.exponents, spectrum.rough[spectrum.rough.real <= -spectrum.decay]]
        heights, slopes = shares(s := s.real + 1j * np.abs(s.imag))
        top = heights[:, : len(spectrum.exponents)].max(initial=0.0)
        offsets = np.broadcast_to(domain.contour(s.real, s.imag), heights.shape).ravel()
        steps = (1 + domain.origin * offsets) / np.where(slopes == 0, np.inf, slopes).ravel()
        heights = np.where(steps == 0, 0.0, np.minimum(heights.ravel(), top))
        chosen = watched(offsets + steps, heights, _REACH * np.abs(steps))
        return [Term(offsets[i] + steps[i], heights[i], 1 / abs(steps[i])) for i in chosen]

    def beyond(self, edge: float) -> list[Term]:
        """Return the terms of ``1 / (edge - growth)``."""
        return self.terms(lambda s: (1 / (edge - s.real)[None],) * 2)

    def model(self, terms: list[Term]) -> PowerSum:
        return PowerSum(self.resolvent, terms, self._random, of_poles=True)

    def time_constant(self, change: Array, power: float, edge: float = 0.0) -> TimeConstant:
        """The growth is inferred from the model, which cannot see a pole cross the edge."""
        if not edge > -self.spectrum.decay:
            return TimeConstant(math.inf, None, -self.spectrum.decay)
        model, power = self._time_constant(edge), max(power, _LEAST_POWER)
        before, (value, slope, _) = model(0 * change, power).value, model(change, power)
        if not value:
            return TimeConstant(0.0, lambda: 0 * change, -math.inf)
        value /= before * (edge + self.spectrum.decay)
        return TimeConstant(value, slope, edge - 1 / value)
