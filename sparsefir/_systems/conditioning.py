"""Coordinates in which rounding does not move a system's poles or its gain.

In a companion form or a skewed basis, the last digit of an entry can move a pole across the
stability boundary. In a triangular form it cannot. Double precision finds only the Schur form of a
nearby matrix, so each Schur transformation is applied in extended precision to the exact data. The
result is closer to triangular, and after balancing its own Schur form is more accurate.

E stands for ``A - I`` in discrete time, so that a slow pole keeps its digits, and otherwise for A.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from sparsefir._arrays import Array
from sparsefir._systems.balance import normalized
from sparsefir._systems.exact import Exact
from sparsefir._systems.gramians import bilinear
from sparsefir._systems.plant import Plant
from sparsefir._systems.statespace import StateSpace
from sparsefir._threads import blas_threads

LARGEST_REFINED_ORDER = 100
"""The largest order that is worked on in extended precision. It takes a few seconds."""

_BITS = 200
_ROUNDS = 8
_SETTLED = 1e-9  # relative change of the poles from one round to the next
_TOLERABLE_EXCESS = 30.0
_TOLERABLE_CONDITION = 1e4


class Triangular(NamedTuple):
    """A system in the coordinates ``x = T x_new``, in which E is block triangular to rounding."""

    E: Array
    B: Array
    C: Array
    T: Exact
    T_inverse: Exact


class Warped(NamedTuple):
    """A discrete system with the same gains, Gramians and Lyapunov matrices as another.

    Its frequency axis is bent so that the slowest and the fastest pole are equally far from its
    two ends. `shift` is the continuous frequency that falls in the middle.
    """

    system: StateSpace
    shift: float

    def frequency(self, angle: float, dt: float) -> float:
        """Return the original frequency, in radians a sample if time is discrete."""
        slope = math.inf if angle >= math.pi else self.shift * math.tan(angle / 2)
        return 2 * math.atan(slope) if dt else slope


def increment(A: Array, dt: float) -> Array:
    """Return E. The subtraction is exact where the diagonal is near 1."""
    return A - np.eye(len(A)) if dt else A


def exact_increment(A: Array, dt: float) -> Exact:
    return Exact.of(A) - Exact.of(np.eye(len(A))) if dt else Exact.of(A)


def balanced_states(E: Array) -> Array:
    """Return an irreducible matrix in units that even out its rows and columns."""
    return scipy.linalg.lapack.dgebal(E, scale=1)[0]


def irreducible_blocks(A: Array) -> Iterator[Array]:
    """Yield the sets of states that all drive one another. A's poles are those of these blocks."""
    graph = scipy.sparse.csr_array(A != 0)
    count, labels = scipy.sparse.csgraph.connected_components(graph, connection="strong")
    return (np.flatnonzero(labels == label) for label in range(count))


def triangularized(E: Exact, B: Exact, C: Exact) -> Triangular:
    """Return the system in balanced Schur coordinates, rounded only at the end."""
    n = E.shape[0]
    I = T = T_inverse = Exact.of(np.eye(n))
    previous = np.full(n, np.inf)
    for _ in range(_ROUNDS):
        units = _units(E.rounded(), B.rounded(), C.rounded())
        E = E.scaled(1 / units, units).truncated(_BITS)
        S, Q = scipy.linalg.schur(E.rounded(), check_finite=False)
        # Q is orthogonal only to rounding, so its inverse is Q' (I + R + R^2 + ...).
        forth = Exact.of(Q)
        R = I - forth @ forth.T
        back = (forth.T @ (I + R + Exact.of(R.rounded() @ R.rounded()))).truncated(_BITS)
        E = (back @ (E @ forth)).truncated(_BITS)
        forth, back = forth.scaled(units, np.ones(n)), back.scaled(np.ones(n), 1 / units)
        B, C, T, T_inverse = back @ B, C @ forth, T @ forth, back @ T_inverse
        poles = np.sort(S.diagonal())
        if np.all(np.abs(poles - previous) <= _SETTLED * np.abs(poles)):
            break
        previous = poles
    units = _units(E.rounded(), B.rounded(), C.rounded())
    ones = np.ones(n)
    return Triangular(
        E.rounded() * units / units[:, None],
        B.rounded() / units[:, None],
        C.rounded() * units,
        T.scaled(ones, units),
        T_inverse.scaled(1 / units, ones),
    )


def warped(E: Array, B: Array, C: Array, D: Array, dt: float) -> Warped:
    """Return the system after a bilinear change of variable. It should be stable."""
    A, M, shift = bilinear(E, dt, np.linalg.eigvals(E))
    weight = (1 - shift) / (2 * math.sqrt(shift)) if dt else 1 / math.sqrt(2 * shift)
    return Warped(StateSpace(A, M @ B, C @ M, D + weight * (C @ M @ B), 1.0), shift)


def well_conditioned(plant: Plant) -> tuple[Plant, Array | None]:
    """Return the plant in good coordinates and T, where ``x = T x_new``, or itself and None.

    Only the irreducible blocks of A that need it are changed, each by itself. So sparsity between
    blocks is kept, and the states of a weight stay apart from those of the loop.
    """
    A, E, n = plant.A, increment(plant.A, plant.dt), plant.nx
    B, C = np.hstack([plant.B1, plant.B2]), np.vstack([plant.C1, plant.C2])
    changes = []
    with blas_threads(LARGEST_REFINED_ORDER), np.errstate(all="ignore"):
        for block in irreducible_blocks(A):
            if not 1 < len(block) <= LARGEST_REFINED_ORDER:
                continue
            others = np.setdiff1d(np.arange(n), block)
            driven = np.hstack([A[np.ix_(block, others)], B[block]])
            seen = np.vstack([A[np.ix_(others, block)], C[:, block]])
            try:
                if _skewed(E[np.ix_(block, block)]):
                    exact = exact_increment(A[np.ix_(block, block)], plant.dt)
                    ports = Exact.of(_directions(driven)), Exact.of(_directions(seen.T).T)
                    changes.append((block, triangularized(exact, *ports)))
            except (np.linalg.LinAlgError, OverflowError):
                continue  # the block stays as the user gave it
    return _transformed(plant, changes) if changes else (plant, None)


def _transformed(plant: Plant, changes: list[tuple[Array, Triangular]]) -> tuple[Plant, Array]:
    T, A = np.eye(plant.nx), Exact.of(plant.A)
    B, C = Exact.of(np.hstack([plant.B1, plant.B2])), Exact.of(np.vstack([plant.C1, plant.C2]))
    for block, (*_, forth, back) in changes:
        A, B = (M.with_rows(block, back @ M[block]) for M in (A, B))
        A, C = (M.T.with_rows(block, forth.T @ M.T[block]).T for M in (A, C))
        T[np.ix_(block, block)] = forth.rounded()
    (B1, B2), (C1, C2) = np.hsplit(B.rounded(), [plant.nw]), np.vsplit(C.rounded(), [plant.nz])
    return plant._with(A=A.rounded(), B1=B1, B2=B2, C1=C1, C2=C2), T


def _skewed(E: Array) -> bool:
    """Tell whether a balanced block is far larger than its poles, or its modes nearly align."""
    E = balanced_states(E)
    poles, vectors = np.linalg.eig(E)
    large = np.linalg.norm(E) > _TOLERABLE_EXCESS * np.linalg.norm(poles)
    return bool(large or np.linalg.cond(vectors) > _TOLERABLE_CONDITION)


def _directions(B: Array) -> Array:
    """Return the nonzero columns at unit length, or a short matrix of the same Gram matrix."""
    lengths = np.linalg.norm(B, axis=0)
    B = B[:, lengths > 0] / lengths[lengths > 0]
    return B if B.shape[1] <= len(B) else np.linalg.qr(B.T, mode="r").T


def _units(E: Array, B: Array, C: Array) -> Array:
    return normalized(StateSpace(E, B, C, np.zeros((1, 1)), 0.0)).state_units
