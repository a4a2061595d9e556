"""A quick search for the highest peak of a loop's gain. It can miss one, which `norm` cannot."""

import math
from collections.abc import Sequence

import numpy as np

from sparsefir._arrays import Array
from sparsefir._numerics.climb import ascend, climb
from sparsefir._numerics.closed_loop import ClosedLoop

_SWEEP = np.linspace(1.0, 0.0, 13)[:-1]
_UP_TO_NYQUIST = np.array([0.0, 1.1, 1.9, 2.7, math.pi])
_BEYOND_THE_POLES = np.array([0.0, 1.1, 3.0, 20.0, 1e6])  # the last stands for infinity
_TOLERANCE = 1e-7
_PEAKS_CLIMBED = 6


def likely_frequencies(loop: ClosedLoop, known: Sequence[float] = ()) -> Array:
    """Return a sorted sweep that follows a stable loop's poles, and includes `known`."""
    speeds = np.abs(loop.exponents)
    top = 1.0 if loop.dt or not loop.nx else speeds.max()
    ends = _UP_TO_NYQUIST if loop.dt else top * _BEYOND_THE_POLES
    sweep = top * (speeds.min(initial=top) / top / 4) ** _SWEEP
    resonances = loop.exponents.imag[loop.exponents.imag > 0]
    grid = np.sort(np.minimum(np.concatenate([ends, sweep, resonances, known]), ends[-1]))
    return grid[np.concatenate([[True], grid[1:] > grid[:-1] * (1 + 1e-9)])]


def highest_peak(loop: ClosedLoop, known: Sequence[float], enough: float) -> tuple[float, float]:
    """Return the highest gain found and its frequency, or the first that is above `enough`."""
    response, grid = loop.response(slice(loop.nz), slice(loop.nw)), likely_frequencies(loop, known)
    gains, error = response.sweep(grid), response.sweep_error
    top = int(gains.argmax())
    best = (float(gains[top]), float(grid[top])) if not error else (0.0, 0.0)
    if best[0] > enough:
        return best
    around = np.concatenate([gains[1:2], gains, gains[-2:-1]])
    peaks = np.flatnonzero(gains >= np.maximum(around[:-2], around[2:]))
    for i in peaks[np.argsort(-gains[peaks])[:_PEAKS_CLIMBED]].tolist():
        frequency, value = float(grid[i]), float(gains[i])
        inner, lowest = 0 < i < len(grid) - 1, min(around[i], around[i + 2])
        reach = min(3 * value - 2 * lowest, 1.25 * value) if inner else value
        if not error:
            if not inner or reach < best[0]:
                continue
            points, values = grid[i - 1 : i + 2].tolist(), gains[i - 1 : i + 2].tolist()
            found = climb(response.gain, points, values, _TOLERANCE)
        else:
            if (1 + error) * reach < best[0]:
                continue
            found = value, _ = response.gain(frequency), frequency
            if inner and value <= enough:
                width = np.abs(1j * frequency - loop.exponents).min(initial=grid[-2]) / 20
                found = ascend(response.gain, frequency, value, width, grid[-1], _TOLERANCE)
        best = max(best, found)
        if best[0] > enough:
            break
    return best
