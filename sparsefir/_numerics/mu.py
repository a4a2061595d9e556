"""The structured singular value mu over frequency, and the worst-case gain, for complex blocks.

What is computed is mu's usual upper bound, the least norm of ``D M D^-1`` over scalings D. That is
mu itself for up to three blocks (Packard and Doyle, 1993). The worst-case gain is below g if mu is
below 1 once the outputs of performance are divided by g.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._numerics.balance import evened
from sparsefir._numerics.response import Response
from sparsefir._numerics.statespace import StateSpace

MOST_CHANNELS = 100
"""With more, the singular values at every frequency take too long, and no D is sought."""

_SWEPT, _RESONANCES = 70, 20
_WORK = 1e6  # frequencies that are tightened at once, times the square of blocks times channels
_POWERS = 8, 64, 1024
_HIGH = 0.85  # of the peak. Lower frequencies keep rough scalings, and a coarse grid.
_NEWTON_STEPS = 12
_ZOOMS, _ZOOMED, _ZOOMED_PEAKS = 2, 14, 3  # so often, so many points beside so many peaks


class Blocks(NamedTuple):
    """The block of each output and of each input. Those from `uncertain` on are of performance."""

    rows: tuple[int, ...]
    columns: tuple[int, ...]
    uncertain: int

    @classmethod
    def scalar(cls, channels: int) -> Blocks:
        """Return a block for each channel."""
        return cls(tuple(range(channels)), tuple(range(channels)), channels)

    def factors(self, scales: Array) -> Array:
        """Return what multiplies each entry. `scales` are the logarithms of D, by frequency."""
        return np.exp(scales[:, self.rows, None] - scales[:, None, self.columns])

    def gains(self, M: Array, scales: Array) -> Array:
        """Return the largest singular value of each ``D M D^-1``."""
        return np.asarray(np.linalg.svd(M * self.factors(scales), compute_uv=False)[:, 0])

    def squares(self, M: Array) -> Array:
        """Return the sum of the squared moduli between each two blocks."""
        rows, columns = self.members()
        return np.asarray(rows @ np.abs(M) ** 2 @ columns.T)

    def members(self) -> tuple[Array, Array]:
        identity = np.eye(max(self.rows) + 1)
        return identity[:, self.rows], identity[:, self.columns]


class Sweep:
    """A stable loop's responses M, with `scales` and `bounds` on mu, finely near its peaks."""

    def __init__(self, response: Response, blocks: Blocks) -> None:
        self._response, self.blocks = response, blocks
        self.frequencies = np.unique(first_frequencies(response))
        self.M = response.matrices(self.frequencies)
        self._divisors = np.ones((len(blocks.rows), 1))
        self.scales = balancing_scales(blocks.squares(self.M))
        self.bounds = self.blocks.gains(self.M, self.scales)
        self._tighten(np.arange(len(self.M)), _POWERS[:2])
        x, high = self.frequencies, self.bounds > _HIGH * self.peak
        steps = np.flatnonzero((high[1:] | high[:-1]) & np.isfinite(x[1:]))
        self._add((x[steps] + x[steps + 1]) / 2)

    @property
    def peak(self) -> float:
        return float(self.bounds.max())

    def zoomed(self) -> Sweep:
        for _ in range(_ZOOMS):
            self._add(_around_peaks(self.frequencies, self.bounds))
        self._tighten(np.flatnonzero(self.bounds >= 0.98 * self.peak), _POWERS[2:])
        return self

    def worst_gain(self) -> float:
        """Return the divisor of the performance at which the peak is 1."""
        return self._divide(1e-2) and self.zoomed()._divide(1e-4)

    def _divide(self, tolerance: float) -> float:
        """Take Newton's steps. The peak's logarithm is convex in the divisor's."""
        measured = np.array(self.blocks.rows) >= self.blocks.uncertain
        for _ in range(40):
            top, gain = [int(self.bounds.argmax())], float(self._divisors[-1, 0])
            if not 0 < self.peak < math.inf:
                return self.peak
            share = _spread(self.M[top], self.scales[top], self.blocks)
            step = float(np.clip(math.log(self.peak) / max(share, 1e-9), -3, 3))
            if abs(step) < tolerance:
                return gain * math.exp(step)
            if not 1e-30 < gain < 1e30 or share < 1e-7 < step:
                return math.inf if step > 0 else 0.0
            self._divisors[measured] *= math.exp(step)
            self.M[:, measured] /= math.exp(step)
            self.bounds = self.blocks.gains(self.M, self.scales)
            is_near = abs(step) < 0.1
            among = np.flatnonzero(self.bounds >= is_near * _HIGH * self.peak)
            self._tighten(among, _POWERS[1:] if is_near else _POWERS[:2])
        return gain

    def _tighten(self, among: Array, powers: Sequence[int]) -> None:
        """Improve the scales at these frequencies.

        If they are too many, only the highest are solved for, and the rest may borrow from those.
        """
        M, blocks = self.M, self.blocks
        most = 1 + int(_WORK / (self.scales.shape[1] * max(M.shape[1:])) ** 2)
        for power in powers:
            own, rest = np.split(among[np.argsort(-self.bounds[among])], [most])
            self.scales[own] = best_scales(M[own], self.scales[own], blocks, power)
            self.bounds[own] = blocks.gains(M[own], self.scales[own])
            if len(rest):
                lent = self.scales[own[np.abs(own - rest[:, None]).argmin(axis=1)]]
                lower = (gains := blocks.gains(M[rest], lent)) < self.bounds[rest]
                self.scales[rest[lower]], self.bounds[rest[lower]] = lent[lower], gains[lower]
            among = among[self.bounds[among] >= _HIGH * self.peak]

    def _add(self, frequencies: Array) -> None:
        if not len(new := np.setdiff1d(frequencies, self.frequencies)):
            return
        places = np.searchsorted(self.frequencies, new)
        self.frequencies = np.insert(self.frequencies, places, new)
        M, scales = self._response.matrices(new) / self._divisors, self.scales[places - 1]
        self.M = np.insert(self.M, places, M, axis=0)
        self.scales = np.insert(self.scales, places, scales, axis=0)
        self.bounds = np.insert(self.bounds, places, self.blocks.gains(M, scales))
        self._tighten(places + np.arange(len(new)), _POWERS[1:2])


def swept_channels(system: StateSpace) -> Sweep:
    """Return the fine sweep of a stable square system, with a scalar block for each channel."""
    return Sweep(Response.of(evened(system)), Blocks.scalar(len(system.D))).zoomed()


def worst_gains(M: Array, blocks: Blocks, ceiling: float) -> Array:
    """Return the worst-case gain at each frequency, from a millionth of a ceiling up to it."""
    measured = (np.array(blocks.rows) >= blocks.uncertain)[:, None]
    logarithms = np.full(len(M), math.log(ceiling) - 7)
    for step in 3.5 / 2 ** np.arange(13):  # bisection
        divided = M / np.exp(logarithms[:, None, None] * measured)
        scales = best_scales(divided, balancing_scales(blocks.squares(divided)), blocks, _POWERS[1])
        logarithms += np.where(blocks.gains(divided, scales) > 1, step, -step)
    return np.exp(logarithms)


def best_scales(M: Array, scales: Array, blocks: Blocks, power: float) -> Array:
    """Lower the `power`-norm of each matrix's singular values, which is convex in the scales.

    These are Newton's steps, within a radius that shrinks where one fails.
    """
    scales, left, radius = scales.copy(), np.arange(len(M)), np.ones(len(M))
    value, step, gain = _newton(M, scales, blocks, power)
    for _ in range(_NEWTON_STEPS):
        if not len(left := left[gain[left] > 3e-4 / power]):
            break
        lengths = np.abs(step[left]).max(axis=1)
        trial = scales[left] + step[left] * np.minimum(radius[left] / lengths, 1.0)[:, None]
        found = _newton(M[left], trial, blocks, power)
        better = found[0] < value[left]
        radius[left] = np.minimum(radius[left], lengths) * np.where(better, 3.0, 0.25)
        for kept, new in zip((scales, value, step, gain), (trial, *found), strict=True):
            kept[left[better]] = new[better]
    return scales


def _spread(M: Array, scales: Array, blocks: Blocks) -> float:
    """Return the share that performance has in one matrix's largest singular vectors."""
    U, values, _ = np.linalg.svd((M * blocks.factors(scales))[0], full_matrices=False)
    weights = (values / values[0]) ** _POWERS[-1]
    measured = np.array(blocks.rows) >= blocks.uncertain
    return float((np.abs(U[measured]) ** 2).sum(axis=0) @ weights / weights.sum())


def _newton(M: Array, scales: Array, blocks: Blocks, p: float) -> tuple[Array, Array, Array]:
    """Return the logarithm of each p-norm, Newton's step, and the fall that it promises."""
    n = max(M.shape[1:])
    N = np.zeros((len(M), n, n), complex)
    N[:, : M.shape[1], : M.shape[2]] = M * blocks.factors(scales)
    U, values, Vh = np.linalg.svd(N)
    largest = np.maximum(values[:, :1], 1e-300)
    s = np.maximum(values / largest, 1e-12)
    total = (powers := s**p).sum(axis=1, keepdims=True)
    a, b = (
        (X.conj().transpose(0, 2, 1)[:, None] * member[:, None]) @ X[:, None]
        for X, member in zip(
            (U[:, : M.shape[1]], Vh.conj().transpose(0, 2, 1)[:, : M.shape[2]]),
            blocks.members(),
            strict=True,
        )
    )
    slope = np.einsum("fikk,fk->fi", (a - b).real, powers / total)
    # Daleckii and Krein's formula, with the divided differences of s^p in s^2.
    plus, minus = s[:, :, None] + s[:, None], s[:, :, None] - s[:, None]
    close = np.abs(minus) < 1e-7 * plus
    rises = powers[:, :, None] - powers[:, None]
    divided = np.where(close, p / 2 * (plus / 2) ** (p - 2), rises / (plus * minus + close))
    root = np.sqrt(divided / (2 * total[:, None]))[:, None]
    J = np.concatenate([root * plus[:, None] * (a - b), root * minus[:, None] * (a + b)], axis=2)
    J = J.reshape(*slope.shape, 2 * n * n).view(float)
    hessian = J @ J.transpose(0, 2, 1) - p * slope[:, :, None] * slope[:, None]
    step = -np.linalg.solve(hessian + 1e-7 * np.eye(slope.shape[1]), slope[..., None])[..., 0]
    return (np.log(largest) + np.log(total) / p)[:, 0], step, -(slope * step).sum(axis=1)


def _around_peaks(frequencies: Array, values: Array) -> Array:
    """Return more frequencies beside each of the highest peaks."""
    finite = np.isfinite(frequencies)
    x, y = np.pad(frequencies[finite], 1, "edge"), np.pad(values[finite], 1)
    peaks = np.flatnonzero((y[1:-1] >= y[:-2]) & (y[1:-1] > y[2:])) + 1
    highest = peaks[np.argsort(-y[peaks])[:_ZOOMED_PEAKS]]
    return np.linspace(x[highest - 1], x[highest + 1], _ZOOMED + 2)[1:-1].ravel()


def balancing_scales(squares: Array) -> Array:
    """Return the scales of the least Frobenius norm, by Osborne's iteration on squared moduli.

    With two channels, these are the best. A coupling that is one way only is made negligible.
    """
    scales, diagonal = np.zeros(squares.shape[:2]), np.einsum("fii->fi", squares)
    couplings = squares * (1 - np.eye(squares.shape[1]))
    floor = 1e-10 * diagonal.max(axis=1, keepdims=True) + 1e-300
    for _ in range(30):
        scaled = couplings * np.exp(2 * (scales[:, :, None] - scales[:, None]))
        scales += (np.log(scaled.sum(axis=1) + floor) - np.log(scaled.sum(axis=2) + floor)) / 8
    return scales


def first_frequencies(response: Response) -> Array:
    """Span the poles' speeds, and add the ends of the axis and the sharpest resonances."""
    exponents, last = (
        response.domain.exponents(response.resolvent.offsets),
        response.domain.last_frequency,
    )
    speeds = np.abs(exponents[exponents != 0]) if exponents.any() else np.ones(1)
    top = last if response.dt else 30 * speeds.max()
    swept = np.geomspace(min(speeds.min(), top) / 30, top, _SWEPT)
    ringing = exponents[exponents.imag > -exponents.real]
    ringing = ringing[np.argsort(-ringing.real / ringing.imag)[:_RESONANCES]]
    near = np.concatenate([ringing.imag + side * ringing.real for side in (-1, 0, 1)])
    return np.concatenate([[0.0, last], swept, np.clip(near, 0.0, top)])
