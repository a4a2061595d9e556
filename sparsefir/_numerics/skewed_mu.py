"""The worst-case gain under full complex blocks, by the best scalings at each frequency.

The gain is below g if mu is below 1 once the outputs of performance are divided by g. As in `mu`,
what is computed is the least norm of ``D M D^-1``, which is mu itself for up to three blocks.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._numerics.mu import around_peaks, balancing_scales, first_frequencies
from sparsefir._numerics.response import Response

_POWERS = 8, 64, 1024
_HIGH = 0.85  # of the peak. Lower frequencies keep rough scalings, and a coarse grid.
_NEWTON_STEPS = 12
_ZOOMS, _ZOOMED = 2, 14  # how often points are added beside a peak, and how many


class Blocks(NamedTuple):
    """The block of each output and of each input. Those from `uncertain` on are of performance."""

    rows: tuple[int, ...]
    columns: tuple[int, ...]
    uncertain: int

    def factors(self, scales: Array) -> Array:
        """Return what multiplies each entry. `scales` are the logarithms of D, by frequency."""
        return np.exp(scales[:, self.rows, None] - scales[:, None, self.columns])

    def members(self) -> tuple[Array, Array]:
        identity = np.eye(max(self.rows) + 1)
        return identity[:, self.rows], identity[:, self.columns]


class BlockSweep:
    """A stable loop's responses M, with `scales` and `bounds` on mu, finely near its peaks."""

    def __init__(self, response: Response, blocks: Blocks) -> None:
        self._response, self.blocks = response, blocks
        self.frequencies = np.unique(first_frequencies(response))
        self.M = response.matrices(self.frequencies)
        self._divisors, (rows, columns) = np.ones((len(blocks.rows), 1)), blocks.members()
        self.scales = balancing_scales(rows @ np.abs(self.M) ** 2 @ columns.T)
        self.bounds = self._gains()
        self._tighten(np.arange(len(self.M)), _POWERS[:2])
        x, high = self.frequencies, self.bounds > _HIGH * self.peak
        steps = np.flatnonzero((high[1:] | high[:-1]) & np.isfinite(x[1:]))
        self._add((x[steps] + x[steps + 1]) / 2)

    @property
    def peak(self) -> float:
        return float(self.bounds.max())

    def zoomed(self) -> "BlockSweep":
        for _ in range(_ZOOMS):
            self._add(around_peaks(self.frequencies, self.bounds, _ZOOMED))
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
            self.bounds = self._gains()
            is_near = abs(step) < 0.1
            among = np.flatnonzero(self.bounds >= is_near * _HIGH * self.peak)
            self._tighten(among, _POWERS[1:] if is_near else _POWERS[:2])
        return gain

    def _gains(self, among: Array | slice = slice(None)) -> Array:
        scaled = self.M[among] * self.blocks.factors(self.scales[among])
        return np.asarray(np.linalg.svd(scaled, compute_uv=False)[:, 0])

    def _tighten(self, among: Array, powers: Sequence[int]) -> None:
        for power in powers:
            self.scales[among] = best_scales(self.M[among], self.scales[among], self.blocks, power)
            self.bounds[among] = self._gains(among)
            among = among[self.bounds[among] >= _HIGH * self.peak]

    def _add(self, frequencies: Array) -> None:
        if not len(new := np.setdiff1d(frequencies, self.frequencies)):
            return
        places = np.searchsorted(self.frequencies, new)
        self.frequencies = np.insert(self.frequencies, places, new)
        self.M = np.insert(self.M, places, self._response.matrices(new) / self._divisors, axis=0)
        self.scales = np.insert(self.scales, places, self.scales[places - 1], axis=0)
        self.bounds = np.insert(self.bounds, places, 0.0)
        self._tighten(places + np.arange(len(new)), _POWERS[1:2])


def worst_gains(M: Array, blocks: Blocks, ceiling: float) -> Array:
    """Return the worst-case gain at each frequency, from a millionth of a ceiling up to it."""
    measured = (np.array(blocks.rows) >= blocks.uncertain)[:, None]
    rows, columns = blocks.members()
    logarithms = np.full(len(M), math.log(ceiling) - 7)
    for step in 3.5 / 2 ** np.arange(13):  # bisection
        divided = M / np.exp(logarithms[:, None, None] * measured)
        scales = balancing_scales(rows @ np.abs(divided) ** 2 @ columns.T)
        factors = blocks.factors(best_scales(divided, scales, blocks, _POWERS[1]))
        logarithms += np.where(np.linalg.norm(divided * factors, 2, axis=(1, 2)) > 1, step, -step)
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
    J = J.reshape(*slope.shape, 2 * n * n)
    hessian = (J @ J.conj().transpose(0, 2, 1)).real - p * slope[:, :, None] * slope[:, None]
    step = -np.linalg.solve(hessian + 1e-7 * np.eye(slope.shape[1]), slope[..., None])[..., 0]
    return (np.log(largest) + np.log(total) / p)[:, 0], step, -(slope * step).sum(axis=1)
