"""The frequency response of a system, dense or sparse, at radians a sample if time is discrete."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from sparsefir._arrays import EPSILON, Array
from sparsefir._numerics import sparse
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.resolvent import Resolvent, SchurResolvent, SparseResolvent
from sparsefir._numerics.sparse import Sparse
from sparsefir._numerics.statespace import StateSpace, increment

LARGEST_SMALL_ORDER = 40
"""With more states than this, a Schur form repays its cost."""

_LARGEST_SMALL_MATRIX = 12


class Response:
    """The transfer matrix ``G = C (offset I - E)^-1 B + D``, and its largest singular value.

    An offset is s in continuous time, and ``z - 1`` in discrete time. Evaluating G at a pole raises
    LinAlgError.
    """

    def __init__(self, resolvent: Resolvent, B: Any, C: Any, D: Any, dt: float) -> None:
        self.resolvent, self.domain, self.dt = resolvent, time_domain(dt), dt
        (self._B, self._C), self._D = resolvent.ports(B, C), D
        self._known: dict[float, float] = {}

    @classmethod
    def of(cls, system: StateSpace, mass: Sparse | None = None) -> Response:
        """Return a system's response by backward-stable solves.

        A sparse system may have an invertible `mass` matrix, which multiplies the state's next
        value or its derivative.
        """
        A, B, C, D, dt = system
        if not scipy.sparse.issparse(A):
            return cls(stable_resolvent(increment(A, dt)), B, C, D, dt)
        mass = sparse.eye(A.shape[0]) if mass is None else mass
        return cls(SparseResolvent(A - mass if dt else A, mass), B, C, D, dt)

    def at(self, offset: Any) -> Array:
        """Return G at one point."""
        return np.asarray(self._C @ self.resolvent.solve(offset, self._B) + self._D)

    def matrices(self, frequencies: Array) -> Array:
        """Return a dense system's G at each frequency, which may be infinite."""
        finite = np.isfinite(frequencies)
        G = np.tile(self._D + 0j, (len(frequencies), 1, 1))
        G[finite] = self._stacked(self.domain.points(frequencies[finite]))
        return G

    def gain(self, frequency: float) -> float:
        """Return the largest singular value of G at a frequency, which may be infinite."""
        if frequency not in self._known:
            G = self._D if math.isinf(frequency) else self.at(self.domain.points(frequency))
            self._known[frequency] = largest_singular_value(G)
        return self._known[frequency]

    @property
    def sweep_error(self) -> float:
        """The share by which the gains of `sweep` are typically too low."""
        is_exact = min(self._D.shape) <= self.resolvent.widest_sweep
        return 0.0 if is_exact else self.resolvent.lanczos_error

    def sweep(self, frequencies: Array) -> Array:
        """Return a dense system's gains at many finite frequencies, to within `sweep_error`."""
        offsets = self.domain.points(frequencies)
        if self.sweep_error:
            return self._lanczos(offsets)
        return largest_singular_values(self._stacked(offsets))

    def times(self, offsets: Array, V: Array, adjoint: bool = False) -> Array:
        """Return each row of V multiplied by G, or by its adjoint, at that row's offset."""
        B, C, D = self._transposed if adjoint else (self._B, self._C, self._D)
        V = V.conj() if adjoint else V
        X = self.resolvent.solve_each(offsets, (B @ V.T).T[:, None], adjoint)[:, 0]
        products = np.asarray(C @ X.T + D @ V.T).T
        return products.conj() if adjoint else products

    def rounding_error(self, frequencies: Array, size: float, norm: float) -> float:
        """Estimate how far rounding E, relative to `size`, moves the poles and the gain.

        The poles' move is measured against their damping, and the gain's against `norm`.
        """
        B, C = self._B, self._C
        rows = np.array([[_probe(len(B)), B @ _probe(B.shape[1])]])
        X = self.resolvent.solve_each(self.domain.points(frequencies), rows)
        resolvent, reached = np.linalg.norm(X, axis=2).T
        seen = size * np.linalg.norm(X[:, 0] @ C.T, axis=1) + np.linalg.norm(C)
        change = (seen * reached).max()
        return EPSILON * float(np.maximum(size * resolvent.max(), change and change / norm))

    @functools.cached_property
    def _transposed(self) -> tuple[Any, Any, Any]:
        return self._C.T, self._B.T, self._D.T

    def _stacked(self, offsets: Array) -> Array:
        """Return G at each offset, solving for its inputs or for its outputs if those are fewer."""
        is_wide = len(self._C) < self._B.shape[1]
        rows, columns = (self._C, self._B) if is_wide else (self._B.T, self._C.T)
        X = self.resolvent.solve_each(offsets, rows[None], is_wide)
        G = X.reshape(len(X) * len(rows), len(columns)) @ columns
        G = G.reshape(len(X), len(rows), columns.shape[1])
        return np.asarray((G if is_wide else G.transpose(0, 2, 1)) + self._D)

    def _lanczos(self, offsets: Array) -> Array:
        """Run Lanczos's method on ``G* G`` at all offsets together, never forming G."""
        steps, is_wide = self.resolvent.lanczos_steps, len(self._C) < self._B.shape[1]
        probe = _probe(min(self._D.shape))
        V = np.tile(probe / np.linalg.norm(probe), (len(offsets), 1))
        tridiagonal, carried = np.zeros((len(offsets), steps, steps)), 0.0
        for k in range(steps):
            U = self.times(offsets, V, is_wide)
            tridiagonal[:, k, k] = alpha = np.einsum("ij,ij->i", U, U.conj()).real
            if k + 1 < steps:
                W = self.times(offsets, U, not is_wide) - alpha[:, None] * V - carried
                tridiagonal[:, k + 1, k] = beta = np.linalg.norm(W, axis=1)
                V, carried = W / (beta[:, None] + 1e-300), beta[:, None] * V
        return np.sqrt(np.linalg.eigvalsh(tridiagonal)[:, -1])


def stable_resolvent(E: Array) -> Resolvent:
    """Return the quicker of the backward-stable ways to solve at many points."""
    return Resolvent(E) if len(E) <= LARGEST_SMALL_ORDER else SchurResolvent(E)


def largest_singular_value(G: Array) -> float:
    """Return the spectral norm of a matrix, with little overhead."""
    if min(G.shape) <= 1:
        return float(np.linalg.norm(G))
    if min(G.shape) <= _LARGEST_SMALL_MATRIX:
        _, values, _, failed = lapack.zgesdd(G, compute_uv=False)
        return math.nan if failed else float(values[0])
    return float(largest_singular_values(G[None])[0])


def largest_singular_values(G: Array) -> Array:
    """Return the spectral norm of each matrix in a stack."""
    if min(G.shape[1:]) <= 1:
        return np.asarray(np.linalg.norm(G, axis=(1, 2)))
    adjoint = G.conj().transpose(0, 2, 1)
    gram = adjoint @ G if G.shape[1] > G.shape[2] else G @ adjoint
    return np.sqrt(np.linalg.eigvalsh(gram)[:, -1])


def _probe(size: int) -> Array:
    """Return a fixed direction that no structure of a system is likely to be orthogonal to."""
    return np.cos(np.arange(size) ** 2.0)
