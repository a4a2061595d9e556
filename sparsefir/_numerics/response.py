"""A system's largest singular value against frequency, in radians a sample if time is discrete."""

import math

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from sparsefir._arrays import EPSILON, Array
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.statespace import StateSpace

_LARGEST_SMALL_ORDER = 40
_LARGEST_SWEPT_CHANNEL = 12


class Response:
    """The gain by backward-stable solves, on a Schur form if the system is large.

    `sweep` gives many gains at once. Unless `exact_sweep`, they only rank the frequencies. In
    discrete time it works on ``E = A - I``, whose eigenvalues are the `offsets` of the poles.
    """

    def __init__(self, system: StateSpace) -> None:
        self.system = system
        self.small = self.exact_sweep = len(system.A) <= _LARGEST_SMALL_ORDER
        self.domain = time_domain(system.dt)
        self.last_frequency = self.domain.last_frequency
        self.E = system.A - self.domain.origin * np.eye(len(system.A))
        if self.small:
            self.offsets = np.linalg.eigvals(self.E)
            self._shifted = np.asfortranarray(-self.E, dtype=complex)
            self._B, self._C = system.B + 0j, system.C + 0j
        else:
            T, U = scipy.linalg.rsf2csf(*scipy.linalg.schur(self.E), check_finite=False)
            self.offsets = T.diagonal().copy()
            self._shifted = np.asfortranarray(-T)
            self._B, self._C = U.conj().T @ system.B, system.C @ U
        self._diagonal = self._shifted.diagonal().copy()
        self.poles = self.offsets + self.domain.origin
        self.damping = -self.domain.exponents(self.offsets).real
        self._known: dict[float, float] = {}

    def gain(self, frequency: float) -> float:
        if frequency not in self._known:
            if math.isinf(frequency):
                value = largest_singular_value(self.system.D)
            else:
                value = largest_singular_value(self._apply(frequency, self._B) + self.system.D)
            self._known[frequency] = value
        return self._known[frequency]

    def sweep(self, frequencies: Array) -> Array:
        _, B, C, D, _ = self.system
        if self.small:
            G = C @ self._states(frequencies, B) + D
            return np.linalg.svd(G, compute_uv=False).max(axis=1, initial=0.0)
        probe = _probe(B.shape[1])
        driven, direct = self._B @ probe, D @ probe
        gains = []
        for frequency in frequencies:  # one step of the power method, there and back
            left = (self._apply(frequency, driven) + direct).conj()
            back = scipy.linalg.solve_triangular(
                self._shifted, left @ self._C, trans="T", check_finite=False
            )
            right = back @ self._B + left.real @ D + 1j * (left.imag @ D)
            gains.append(np.linalg.norm(right) / (np.linalg.norm(left) or 1.0))
        return np.array(gains)

    def matrices(self, frequencies: Array) -> Array:
        """Return the transfer matrix at each frequency, which may be infinite."""
        B, C = self._B, self._C
        G = np.tile(self.system.D + 0j, (len(frequencies), 1, 1))
        if len(B) and (finite := np.isfinite(frequencies)).any():
            G[finite] += C @ self._states(frequencies[finite], B)
        return G

    def doubt(self, frequencies: Array, size: float, norm: float) -> float:
        """Estimate how far rounding E, relative to `size`, moves the poles and the gain.

        The poles' move is measured against their damping, and the gain's against `norm`.
        """
        B, C = self._B, self._C
        X = self._states(frequencies, np.column_stack([_probe(len(B)), B @ _probe(B.shape[1])]))
        resolvent, reached = np.linalg.norm(X, axis=1).T
        seen = size * np.linalg.norm(X[:, :, 0] @ C.T, axis=1) + np.linalg.norm(C)
        change = (seen * reached).max()
        return EPSILON * float(np.maximum(size * resolvent.max(), change and change / norm))

    def _states(self, frequencies: Array, B: Array) -> Array:
        if not self.small:
            return np.array([self._solve(frequency, B) for frequency in frequencies])
        shifted = self.domain.points(frequencies)[:, None, None] * np.eye(len(B)) - self.E
        return np.linalg.solve(shifted, B[None])

    def _apply(self, frequency: float, B: Array) -> Array:
        return self._C @ self._solve(frequency, B)

    def _solve(self, frequency: float, B: Array) -> Array:
        np.fill_diagonal(self._shifted, self.domain.points(frequency) + self._diagonal)
        if not self.small:
            return scipy.linalg.solve_triangular(self._shifted, B, check_finite=False)
        *_, X, singular = lapack.zgesv(self._shifted, B) if B.size else (B, 0)
        if singular:
            raise np.linalg.LinAlgError("A pole is on the stability boundary.")
        return np.asarray(X)


def largest_singular_value(G: Array) -> float:
    """Return the spectral norm of a matrix, with little overhead."""
    if min(G.shape) <= 1:
        return float(np.linalg.norm(G))
    if min(G.shape) <= _LARGEST_SWEPT_CHANNEL:
        _, values, _, failed = lapack.zgesdd(G, compute_uv=False)
        return math.nan if failed else float(values[0])
    gram = G.conj().T @ G if len(G) > G.shape[1] else G @ G.conj().T
    return float(np.sqrt(np.linalg.eigvalsh(gram)[-1]))


def _probe(size: int) -> Array:
    """Return a fixed direction that no structure of a system is likely to be orthogonal to."""
    return np.cos(np.arange(size) ** 2.0)
