"""The highest gain that a search over frequency finds in a large sparse system.

Each gain is ``|G(jw) v|`` for a unit vector v, so it never exceeds the H-infinity norm. Nothing
here tests stability or bounds the norm from above: that is the certificate's work.

A narrow peak has a pole close by. So at each frequency the search also finds the distance to the
nearest pole, and it divides an interval until the discs around its ends, which hold no pole, leave
no room for a higher peak between them. That takes more frequencies the lighter the damping is, and
not the more poles there are.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._numerics import sparse
from sparsefir._numerics.balance import state_scales
from sparsefir._numerics.climb import ascend
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.response import Response
from sparsefir._numerics.sparse import Sparse
from sparsefir._numerics.statespace import StateSpace

_GRID = 6  # first frequencies, evenly spaced and again logarithmically
_FREQUENCIES, _WORK = (200, 5000), 1.5e6  # the most frequencies, and their number times the states
_OUTER_STEPS, _NEAREST_STEPS = 60, 12  # Arnoldi steps for the outermost poles and for the nearest
_ROUGH, _FINE = 8, 60  # Lanczos steps for a gain in the search, and for a final one
SOLVES_A_SAMPLE = _NEAREST_STEPS + 2 * _ROUGH
_ROOM = 1.03  # an interval is left alone unless it has room for this times the highest gain
_DOUBT = 0.2  # of a radius, which Arnoldi overestimates if many poles are about as far
_THOROUGH = 4  # times the effort
_PEAKS = 3  # that are climbed
_SMALL, _AGREEMENT = 1e-5, 1e-3
_GAIN = attrgetter("gain")


class Sample(NamedTuple):
    """A gain at a frequency, and the distance from there to the nearest pole."""

    frequency: float
    gain: float
    radius: float


class Peak(NamedTuple):
    """A gain, the frequency and the unit input at which it is attained, and a search's samples."""

    gain: float
    frequency: float
    input: Array
    samples: Sequence[Sample] = ()


def gain_at(system: StateSpace, mass: Sparse | None, frequency: float) -> float:
    """Return the largest gain at one frequency, a little too low."""
    search = _Search(system, mass, bool)
    return search.peak(frequency, search.input, _ROUGH).gain


def attained_gain(system: StateSpace, mass: Sparse | None = None, thorough: bool = False) -> float:
    """Return the highest gain found. See `Response.of` for `mass`.

    A `thorough` search leaves less room, with more frequencies and more steps at each.
    """
    if thorough:
        return _Search(system, mass, lambda: False, _THOROUGH).run(0.0).gain
    return highest_peak(system, mass=mass).gain


def highest_peak(
    system: StateSpace,
    likely: float = 0.0,
    is_late: Callable[[], bool] = lambda: False,
    mass: Sparse | None = None,
) -> Peak:
    """Search until `is_late` says to stop, and then try only the frequency `likely`.

    A search that ends in time depends on the system alone, so that `verify` can repeat it.

    The small entries of a sampled plant make its factors many times larger. So the search runs
    without them, and is repeated with them only if the whole system disagrees at its peak.
    """
    whole = _Search(system, mass, is_late)
    rough = system if mass is not None else _without_small_entries(system)
    if 2 * rough.A.size < system.A.size:  # of a sparse matrix, the number of nonzeros
        guess = _Search(rough, None, is_late).run(likely)
        peak = whole.peak(guess.frequency, guess.input, _ROUGH)
        if math.isclose(peak.gain, guess.gain, rel_tol=_AGREEMENT) or is_late():
            return peak._replace(samples=guess.samples)
        likely = peak.frequency
    return whole.run(likely)


def _without_small_entries(system: StateSpace) -> StateSpace:
    """Return the system in balanced states, less what is small beside its row or its signal."""
    A, B, C, D, dt = system
    x, I = state_scales(A), sparse.eye(A.shape[0]) * bool(dt)

    def by_rows(M: Sparse) -> Sparse:
        sizes = sparse.largest(M, 1)
        return sparse.scaled(sparse.above(sparse.scaled(M, 1 / sizes), _SMALL), sizes)

    A = by_rows(sparse.scaled(A, 1 / x, x) - I) + I
    B, C = by_rows(sparse.scaled(B, 1 / x).T).T, by_rows(sparse.scaled(C, 1, x))
    return StateSpace(A, B, C, D, dt)


class _Search:
    """A branch and bound over frequency, followed by a climb of the highest peaks."""

    def __init__(
        self, system: StateSpace, mass: Sparse, is_late: Callable[[], bool], effort: int = 1
    ) -> None:
        self._effort, self._room = effort, 1 + (_ROOM - 1) / effort
        self._system, self._mass, self._is_late = system, mass, is_late
        self._response, (self._order, inputs) = Response.of(system, mass), system.B.shape
        random = np.random.default_rng(0)
        self.input = np.asarray(random.standard_normal(inputs), dtype=complex)
        self._state = np.asarray(random.standard_normal(self._order), dtype=complex)

    def run(self, likely: float) -> Peak:
        samples = sorted(self._samples(likely))
        padded = np.pad([each.gain for each in samples], 1)
        tops = itertools.compress(samples, padded[1:-1] >= np.maximum(padded[:-2], padded[2:]))
        first, *others = sorted(tops, key=_GAIN, reverse=True)[: _PEAKS * self._effort]
        found = [self._climbed(first)]
        for top in others:
            if top.gain > 0.8 * found[0].gain and not self._is_late():
                found.append(self._climbed(top))
        if not self._system.dt:
            found.append(self.peak(math.inf, self.input, _FINE))
        return max(found, key=_GAIN)._replace(samples=samples)

    def peak(self, frequency: float, v: Array, steps: int) -> Peak:
        """Return the largest gain over a Krylov space of inputs from v. At a pole, infinity."""
        G, D = self._response, self._system.D

        def squared(v: Array) -> Array:
            if math.isinf(frequency):
                return np.asarray(D.T @ (D @ v))
            offsets = G.domain.points(np.array([frequency]))
            return np.asarray(G.times(offsets, G.times(offsets, v[None]), adjoint=True)[0])

        try:
            V, H = arnoldi(squared, v, steps)
        except np.linalg.LinAlgError:
            return Peak(math.inf, frequency, v)
        if not np.isfinite(H).all():
            return Peak(math.inf, frequency, v)
        values, vectors = np.linalg.eigh(H, "U")
        return Peak(math.sqrt(max(values[-1], 0.0)), frequency, vectors[:, -1] @ V)

    def _samples(self, likely: float) -> list[Sample]:
        """Sample a grid, and then always the interval that has room for the highest gain."""
        top, samples = self._highest_frequency(), list[Sample]()
        for frequency in np.union1d(np.linspace(0, top, _GRID), top * np.geomspace(1e-4, 1, _GRID)):
            samples.append(self._sample(float(frequency)))
            if self._is_late():
                return [*samples, self._sample(min(likely, top))]
        queue = [(-_room(*ends), *ends) for ends in itertools.pairwise(samples)]
        heapq.heapify(queue)
        highest = max(map(_GAIN, samples))
        for _ in range(self._effort * int(np.clip(_WORK / (self._order or 1), *_FREQUENCIES))):
            if not queue or math.isinf(highest):
                break
            if self._is_late():
                return [*samples, self._sample(min(likely, top))]
            room, low, high = heapq.heappop(queue)
            width, radii = high.frequency - low.frequency, low.radius + high.radius
            is_open = width >= _covered(low, high) or -room > self._room * highest
            if width > 1e-12 * high.frequency and is_open:
                # If one pole is the nearest to both ends, this lands on its frequency.
                samples.append(middle := self._sample(low.frequency + width * low.radius / radii))
                highest = max(highest, middle.gain)
                for ends in (low, middle), (middle, high):
                    heapq.heappush(queue, (-_room(*ends), *ends))
        return samples

    def _sample(self, frequency: float) -> Sample:
        gain, radius = (
            self.peak(frequency, self.input, _ROUGH + 2 * (self._effort - 1)).gain,
            1e300,
        )
        if self._order and gain < math.inf:
            offset, solve = self._response.domain.points(frequency), self._response.resolvent.solve
            mass = sparse.eye(self._order) if self._mass is None else self._mass
            _, H = arnoldi(lambda x: solve(complex(offset), mass @ x), self._state, _NEAREST_STEPS)
            radius = 1 / np.abs(scipy.linalg.eigvals(np.nan_to_num(H))).max(initial=1e-300)
        # The poles of delays lie at z = 0, and turn the phase faster than their distance says.
        return Sample(frequency, gain, min(radius, 0.5) if self._system.dt else radius)

    def _climbed(self, top: Sample) -> Peak:
        """Return the top of a peak, following the worst input as it turns."""
        best = self.peak(top.frequency, self.input, _FINE)

        def gain(frequency: float) -> float:
            nonlocal best
            if self._is_late():
                return 0.0
            peak = self.peak(frequency, best.input, _ROUGH)
            best = max(best, peak, key=_GAIN)
            return peak.gain

        if self._order and best.gain < math.inf:
            last = self._response.domain.last_frequency
            ascend(gain, top.frequency, best.gain, top.radius / 4, last, 1e-6)
        if self._is_late():
            return best
        return self.peak(best.frequency, best.input, _FINE)

    def _highest_frequency(self) -> float:
        """Return a frequency that is well above those of all poles."""
        A, dt = self._system.A, self._system.dt
        if dt:
            return math.pi
        if self._mass is None:
            x = state_scales(A)
            return 2 * sparse.norm_bound(sparse.scaled(A, 1 / x, x)) or 1.0
        return 3 * float(np.abs(ritz_exponents(A, dt, self._mass)).max(initial=0.0)) or 1.0


def _covered(low: Sample, high: Sample) -> float:
    """Return the width that two discs cover. A large one's error can exceed all of a small one."""
    return low.radius + high.radius - _DOUBT * abs(high.radius - low.radius)


def _room(low: Sample, high: Sample) -> float:
    """Return the gain that one pole, as near as the discs allow, would make between two samples."""
    share = min((high.frequency - low.frequency) / _covered(low, high), 0.999)
    return max(low.gain, high.gain) / math.sqrt(1 - share * share)


def ritz_exponents(A: Sparse, dt: float, mass: Sparse | None = None) -> Array:
    """Estimate the s of the outermost modes ``exp(s t)``. With few states, that gives them all."""
    if not A.shape[0]:
        return np.zeros(0, complex)
    start, domain = np.random.default_rng(0).standard_normal(A.shape[0]), time_domain(dt)
    solve = np.asarray if mass is None else sparse.factorized(mass).solve
    _, H = arnoldi(lambda v: solve(A @ v), start, _OUTER_STEPS)
    return domain.exponents(scipy.linalg.eigvals(H) - domain.origin)


def arnoldi(apply: Callable[[Array], Array], v: Array, steps: int) -> tuple[Array, Array]:
    """Return orthonormal rows that span a Krylov space of a map, and the map within that space."""
    steps = min(steps, len(v))
    V, H = np.zeros((steps + 1, len(v)), v.dtype), np.zeros((steps + 1, steps), v.dtype)
    V[0] = v / np.linalg.norm(v)
    with np.errstate(all="ignore"):
        for k in range(steps):
            w = apply(V[k])
            for _ in range(2):
                overlap = (V[: k + 1] @ w.conj()).conj()
                w = w - overlap @ V[: k + 1]
                H[: k + 1, k] += overlap
            H[k + 1, k] = length = np.linalg.norm(w)
            if not length > 1e-12 * np.abs(H[:, k]).max():
                break
            V[k + 1] = w / length
    return V[: k + 1], H[: k + 1, : k + 1]
