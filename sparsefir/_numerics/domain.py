"""What differs between discrete and continuous time.

Both are written in terms of *offsets* from the point of zero frequency: ``z - 1``, or s. A slow
pole then keeps its distance from that point to full precision.
"""

import math

import numpy as np

from sparsefir._arrays import Array


class Discrete:
    """Poles are stable inside the unit circle. Time is counted in samples."""

    origin = 1.0
    last_frequency = math.pi

    def points(self, frequencies: Array | float) -> Array:
        """Return the offsets of the points on the stability boundary at these frequencies."""
        return np.expm1(1j * np.asarray(frequencies))

    def exponents(self, offsets: Array) -> Array:
        """Return the s for which each pole's mode is ``exp(s t)``."""
        x, y = offsets.real, offsets.imag
        growth = np.log1p(np.maximum(x * (2 + x) + y * y, -1 + 1e-16)) / 2
        return growth + 1j * np.arctan2(y, 1 + x)

    def contour(self, growth: float | Array, frequencies: Array) -> Array:
        """Return the offsets of the points whose exponents are ``growth + j frequencies``."""
        return np.expm1(growth + 1j * frequencies)


class Continuous:
    """Poles are stable in the left half-plane."""

    origin = 0.0
    last_frequency = math.inf

    def points(self, frequencies: Array | float) -> Array:
        return 1j * np.asarray(frequencies)

    def exponents(self, offsets: Array) -> Array:
        return offsets + 0j

    def contour(self, growth: float | Array, frequencies: Array) -> Array:
        return growth + 1j * frequencies


def time_domain(dt: float) -> Discrete | Continuous:
    """Return the domain of a system with this sample time, which is 0 for continuous time."""
    return Discrete() if dt else Continuous()
