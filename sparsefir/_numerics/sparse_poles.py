"""The poles of a large sparse system that lie furthest to the right, by Arnoldi's method.

Shifts just outside the stability boundary, three to a decade, each see the poles near them, and an
unstable pole stands apart from the rest. The most promising estimates are then refined. Each pole
that is returned has converged, but one may be missed: only a certificate proves stability.

If there are limits on the poles, the search also walks along the boundary, in steps about as long
as the distance to the nearest pole, and refines the estimates that may use the most of each limit.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsefir._arrays import EPSILON, Array, Mask
from sparsefir._numerics import sparse
from sparsefir._numerics.balance import state_scales
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.resolvent import SparseResolvent
from sparsefir._numerics.sparse import Sparse, scaled
from sparsefir._numerics.sparse_norm import arnoldi

STEPS = 20
_RATIO = 3.0  # between shifts
_REFINEMENTS = 12
_ACCURACY = 1e-4  # of a pole's distance from the stability boundary
_STILL = 1e-11  # of the highest speed
_LARGEST_DENSE = 150
_STRIDE, _LEAST_STRIDE = 1.5, 0.01  # of the distance to the nearest pole, and of the frequency
_MOST_STRIDES = 500

Shares = Callable[[Array], tuple[Array, Array]]
"""For stable exponents, the share of each limit that they use, in a row for each, and its slope.

The logarithm of a share changes by the real part of its slope times the change of the exponent.
"""


class Spectrum(NamedTuple):
    """Some poles' exponents, the rightmost first, and about the highest speed of any pole.

    Time is in samples if it is discrete. `rough` holds estimates of further poles, and `shifts` is
    the number of factorizations that the search took.
    """

    exponents: Array
    fastest: float
    rough: Array = np.zeros(0, complex)
    shifts: int = 1

    @property
    def decay(self) -> float:
        """The rate of the slowest mode found. It is zero if rounding hides its sign."""
        rate = -float(self.exponents.real.max(initial=-self.fastest))
        return rate if abs(rate) > EPSILON * self.fastest else 0.0

    @property
    def slowest(self) -> float:
        return float(np.abs(self.exponents).min(initial=self.fastest))

    @property
    def speeds(self) -> tuple[float, float]:
        """The lowest speed that is not that of an integrator, and the highest."""
        speeds = np.abs(self.exponents)
        lowest = speeds[speeds > _STILL * self.fastest].min(initial=self.fastest)
        return float(lowest), self.fastest


def rightmost(
    A: Sparse, dt: float, mass: Sparse | None = None, limits: Sequence[Shares] = ()
) -> Spectrum:
    """Search for the least stable poles of ``mass x' = A x``."""
    n, domain = A.shape[0], time_domain(dt)
    mass = sparse.eye(n) if mass is None else mass
    rows = 1 / sparse.largest(mass, 1)
    x = state_scales(scaled(A, rows))
    E, mass = (scaled(M, rows / x, x) for M in (A - domain.origin * mass, mass))
    fastest = math.pi if dt else sparse.norm_bound(E) or 1.0
    if n > _LARGEST_DENSE:
        return _Search(E, mass, dt).run(fastest, limits)
    exponents = domain.exponents(np.linalg.eigvals(np.linalg.solve(mass.toarray(), E.toarray())))
    return Spectrum(exponents[np.argsort(-exponents.real)], fastest)


class _Search:
    def __init__(self, E: Sparse, mass: Sparse, dt: float) -> None:
        self._resolvent, self._domain, self._dt = SparseResolvent(E, mass), time_domain(dt), dt
        self._start = np.random.default_rng(0).standard_normal(E.shape[0]) + 0j
        self._found, self._open = np.zeros(0, complex), np.zeros(0, complex)
        self._errors, self._shifts = np.zeros(0), 0  # those of the open estimates

    def run(self, fastest: float, limits: Sequence[Shares]) -> Spectrum:
        self._look(1e-12 * fastest)
        seen = np.abs(np.r_[self._found, self._open])
        slowest = np.clip(seen.min(initial=fastest), 1e-10 * fastest, fastest)
        count = 2 + int(math.log(fastest / slowest, _RATIO))
        for speed in np.geomspace(slowest, fastest, count):
            self._look(speed * (0.2 + 1j))
        self._refine(lambda s, _: s.real)
        if limits and not (self._found.real >= 0).any():
            self._walk(slowest, fastest)
            self._look(-20.0 if self._dt else -1.01 * fastest)
            for shares in limits:
                for row in np.flatnonzero(shares(np.array([-1.0 + 0j]))[0]).tolist():
                    self._refine(functools.partial(_share, shares, row))
        found = self._found[np.argsort(-self._found.real)]
        return Spectrum(found, fastest, self._open, self._shifts)

    def _walk(self, frequency: float, last: float) -> None:
        for _ in range(_MOST_STRIDES):
            distance = self._look(1j * min(frequency, last))
            if frequency >= last:
                return
            frequency += max(_STRIDE * distance, _LEAST_STRIDE * frequency)

    def _refine(self, measure: Callable[[Array, Array | float], Array]) -> None:
        """Look closely at the estimates that, with their errors, may be the worst by a measure."""
        for _ in range(_REFINEMENTS):
            with np.errstate(all="ignore"):
                worst = measure(self._found, 0.0).max(initial=-math.inf)
                least = worst * (1 + np.sign(worst) * 10 * _ACCURACY)
                (leading,) = np.nonzero(measure(self._open, self._errors) > least)
                if not leading.size:
                    return
                at = leading[measure(self._open[leading], 0.0).argmax()]
            estimate = self._open[at]
            self._keep_open(np.arange(len(self._open)) != at)
            self._look(estimate + 1e-3 * abs(estimate.real))

    def _keep_open(self, kept: Mask) -> None:
        self._open, self._errors = self._open[kept], self._errors[kept]

    def _look(self, s: complex) -> float:
        """Sort the Ritz values at a shift into poles and estimates, and drop the wild ones.

        Return the distance to the nearest. Earlier estimates that are much nearer were wrong.
        """
        solve, mass, domain = self._resolvent.solve, self._resolvent.mass, self._domain
        shift = complex(domain.contour(min(s.real, 30.0) if self._dt else s.real, np.array(s.imag)))
        self._shifts += 1
        try:
            _, H = arnoldi(lambda v: solve(shift, mass @ v), self._start, STEPS + 1)
        except np.linalg.LinAlgError:
            self._found = np.append(self._found, s)
            return 0.0
        k, distance = min(len(H), STEPS), 0.0
        with np.errstate(all="ignore"), contextlib.suppress(ValueError):  # H is not finite
            values, vectors = scipy.linalg.eig(H[:k, :k])
            distance = float(1 / np.abs(values).max())
            earlier = domain.contour(self._open.real, self._open.imag)
            self._keep_open(~(np.abs(earlier - shift) < 0.9 * distance))
            doubt = np.abs((H[k, k - 1] if len(H) > k else 0.0) * vectors[-1] / values)
            doubt = doubt + EPSILON * np.abs(values).max() / np.abs(values)
            exponents, error = domain.exponents(shift - 1 / values), doubt / np.abs(values)
            converged = (error <= _ACCURACY * np.abs(exponents.real)) | (doubt < 1e-13)
            converged &= doubt < 1e-3
            rough = ~converged & (doubt < 0.2)
            self._found = np.r_[self._found, exponents[converged]]
            self._open = np.r_[self._open, exponents[rough]]
            self._errors = np.r_[self._errors, error[rough]]
        return distance


def _share(shares: Shares, row: int, s: Array, error: Array | float) -> Array:
    """Return about the most of a limit that a pole within this error of s may use."""
    used, slope = (each[row] for each in shares(s))
    return np.where(s.real < 0, used * (1 + np.abs(slope) * error), math.inf)
