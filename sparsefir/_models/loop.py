"""Closing a plant's loop with a static gain, and the plants that have other w, z or states."""

import contextlib
import functools
import math

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array, Mask
from sparsefir._models.plant import Plant
from sparsefir._numerics import sparse
from sparsefir._numerics.closed_loop import ClosedLoop
from sparsefir._numerics.sparse import block
from sparsefir._numerics.statespace import StateSpace, increment, triangular_factor
from sparsefir._proof.enclosure import zeros_like

_SPARE_SIGNALS = 20  # so few cost nothing, and the steps then show the user's own matrices


def close_loop(plant: Plant, K: Array) -> StateSpace:
    """Return the system from w to z under the static feedback ``u = +K y``.

    A loop that is not well posed has entries that are NaN. Any E of the plant is the loop's too.
    """
    K = effective_gain(plant, K)
    BK, DK = plant.B2 @ K, plant.D12 @ K
    return StateSpace(
        plant.A + BK @ plant.C2,
        plant.B1 + BK @ plant.D21,
        plant.C1 + DK @ plant.C2,
        plant.D11 + DK @ plant.D21,
        plant.dt,
    )


def effective_gain(plant: Plant, K: Array) -> Array:
    """Return ``(I - K D22)^-1 K``, which acts as K does if D22 is struck out, or else NaN."""
    if not (plant.D22.size if plant.sparse else plant.D22.any()):
        return K
    if plant.sparse:
        with contextlib.suppress(np.linalg.LinAlgError):
            return sparse.inverse("I - K D22", sparse.eye(plant.nu) - K @ plant.D22) @ K
        return K * math.nan
    _, _, solved, singular = scipy.linalg.lapack.dgesv(np.eye(len(K)) - K @ plant.D22, K)
    return np.full(K.shape, math.nan) if singular else solved


class Feedback:
    """A plant laid out so that one product closes its loop."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        A, B1, B2, C1, C2, D11, D12, D21 = plant.matrices
        A = increment(A, plant.dt)
        self._open = np.block([[A, B1, B2], [C1, D11, D12], [C2, D21, plant.D22]])
        self._left, self._right = np.vstack([B2, D12, plant.D22]), np.hstack([C2, D21, plant.D22])

    def close(self, K: Array) -> "Loop":
        return Loop(
            self.plant, self._open + self._left @ effective_gain(self.plant, K) @ self._right
        )


class Loop(ClosedLoop):
    """A closed loop that knows its plant."""

    def __init__(self, plant: Plant, matrix: Array) -> None:
        super().__init__(matrix, plant.nx, plant.nw, plant.nz, plant.dt)
        self._plant = plant

    @functools.cached_property
    def plant(self) -> Plant:
        """The plant on which a static gain is a change of K: exactly so if D22 is zero."""
        n, M, (A, B1, C1, D11, _) = self.nx, self.matrix, self.system
        y, v = slice(n + self.nz, None), slice(n + self.nw, None)
        return self._plant._with(
            A=A, B1=B1, C1=C1, D11=D11, D22=np.zeros_like(M[y, v]),
            B2=M[:n, v], D12=M[n : y.start, v], C2=M[y, :n], D21=M[y, n : v.start],
        )  # fmt: skip


def weighted(plant: Plant, weight: StateSpace | None) -> Plant:
    """Return the plant with z passed through a weight, whose states come last."""
    if weight is None:
        return plant
    (A, B, C, D, _), n = weight, weight.A.shape[0]
    zeros = functools.partial(zeros_like, plant.A)
    return plant._with(
        A=block([[plant.A, zeros(plant.nx, n)], [B @ plant.C1, A]]),
        B1=block([[plant.B1], [B @ plant.D11]]),
        B2=block([[plant.B2], [B @ plant.D12]]),
        C1=block([[D @ plant.C1, C]]),
        C2=block([[plant.C2, zeros(plant.ny, n)]]),
        D11=D @ plant.D11,
        D12=D @ plant.D12,
    )


def prefiltered(plant: Plant, prefilter: StateSpace | None) -> Plant:
    """Return the plant with w passed through a system first, whose states come last."""
    if prefilter is None:
        return plant
    (A, B, C, D, _), n = prefilter, prefilter.A.shape[0]
    zeros = functools.partial(zeros_like, plant.A)
    return plant._with(
        A=block([[plant.A, plant.B1 @ C], [zeros(n, plant.nx), A]]),
        B1=block([[plant.B1 @ D], [B]]),
        B2=block([[plant.B2], [zeros(n, plant.nu)]]),
        C1=block([[plant.C1, plant.D11 @ C]]),
        C2=block([[plant.C2, plant.D21 @ C]]),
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
    mass = {} if plant.E is None else {"E": plant.E[np.ix_(x, x)]}
    return plant._with(A=A[np.ix_(x, x)], B1=B1[x], B2=B2[x], C1=C1[:, x], C2=C2[:, x], **mass)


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
