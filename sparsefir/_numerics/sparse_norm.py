"""The highest gain that a search over frequency finds in a large sparse system.

Each gain is ``|T(jw) v|`` for a unit vector v, so it never exceeds the H-infinity norm. Nothing
here tests stability or bounds the norm from above: that is the certificate's work.
"""

import math
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

from sparsefir._arrays import Array
from sparsefir._numerics import sparse
from sparsefir._numerics.balance import state_scales
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.statespace import StateSpace

_GRID = 12  # frequencies, evenly spaced and again logarithmically
_POLES = 10  # whose frequencies are tried as well
_ARNOLDI_STEPS = 60
_PEAKS = 3  # that are refined
_ROUGH, _FINE = 8, 60  # Lanczos steps for a gain on the grid, and for a final one
_CLIMBS, _NEAR_POLES, _NEAR_STEPS = 12, 8, 24
_RESOLVED = 0.3  # a frequency within this share of a pole's damping sees 95% of its peak
_SMALL, _AGREEMENT = 1e-5, 1e-3
_GAIN = attrgetter("gain")


class Peak(NamedTuple):
    """A gain, and the frequency and the unit input at which it is attained."""

    gain: float
    frequency: float
    input: Array


def attained_gain(system: StateSpace) -> float:
    """Return the highest gain found, from a grid, the least damped poles and a local search."""
    return highest_peak(system).gain


def highest_peak(
    system: StateSpace, likely: float = 0.0, is_late: Callable[[], bool] = lambda: False
) -> Peak:
    """Search until `is_late` says to stop, and then try only the frequency `likely`.

    A search that ends in time depends on the system alone, so that `verify` can repeat it.

    The small entries of a sampled plant make its factors many times larger. So the search runs
    without them, and is repeated with them only if the whole system disagrees at its peak.
    """
    T, rough = _Response(system), _without_small_entries(system)
    if 2 * rough.A.size < system.A.size:  # of a sparse matrix, the number of nonzeros
        guess = _search(_Response(rough), likely, is_late)
        peak = T.peak(guess.frequency, guess.input, _ROUGH)
        if math.isclose(peak.gain, guess.gain, rel_tol=_AGREEMENT) or is_late():
            return peak
        likely = peak.frequency
    return _search(T, likely, is_late)


def _without_small_entries(system: StateSpace) -> StateSpace:
    """Return the system in balanced states, less what is small beside its row or its signal."""
    A, B, C, D, dt = system
    x, I = state_scales(A), sparse.eye(A.shape[0]) * bool(dt)

    def by_rows(M: sparse.Sparse) -> sparse.Sparse:
        sizes = sparse.largest(M, 1)
        return sparse.scaled(sparse.above(sparse.scaled(M, 1 / sizes), _SMALL), sizes)

    A = by_rows(sparse.scaled(A, 1 / x, x) - I) + I
    B, C = by_rows(sparse.scaled(B, 1 / x).T).T, by_rows(sparse.scaled(C, 1, x))
    return StateSpace(A, B, C, D, dt)


def _search(T: "_Response", likely: float, is_late: Callable[[], bool]) -> Peak:
    A, B, _, _, dt = T.system
    noise = np.asarray(np.random.default_rng(0).standard_normal(B.shape[1]), dtype=complex)
    fastest = math.pi if dt else 2 * sparse.norm_bound(A) or 1.0
    grid = [*np.linspace(0, fastest, _GRID), *np.geomspace(1e-4 * fastest, fastest / 2, _GRID)]
    poles = ritz_exponents(A, dt)
    poles = poles[poles.imag > 0]
    grid += [*poles.imag[np.argsort(np.abs(poles.real))][:_POLES]]
    found = []
    for frequency in dict.fromkeys(grid):
        found.append(T.peak(frequency, noise, _ROUGH))
        if math.isinf(found[-1].gain):
            return found[-1]
        if is_late():
            found.append(T.peak(min(likely, fastest), noise, _ROUGH))
            break
    _climb(T, found, noise, is_late)
    found.sort(key=attrgetter("frequency"))
    gains = np.array([each.gain for each in found])
    padded = np.pad(gains, 1)
    tops = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]))
    best = max(found if dt else [*found, T.peak(math.inf, noise, _FINE)], key=_GAIN)
    for at in tops[np.argsort(-gains[tops])][:_PEAKS]:
        if gains[at] > 0.8 * best.gain and not is_late():
            low, high = found[max(at - 1, 0)], found[min(at + 1, len(found) - 1)]
            refined = _refined(T, low.frequency, found[at], high.frequency, is_late)
            best = max(best, refined, key=_GAIN)
    return best


def _climb(T: "_Response", found: list[Peak], noise: Array, is_late: Callable[[], bool]) -> None:
    """Add the gains at the poles near the highest gains, until those have no untried ones.

    A network may have hundreds of resonances, each too narrow for the grid. Neighbouring ones tend
    to be alike in height, so this leads from one to the next.
    """
    centres: set[float] = set()
    for _ in range(_CLIMBS):
        highest = [each.frequency for each in sorted(found, key=_GAIN, reverse=True)[:_PEAKS]]
        if not (untried := [each for each in highest if each not in centres]) or is_late():
            return
        centres.add(untried[0])
        for pole in T.poles_near(untried[0]):
            distance = min(abs(each.frequency - abs(pole.imag)) for each in found)
            if distance > _RESOLVED * abs(pole.real) and not is_late():
                found.append(T.peak(abs(pole.imag), noise, _ROUGH))


def _refined(
    T: "_Response", low: float, middle: Peak, high: float, is_late: Callable[[], bool]
) -> Peak:
    """Return the highest gain between two frequencies, following the worst input as it turns."""
    best = start = T.peak(middle.frequency, middle.input, _FINE)

    def loss(frequency: float) -> float:
        nonlocal best
        if is_late():
            return 0.0
        peak = T.peak(frequency, best.input, _ROUGH)
        best = max(best, peak, key=_GAIN)
        return -peak.gain

    options = {"xatol": 1e-4 * (high - low), "maxiter": 14}
    scipy.optimize.minimize_scalar(loss, bounds=(low, high), method="bounded", options=options)
    return best if best is start or is_late() else T.peak(best.frequency, best.input, _FINE)


class _Response:
    """The transfer matrix T of a system, as products with vectors."""

    def __init__(self, system: StateSpace) -> None:
        self.system, self._domain = system, time_domain(system.dt)
        self._A = scipy.sparse.csc_array(system.A, dtype=complex)
        self._I = scipy.sparse.csc_array(sparse.eye(system.A.shape[0]))
        self._forward = [scipy.sparse.csr_array(M, dtype=complex) for M in system[1:4]]
        self._backward = [M.T for M in self._forward]

    def peak(self, frequency: float, v: Array, steps: int) -> Peak:
        """Return the largest gain over a Krylov space of inputs from v."""
        (B, C, D), (B_T, C_T, D_T), factors = self._forward, self._backward, None
        has_states = self._A.shape[0] and frequency < math.inf
        if has_states and (factors := self._factors(frequency)) is None:
            return Peak(math.inf, frequency, v)

        def squared(v: Array) -> Array:
            z = D @ v + (C @ factors.solve(B @ v) if factors else 0)
            return D_T @ z + (B_T @ factors.solve(C_T @ z, "H") if factors else 0)

        V, H = arnoldi(squared, v, steps)
        if not np.isfinite(H).all():
            return Peak(math.inf, frequency, v)
        values, vectors = np.linalg.eigh(H, "U")
        return Peak(math.sqrt(max(values[-1], 0.0)), frequency, vectors[:, -1] @ V)

    def poles_near(self, frequency: float) -> Array:
        """Estimate the s of the modes ``exp(s t)`` that are nearest to a frequency."""
        if not self._A.shape[0] or (factors := self._factors(frequency)) is None:
            return np.zeros(0, complex)
        start = np.random.default_rng(0).standard_normal(self._A.shape[0]).astype(complex)
        _, H = arnoldi(factors.solve, start, _NEAR_STEPS)
        values = scipy.linalg.eigvals(np.nan_to_num(H, posinf=0, neginf=0))
        values = values[np.argsort(-np.abs(values))][:_NEAR_POLES]
        return self._domain.exponents(self._domain.points(frequency) - 1 / values[values != 0])

    def _factors(self, frequency: float) -> Any:
        """Factor the resolvent's inverse, or return None if a pole lies at this frequency."""
        M = complex(self._domain.origin + self._domain.points(frequency)) * self._I - self._A
        M.indices, M.indptr = M.indices.astype(np.intc), M.indptr.astype(np.intc)
        try:
            return scipy.sparse.linalg.splu(M, "MMD_AT_PLUS_A", diag_pivot_thresh=0.1)
        except RuntimeError:
            return None


def ritz_exponents(A: sparse.Sparse, dt: float) -> Array:
    """Estimate the s of the outermost modes ``exp(s t)``. With few states, that gives them all."""
    if not A.shape[0]:
        return np.zeros(0, complex)
    start, domain = np.random.default_rng(0).standard_normal(A.shape[0]), time_domain(dt)
    _, H = arnoldi(lambda v: A @ v, start, _ARNOLDI_STEPS)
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
