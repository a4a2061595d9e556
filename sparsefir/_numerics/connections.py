"""Small operations on state-space systems."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from sparsefir._arrays import Array, Mask
from sparsefir._numerics.resolvent import Resolvent
from sparsefir._numerics.response import Response
from sparsefir._numerics.statespace import StateSpace

_ON_THE_BOUNDARY = 1e-7  # rounding moves a double pole by about this share of the matrix's size


def static(D: object, dt: float) -> StateSpace:
    """Return a gain as a system with no states."""
    gain = np.atleast_2d(np.asarray(D, dtype=float))
    return StateSpace(np.eye(0), np.eye(0, gain.shape[1]), np.eye(len(gain), 0), gain, dt)


def transposed(system: StateSpace) -> StateSpace:
    A, B, C, D, dt = system
    return StateSpace(A.T, C.T, B.T, D.T, dt)


def cascade(first: StateSpace, second: StateSpace) -> StateSpace:
    """Return the system that feeds the first's output to the second. Its states are in turn."""
    above = np.zeros((len(first.A), len(second.A)))
    return StateSpace(
        np.block([[first.A, above], [second.B @ first.C, second.A]]),
        np.vstack([first.B, second.B @ first.D]),
        np.hstack([second.D @ first.C, second.C]),
        second.D @ first.D,
        first.dt,
    )


def diagonal(systems: Sequence[StateSpace]) -> StateSpace:
    """Return the systems side by side, each with inputs and outputs of its own."""
    A, B, C, D = (scipy.linalg.block_diag(*(each[k] for each in systems)) for k in range(4))
    return StateSpace(A, B, C, D, systems[0].dt)


def transfer(system: StateSpace, points: Array) -> Array:
    """Return the transfer matrix at each s or z, of shape (..., outputs, inputs).

    At a pole it is infinite in the entries that have any path through the states.
    """
    A, B, C, D, _ = system
    response = Response(Resolvent(A), B, C, D, 0.0)  # so that each point is its own offset
    values = np.empty((points.size, *D.shape), dtype=complex)
    for value, point in zip(values, points.ravel(), strict=True):
        try:
            value[:] = response.at(point)
        except np.linalg.LinAlgError:
            value[:] = np.where((C != 0) @ reachable(A, B), np.inf, D)
    return values.reshape(*points.shape, *D.shape)


def reachable(A: Array, B: Array) -> Mask:
    """Return which input has a path to which state, going by the entries that are not zero."""
    n, inputs = B.shape
    edges = scipy.sparse.csr_array(np.pad(np.hstack([A, B]) != 0, [(0, inputs), (0, 0)]).T)
    steps = scipy.sparse.csgraph.dijkstra(edges, indices=n + np.arange(inputs), unweighted=True)
    return np.asarray(np.isfinite(steps[:, :n]).T)


def paths(system: StateSpace) -> Mask:
    """Return which input has a path to which output. It is sparse if the system is."""
    if scipy.sparse.issparse(system.D):
        A, reached, C, D = (M != 0 for M in system[:4])
        for _ in range(A.shape[0]):
            before, reached = reached.nnz, reached + A @ reached
            if reached.nnz == before:
                break
        links: Mask = D + C @ reached
        return links
    return np.asarray((system.D != 0) | ((system.C != 0) @ reachable(system.A, system.B)))


def lasting_poles(system: StateSpace) -> Array:
    """Return the poles whose modes do not decay: those on or beyond the stability boundary."""
    poles = np.linalg.eigvals(system.A)
    if system.dt:
        return poles[np.abs(poles) >= 1 - _ON_THE_BOUNDARY]
    return poles[poles.real >= -_ON_THE_BOUNDARY * np.abs(poles).max(initial=0)]


def controllable_part(system: StateSpace) -> StateSpace:
    """Return the part that the inputs can move, by the orthogonal staircase method."""
    A, B, C, D, dt = system
    shifted = A - np.eye(len(A)) * bool(dt)  # fast sampling leaves A close to I
    V, block, size = np.eye(len(A), 0), B, np.linalg.norm(B)
    for _ in A:
        for _ in range(2):
            block = block - V @ (V.T @ block)
        U, values, _ = np.linalg.svd(block, full_matrices=False)
        new = U[:, values > 1e-11 * size]
        if not new.size:
            break
        V, block, size = np.hstack([V, new]), shifted @ new, np.linalg.norm(shifted)
    if V.shape[1] >= len(A):
        return system
    return StateSpace(V.T @ shifted @ V + np.eye(V.shape[1]) * bool(dt), V.T @ B, C @ V, D, dt)


def is_hidden(system: StateSpace, pole: complex) -> bool:
    """Whether the inputs cannot move, or the outputs cannot see, a mode at this pole (Hautus)."""
    shifted = system.A - pole * np.eye(len(system.A))
    for A, B in ((shifted, system.B), (shifted.T, system.C.T)):
        pencil = np.hstack([A / (np.abs(A).max() or 1), B / (np.abs(B).max() or 1)])
        sizes = np.abs(pencil).max(axis=1, keepdims=True)
        if not sizes.all() or scipy.linalg.svdvals(pencil / sizes)[-1] < 1e-12:
            return True
    return False
