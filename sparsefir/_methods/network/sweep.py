"""A sparse loop on a grid of frequencies, and a smooth stand-in for a goal's value near it.

All three kinds of value are sums of powers of a transfer matrix G over the grid. The squared H2
norm sums ``trace(G* G)``. The peak gain is near the root of the sum of ``trace((G* G)^q)``. With G
the resolvent, ``trace(G*^q G^q)`` likewise gives one over the distance to the nearest pole.
Each trace is estimated on a few probing vectors (Hutchinson, 1990). That takes 2 q sparse solves,
which also give the gradient, however many signals there are and however many peaks are level.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._models.plant import Plant, close_loop
from sparsefir._numerics import sparse
from sparsefir._numerics.balance import state_scales
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.response import Response
from sparsefir._numerics.sparse import Sparse
from sparsefir._numerics.sparse_norm import arnoldi

_STEP, _LEAST_STEP = 0.7, 0.03  # of the distance to the nearest pole, and of the frequency
_MOST_POINTS, _MOST_WATCHED = 400, 24
_WATCHED = 0.6  # a frequency is watched if its gain is this share of the highest
_HIGH = 0.85  # and the grid is refined beside it if that share is this
_POLE_STEPS, _ROUGH, _FINE = 12, 8, 30  # of Arnoldi's method: for poles, and for gains
_SURE = 0.3  # a Ritz value is a pole if its error is this share of its distance from the boundary
_PROBES = {"gain": 3, "decay": 3, "variance": 8}
_NEGLIGIBLE = 1e-4
_OVERHEAD, _A_FACTORIZATION = 2000, 40  # in nonzeros, and in solves


@dataclass
class Work:
    """The number of solves so far, times the nonzeros of their matrices."""

    done: float = 0.0


class SparseLoop:
    """A plant closed by a gain, to solve with at any point."""

    def __init__(self, plant: Plant, K: Sparse, work: Work) -> None:
        A, B, C, D, dt = system = close_loop(plant, K)
        self.plant, self.domain, self._work = plant, time_domain(dt), work
        self._resolvent, self._size = Response.of(system, plant.E).resolvent, A.nnz + _OVERHEAD
        self._offset: complex | None = None
        join = sparse.joined
        self._ports = {
            False: (B, join([[C], [plant.C2]]), join([[D], [plant.D21]]), plant.nz),
            True: (
                C.T.tocsr(),
                join([[B.T], [plant.B2.T]]),
                join([[D.T], [plant.D12.T]]),
                plant.nw,
            ),
        }

    def solve(self, offset: complex, B: Array, adjoint: bool = False) -> Array:
        self._work.done += self._size * (B[0].size + _A_FACTORIZATION * (offset != self._offset))
        self._offset = offset
        X = self._resolvent.solve(offset, B.conj() if adjoint else B, adjoint)
        return X.conj() if adjoint else X

    def apply(self, offset: complex, V: Array, adjoint: bool) -> tuple[Array, Array, Array]:
        """Return ``G V``, and y and the states. The adjoint has the controls in place of y."""
        B, C, D, count = self._ports[adjoint]
        X = self.solve(offset, B @ V, adjoint)
        signals = C @ X + D @ V
        return signals[:count], signals[count:], X

    def nearest_poles(self, offset: complex) -> tuple[float, float]:
        """Return the distance to the nearest pole, and the highest growth rate of those seen."""
        E, start = self.plant.E, _random(np.random.default_rng(0), self.plant.nx, 1)[:, 0]

        def inverse(x: Array) -> Array:
            return self.solve(offset, x if E is None else E @ x)

        V, H = arnoldi(inverse, start, _POLE_STEPS)
        residual = np.linalg.norm(inverse(V[-1]) - H[:, -1] @ V)
        values, vectors = np.linalg.eig(H)
        values = np.where(values == 0, 1e-300, values)
        rates = self.domain.exponents(offset - 1 / values).real
        errors = residual * np.abs(vectors[-1]) / np.abs(values) / np.abs(values)
        growth = rates[errors < _SURE * np.abs(rates)].max(initial=-math.inf)
        return 1 / float(np.abs(values).max()), float(growth)

    def largest_gain(self, offset: complex, steps: int = _ROUGH) -> tuple[float, Array]:
        """Return the largest singular value of G, a little too low, and its input."""

        def squared(v: Array) -> Array:
            return self.apply(offset, self.apply(offset, v, False)[0], True)[0]

        start = _random(np.random.default_rng(0), self.plant.nw, 1)[:, 0]
        V, H = arnoldi(squared, start, steps)
        values, vectors = np.linalg.eigh(H, "U")
        return math.sqrt(max(values[-1], 0.0)), vectors[:, -1] @ V


def with_state_signals(plant: Plant, K: Sparse) -> Plant:
    """Return the plant whose loops' transfer matrices are their resolvents, in balanced states."""
    n, x = plant.nx, state_scales(close_loop(plant, K).A)
    return plant._with(
        B1=sparse.scaled(sparse.eye(n) if plant.E is None else plant.E, 1.0, x),
        C1=sparse.scaled(sparse.eye(n), 1 / x),
        D11=sparse.zeros(n, n),
        D12=sparse.zeros(n, plant.nu),
        D21=sparse.zeros(plant.ny, n),
    )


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
        fixed = _random(np.random.default_rng(1), width, _PROBES[kind])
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
        self._weights = self._quadrature() if kind == "variance" else np.ones(len(self._points))
        self.peak = max(self._points, key=lambda each: each.height)

    @property
    def value(self) -> float:
        if not self.growth < self._shift:
            return math.inf
        if self.kind == "variance":
            return math.sqrt(self._weights @ [each.height**2 for each in self._points])
        if self.kind == "gain":
            return self.peak.height
        return (self.plant.dt or 1.0) * max(1 / (self._shift - self.growth), self.peak.height)

    def directions(self) -> Array:
        """Return the states and the adjoint states of the highest gain, as columns."""
        offset = self._offset(self.peak.frequency)
        z, _, x = self._loop.apply(offset, self._loop.largest_gain(offset)[1], False)
        return np.column_stack([x, self._loop.apply(offset, z, True)[2]])

    def model(self, power: int, entries: tuple[Array, Array], random: Any) -> "PowerSum":
        """Return the stand-in for changes in these entries of the gain, with new probes."""
        weights, points, scale = self._weights, self._points, self.peak.height or 1.0
        if self.kind == "variance":
            word, chosen = [self._is_wide, not self._is_wide], np.arange(len(points))
        else:
            half = power // 2
            word = [False, True] * half if self.kind == "gain" else [False] * half + [True] * half
            heights = np.array([each.height for each in points])
            chosen = np.argsort(-heights)[: min(np.sum(heights >= _WATCHED * scale), _MOST_WATCHED)]
        terms = [
            (
                self._offset(points[i].frequency),
                math.sqrt(weights[i]) * self._probes(points[i], random),
            )
            for i in chosen
        ]
        return PowerSum(self.plant, word, terms, scale, entries, self._work)

    def _probes(self, point: _Point, random: Any) -> Array:
        if self.kind == "variance" or len(self._fixed) <= _PROBES[self.kind]:
            return self._fixed
        probes = _random(random, *self._fixed.shape)
        return probes if point.input is None else np.column_stack([probes, point.input])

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
        for frequency in _summits(sorted(self._points, key=lambda each: each.frequency)):
            self._visit(frequency)
        if self.kind == "gain":
            top = max(self._points, key=lambda each: each.height).frequency
            self._points.append(_Point(top, *self._loop.largest_gain(self._offset(top), _FINE)))

    def _quadrature(self) -> Array:
        """Return the trapezoidal rule, with a tail that falls as the square of the frequency."""
        grid = np.array([each.frequency for each in self._points])
        steps = np.diff(grid, prepend=0.0, append=grid[-1] * (1 if self.plant.dt else 3))
        return np.asarray((steps[1:] + steps[:-1]) / (2 * math.pi))


@dataclass(frozen=True, eq=False)
class PowerSum:
    """The root of the sum, over `terms` of a point and probes Z, of ``trace(Z* M Z)``.

    M is the product of G, or of its adjoint where the `word` says True, each over `scale`.
    """

    plant: Plant
    word: list[bool]
    terms: list[tuple[complex, Array]]
    scale: float
    entries: tuple[Array, Array]
    work: Work

    def __call__(self, K: Sparse, ceiling: float = math.inf) -> tuple[float, Array | None]:
        """Return the logarithm and, if that is below the ceiling, its gradient in the entries."""
        loop, (rows, columns), length = (
            SparseLoop(self.plant, K, self.work),
            self.entries,
            len(self.word),
        )
        forward = np.flatnonzero(np.logical_not(self.word))
        total, slope = 1e-300, np.zeros(len(rows))
        for offset, V in self.terms:
            signals = []
            for adjoint in self.word:
                V, signal, _ = loop.apply(offset, V / self.scale, adjoint)
                signals.append(signal)
                if 2 * len(signals) == length:
                    total += (term := float(np.vdot(V, V).real))
                    if not math.log(total) / length < ceiling:
                        return math.inf, None
                    if term < _NEGLIGIBLE * total:
                        break
            else:
                y = np.hstack([signals[k] for k in forward])
                u = np.hstack([signals[length - 1 - k] for k in forward])
                slope += np.einsum("ij,ij->i", u[rows].conj(), y[columns]).real
        return math.log(total) / length, 2 * self.scale * slope / (length * total)

    def effects(self, K: Sparse, random: Any) -> Array:
        """Return the mean square of each entry's effect on G, in units of the scale."""
        loop, (rows, columns) = SparseLoop(self.plant, K, self.work), self.entries
        effects = np.zeros(len(rows))
        for offset, _ in self.terms:
            y = loop.apply(offset, _random(random, self.plant.nw, 8), False)[1]
            u = loop.apply(offset, _random(random, self.plant.nz, 8), True)[1]
            effects += (np.abs(u) ** 2).sum(axis=1)[rows] * (np.abs(y) ** 2).sum(axis=1)[columns]
        return effects / (self.scale**2 * max(len(self.terms), 1))


def _summits(points: list[_Point], count: int = 3) -> list[float]:
    """Return where the highest peaks would lie, if each were that of one pole."""
    frequency, height = np.array([each[:2] for each in points]).T
    tops = 1 + np.flatnonzero((height[1:-1] > height[:-2]) & (height[1:-1] > height[2:]))
    found = []
    for i in tops[np.argsort(-height[tops])[:count]]:
        before, after = frequency[i] - frequency[i - 1], frequency[i + 1] - frequency[i]
        left, right = (height[i] / np.maximum(height[[i - 1, i + 1]], 1e-8 * height[i])) ** 2 - 1
        step = (left * after**2 - right * before**2) / (2 * (left * after + right * before))
        found.append(float(frequency[i] + step))
    return found


def _random(random: Any, rows: int, columns: int) -> Array:
    """Return probes Z for which ``Z Z*`` is the identity on average, and on its diagonal."""
    return np.asarray(np.exp(2j * math.pi * random.random((rows, columns))) / math.sqrt(columns))
