"""The poles of a large sparse system that lie furthest to the right, by Arnoldi's method.

Shifts just outside the stability boundary, three to a decade, each see the poles near them, and an
unstable pole stands apart from the rest. The most promising estimates are then refined. Each pole
that is returned has converged, but one may be missed: only a certificate proves stability.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsefir._arrays import EPSILON, Array
from sparsefir._numerics import sparse
from sparsefir._numerics.balance import state_scales
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.resolvent import SparseResolvent
from sparsefir._numerics.sparse import Sparse, scaled
from sparsefir._numerics.sparse_norm import arnoldi

_STEPS = 20
_RATIO = 3.0  # between shifts
_REFINEMENTS = 12
_ACCURACY = 1e-4  # of a pole's distance from the stability boundary
_STILL = 1e-11  # of the highest speed
_LARGEST_DENSE = 150


class Spectrum(NamedTuple):
    """Some poles' exponents, the rightmost first, and about the highest speed of any pole.

    Time is in samples if it is discrete.
    """

    exponents: Array
    fastest: float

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


def rightmost(A: Sparse, dt: float, mass: Sparse | None = None) -> Spectrum:
    """Search for the least stable poles of ``mass x' = A x``."""
    n, domain = A.shape[0], time_domain(dt)
    mass = sparse.eye(n) if mass is None else mass
    rows = 1 / sparse.largest(mass, 1)
    x = state_scales(scaled(A, rows))
    E, mass = (scaled(M, rows / x, x) for M in (A - domain.origin * mass, mass))
    fastest = math.pi if dt else sparse.norm_bound(E) or 1.0
    if n <= _LARGEST_DENSE:
        exponents = domain.exponents(
            np.linalg.eigvals(np.linalg.solve(mass.toarray(), E.toarray()))
        )
    else:
        exponents = _Search(E, mass, dt).run(fastest)
    return Spectrum(exponents[np.argsort(-exponents.real)], fastest)


class _Search:
    def __init__(self, E: Sparse, mass: Sparse, dt: float) -> None:
        self._resolvent, self._domain = SparseResolvent(E, mass), time_domain(dt)
        self._start = np.random.default_rng(0).standard_normal(E.shape[0]) + 0j
        self._found, self._open = np.zeros(0, complex), np.zeros(0, complex)

    def run(self, fastest: float) -> Array:
        self._look(1e-12 * fastest)
        seen = np.abs(np.r_[self._found, self._open])
        slowest = np.clip(seen.min(initial=fastest), 1e-10 * fastest, fastest)
        count = 2 + int(math.log(fastest / slowest, _RATIO))
        for speed in np.geomspace(slowest, fastest, count):
            self._look(speed * (0.2 + 1j))
        for _ in range(_REFINEMENTS):
            best = self._found.real.max(initial=-math.inf)
            self._open = self._open[self._open.real > best * (1 + np.sign(best) * 10 * _ACCURACY)]
            if not self._open.size:
                break
            estimate = self._open[at := self._open.real.argmax()]
            self._open = np.delete(self._open, at)
            self._look(estimate + 1e-3 * abs(estimate.real))
        return self._found

    def _look(self, s: complex) -> None:
        """Sort the Ritz values at a shift into poles and estimates, and drop the wild ones."""
        solve, mass = self._resolvent.solve, self._resolvent.mass
        shift = complex(self._domain.contour(min(s.real, 30.0), np.array(s.imag)))
        try:
            _, H = arnoldi(lambda v: solve(shift, mass @ v), self._start, _STEPS + 1)
        except np.linalg.LinAlgError:
            self._found = np.append(self._found, s)
            return
        k = min(len(H), _STEPS)
        with np.errstate(all="ignore"), contextlib.suppress(ValueError):  # H is not finite
            values, vectors = scipy.linalg.eig(H[:k, :k])
            doubt = np.abs((H[k, k - 1] if len(H) > k else 0.0) * vectors[-1] / values)
            doubt = doubt + EPSILON * np.abs(values).max() / np.abs(values)
            exponents = self._domain.exponents(shift - 1 / values)
            error = doubt / np.abs(values)
            converged = (error <= _ACCURACY * np.abs(exponents.real)) | (doubt < 1e-13)
            converged &= doubt < 1e-3
            self._found = np.r_[self._found, exponents[converged]]
            self._open = np.r_[self._open, exponents[~converged & (doubt < 0.2)]]
