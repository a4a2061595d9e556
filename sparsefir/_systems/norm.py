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
from sparsefir._systems.climb import ascend
from sparsefir._systems.response import Response, largest_singular_value
from sparsefir._systems.statespace import StateSpace, compressed
from sparsefir._threads import blas_threads

_TOLERANCE = 1e-9
_MAX_LEVELS = 50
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
        return Peak(largest_singular_value(system.D), 0.0)
    with blas_threads(len(system.A)), np.errstate(all="ignore"):
        system, _, input_unit, output_unit = normalized(compressed(system))
        response = Response(system)
        if not np.all(response.damping > 0):
            return Peak(math.inf, math.nan)
        try:
            norm, frequency = _highest_peak(response)
        except np.linalg.LinAlgError:  # a pole is on the boundary, to working precision
            return Peak(math.inf, math.nan)
    return Peak(float(norm * input_unit * output_unit), float(frequency / (system.dt or 1.0)))


def gain_estimate(system: StateSpace) -> float:
    """Return a stable system's highest gain on its likely peaks, which is at most its norm."""
    response = Response(system)
    return float(_gains(response, _likely_peaks(response)).max())


def _highest_peak(response: Response) -> tuple[float, float]:
    norm, frequency = _highest(response, _likely_peaks(response))
    for _ in range(_MAX_LEVELS):
        if not 0 < norm < math.inf:
            break
        level = norm * (1 + _TOLERANCE)
        crossings = _crossings(response, level)
        middles = (crossings[1:] + crossings[:-1]) / 2
        # A costly response is tried on a spread of the intervals at a time: one success will do.
        batches = 1 if response.small else math.ceil(len(middles) / _FREQUENCIES_AT_ONCE)
        for batch in range(batches if len(middles) else 0):
            found = _highest(response, middles[batch::batches], crossings, level)
            norm, frequency = max((norm, frequency), found)
            if norm > level:
                break
        if norm <= level:
            break
    return norm, frequency


def _likely_peaks(response: Response) -> Array:
    """Return the poles' frequencies and a coarse sweep, or the most promising of them."""
    poles = response.poles
    if response.system.dt:
        resonances, slowest, fastest = np.abs(np.angle(poles)), response.damping.min(), 3.0
    else:
        resonances, slowest, fastest = np.abs(poles.imag), abs(poles).min(), 3 * abs(poles).max()
    sweep = np.geomspace(max(slowest / 3, 1e-300), fastest, 12)
    frequencies = np.unique(np.concatenate([[0.0], resonances, sweep]))
    if response.small:
        return frequencies
    return frequencies[np.argsort(-response.sweep(frequencies))[: _FREQUENCIES_AT_ONCE // 2]]


def _gains(response: Response, frequencies: Array) -> Array:
    if response.small:
        return response.sweep(frequencies)
    return np.array([response.gain(frequency) for frequency in frequencies])


def _highest(
    response: Response, frequencies: Array, crossings: Array | None = None, level: float = 0.0
) -> tuple[float, float]:
    """Return the top of the peak on which the best of these frequencies lies.

    The nearest of the `crossings` tells the peak's width. One well below `level` is not climbed.
    """
    ends = max((response.gain(end), -end) for end in (0.0, response.last_frequency))
    gains = _gains(response, frequencies)
    value, frequency = float(gains.max()), float(frequencies[gains.argmax()])
    if value <= ends[0]:
        return ends[0], abs(ends[1])
    if value < (0.99 if response.small else 1.0) * level:
        return value, frequency
    if crossings is None:
        width = np.abs(response.points(np.array(frequency)) - response.poles).min() / 2
    else:
        width = np.abs(crossings - frequency).min()
    span = max(width, 1e-15 * frequency), response.last_frequency
    return ascend(response.gain, frequency, value, *span, _TOLERANCE / 100)


def _crossings(response: Response, level: float) -> Array:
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


def _standard_eigenvalues(system: StateSpace, response: Response, level: float) -> Array | None:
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
