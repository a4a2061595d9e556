"""A P that is diagonal plus low rank, for a mesh with few actuators and sensors.

In units where the plant's A is nearest to symmetric, ``c I`` proves all but the slowest modes of
the open loop. What it leaves of the inequality, with just above zero on those modes, is the
slack Q. The closed loop's Riccati equation with that slack then differs from what ``c I`` solves by
a term of low rank, so a projection on a rational Krylov space V solves it. V grows until the
residual is small beside Q.
"""

import itertools
import math

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from sparsefir._arrays import Array
from sparsefir._numerics import sparse
from sparsefir._numerics.balance import state_scales, symmetrizing_weights, unit_columns
from sparsefir._numerics.bilinear import warped
from sparsefir._numerics.norm import gain_estimate
from sparsefir._numerics.riccati import riccati
from sparsefir._numerics.sparse import Sparse, eye, joined, scaled
from sparsefir._numerics.statespace import StateSpace, triangular_factor
from sparsefir._proof import Evidence
from sparsefir._proof.enclosure import dense
from sparsefir._proof.kinds.decay import rate_of
from sparsefir._provers.task import Proof, Task

_MOST_PORTS = 40  # controls, measurements and states that are not the plant's
_SLOW_MODES = 16, 48, 144
_SYMMETRIES = 1.0, 0.0  # units that make A symmetric, which may make B and C uneven, or balanced
_SHIFTS, _ENRICHMENTS, _DIRECTIONS = 4, 10, 12
_RESIDUAL = 0.4  # as a share of the slack, on each side of the diagonal
_SECONDS, _BYTES = 1e-3, 60_000  # for each state and signal


def find(task: Task) -> Proof | None:
    if not (suits(task) and _SECONDS * _size(task) < task.seconds):
        return None
    meshes = [_Mesh(task, symmetry) for symmetry in _SYMMETRIES]
    for count, mesh in itertools.product(_SLOW_MODES, meshes):
        if 4 * count < task.loop.exact.order and (evidence := mesh.evidence(count)) is not None:
            return task.checked(evidence)
    return None


def suits(task: Task) -> bool:
    """Say whether the loop differs from the plant by a low rank, and its check would fit."""
    loop, plant, mass = task.loop.exact, task.loop.exact.plant, task.loop.mass
    if not task.loop.sparse or loop.dt or task.claim.kind not in ("gain", "decay"):
        return False
    is_explicit = mass is None or mass.nnz == np.count_nonzero(mass.diagonal())
    is_narrow = plant.nu + plant.ny + loop.order - plant.nx <= _MOST_PORTS
    is_plain = loop.weight is None and not plant.D11.count_nonzero()
    return is_explicit and is_narrow and is_plain and _BYTES * _size(task) < task.memory


def _size(task: Task) -> int:
    loop = task.loop.exact
    return loop.order + loop.nw + loop.nz


class _Mesh:
    """The loop and the open loop in the states ``x / units``, with z in units of the bound."""

    def __init__(self, task: Task, symmetry: float) -> None:
        (A, B, C, D, _), plant = task.loop.closed(), task.loop.exact.plant
        n, nx, is_gain = A.shape[0], plant.nx, task.claim.kind == "gain"
        rows = np.ones(n) if task.loop.mass is None else 1 / task.loop.mass.diagonal()
        own, self.fastest = eye(n, nx), task.loop.spectrum.fastest
        A, A0 = (scaled(M, rows) for M in (A, own @ plant.A @ own.T))
        A0 = A0 - self.fastest * (eye(n) - own @ own.T)
        x = state_scales(A)
        self.units = x = x ** (1 - symmetry) * symmetrizing_weights(A0, x**-2.0) ** (-symmetry / 2)
        self.room = room = 1 - (task.value / task.claim.bound) ** 2
        z = 1 / (task.claim.bound * math.sqrt(1 - room / 8))
        rate = 0.0 if is_gain else rate_of(task.claim.bound)

        def in_units(A: Sparse, B: Sparse, C: Sparse, D: Sparse) -> StateSpace:
            B, C = scaled(B, is_gain * rows / x), scaled(C, is_gain * z, x)
            return StateSpace(scaled(A, 1 / x, x) + rate * eye(n), B, C, is_gain * z * D, 0.0)

        self.closed = in_units(A, B, C, D)
        self.open = in_units(A0, own @ plant.B1, plant.C1 @ own.T, plant.D11)
        driven = own @ joined([[plant.B2, plant.B1 @ plant.D21.T]])
        seen = own @ joined([[plant.C2.T, plant.C1.T @ plant.D12]])
        ports = [scaled(driven, rows / x), scaled(seen, x), eye(n, n - nx, k=-nx)]
        self.ports = joined([ports]).toarray()

    def evidence(self, count: int) -> Evidence | None:
        """Try with this many slow modes."""
        A0, B0, C0, _, _ = self.open
        dissipation = -(A0 + A0.T)
        rates, U = _lowest(dissipation, count)
        if not (rate := rates[-1]) > 0:
            return None
        driven, seen = 1.1 * sparse.norm_bound(B0) ** 2 or 1.0, sparse.norm_bound(C0) ** 2
        if not rate * rate > 4 * driven * seen:
            return None
        c = 2 * driven / (rate + math.sqrt(rate * rate - 4 * driven * seen))
        Q = c * dissipation - B0 @ B0.T - c * c * (C0.T @ C0)
        shifts = np.geomspace(rate / 2, self.fastest, _SHIFTS)
        solvers = [sparse.factorized(shift * eye(A0.shape[0]) - A0).solve for shift in shifts]

        def enriched(V: Array, new: Array) -> Array:
            return _extended(V, np.hstack([new, *(solve(new) for solve in solvers)]))

        V, (A, _, C, _, _) = enriched(_extended(U, Q @ U), self.ports), self.closed
        slack = _Slack(Q, U, min(self._harmless_noise(V), c * rate))
        for _ in range(_ENRICHMENTS):
            if (P := self._projected(V, slack)) is None:
                return None
            Y = P - c * np.eye(len(P))
            N = (A @ V + c * (C.T @ (C @ V))) @ Y
            N -= V @ (V.T @ N)
            N = N @ np.linalg.cholesky(V.T @ slack.solve(V))
            squares, directions = np.linalg.eigh(N.T @ slack.solve(N))
            if squares[-1] < _RESIDUAL**2:
                diagonal = scipy.sparse.diags_array(c * self.units**2, format="csr")
                return Evidence(diagonal, factor=self.units[:, None] * V, core=(Y + Y.T) / 2)
            V = enriched(V, N @ directions[:, squares > _RESIDUAL**2 / 4][:, -_DIRECTIONS:])
        return None

    def _harmless_noise(self, V: Array) -> float:
        """Return the variance of a disturbance on all of V that fills a quarter of the room."""
        A, C = V.T @ (self.closed.A @ V), triangular_factor(self.closed.C @ V)
        if not (C.any() and np.linalg.eigvals(A).real.max() < 0):
            return math.inf
        system = warped(StateSpace(A, np.eye(len(A)), C, np.zeros(C.shape), 0.0)).system
        return self.room / 4 / gain_estimate(system) ** 2

    def _projected(self, V: Array, slack: "_Slack") -> Array | None:
        A, B, C, D, _ = self.closed
        further = np.linalg.cholesky(V.T @ slack.times(V))
        w, z = np.unique(D.nonzero()[1]), np.unique(D.nonzero()[0])
        B, C, D = (B.T @ V).T, C @ V, dense(D[z][:, w])
        B = np.hstack([B[:, w], _short(np.hstack([np.delete(B, w, axis=1), further]).T).T])
        C = np.vstack([C[z], _short(np.delete(C, z, axis=0))])
        D = np.pad(D, ((0, len(C) - len(z)), (0, B.shape[1] - len(w))))
        A = V.T @ (A @ V)
        if not np.linalg.eigvals(A).real.max() < 0:
            return None
        return riccati(warped(StateSpace(A.T, C.T, B.T, D.T, 0.0)).system, len(C))


class _Slack:
    """A sparse symmetric Q on the complement of the orthonormal U, and `least` times I on U."""

    def __init__(self, Q: Sparse, U: Array, least: float) -> None:
        self._Q, self._U, self._least = Q, U, least
        self._solve = sparse.factorized(Q).solve
        self._solved = self._solve(U)

    def times(self, X: Array) -> Array:
        U, slow = self._U, self._U.T @ X
        fast = self._Q @ (X - U @ slow)
        return np.asarray(fast + U @ (self._least * slow - U.T @ fast))

    def solve(self, X: Array) -> Array:
        U, slow = self._U, self._U.T @ X
        fast = self._solve(X - U @ slow)
        fast -= self._solved @ np.linalg.solve(U.T @ self._solved, U.T @ fast)
        return np.asarray(fast + U @ slow / self._least)


def _lowest(M: Sparse, count: int) -> tuple[Array, Array]:
    """Return the lowest eigenvalues of a symmetric matrix, in order, and their vectors."""
    I, size = eye(M.shape[0]), sparse.norm_bound(M)
    for shift in -size * np.geomspace(1e-8, 2, 15):
        if (factors := sparse.definite_factors(M - shift * I)) is not None:
            inverse = scipy.sparse.linalg.LinearOperator(M.shape, factors.solve, dtype=float)
            start = np.random.default_rng(0).standard_normal(M.shape[0])
            try:
                values, U = scipy.sparse.linalg.eigsh(
                    M, count, sigma=shift, OPinv=inverse, v0=start
                )
            except scipy.sparse.linalg.ArpackError:
                break
            return np.sort(values), U[:, np.argsort(values)]
    raise np.linalg.LinAlgError("The slow modes were not found.")


def _extended(V: Array, new: Array) -> Array:
    """Return orthonormal columns, with as many added as it takes to span the new ones too."""
    new = unit_columns(new)
    for threshold in 1e-10, 0.5:
        U, sizes, _ = scipy.linalg.svd(new - V @ (V.T @ new), full_matrices=False)
        if not (new := U[:, sizes > threshold]).size:
            break
    return np.hstack([V, new])


def _short(M: Array) -> Array:
    return triangular_factor(M) if len(M) else M
