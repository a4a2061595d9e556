"""The structured singular value mu over frequency, for diagonal complex changes.

What is computed is its usual upper bound, the least largest singular value of ``D M D^-1`` over
diagonal D. That is mu itself for up to three channels (Packard and Doyle, 1993).
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.optimize

from sparsefir._arrays import Array
from sparsefir._numerics.balance import state_scales
from sparsefir._numerics.response import Response
from sparsefir._numerics.statespace import StateSpace

MOST_CHANNELS = 100
"""With more, the singular values at every frequency take too long, and no D is sought."""

_SWEPT, _RESONANCES = 70, 20
_ZOOMS, _ZOOMED_PEAKS = 3, 3
_TOLERANCE = 1e-3
_WORK = 3e7  # channels cubed, summed over the singular value decompositions of one minimization


class Sweep:
    """A stable square system's responses M, at `frequencies` that crowd around the peaks of mu.

    `bounds` are upper bounds on mu at each, and tight at the highest.
    """

    def __init__(self, system: StateSpace) -> None:
        A, B, C, D, dt = system
        t = state_scales(A, B, C)
        self._response = Response.of(StateSpace(A * t / t[:, None], B / t[:, None], C * t, D, dt))
        self.frequencies, self.bounds = np.zeros(0), np.zeros(0)
        self.M, self._tight = np.zeros((0, *D.shape), dtype=complex), np.zeros(0, dtype=bool)
        self.add(first_frequencies(self._response))
        for _ in range(_ZOOMS):
            self.add(around_peaks(self.frequencies, self.bounds))

    @property
    def peak(self) -> float:
        return float(self.bounds.max())

    def add(self, frequencies: Array) -> None:
        M = self._response.matrices(frequencies)
        self.frequencies, order = np.unique([*self.frequencies, *frequencies], return_index=True)
        self.M = np.concatenate([self.M, M])[order]
        self.bounds = np.append(self.bounds, gains(M, balancing_scales(np.abs(M) ** 2)))[order]
        self._tight = np.append(self._tight, np.full(len(M), M.shape[1] <= 2))[order]
        for _ in range(iterations_for(self.M)):
            top = int(self.bounds.argmax())
            if self.bounds[top] <= (1 + _TOLERANCE) * self.bounds[self._tight].max(initial=0.0):
                break
            self.bounds = np.minimum(self.bounds, gains(self.M, _best_scales(self.M[[top]])))
            self._tight[top] = True


def around_peaks(frequencies: Array, values: Array, count: int = 4) -> Array:
    """Return so many more frequencies beside each of the highest peaks."""
    finite = np.isfinite(frequencies)
    x, y = np.pad(frequencies[finite], 1, "edge"), np.pad(values[finite], 1)
    peaks = np.flatnonzero((y[1:-1] >= y[:-2]) & (y[1:-1] > y[2:])) + 1
    highest = peaks[np.argsort(-y[peaks])[:_ZOOMED_PEAKS]]
    return np.linspace(x[highest - 1], x[highest + 1], count + 2)[1:-1].ravel()


def gains(M: Array, scales: Array) -> Array:
    """Return each ``D M D^-1``'s largest singular value. `scales` are the logarithms of D."""
    return np.asarray(np.linalg.svd(_scaled(M, scales), compute_uv=False)[:, 0])


def soft_gain(M: Array, scales: Array, power: float) -> tuple[float, Array]:
    """Return the logarithm of the `power`-norm of all singular values, and its slopes in scales."""
    U, values, Vh = np.linalg.svd(_scaled(M, scales))
    weights = (values / values.max()) ** power
    shares = np.abs(U) ** 2 - np.abs(Vh.transpose(0, 2, 1)) ** 2
    slopes = np.einsum("fik,fk->fi", shares, weights / weights.sum())
    return math.log(values.max()) + math.log(weights.sum()) / power, slopes


def balancing_scales(squares: Array) -> Array:
    """Return the scales of the least Frobenius norm, by Osborne's iteration on squared moduli.

    With two channels, these are the best. A coupling that is one way only is made negligible.
    """
    scales, diagonal = np.zeros(squares.shape[:2]), np.einsum("fii->fi", squares)
    couplings = squares * (1 - np.eye(squares.shape[1]))
    floor = 1e-10 * diagonal.max(axis=1, keepdims=True) + 1e-300
    for _ in range(30):
        scaled = _scaled(couplings, 2 * scales)
        scales += (np.log(scaled.sum(axis=1) + floor) - np.log(scaled.sum(axis=2) + floor)) / 8
    return scales


def iterations_for(M: Array) -> int:
    """Return how often the singular values of all these matrices can be afforded."""
    return int(np.clip(_WORK / (M.size * M.shape[1]), 2, 60))


def minimized(
    function: Callable[[Array], tuple[float, Array]], x: Array, iterations: int, bounds: object
) -> Array:
    """Return where L-BFGS-B ends, on a function that returns its value and its gradient."""
    options = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-7, "gtol": 1e-5}
    found = scipy.optimize.minimize(
        function, x, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return np.asarray(found.x)


def _best_scales(M: Array) -> Array:
    """Return the best scales for one matrix. The problem is convex in them."""
    x = balancing_scales(np.abs(M) ** 2)[0]
    for power in 32, 1024:

        def function(x: Array, power: float = power) -> tuple[float, Array]:
            value, slopes = soft_gain(M, x[None], power)
            return value, slopes[0]

        x = minimized(function, x, iterations_for(M), np.column_stack([x - 10, x + 10]))
    return x[None]


def _scaled(M: Array, scales: Array) -> Array:
    return np.asarray(M * np.exp(scales[:, :, None] - scales[:, None, :]))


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
