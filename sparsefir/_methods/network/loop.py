"""A sparse closed loop at single points: its response, its largest gain and its nearest poles."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsefir._arrays import Array
from sparsefir._models.loop import close_loop
from sparsefir._models.plant import Plant
from sparsefir._numerics import sparse
from sparsefir._numerics.balance import state_scales
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.response import Response
from sparsefir._numerics.sparse import Sparse
from sparsefir._numerics.sparse_norm import arnoldi

_POLE_STEPS, _GAIN_STEPS = 12, 8  # of Arnoldi's method
_SURE = 0.3  # a Ritz value is a pole if its error is this share of its distance from the boundary
_APPROACHES, _CONVERGED = 3, 1e-4
_OVERHEAD, _A_FACTORIZATION = 2000, 40  # in nonzeros, and in solves


@dataclass
class Work:
    """The number of solves so far, times the nonzeros of their matrices."""

    done: float = 0.0


class SparseLoop:
    """A plant closed by a gain, to solve with at any point."""

    def __init__(self, plant: Plant, K: Sparse, work: Work) -> None:
        A, B, C, D, dt = system = close_loop(plant, K)
        self.plant, self.domain, self._work = plant, time_domain(dt), work
        self._resolvent, self._size = Response.of(system, plant.E).resolvent, A.size + _OVERHEAD
        self._A = A
        self._offset: complex | None = None
        join = sparse.joined
        self._ports = {
            False: (B, join([[C], [plant.C2]]), join([[D], [plant.D21]]), plant.nz),
            True: (
                join([[C.T]]),
                join([[B.T], [plant.B2.T]]),
                join([[D.T], [plant.D12.T]]),
                plant.nw,
            ),
        }

    def solve(self, offset: complex, B: Array, adjoint: bool = False) -> Array:
        self._work.done += self._size * (B[0].size + _A_FACTORIZATION * (offset != self._offset))
        self._offset = offset
        X = self._resolvent.solve(offset, B.conj() if adjoint else B, adjoint)
        return X.conj() if adjoint else X

    def apply(self, offset: complex, V: Array, adjoint: bool) -> tuple[Array, Array, Array]:
        """Return ``G V``, and y and the states. The adjoint has the controls in place of y."""
        B, C, D, count = self._ports[adjoint]
        X = self.solve(offset, B @ V, adjoint)
        signals = C @ X + D @ V
        return signals[:count], signals[count:], X

    def nearest_poles(self, offset: complex) -> tuple[float, float]:
        """Return the distance to the nearest pole, and the highest growth rate of those seen.

        A loop that is far from normal has Ritz values where it has no poles. So one that is
        unstable counts only if it converges from close by.
        """
        poles, errors = self._ritz_values(offset)
        rates, radius = self.domain.exponents(poles).real, float(abs(poles[0] - offset))
        seen = errors < _SURE * np.abs(rates)
        growth = float(rates[seen & (rates < 0)].max(initial=-math.inf))
        if (unstable := seen & (rates >= 0)).any():
            pole = poles[unstable][rates[unstable].argmax()]
            for _ in range(_APPROACHES):
                poles, errors = self._ritz_values(near := pole * (1 + 1e-6))
                if errors[0] < _CONVERGED * abs((pole := poles[0]) - near):
                    return radius, max(growth, float(self.domain.exponents(poles).real[0]))
        return radius, growth

    def _ritz_values(self, offset: complex) -> tuple[Array, Array]:
        """Estimate the offsets of the poles, from the nearest to this one, and their errors."""
        E, x = self.plant.E, self._scales

        def inverse(v: Array) -> Array:
            return self.solve(offset, x * v if E is None else E @ (x * v)) / x

        V, H = arnoldi(inverse, probes(np.random.default_rng(0), len(x), 1)[:, 0], _POLE_STEPS)
        residual = np.linalg.norm(inverse(V[-1]) - H[:, -1] @ V)
        values, vectors = np.linalg.eig(H)
        values, order = np.where(values == 0, 1e-100, values), np.argsort(-np.abs(values))
        return (offset - 1 / values)[order], (residual * np.abs(vectors[-1] / values**2))[order]

    @functools.cached_property
    def _scales(self) -> Array:
        return state_scales(self._A)

    def largest_gain(self, offset: complex, steps: int = _GAIN_STEPS) -> tuple[float, Array]:
        """Return the largest singular value of G, a little too low, and its input."""

        def squared(v: Array) -> Array:
            return self.apply(offset, self.apply(offset, v, False)[0], True)[0]

        start = probes(np.random.default_rng(0), self.plant.nw, 1)[:, 0]
        V, H = arnoldi(squared, start, steps)
        values, vectors = np.linalg.eigh(H, "U")
        return math.sqrt(max(values[-1], 0.0)), vectors[:, -1] @ V


def with_state_signals(plant: Plant, K: Sparse) -> Plant:
    """Return the plant whose loops' transfer matrices are their resolvents, in balanced states."""
    n, x = plant.nx, state_scales(close_loop(plant, K).A)
    return plant._with(
        B1=sparse.scaled(sparse.eye(n) if plant.E is None else plant.E, 1.0, x),
        C1=sparse.scaled(sparse.eye(n), 1 / x),
        D11=sparse.zeros(n, n),
        D12=sparse.zeros(n, plant.nu),
        D21=sparse.zeros(plant.ny, n),
    )


def probes(random: Any, rows: int, columns: int) -> Array:
    """Return probes Z for which ``Z Z*`` is the identity on average, and on its diagonal."""
    return np.asarray(np.exp(2j * math.pi * random.random((rows, columns))) / math.sqrt(columns))
