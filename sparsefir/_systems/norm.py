"""The H-infinity norm, by the level-set method.

A level is a singular value of the response at exactly the frequencies that are imaginary
eigenvalues of a Hamiltonian matrix (Boyd and Balakrishnan, 1990; Bruinsma and Steinbuch, 1990).
Each level is first raised to the top of a peak (Benner and Mitchell, 2018), so that one
eigenvalue problem usually settles the matter.
"""

import math
import numbers
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from sparsefir._arrays import Array, positive_number, real_array
from sparsefir._errors import InputError
from sparsefir._systems.balance import normalized
from sparsefir._systems.climb import climb
from sparsefir._systems.statespace import StateSpace
from sparsefir._threads import blas_threads

_TOLERANCE = 1e-9
_MAX_LEVELS = 50
_LARGEST_SMALL_ORDER = 40
_FREQUENCIES_AT_ONCE = 8
_SAFE_RECIPROCAL_CONDITION = 1e-5


class Peak(NamedTuple):
    """An H-infinity norm, and a frequency at which it is attained, in radians per unit of time.

    An unstable system has an infinite norm, and NaN for a frequency. The frequency is infinite if
    a continuous system's gain only approaches its norm.
    """

    norm: float
    frequency: float


def hinf_norm(A: object, B: object, C: object, D: object = None, *, dt: float) -> float:
    """Return the H-infinity norm of ``C (zI - A)^-1 B + D``, which is infinite if A is unstable.

    `dt` is the sample time, or 0 for continuous time. D is zero if it is left out. This is the
    norm itself, and not its square.

    >>> round(hinf_norm([[0.5]], [[1]], [[1]], dt=0.1), 9)
    2.0
    """
    return hinf_peak(A, B, C, D, dt=dt).norm


def hinf_peak(A: object, B: object, C: object, D: object = None, *, dt: float) -> Peak:
    """Like `hinf_norm`, but return the pair ``(norm, frequency)``, with the frequency in rad/s."""
    return peak_gain(_checked_system(A, B, C, D, dt))


def peak_gain(system: StateSpace) -> Peak:
    """Return the norm of a system whose shapes agree, and its peak frequency."""
    if not all(np.isfinite(matrix).all() for matrix in system[:4]):
        return Peak(math.inf, math.nan)
    if not len(system.A):
        return Peak(float(_largest_singular_values(system.D)), 0.0)
    with blas_threads(len(system.A)), np.errstate(all="ignore"):
        system, _, input_unit, output_unit = normalized(system)
        response = _Response(system)
        if not response.stable:
            return Peak(math.inf, math.nan)
        try:
            norm, frequency = _highest_peak(response)
        except np.linalg.LinAlgError:  # a pole is on the boundary, to working precision
            return Peak(math.inf, math.nan)
    return Peak(float(norm * input_unit * output_unit), float(frequency / (system.dt or 1.0)))


def gain_estimate(system: StateSpace) -> float:
    """Return a stable system's highest gain on its likely peaks, which is at most its norm."""
    response = _Response(system)
    return float(response.gains(response.likely_peaks()).max())


def _highest_peak(response: "_Response") -> tuple[float, float]:
    norm, frequency = response.highest(response.likely_peaks())
    for _ in range(_MAX_LEVELS):
        if not 0 < norm < math.inf:
            break
        level = norm * (1 + _TOLERANCE)
        crossings = _crossings(response, level)
        middles = (crossings[1:] + crossings[:-1]) / 2
        # A costly response is tried on a spread of the intervals at a time: one success will do.
        batches = 1 if response.small else math.ceil(len(middles) / _FREQUENCIES_AT_ONCE)
        for batch in range(batches if len(middles) else 0):
            found = response.highest(middles[batch::batches], crossings, level)
            norm, frequency = max((norm, frequency), found)
            if norm > level:
                break
        if norm <= level:
            break
    return norm, frequency


class _Response:
    """The largest singular value against frequency, in radians a sample if time is discrete."""

    def __init__(self, system: StateSpace) -> None:
        self.system = system
        self.small = len(system.A) <= _LARGEST_SMALL_ORDER
        self.last_frequency = math.pi if system.dt else math.inf
        if self.small:
            self.poles = np.linalg.eigvals(system.A)
        else:
            T, U = scipy.linalg.rsf2csf(*scipy.linalg.schur(system.A), check_finite=False)
            self.poles = T.diagonal().copy()
            self._shifted = np.asfortranarray(-T)
            self._B, self._C = U.conj().T @ system.B, system.C @ U
        self.damping = 1 - np.abs(self.poles) if system.dt else -self.poles.real
        self.stable = bool(np.all(self.damping > 0))
        self._known: dict[float, float] = {}

    def gain(self, frequency: float) -> float:
        if frequency not in self._known:
            if math.isinf(frequency):
                value = _largest_singular_values(self.system.D)
            elif self.small:
                value = self.gains(np.array([frequency]))[0]
            else:
                value = _largest_singular_values(self._apply(frequency, self._B) + self.system.D)
            self._known[frequency] = float(value)
        return self._known[frequency]

    def gains(self, frequencies: Array) -> Array:
        if not self.small:
            return np.array([self.gain(frequency) for frequency in frequencies])
        A, B, C, D, _ = self.system
        shifted = self._points(frequencies)[:, None, None] * np.eye(len(A)) - A
        return _largest_singular_values(C @ np.linalg.solve(shifted, B[None]) + D)

    def likely_peaks(self) -> Array:
        """Return the poles' frequencies and a coarse sweep, or the most promising of them."""
        if self.system.dt:
            resonances, slowest, fastest = np.abs(np.angle(self.poles)), self.damping.min(), 3.0
        else:
            sizes = np.abs(self.poles)
            resonances, slowest, fastest = np.abs(self.poles.imag), sizes.min(), 3 * sizes.max()
        sweep = np.geomspace(slowest / 3, fastest, 12)
        frequencies = np.unique(np.concatenate([[0.0], resonances, sweep]))
        if self.small:
            return frequencies
        probe = np.cos(np.arange(self._B.shape[1]) ** 2.0)
        driven, direct = self._B @ probe, self.system.D @ probe
        sizes = np.array([np.linalg.norm(self._apply(f, driven) + direct) for f in frequencies])
        return np.sort(frequencies[np.argsort(-sizes)[: _FREQUENCIES_AT_ONCE // 2]])

    def highest(
        self, frequencies: Array, fences: Array | None = None, level: float = 0.0
    ) -> tuple[float, float]:
        """Return the top of the peak on which the best of these frequencies lies.

        The search stays between the nearest two `fences`, and is skipped well below `level`.
        """
        ends = max((self.gain(end), -end) for end in (0.0, self.last_frequency))
        gains = self.gains(frequencies)
        best = float(gains.max()), float(frequencies[gains.argmax()])
        if best[0] <= ends[0]:
            return ends[0], abs(ends[1])
        if best[0] < (0.99 if self.small else 1.0) * level:
            return best
        value, middle = best
        if fences is None:
            width = np.abs(self._points(np.array(middle)) - self.poles).min() / 2
        else:
            width = np.abs(fences - middle).min()
        width = max(width, 1e-15 * middle)
        for _ in range(_MAX_LEVELS):  # walk uphill until the peak is enclosed
            around = max(middle - width, 0.0), min(middle + width, self.last_frequency)
            left, right = self.gain(around[0]), self.gain(around[1])
            if max(left, right) <= value:
                points = around[0], middle, around[1]
                return climb(self.gain, points, (left, value, right), _TOLERANCE / 100)
            value, middle = max((left, around[0]), (right, around[1]))
            width *= 2
        return value, middle

    def _points(self, frequencies: Array) -> Array:
        return np.exp(1j * frequencies) if self.system.dt else 1j * frequencies

    def _apply(self, frequency: float, B: Array) -> Array:
        np.fill_diagonal(self._shifted, self._points(np.array(frequency)) - self.poles)
        return self._C @ scipy.linalg.solve_triangular(self._shifted, B, check_finite=False)


def _largest_singular_values(G: Array) -> Array:
    if not G.size:
        return np.zeros(G.shape[:-2])
    if G.ndim == 2 and min(G.shape) > _LARGEST_SMALL_ORDER:
        gram = G.conj().T @ G if len(G) > G.shape[1] else G @ G.conj().T
        return np.sqrt(np.linalg.eigvalsh(gram)[-1])
    return np.linalg.svd(G, compute_uv=False)[..., 0]


def _crossings(response: _Response, level: float) -> Array:
    """Return sorted frequencies that include all those at which `level` is a singular value.

    Rounding moves eigenvalues off the axis, and a spare frequency does no harm, so a small system
    keeps them all and a large one every one that is near.
    """
    A, B, C, D, dt = response.system
    root = math.sqrt(level)
    scaled = StateSpace(A, B / root, C / root, D / level, dt)
    eigenvalues = _standard_eigenvalues(scaled, response, level)
    if eigenvalues is None:
        eigenvalues = _pencil_eigenvalues(scaled)
    if dt:
        eigenvalues = np.log(eigenvalues.astype(complex))
    eigenvalues = eigenvalues[np.isfinite(eigenvalues)]
    if not response.small:
        floor = 1e-9 * (1.0 if dt else np.abs(response.poles).max())
        near = np.abs(eigenvalues.real) <= 1e-4 * np.abs(eigenvalues.imag) + floor
        eigenvalues = eigenvalues[near]
    ends = [0.0, math.pi if dt else 2 * np.abs(eigenvalues).max(initial=0.0)]
    return np.unique(np.concatenate([ends, np.abs(eigenvalues.imag)]))


def _standard_eigenvalues(system: StateSpace, response: _Response, level: float) -> Array | None:
    """Return the zeros of ``I - G~ G`` from a Hamiltonian matrix, or None if that is unsafe.

    A change of variable sends one end of the frequency axis to infinity. That end must be clear
    of the poles, and its gain clear of the level.
    """
    A, B, C, D, dt = system
    I = np.eye(len(A))
    for end in (response.last_frequency, 0.0):
        if response.gain(end) > (1 - 10 * _SAFE_RECIPROCAL_CONDITION) * level:
            continue
        if math.isinf(end):
            return _hamiltonian_eigenvalues(A, B, C, D)
        point = math.cos(end) if dt else 0.0
        shifted = A - point * I
        factors, pivots, singular = lapack.dgetrf(shifted)
        size = max(np.linalg.norm(shifted, 1), abs(point))
        if singular or lapack.dgecon(factors, size)[0] < _SAFE_RECIPROCAL_CONDITION:
            continue
        inverse = lapack.dgetri(factors, pivots)[0]
        B_s, C_s = inverse @ B, C @ inverse
        if not dt:
            return 1 / _hamiltonian_eigenvalues(inverse, B_s, -C_s, D - C @ B_s)
        A_s = inverse @ (A + point * I)
        s = _hamiltonian_eigenvalues(A_s, B_s, -2 * point * C_s, D - C @ B_s)
        return point * (s + 1) / (s - 1)
    return None


def _hamiltonian_eigenvalues(A: Array, B: Array, C: Array, D: Array) -> Array:
    solved = np.linalg.solve(np.eye(D.shape[1]) - D.T @ D, np.hstack([D.T @ C, B.T]))
    feedback, inputs = np.hsplit(solved, 2)
    F = A + B @ feedback
    H = np.block([[F, B @ inputs], [-C.T @ (C + D @ feedback), -F.T]])
    return np.linalg.eigvals(H)


def _pencil_eigenvalues(system: StateSpace) -> Array:
    """Return the zeros of ``I - G~ G`` by the QZ algorithm, which inverts nothing."""
    A, B, C, D, dt = system
    n, m = B.shape
    I, Z = np.eye(n), np.zeros((n, n))
    M = np.block([[A, Z], [-C.T @ C, I if dt else -A.T], [D.T @ C, np.zeros((m, n))]])
    N = np.block([[I, Z], [Z, A.T if dt else I], [np.zeros((m, 2 * n))]])
    if dt:
        N[2 * n :, n:] = -B.T
    else:
        M[2 * n :, n:] = B.T
    inputs = np.vstack([B, -C.T @ D, D.T @ D - np.eye(m)])
    complement = np.linalg.qr(inputs, mode="complete")[0][:, m:].T
    return scipy.linalg.eigvals(complement @ M, complement @ N, check_finite=False)


def _checked_system(A: object, B: object, C: object, D: object, dt: object) -> StateSpace:
    continuous = isinstance(dt, numbers.Real) and dt == 0
    dt = 0.0 if continuous else positive_number("dt, unless it is 0 for continuous time,", dt)
    A, B, C = real_array("A", A), real_array("B", B), real_array("C", C)
    n = len(np.atleast_1d(A)) if A.size else 0
    if n:
        A = np.atleast_2d(A)
        if A.shape != (n, n):
            raise InputError(f"A has shape {A.shape}, and must be square.")
        B = B.reshape(n, -1) if B.ndim < 2 and B.size and n in (1, B.size) else B
        C = C.reshape(-1, n) if C.ndim < 2 and C.size and n in (1, C.size) else C
        if B.ndim != 2 or len(B) != n:
            raise InputError(f"B has shape {B.shape}, and must have {n} rows, as A has.")
        if C.ndim != 2 or C.shape[1] != n:
            raise InputError(f"C has shape {C.shape}, and must have {n} columns, as A has.")
    elif B.size or C.size:
        raise InputError("A is empty, so B and C must be empty too.")
    shape = (len(C), B.shape[1]) if n else (0, 0)
    D = np.zeros(shape) if D is None else real_array("D", D)
    if not n and D.ndim <= 2:
        D = np.atleast_2d(D)
        return StateSpace(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D, dt)
    if D.size <= 1 and not D.any():
        D = np.zeros(shape)
    elif D.ndim < 2 and 1 in shape and D.size == math.prod(shape):
        D = D.reshape(shape)
    if D.shape != shape:
        raise InputError(f"D has shape {D.shape}, and must be {shape[0]} by {shape[1]}.")
    return StateSpace(A, B, C, D, dt)
