"""A quick search for the highest peak of a loop's gain. It can miss one, which `norm` cannot."""

import math
from collections.abc import Sequence

import numpy as np

from sparsefir._arrays import Array
from sparsefir._models.loop import Loop
from sparsefir._numerics.climb import ascend, climb
from sparsefir._numerics.response import Response, largest_singular_value

_SWEEP = np.linspace(1.0, 0.0, 13)[:-1]
_UP_TO_NYQUIST = np.array([0.0, 1.1, 1.9, 2.7, math.pi])
_BEYOND_THE_POLES = np.array([0.0, 1.1, 3.0, 20.0, 1e6])  # the last stands for infinity
_TOLERANCE = 1e-7
_PEAKS_CLIMBED = 6
_LARGEST_SWEPT_CHANNEL = 12
_LANCZOS_STEPS = 8


def likely_frequencies(loop: Loop, known: Sequence[float] = ()) -> Array:
    """Return a sorted sweep that follows a stable loop's poles, and includes `known`."""
    speeds = np.abs(loop.exponents)
    top = 1.0 if loop.dt or not loop.nx else speeds.max()
    ends = _UP_TO_NYQUIST if loop.dt else top * _BEYOND_THE_POLES
    sweep = top * (speeds.min(initial=top) / top / 4) ** _SWEEP
    resonances = loop.exponents.imag[loop.exponents.imag > 0]
    grid = np.sort(np.minimum(np.concatenate([ends, sweep, resonances, known]), ends[-1]))
    return grid[np.concatenate([[True], grid[1:] > grid[:-1] * (1 + 1e-9)])]


def highest_peak(loop: Loop, known: Sequence[float], enough: float) -> tuple[float, float]:
    """Return the highest gain found and its frequency, or the first that is above `enough`."""
    response, grid = _response(loop), likely_frequencies(loop, known)
    gains = response.sweep(grid)
    top = int(gains.argmax())
    best = (float(gains[top]), float(grid[top])) if response.exact_sweep else (0.0, 0.0)
    if best[0] > enough:
        return best
    around = np.concatenate([gains[1:2], gains, gains[-2:-1]])
    peaks = np.flatnonzero(gains >= np.maximum(around[:-2], around[2:]))
    for i in peaks[np.argsort(-gains[peaks])[:_PEAKS_CLIMBED]].tolist():
        frequency, value = float(grid[i]), float(gains[i])
        inner, lowest = 0 < i < len(grid) - 1, min(around[i], around[i + 2])
        reach = min(3 * value - 2 * lowest, 1.25 * value) if inner else value
        if response.exact_sweep:
            if not inner or reach < best[0]:
                continue
            points, values = grid[i - 1 : i + 2].tolist(), gains[i - 1 : i + 2].tolist()
            found = climb(response.gain, points, values, _TOLERANCE)
        else:
            if 1.01 * reach < best[0] and isinstance(response, _ModalResponse):
                continue
            found = value, _ = response.gain(frequency), frequency
            if inner and value <= enough:
                width = np.abs(1j * frequency - loop.exponents).min(initial=grid[-2]) / 20
                found = ascend(response.gain, frequency, value, width, grid[-1], _TOLERANCE)
        best = max(best, found)
        if best[0] > enough:
            break
    return best


class _ModalResponse:
    """Like `Response`, in the loop's eigenvectors V. It is far quicker."""

    def __init__(self, loop: Loop, V_inverse: Array) -> None:
        (self._offsets, V), (_, B, C, D, _) = loop.modes, loop.system
        B, C = V_inverse @ B, C @ V
        if len(C) < B.shape[1]:
            B, C, D = C.T, B.T, D.T
        self._points, self._B, self._C, self._D = loop.domain.points, B, C.astype(complex), D
        self.exact_sweep = B.shape[1] <= _LARGEST_SWEPT_CHANNEL

    def gain(self, frequency: float) -> float:
        distances = (self._points(frequency) - self._offsets)[:, None]
        return largest_singular_value(self._C @ (self._B / distances) + self._D)

    def sweep(self, frequencies: Array) -> Array:
        B, C, D = self._B, self._C, self._D
        R = 1 / (self._points(frequencies)[:, None] - self._offsets)
        if not self.exact_sweep:
            return self._lanczos(R)
        (outputs, inputs), count = D.shape, len(R)
        X = (R[:, None, :] * B.T).reshape(count * inputs, len(B))
        G = (X @ C.T).reshape(count, inputs, outputs) + D.T
        return np.sqrt(np.linalg.eigvalsh(G @ G.conj().transpose(0, 2, 1))[:, -1])

    def _lanczos(self, R: Array) -> Array:
        """Run Lanczos's method on ``G* G`` at all frequencies together, never forming G."""
        B, C, D = self._B, self._C, self._D.astype(complex)
        probe = np.cos(np.arange(B.shape[1]) ** 2.0)  # unlikely to be orthogonal to any structure
        V = np.tile(probe / np.linalg.norm(probe), (len(R), 1))
        tridiagonal, carried = np.zeros((len(R), _LANCZOS_STEPS + 1, _LANCZOS_STEPS + 1)), 0.0
        for k in range(_LANCZOS_STEPS):
            U = (((V @ B.T) * R) @ C.T + V @ D.T).conj()
            tridiagonal[:, k, k] = alpha = np.einsum("ij,ij->i", U, U.conj()).real
            W = (((U @ C) * R) @ B + U @ D).conj() - alpha[:, None] * V - carried
            tridiagonal[:, k + 1, k] = beta = np.linalg.norm(W, axis=1)
            V, carried = W / (beta[:, None] + 1e-300), beta[:, None] * V
        return np.sqrt(np.linalg.eigvalsh(tridiagonal[:, :-1, :-1])[:, -1])


def _response(loop: Loop) -> Response | _ModalResponse:
    return (
        Response(loop.system) if loop.left_modes is None else _ModalResponse(loop, loop.left_modes)
    )
