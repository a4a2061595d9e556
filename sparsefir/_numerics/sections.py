"""A realization from zeros, poles and a gain, as a cascade of first- and second-order sections.

The coefficients of a polynomial lose roots that crowd together, so none above degree two is formed.
"""

import functools

import numpy as np
import scipy.optimize

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._numerics.connections import cascade, static, transfer
from sparsefir._numerics.statespace import StateSpace

_ACCURACY = 1e-6
_ROLL_OFF = 1e-6  # a gain this far below the peak may be less accurate


def realize_factors(zeros: Array, poles: Array, gain: float, discrete: bool) -> StateSpace:
    """Return ``gain prod(s - zeros) / prod(s - poles)``, checked against that product."""
    if len(zeros) > len(poles):
        raise InputError("It is improper: it has more zeros than poles. Add a fast pole to it.")
    kept_zeros, kept_poles = list(zeros), []
    for pole in poles:
        if pole in kept_zeros:
            kept_zeros.remove(pole)
        else:
            kept_poles.append(pole)
    if not kept_poles or not gain:
        return static(gain, float(discrete))
    below = _real_factors(kept_poles)
    above = _matched(_real_factors(kept_zeros), below)
    sections, sizes = zip(*map(_section, above, below, [discrete] * len(below)), strict=True)
    A, B, C, D, dt = functools.reduce(cascade, sections)
    root = np.exp((np.log(abs(gain)) + np.log(sizes).sum()) / 2)
    system = StateSpace(A, B * root, C * root * np.sign(gain), D * root**2 * np.sign(gain), dt)
    _check(system, zeros, poles, gain)
    return system


def _real_factors(roots: list[complex]) -> list[Array]:
    """Return the roots in conjugate pairs, then real ones in pairs, and at most one alone."""
    values = np.array(roots, dtype=complex)
    is_real = np.abs(values.imag) <= 1e-14 * np.abs(values)
    upper = values[~is_real & (values.imag > 0)]
    real = np.sort(values[is_real].real)
    if 2 * len(upper) + len(real) != len(values):
        raise InputError("Its complex zeros and poles must come in conjugate pairs.")
    pairs = [np.array([root, root.conjugate()]) for root in upper]
    return pairs + [real[i : i + 2] for i in range(0, len(real), 2)]


def _matched(above: list[Array], below: list[Array]) -> list[Array]:
    """Return for each factor of the denominator a nearby one of the numerator, or an empty one."""
    matched = [np.zeros(0)] * len(below)
    if above:
        distances = [
            [abs(top[0] - bottom[0]) if len(top) <= len(bottom) else np.inf for bottom in below]
            for top in above
        ]
        for i, j in zip(*scipy.optimize.linear_sum_assignment(distances), strict=True):
            matched[j] = above[i]
    return matched


def _section(zeros: Array, poles: Array, discrete: bool) -> tuple[StateSpace, float]:
    """Return a section of about unit size, and the factor that was divided out of it."""
    center, speed = poles[0].real, np.abs(poles - discrete).max() or 1.0
    # In powers of s - center, a section near z = 1 is free of cancellation.
    top, bottom = (np.atleast_1d(np.poly(roots - center)).real for roots in (zeros, poles))
    top = np.pad(top, (len(bottom) - len(top), 0))
    powers = speed ** np.arange(len(top))
    size = np.abs(top / powers).max()
    C = ((top - top[0] * bottom) / powers)[:0:-1]
    A = np.diag(poles.real)
    if len(poles) == 2:
        A[0, 1], A[1, 0] = speed, -(poles[0].imag ** 2) / speed
    B = speed * np.eye(len(poles))[:, -1:]
    return StateSpace(A, B, C[None] / size, top[None, :1] / size, float(discrete)), size


def _check(system: StateSpace, zeros: Array, poles: Array, gain: float) -> None:
    speeds = np.abs(poles - system.dt)
    offsets = np.exp(1.3j) * np.outer(np.unique(speeds[speeds > 1e-9 * system.dt]), [0.3, 3])
    points = system.dt + np.append(offsets, np.exp(1.3j))[:: max(1, len(poles) // 10)]
    with np.errstate(all="ignore"):
        above, below = (np.log(points[:, None] - roots).sum(axis=1) for roots in (zeros, poles))
        expected = np.exp(np.log(complex(gain)) + above - below)
        errors = np.abs(transfer(system, points).ravel() - expected)
    sizes = np.abs(expected)
    if not (errors <= _ACCURACY * (sizes + _ROLL_OFF * sizes.max())).all():
        raise InputError(
            "No real state-space system was found with the response of these zeros and poles. "
            "Check that the complex ones come in conjugate pairs, or give it in state space."
        )
