"""The H-infinity norm, by the level-set method.

A level is a singular value of the response at exactly the frequencies that are imaginary
eigenvalues of a Hamiltonian matrix (Boyd and Balakrishnan, 1990; Bruinsma and Steinbuch, 1990).
Each level is first raised to the top of a peak (Benner and Mitchell, 2018), so that one
eigenvalue problem usually settles the matter.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from sparsefir._arrays import Array
from sparsefir._numerics.balance import normalized
from sparsefir._numerics.bilinear import Bilinear, exactly_warped
from sparsefir._numerics.climb import ascend
from sparsefir._numerics.response import LARGEST_SMALL_ORDER, Response, largest_singular_value
from sparsefir._numerics.riccati import hamiltonian_eigenvalues
from sparsefir._numerics.stability import exactly_stable, surely_unstable
from sparsefir._numerics.statespace import StateSpace, checked_system, compressed
from sparsefir._numerics.triangular import (
    LARGEST_REFINED_ORDER,
    Triangular,
    exact_increment,
    triangularized,
)
from sparsefir._proof.exact import Exact
from sparsefir._threads import blas_threads

ExactSource = Callable[[], tuple[Exact, Exact, Exact]]
"""Gives a system's E, B and C before rounding, where E is ``A - I`` in discrete time and else A."""

TOLERABLE_DOUBT = 1e-6
"""The estimated relative error above which a norm is found again in extended precision."""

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


_UNSTABLE = Peak(math.inf, math.nan)


def hinf_norm(A: object, B: object, C: object, D: object = None, *, dt: float) -> float:
    """Return the H-infinity norm of ``C (zI - A)^-1 B + D``, which is infinite if A is unstable.

    `dt` is the sample time, or 0 for continuous time. D is zero if it is left out. This is the
    norm itself, and not its square.

    Extended precision is used, up to 100 states, where the error may exceed 1e-6. Stability is
    tested exactly up to 24 states that all drive one another, and beyond that the poles decide.

    >>> round(hinf_norm([[0.5]], [[1]], [[1]], dt=0.1), 9)
    2.0
    """
    return hinf_peak(A, B, C, D, dt=dt).norm


def hinf_peak(A: object, B: object, C: object, D: object = None, *, dt: float) -> Peak:
    """Like `hinf_norm`, but return the pair ``(norm, frequency)``, with the frequency in rad/s."""
    return peak_gain(checked_system(A, B, C, D, dt))


def peak_gain(system: StateSpace, exact: ExactSource | None = None) -> Peak:
    """Return the norm of a system whose shapes agree, and its peak frequency.

    If rounding may have changed the answer, it is found again in good coordinates. For a system
    that was itself rounded, `exact` gives the matrices to start from then.
    """
    if not all(np.isfinite(matrix).all() for matrix in system[:4]):
        return _UNSTABLE
    if not len(system.A):
        return Peak(largest_singular_value(system.D), 0.0)
    with blas_threads(len(system.A)), np.errstate(all="ignore"):
        peak, sure = _rounded_peak(system, rounded=exact is not None)
        if not sure and len(system.A) <= LARGEST_REFINED_ORDER:
            with contextlib.suppress(np.linalg.LinAlgError, OverflowError):
                peak = _refined_peak(system, exact)
    return Peak(float(peak.norm), float(peak.frequency / (system.dt or 1.0)))


def refined(system: StateSpace, exact: ExactSource | None) -> Triangular | None:
    """Return the system in good coordinates, or None if it is unstable."""
    A, B, C, _, dt = system
    E, *ports = exact() if exact else (exact_increment(A, dt), Exact.of(B), Exact.of(C))
    return triangularized(E, *ports) if exactly_stable(E, dt) else None


def rounding_size(E: Array, dt: float, rounded: bool) -> float:
    """Return the size to which the errors in E are relative. Those of a rounded A count too."""
    return float(np.linalg.norm(E, 1)) + bool(rounded and dt)


def _rounded_peak(system: StateSpace, rounded: bool = False) -> tuple[Peak, bool]:
    """Return the peak in double precision, and whether it can be relied on."""
    system, _, input_unit, output_unit = normalized(compressed(system))
    try:
        response = Response.of(system)
        E, offsets = response.resolvent.E, response.resolvent.offsets
        size = rounding_size(E, system.dt, rounded)
        if not np.all(response.domain.exponents(offsets).real < 0):
            return _UNSTABLE, surely_unstable(E, offsets, system.dt, size)
        frequencies = likely_peaks(response)
        norm, frequency = _highest_peak(system, response, frequencies)
        sure = response.rounding_error(frequencies, size, norm) < TOLERABLE_DOUBT
    except np.linalg.LinAlgError:  # a pole is on the boundary, to working precision
        return _UNSTABLE, False
    if not norm < math.inf:
        return _UNSTABLE, False
    return Peak(norm * input_unit * output_unit, frequency), sure


def _refined_peak(system: StateSpace, exact: ExactSource | None) -> Peak:
    if (good := refined(system, exact)) is None:
        return _UNSTABLE
    bent = exactly_warped(*good.unrounded, system.D, system.dt)
    (norm, angle), _ = _rounded_peak(bent.system)
    return Peak(norm, bent.frequency(angle, system.dt))


def gain_estimate(system: StateSpace) -> float:
    """Return a stable system's highest gain on its likely peaks, which is at most its norm."""
    response = Response.of(system)
    return float(_gains(response, likely_peaks(response)).max())


def _highest_peak(system: StateSpace, response: Response, likely: Array) -> tuple[float, float]:
    norm, frequency = _highest(response, likely)
    for _ in range(_MAX_LEVELS):
        if not 0 < norm < math.inf:
            break
        level = norm * (1 + _TOLERANCE)
        crossings = _crossings(system, response, level)
        middles = (crossings[1:] + crossings[:-1]) / 2
        # A costly response is tried on a spread of the intervals at a time: one success will do.
        batches = 1 if _is_small(response) else math.ceil(len(middles) / _FREQUENCIES_AT_ONCE)
        for batch in range(batches if len(middles) else 0):
            found = _highest(response, middles[batch::batches], crossings, level)
            norm, frequency = max((norm, frequency), found)
            if norm > level:
                break
        if norm <= level:
            break
    return norm, frequency


def likely_peaks(response: Response) -> Array:
    """Return the poles' frequencies and a coarse sweep, or the most promising of them."""
    poles = response.domain.exponents(response.resolvent.offsets)
    if response.dt:
        slowest, fastest = min(-poles.real.max(), 1), 3.0
    else:
        slowest, fastest = abs(poles).min(), 3 * abs(poles).max()
    sweep = np.geomspace(max(slowest / 3, 1e-300), fastest, 12)
    frequencies = np.unique(np.concatenate([[0.0], np.abs(poles.imag), sweep]))
    if _is_small(response):
        return frequencies
    return frequencies[np.argsort(-response.sweep(frequencies))[: _FREQUENCIES_AT_ONCE // 2]]


def _is_small(response: Response) -> bool:
    return len(response.resolvent.E) <= LARGEST_SMALL_ORDER


def _gains(response: Response, frequencies: Array) -> Array:
    if not response.sweep_error:
        return response.sweep(frequencies)
    return np.array([response.gain(frequency) for frequency in frequencies])


def _highest(
    response: Response, frequencies: Array, crossings: Array | None = None, level: float = 0.0
) -> tuple[float, float]:
    """Return the top of the peak on which the best of these frequencies lies.

    The nearest of the `crossings` tells the peak's width. One well below `level` is not climbed.
    """
    ends = max((response.gain(end), -end) for end in (0.0, response.domain.last_frequency))
    gains = _gains(response, frequencies)
    value, frequency = float(gains.max()), float(frequencies[gains.argmax()])
    if value <= ends[0]:
        return ends[0], abs(ends[1])
    if value < (0.99 if _is_small(response) else 1.0) * level:
        return value, frequency
    if crossings is None:
        width = np.abs(response.domain.points(frequency) - response.resolvent.offsets).min() / 2
    else:
        width = np.abs(crossings - frequency).min()
    span = max(width, 1e-15 * frequency), response.domain.last_frequency
    return ascend(response.gain, frequency, value, *span, _TOLERANCE / 100)


def _crossings(system: StateSpace, response: Response, level: float) -> Array:
    """Return sorted frequencies that include all those at which `level` is a singular value.

    Rounding moves eigenvalues off the axis, and a spare frequency does no harm, so a small system
    keeps them all and a large one every one that is near.
    """
    A, B, C, D, dt = system
    root = math.sqrt(level)
    scaled = StateSpace(A, B / root, C / root, D / level, dt)
    eigenvalues = _standard_eigenvalues(scaled, response, level)
    if eigenvalues is None:
        eigenvalues = _pencil_eigenvalues(scaled)
    if dt:
        eigenvalues = np.log(eigenvalues.astype(complex))
    eigenvalues = eigenvalues[np.isfinite(eigenvalues)]
    if not _is_small(response):
        floor = 1e-9 * (1.0 if dt else np.abs(response.resolvent.offsets).max())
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
    for end in (response.domain.last_frequency, 0.0):
        if response.gain(end) > (1 - 10 * _SAFE_RECIPROCAL_CONDITION) * level:
            continue
        if math.isinf(end):
            return hamiltonian_eigenvalues(system, B.shape[1])
        point = math.cos(end) if dt else 0.0
        to_infinity = Bilinear(1.0, point, 1.0, -point) if dt else Bilinear(0.0, 1.0, 1.0, 0.0)
        shifted = A - point * np.eye(len(A))
        factors, _, singular = lapack.dgetrf(shifted)
        size = max(np.linalg.norm(shifted, 1), abs(point))
        if not singular and lapack.dgecon(factors, size)[0] >= _SAFE_RECIPROCAL_CONDITION:
            image = StateSpace(*to_infinity.matrices(A, B, C, D), 0.0)
            return to_infinity.inverse.at(hamiltonian_eigenvalues(image, B.shape[1]))
    return None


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
