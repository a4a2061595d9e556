"""The closed loop as a function of the free tap entries: its merits, gradients and scales."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from sparsefir._arrays import Array
from sparsefir._problem.problem import Problem
from sparsefir._systems.balance import state_scales
from sparsefir._systems.climb import ascend, climb
from sparsefir._systems.h2 import gramians
from sparsefir._systems.plant import Plant
from sparsefir._systems.response import ModalResponse, Response, largest_singular_value
from sparsefir._systems.statespace import StateSpace

_WORST_MODAL_CONDITION = 1e7
_SWEEP = np.linspace(1.0, 0.0, 13)[:-1]
_HIGH_FREQUENCIES = np.array([0.0, 1.1, 1.9, 2.7, math.pi])
_PEAK_TOLERANCE = 1e-7
_PEAKS_CLIMBED = 6
_LARGEST_DENSE_METRIC = 1500
_INSIDE = 1e-4
"""How far inside a side condition, relatively, its penalty begins."""


class Point(NamedTuple):
    """Free entries that meet the side conditions, their merit, and the norm that was seen."""

    merit: float
    norm: float
    x: Array


class Landscape:
    """Evaluates a problem at the vector x of its free entries, in balanced units.

    The norm is found on a sweep that follows the poles, so a peak can be missed, and whoever
    relies on a value must confirm it. `best` is the best point since it was last cleared.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.plant, gain_units, self.norm_unit = _balanced(problem.augmented)
        self.rows, self.columns = np.nonzero(problem.mask)
        self.units = gain_units[problem.mask]
        self.limits = (problem.max_gain or math.inf) / self.units
        self.least_damping = 1 - problem.radius
        self.weight = 4.0
        self.best: Point | None = None
        self.evaluations = 0
        self.missed: list[float] = []
        self._recent = [0.0]

        # One product gives [A - I, B, B2; C, D, D12; C2, D21, 0] of the closed loop.
        A, B1, B2, C1, C2, D11, D12, D21 = self.plant.matrices
        n, nw, nz = self.plant.nx, self.plant.nw, self.plant.nz
        self._I = np.eye(n)
        zeros = np.zeros((self.plant.ny, self.plant.nu))
        self._open = np.block([[A - self._I, B1, B2], [C1, D11, D12], [C2, D21, zeros]])
        self._left, self._right = np.vstack([B2, D12, zeros]), np.hstack([C2, D21, zeros])
        self._x, self._w, self._z = slice(n), slice(n, n + nw), slice(n, n + nz)

    def gain(self, x: Array) -> Array:
        """Return K in the user's units."""
        K = np.zeros(self.problem.mask.shape)
        limit = self.problem.max_gain or math.inf
        K[self.rows, self.columns] = np.clip(self.clipped(x) * self.units, -limit, limit)
        return K

    def entries(self, K: Array) -> Array:
        """Invert `gain`."""
        return self.clipped(K[self.rows, self.columns] / self.units)

    def clipped(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, -self.limits), self.limits)

    def poles(self, x: Array) -> Array:
        return 1 + np.linalg.eigvals(self._loop(self.clipped(x))[self._x, self._x])

    def instability(self, x: Array, margin: float | None) -> tuple[float, Array | None, float]:
        """Return a merit for stabilizing, its gradient and the spectral radius.

        With no margin, the merit is the radius. Otherwise it is the sum of each pole's excess over
        ``radius - margin``, which moves many poles at once and stays smooth where they meet.
        """
        self.evaluations += 1
        inside = self.clipped(x)
        try:
            moduli, gradient = self._pole_gradient(self._loop(inside), margin)
        except (np.linalg.LinAlgError, ValueError):
            return math.inf, None, math.inf
        radius = float(moduli.max())
        value = radius if margin is None else self._excess(moduli, margin).sum()
        slope = np.abs(gradient).max(initial=0.0)
        gradient = np.where(inside == x, gradient, slope * np.sign(x))
        return float(value), gradient, radius

    def merit(self, x: Array, ceiling: float) -> tuple[float, Array | None]:
        """Return the logarithm of the norm, plus exact penalties on the side conditions."""
        self.evaluations += 1
        try:
            return self._merit(x, ceiling)
        except (np.linalg.LinAlgError, ValueError, OverflowError):
            return math.inf, None

    def smooth_merit(self, x: Array, ceiling: float) -> tuple[float, Array | None]:
        """Return the logarithm of the H2 norm, which is infinite if w excites an unstable pole."""
        self.evaluations += 1
        inside = self.clipped(x)
        value, gradient = self._log_h2(self._loop(inside))
        if not (value < ceiling and np.isfinite(gradient).all()):
            return math.inf, None
        return value, np.where(inside == x, gradient, 0.0)

    def metric(self, x: Array, shift: float) -> Array:
        """Return the covariance of changes to x that alter the loop by about its own size.

        It is the inverse of the Gram matrix of the entries' effects, on a circle `shift` outside
        the poles. So it knows nothing of units, and it separates taps that act almost alike.
        """
        loop, poles = self._loop(self.clipped(x)), self.poles(x)
        nw, nz = self.plant.nw, self.plant.nz
        radius = max(1.0, np.abs(poles).max(initial=0.0)) + shift
        slowest = np.abs(radius - poles).min(initial=1.0)
        dense = len(x) <= _LARGEST_DENSE_METRIC
        pairs = (self.rows, self.rows), (self.columns, self.columns)
        rows, columns = (np.ix_(*pair) for pair in pairs) if dense else pairs
        performance, robustness, size = 0.0, 0.0, 0.0
        for frequency in np.geomspace(slowest / 2, math.pi, 8):
            T = self._transfer(loop, radius * np.exp(1j * frequency) - 1)
            T_zu, T_yw, T_yu = T[:nz, nw:], T[nz:, :nw], T[nz:, nw:][self.columns, self.rows]
            effect = (T_zu.conj().T @ T_zu)[rows] * (T_yw.conj() @ T_yw.T)[columns]
            performance += effect.real
            robustness += (np.outer(T_yu.conj(), T_yu) if dense else T_yu.conj() * T_yu).real
            size = max(size, largest_singular_value(T[:nz, :nw]))
        gram = np.asarray(performance / (size * size or 1.0) + robustness)
        diagonal = gram.diagonal() if dense else gram
        # An entry with no effect here may have one elsewhere.
        idle = diagonal <= 1e-20 * diagonal.max()
        diagonal = np.where(idle, diagonal.max() or 1.0, diagonal)
        scales = np.minimum(1 / np.sqrt(diagonal), self.limits)
        if not dense:
            return scales**2
        unit = gram / np.sqrt(np.outer(diagonal, diagonal))
        np.fill_diagonal(unit, 1 + 1e-4)
        return np.linalg.inv(unit) * np.outer(scales, scales)

    def _merit(self, x: Array, ceiling: float) -> tuple[float, Array | None]:
        inside = self.clipped(x)
        value = float(np.sum(np.abs(x - inside) / self.limits))
        loop, nw, nz = self._loop(inside), self.plant.nw, self.plant.nz
        # Most bad steps raise the last peak, which is far cheaper to see than the poles are.
        if ceiling < math.inf:
            T = self._transfer(loop, np.expm1(1j * self._recent[-1]))
            if not value + _log(largest_singular_value(T[:nz, :nw])) < ceiling:
                return math.inf, None
        offsets, vectors = np.linalg.eig(loop[self._x, self._x])
        damping = 1 - float(np.abs(1 + offsets).max(initial=0.0))
        if not damping > 0:
            return math.inf, None
        shortfall = _log(self.least_damping * (1 + _INSIDE) / damping)
        value += self.weight * max(shortfall, 0.0)
        response = self._response(loop, offsets, vectors)
        norm, frequency = self._peak(response, math.exp(min(ceiling - value, 700)))
        self._recent = [f for f in self._recent if abs(f - frequency) > 0.03 * frequency]
        self._recent = [*self._recent[-3 - min(len(x), 60) // 4 :], frequency]
        value += _log(norm)
        if not value < ceiling:
            return value, None

        T = self._transfer(loop, np.expm1(1j * frequency))
        U, _, Vh, _ = lapack.zgesdd(T[:nz, :nw], full_matrices=False)
        left, right = U[:, 0].conj() @ T[:nz, nw:], T[nz:, :nw] @ Vh[0].conj()
        gradient = (left[self.rows] * right[self.columns]).real / (norm or 1.0)
        if shortfall > 0:
            gradient += self.weight / damping * self._pole_gradient(loop, None)[1]
        allowed = 1 - damping < self.problem.radius
        if self.problem.h2 is not None:
            limit = _log(self.problem.h2 / self.norm_unit) - _INSIDE
            h2, slope = self._log_h2(loop, limit)
            excess = h2 - limit
            allowed = allowed and excess < _INSIDE / 2
            if excess > 0:
                value, gradient = value + self.weight * excess, gradient + self.weight * slope
        if allowed and (self.best is None or value < self.best.merit):
            self.best = Point(value, norm * self.norm_unit, inside)
        return value, np.where(inside == x, gradient, np.sign(x) / self.limits)

    def _loop(self, x: Array) -> Array:
        K = np.zeros(self.problem.mask.shape)
        K[self.rows, self.columns] = x
        return self._open + self._left @ K @ self._right

    def _transfer(self, loop: Array, offset: complex) -> Array:
        """Return the closed loop from (w, u) to (z, y) at the point ``1 + offset``."""
        n = self.plant.nx
        if not n:
            return loop.astype(complex)
        _, _, X, singular = lapack.zgesv(offset * self._I - loop[:n, :n], loop[:n, n:])
        if singular:
            raise np.linalg.LinAlgError("a pole lies on the contour")
        return loop[n:, :n] @ X + loop[n:, n:]

    def _response(self, loop: Array, offsets: Array, V: Array) -> Response | ModalResponse:
        x, w, z = self._x, self._w, self._z
        if not len(V):
            return ModalResponse(offsets, loop[x, w], loop[z, x], loop[z, w])
        _, _, W, singular = lapack.zgesv(V, self._I)
        if not singular and np.abs(W).max() < _WORST_MODAL_CONDITION:
            return ModalResponse(1 + offsets, W @ loop[x, w], loop[z, x] @ V, loop[z, w])
        return Response(StateSpace(loop[x, x] + self._I, loop[x, w], loop[z, x], loop[z, w], 1.0))

    def _peak(self, response: Response | ModalResponse, enough: float) -> tuple[float, float]:
        """Return the highest gain found and its frequency, or the first that is above `enough`."""
        poles = response.poles
        slowest = np.abs(1 - poles).min(initial=1.0) / 4
        resonances = np.angle(poles[poles.imag > 0])
        known = self.missed + self._recent
        grid = np.sort(np.concatenate([_HIGH_FREQUENCIES, slowest**_SWEEP, resonances, known]))
        grid = grid[np.concatenate([[True], grid[1:] > grid[:-1] * (1 + 1e-9)])]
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
                found = climb(response.gain, points, values, _PEAK_TOLERANCE)
            else:
                if 1.01 * reach < best[0] and isinstance(response, ModalResponse):
                    continue
                found = value, _ = response.gain(frequency), frequency
                if inner and value <= enough:
                    width = np.abs(np.exp(1j * frequency) - poles).min(initial=1.0) / 20
                    found = ascend(response.gain, frequency, value, width, math.pi, _PEAK_TOLERANCE)
            best = max(best, found)
            if best[0] > enough:
                break
        return best

    def _excess(self, moduli: Array, margin: float) -> Array:
        edge = self.problem.radius * math.exp(-margin)
        return np.log(np.maximum(moduli / edge, 1.0))

    def _pole_gradient(self, loop: Array, margin: float | None) -> tuple[Array, Array]:
        offsets, W, V = scipy.linalg.eig(loop[self._x, self._x], left=True)
        poles = 1 + offsets
        moduli = np.abs(poles)
        if margin is None:
            moved, weight = np.array([moduli.argmax()]), moduli.max()
        else:
            moved, weight = np.flatnonzero(self._excess(moduli, margin)), 1.0
        W, V = W[:, moved].conj().T, V[:, moved]
        weights = weight / (poles[moved] * np.sum(W * V.T, axis=1))
        slopes = (self.plant.C2 @ V * weights) @ (W @ self.plant.B2)
        return moduli, slopes[self.columns, self.rows].real

    def _log_h2(self, loop: Array, least: float = -math.inf) -> tuple[float, Array]:
        """Return the logarithm of the H2 norm, and its gradient if it is above `least`."""
        x, w, z, plant = self._x, self._w, self._z, self.plant
        A, B, C, D = loop[x, x] + self._I, loop[x, w], loop[z, x], loop[z, w]
        (W,) = gramians(A, B @ B.T)
        square = np.sum((C @ W) * C) + np.sum(D * D)
        value = _log(square) / 2
        if not least < value < math.inf:
            return value, np.zeros(len(self.rows))
        BX = plant.B2.T @ gramians(A.T, C.T @ C)[0]
        slopes = (BX @ A + plant.D12.T @ C) @ W @ plant.C2.T
        slopes += (BX @ B + plant.D12.T @ D) @ plant.D21.T
        return value, slopes[self.rows, self.columns] / square


def _log(value: float) -> float:
    return math.log(max(value, 1e-300))


def _balanced(plant: Plant) -> tuple[Plant, Array, float]:
    """Return the plant in units that are powers of two, and the units of its gain and norm."""

    def unit(M: Array, axis: int | None) -> Array:
        return np.ldexp(1.0, np.frexp(np.abs(M).max(axis=axis, initial=0.0))[1])

    A, B1, B2, C1, C2, D11, D12, D21 = plant.matrices
    gain_units, norm_unit = np.ones((plant.nu, plant.ny)), 1.0
    for sweep in range(4):
        if sweep:
            size = np.abs(A - np.eye(len(A))).max(initial=0.0) or 1.0
            t = state_scales(A, size * np.hstack([B1, B2]), size * np.vstack([C1, C2]))
            A, C1, C2 = A * t / t[:, None], C1 * t, C2 * t
            B1, B2 = B1 / t[:, None], B2 / t[:, None]
        w, z = unit(B1, None), unit(C1, None)
        u = np.where(B2.any(axis=0), unit(B2, 0), unit(D12 / z, 0))
        y = np.where(C2.any(axis=1), unit(C2, 1), unit(D21 / w, 1))[:, None]
        B1, B2, C1, C2 = B1 / w, B2 / u, C1 / z, C2 / y
        D11, D12, D21 = D11 / z / w, D12 / z / u, D21 / y / w
        gain_units, norm_unit = gain_units / (y * u).T, norm_unit * float(w * z)
    return Plant(A, B1, B2, C1, C2, D11, D12, D21, dt=plant.dt), gain_units, norm_unit
