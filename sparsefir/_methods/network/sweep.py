"""A sparse loop on a grid of frequencies, which estimates the value of one goal."""

import math
import operator
from typing import Any, NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods.network.loop import SparseLoop, Work, probes, with_state_signals
from sparsefir._methods.network.power_sum import PowerSum, Term
from sparsefir._models.plant import Plant
from sparsefir._numerics.sparse import Sparse

_STEP, _LEAST_STEP = 0.7, 0.02  # of the distance to the nearest pole, and of the frequency
_MOST_POINTS, _MOST_WATCHED, _SUMMITS = 500, 40, 12
_WATCHED = 0.6  # a frequency is watched if its gain is this share of the highest
_HIGH = 0.85  # and the grid is refined beside it if that share is this
_FINE = 30  # steps of Lanczos's method for the highest gain
_DEPTH = 32  # the most factors in a power sum
_PROBES = {"gain": 3, "decay": 3, "variance": 8}
_FREQUENCY = operator.attrgetter("frequency")


class _Point(NamedTuple):
    """A frequency, the loop's height there, and the input that has that gain."""

    frequency: float
    height: float
    input: Any = None


class Sweep:
    """The loop of one kind of goal under a gain, on a contour `shift` beyond the boundary.

    `value` estimates the goal's, and `growth` is the highest rate of any pole seen, per sample if
    time is discrete. The grid is the finer the nearer a pole is, and ends at the frequency `top`.
    """

    def __init__(
        self, kind: str, plant: Plant, K: Sparse, top: float, work: Work, shift: float = 0.0
    ) -> None:
        self.kind, self._work, self._shift = kind, work, shift
        self.plant = with_state_signals(plant, K) if kind == "decay" else plant
        self._loop, self.growth = SparseLoop(self.plant, K, work), -math.inf
        self._is_wide = kind == "variance" and plant.nz < plant.nw
        width = plant.nz if self._is_wide else self.plant.nw
        fixed = probes(np.random.default_rng(1), width, _PROBES[kind])
        self._fixed = np.eye(width, dtype=complex) if width <= _PROBES[kind] else fixed
        self._points: list[_Point] = []
        frequency = 0.0
        while len(self._points) < _MOST_POINTS and self.growth < shift:
            radius = self._visit(frequency)
            if frequency >= top:
                break
            frequency = min(frequency + max(_STEP * radius, _LEAST_STEP * frequency), top)
        if kind != "variance" and self.growth < shift:
            self._refine()
        self.peak = max(self._points, key=lambda each: each.height)

    @property
    def value(self) -> float:
        if not self.growth < self._shift:
            return math.inf
        if self.kind == "variance":
            return math.sqrt(self._quadrature() @ [each.height**2 for each in self._points])
        if self.kind == "gain":
            return self.peak.height
        return (self.plant.dt or 1.0) * max(1 / (self._shift - self.growth), self.peak.height)

    def directions(self) -> Array:
        """Return the states and the adjoint states of the highest gain, as columns."""
        offset = self._offset(self.peak.frequency)
        z, _, x = self._loop.apply(offset, self._loop.largest_gain(offset)[1], False)
        return np.column_stack([x, self._loop.apply(offset, z, True)[2]])

    def model(self, power: int, entries: tuple[Array, Array], random: Any) -> PowerSum:
        """Return a stand-in with new probes, in which the maximum is a norm of this power."""
        points, scale = self._points, self.peak.height or 1.0
        if self.kind == "variance":
            word, power = [self._is_wide, not self._is_wide], 2
            pairs = zip(points, np.sqrt(self._quadrature()), strict=True)
            terms = [Term(self._offset(x.frequency), weight * self._fixed) for x, weight in pairs]
        else:
            half = min(power, _DEPTH) // 2
            word = [False, True] * half if self.kind == "gain" else [False] * half + [True] * half
            heights = np.array([each.height for each in points])
            heights[_tops(heights)] /= _HIGH  # a top matters more than a flank
            count = np.clip(np.sum(heights >= _WATCHED * scale), 1, _MOST_WATCHED)
            terms = [
                Term(self._offset(x.frequency), self._probes(x, random), x.height or None)
                for x in (points[i] for i in np.argsort(-heights)[:count])
            ]
        return PowerSum(self.plant, word, power, terms, scale, entries, self._work)

    def _probes(self, point: _Point, random: Any) -> Array:
        if len(self._fixed) <= _PROBES[self.kind]:
            return self._fixed
        Z = probes(random, *self._fixed.shape)
        return Z if point.input is None else np.column_stack([Z, point.input])

    def _offset(self, frequency: float) -> complex:
        return complex(self._loop.domain.contour(self._shift, np.array(frequency)))

    def _visit(self, frequency: float) -> float:
        """Add a point, and return its distance from the nearest pole."""
        loop, offset = self._loop, self._offset(frequency)
        radius, growth = loop.nearest_poles(offset)
        self.growth = max(self.growth, growth)
        if self.kind == "gain":
            point = _Point(frequency, *loop.largest_gain(offset))
        elif self.kind == "variance":
            response = loop.apply(offset, self._fixed, self._is_wide)[0]
            point = _Point(frequency, float(np.linalg.norm(response)))
        else:
            point = _Point(frequency, 1 / radius)
        self._points.append(point)
        return min(radius, 0.5) if self.plant.dt else radius  # delays turn the phase faster

    def _refine(self) -> None:
        """Halve the intervals beside the highest gains, and then visit the tops of their peaks."""
        grid, heights = np.array([each[:2] for each in self._points]).T
        higher = np.maximum(heights[1:], heights[:-1])
        for i in np.argsort(-higher)[: min(np.sum(higher > _HIGH * heights.max()), _MOST_WATCHED)]:
            self._visit(float(grid[i] + grid[i + 1]) / 2)
        for frequency in _summits(sorted(self._points, key=_FREQUENCY)):
            self._visit(float(frequency))
        if self.kind == "gain":
            top = max(self._points, key=lambda each: each.height).frequency
            self._points.append(_Point(top, *self._loop.largest_gain(self._offset(top), _FINE)))
        self._points = sorted({x.frequency: x for x in self._points}.values(), key=_FREQUENCY)

    def _quadrature(self) -> Array:
        """Return the trapezoidal rule, with a tail that falls as the square of the frequency."""
        grid = np.array([each.frequency for each in self._points])
        steps = np.diff(grid, prepend=0.0, append=grid[-1] * (1 if self.plant.dt else 3))
        return np.asarray((steps[1:] + steps[:-1]) / (2 * math.pi))


def _summits(points: list[_Point]) -> Array:
    """Return where the highest peaks would lie, if each were that of one pole.

    Near a pole, the reciprocal of the squared gain is a parabola.
    """
    frequency, height = np.array([each[:2] for each in points]).T
    i = _tops(height)
    before, after = frequency[i] - frequency[i - 1], frequency[i + 1] - frequency[i]
    left, right = (height[i] / np.maximum(height[[i - 1, i + 1]], 1e-8 * height[i])) ** 2 - 1
    bend = left * after + right * before
    step = (left * after**2 - right * before**2) / (2 * bend)
    lowest = 1 - bend * step**2 / (before * after * (before + after))
    foreseen = height[i] / np.sqrt(np.maximum(lowest, 0.01))
    order = np.argsort(-foreseen)[: min(np.sum(foreseen > _HIGH * height.max()), _SUMMITS)]
    return np.asarray((frequency[i] + step)[order])


def _tops(height: Array) -> Array:
    return 1 + np.flatnonzero((height[1:-1] > height[:-2]) & (height[1:-1] > height[2:]))
