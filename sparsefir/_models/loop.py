"""A plant closed by one static gain after another, with what a change of the gain would do."""

import functools
import math

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from sparsefir._arrays import Array, Mask
from sparsefir._models.plant import Plant, effective_gain
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.statespace import StateSpace, triangular_factor

_WORST_MODAL_CONDITION = 1e7
_SPARE_SIGNALS = 20  # so few cost nothing, and the steps then show the user's own matrices


class Feedback:
    """A plant laid out so that one product closes its loop."""

    def __init__(self, plant: Plant) -> None:
        self.plant, self.domain = plant, time_domain(plant.dt)
        A, B1, B2, C1, C2, D11, D12, D21 = plant.matrices
        self.I = np.eye(plant.nx)
        A = A - self.domain.origin * self.I
        self._open = np.block([[A, B1, B2], [C1, D11, D12], [C2, D21, plant.D22]])
        self._left, self._right = np.vstack([B2, D12, plant.D22]), np.hstack([C2, D21, plant.D22])

    def close(self, K: Array) -> "Loop":
        return Loop(self, self._open + self._left @ effective_gain(self.plant, K) @ self._right)


class Loop:
    """The system from (w, v) to (z, y) under ``u = K y + v``.

    `matrix` is ``[A B; C D]`` less the time domain's origin on the diagonal of A, so that its
    eigenvalues are the poles' offsets. A change of K acts through v and y, to first order.
    """

    def __init__(self, feedback: Feedback, matrix: Array) -> None:
        self.matrix, self.domain, self.dt = matrix, feedback.domain, feedback.plant.dt
        self._plant, self._I = feedback.plant, feedback.I
        self.nx, self.nw, self.nz = self._plant.nx, self._plant.nw, self._plant.nz

    @functools.cached_property
    def system(self) -> StateSpace:
        """The system from w to z."""
        n, M = self.nx, self.matrix[: self.nx + self.nz, : self.nx + self.nw]
        A = M[:n, :n] + self.domain.origin * self._I
        return StateSpace(A, M[:n, n:], M[n:, :n], M[n:, n:], self.dt)

    @functools.cached_property
    def plant(self) -> Plant:
        """The plant on which a static gain is a change of K: exactly so if D22 is zero."""
        n, M, (A, B1, C1, D11, _) = self.nx, self.matrix, self.system
        y, v = slice(n + self.nz, None), slice(n + self.nw, None)
        return self._plant._with(
            A=A, B1=B1, C1=C1, D11=D11, D22=np.zeros_like(M[y, v]),
            B2=M[:n, v], D12=M[n : y.start, v], C2=M[y, :n], D21=M[y, n : v.start],
        )  # fmt: skip

    @functools.cached_property
    def modes(self) -> tuple[Array, Array]:
        """The poles' offsets, and their eigenvectors."""
        offsets, vectors = np.linalg.eig(self.matrix[: self.nx, : self.nx])
        return offsets, vectors

    @functools.cached_property
    def left_modes(self) -> Array | None:
        """The inverse of the eigenvectors, or None if they are too nearly dependent to work in."""
        if not self.nx:
            return self._I
        _, _, W, singular = lapack.zgesv(self.modes[1], self._I)
        return W if not singular and np.abs(W).max() < _WORST_MODAL_CONDITION else None

    @functools.cached_property
    def exponents(self) -> Array:
        """The s of each mode ``exp(s t)``, with t in samples if time is discrete."""
        known = "modes" in vars(self)
        offsets = self.modes[0] if known else np.linalg.eigvals(self.matrix[: self.nx, : self.nx])
        return self.domain.exponents(offsets)

    @functools.cached_property
    def decay(self) -> float:
        """The rate at which the slowest mode dies out, which is negative if it grows."""
        return -float(self.exponents.real.max(initial=-math.inf))

    def transfer(self, offset: complex | Array) -> Array:
        """Return the transfer matrix from (w, v) to (z, y) at one point."""
        n, M = self.nx, self.matrix
        if not n:
            return M.astype(complex)
        _, _, X, singular = lapack.zgesv(offset * self._I - M[:n, :n], M[:n, n:])
        if singular:
            raise np.linalg.LinAlgError("a pole lies on the contour")
        return M[n:, :n] @ X + M[n:, n:]

    def growth(self, edge: float | None = None) -> tuple[float, Array, float]:
        """Return a measure of instability, its gradient in K, and the largest rate of growth.

        The measure is that largest rate or else, given an `edge`, the sum of each rate's excess
        over it, which moves many poles at once and stays smooth where they meet.
        """
        n, M = self.nx, self.matrix
        offsets, W, V = scipy.linalg.eig(M[:n, :n], left=True)
        rates = self.domain.exponents(offsets).real
        moved = rates.argmax(0, keepdims=True) if edge is None else np.flatnonzero(rates > edge)
        W, V = W[:, moved].conj().T, V[:, moved]
        weights = self.domain.exponent_slopes(offsets[moved]) / np.sum(W * V.T, axis=1)
        slopes = (M[n + self.nz :, :n] @ V * weights) @ (W @ M[:n, n + self.nw :])
        return float(np.sum(rates[moved] - (edge or 0.0))), slopes.T.real, float(rates.max())


def whole_system(plant: Plant) -> StateSpace:
    """Return a dense plant as one system, from (w, u) to (z, y)."""
    A, B1, B2, C1, C2, D11, D12, D21 = plant.matrices
    D = np.block([[D11, D12], [D21, plant.D22]])
    return StateSpace(A, np.hstack([B1, B2]), np.vstack([C1, C2]), D, plant.dt)


def partitioned(system: StateSpace, nw: int, nz: int) -> Plant:
    """Invert `whole_system`."""
    A, B, C, D, dt = system
    (D11, D12), (D21, D22) = (np.hsplit(rows, [nw]) for rows in np.vsplit(D, [nz]))
    return Plant(A, *np.hsplit(B, [nw]), *np.vsplit(C, [nz]), D11, D12, D21, D22=D22, dt=dt)


def weighted(plant: Plant, weight: StateSpace | None) -> Plant:
    """Return the plant with z passed through a weight, whose states come last."""
    if weight is None:
        return plant
    A, B, C, D, _ = weight
    return plant._with(
        A=np.block([[plant.A, np.zeros((plant.nx, len(A)))], [B @ plant.C1, A]]),
        B1=np.vstack([plant.B1, B @ plant.D11]),
        B2=np.vstack([plant.B2, B @ plant.D12]),
        C1=np.hstack([D @ plant.C1, C]),
        C2=np.hstack([plant.C2, np.zeros((plant.ny, len(A)))]),
        D11=D @ plant.D11,
        D12=D @ plant.D12,
    )


def prefiltered(plant: Plant, prefilter: StateSpace | None) -> Plant:
    """Return the plant with w passed through a system first, whose states come last."""
    if prefilter is None:
        return plant
    A, B, C, D, _ = prefilter
    return plant._with(
        A=np.block([[plant.A, plant.B1 @ C], [np.zeros((len(A), plant.nx)), A]]),
        B1=np.vstack([plant.B1 @ D, B]),
        B2=np.vstack([plant.B2, np.zeros((len(A), plant.nu))]),
        C1=np.hstack([plant.C1, plant.D11 @ C]),
        C2=np.hstack([plant.C2, plant.D21 @ C]),
        D11=plant.D11 @ D,
        D21=plant.D21 @ D,
    )


def trimmed(plant: Plant, read: Mask) -> Plant:
    """Return the plant less the pure delays that lead neither to z nor to a y that is `read`."""
    needed = plant.C1.any(axis=0) | plant.C2[read].any(axis=0) | (not plant.dt)
    kept = np.ones(plant.nx, dtype=bool)
    uses = np.count_nonzero(plant.A, axis=0)
    while (idle := kept & ~needed & (uses == 0)).any():
        kept, uses = kept & ~idle, uses - np.count_nonzero(plant.A[idle], axis=0)
    return plant if kept.all() else on_states(plant, np.flatnonzero(kept))


def narrowed(plant: Plant) -> Plant:
    """Return a plant with few w and z, whose loops have the same norms and Lyapunov matrices.

    A loop sees only the products of ``[B1; D11; D21]`` and ``[C1 D11 D12]`` with their transposes.
    """
    for _ in range(2):  # a short z lets w be shorter still
        B = _short_factor(np.vstack([plant.B1, plant.D11, plant.D21]))
        if B.shape[1] < plant.nw:
            B1, D11, D21 = np.vsplit(B, [plant.nx, plant.nx + plant.nz])
            plant = plant._with(B1=B1, D11=D11, D21=D21)
        C = _short_factor(np.hstack([plant.C1, plant.D11, plant.D12]).T).T
        if len(C) < plant.nz:
            C1, D11, D12 = np.hsplit(C, [plant.nx, plant.nx + plant.nw])
            plant = plant._with(C1=C1, D11=D11, D12=D12)
    return plant


def _short_factor(M: Array) -> Array:
    """Return R with ``R R' = M M'`` and M's rows of zeros, or M if R would not be much shorter."""
    used = M.any(axis=1)
    if M.shape[1] <= 2 * used.sum() + _SPARE_SIGNALS:
        return M
    R = np.zeros((len(M), max(used.sum(), 1)))
    R[used, : used.sum()] = triangular_factor(M[used].T).T
    return R


def on_states(plant: Plant, x: Array) -> Plant:
    """Return the plant with only these states."""
    A, B1, B2, C1, C2 = plant.matrices[:5]
    return plant._with(A=A[np.ix_(x, x)], B1=B1[x], B2=B2[x], C1=C1[:, x], C2=C2[:, x])


def shifted(plant: Plant, growth: float) -> Plant:
    """Return the plant whose loops have all their exponents lower by `growth`.

    There is a w and a z on each state, so that no pole is hidden from the loop's norm.
    """
    I, shrink = np.eye(plant.nx), math.exp(-growth) if plant.dt else 1.0
    return plant._with(
        A=shrink * plant.A if plant.dt else plant.A - growth * I,
        B2=shrink * plant.B2,
        B1=I, C1=I, D11=0 * I,
        D12=np.zeros(plant.B2.shape), D21=np.zeros(plant.C2.shape),
    )  # fmt: skip
