"""The highest gain that a search over frequency finds in a large sparse system.

Each gain is ``|T(jw) v|`` for a unit vector v, so it never exceeds the H-infinity norm. Nothing
here tests stability or bounds the norm from above: that is the certificate's work.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

from sparsefir._arrays import Array
from sparsefir._systems import sparse
from sparsefir._systems.domain import time_domain
from sparsefir._systems.statespace import StateSpace

_GRID = 12  # frequencies, evenly spaced and again logarithmically
_POLES = 10  # whose frequencies are tried as well
_ARNOLDI_STEPS = 60
_PEAKS = 3  # that are refined
_ROUGH, _FINE = 8, 60  # Lanczos steps for a gain on the grid, and for a final one


def attained_gain(system: StateSpace) -> float:
    """Return the highest gain found, from a grid, the least damped poles and a local search."""
    A, B, _, _, dt = system
    T, random = _Response(system), np.random.default_rng(0)
    noise = np.asarray(random.standard_normal(B.shape[1]), dtype=complex)
    fastest = math.pi if dt else 2 * sparse.norm_bound(A) or 1.0
    grid = [*np.linspace(0, fastest, _GRID), *np.geomspace(1e-4 * fastest, fastest / 2, _GRID)]
    poles = ritz_exponents(A, dt)
    poles = poles[poles.imag > 0]
    frequencies = np.unique([*grid, *poles.imag[np.argsort(np.abs(poles.real))][:_POLES]])
    found = [T.gain(frequency, noise, _ROUGH) for frequency in frequencies]
    gains = np.array([gain for gain, _ in found])
    if not np.isfinite(gains).all():
        return math.inf
    padded = np.pad(gains, 1)
    peaks = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]))
    best = gains.max() if dt else max(gains.max(), T.gain(math.inf, noise, _FINE)[0])
    for at in peaks[np.argsort(-gains[peaks])][:_PEAKS]:
        if gains[at] > 0.8 * best:
            low, high = frequencies[[max(at - 1, 0), min(at + 1, len(gains) - 1)]]
            best = max(best, _refined(T, low, frequencies[at], high, found[at][1]))
    return float(best)


def _refined(T: "_Response", low: float, middle: float, high: float, v: Array) -> float:
    """Return the highest gain between two frequencies, following the worst input as it turns."""
    best, v = T.gain(middle, v, _FINE)
    peak = middle

    def loss(frequency: float) -> float:
        nonlocal best, peak, v
        gain, worst = T.gain(frequency, v, _ROUGH)
        if gain > best:
            best, peak, v = gain, frequency, worst
        return -gain

    options = {"xatol": 1e-4 * (high - low), "maxiter": 14}
    scipy.optimize.minimize_scalar(loss, bounds=(low, high), method="bounded", options=options)
    return best if peak == middle else max(best, T.gain(peak, v, _FINE)[0])


class _Response:
    """The transfer matrix T of a system, as products with vectors."""

    def __init__(self, system: StateSpace) -> None:
        self._domain = time_domain(system.dt)
        self._A = scipy.sparse.csc_array(system.A, dtype=complex)
        self._I = scipy.sparse.csc_array(sparse.eye(system.A.shape[0]))
        self._forward = [scipy.sparse.csr_array(M, dtype=complex) for M in system[1:4]]
        self._backward = [M.T for M in self._forward]

    def gain(self, frequency: float, v: Array, steps: int) -> tuple[float, Array]:
        """Return the largest gain over a Krylov space of inputs from v, and the worst input."""
        (B, C, D), (B_T, C_T, D_T), factors = self._forward, self._backward, None
        if self._A.shape[0] and frequency < math.inf:
            M = complex(self._domain.origin + self._domain.points(frequency)) * self._I - self._A
            M.indices, M.indptr = M.indices.astype(np.intc), M.indptr.astype(np.intc)
            try:
                factors = scipy.sparse.linalg.splu(M, "MMD_AT_PLUS_A", diag_pivot_thresh=0.1)
            except RuntimeError:  # a pole lies here
                return math.inf, v

        def squared(v: Array) -> Array:
            z = D @ v + (C @ factors.solve(B @ v) if factors else 0)
            return D_T @ z + (B_T @ factors.solve(C_T @ z, "H") if factors else 0)

        V, H = arnoldi(squared, v, steps)
        if not np.isfinite(H).all():
            return math.inf, v
        values, vectors = np.linalg.eigh(H, "U")
        return math.sqrt(max(values[-1], 0.0)), vectors[:, -1] @ V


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
