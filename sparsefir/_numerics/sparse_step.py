"""The step response of a large, stable, sparse system, as that of a small one.

The ADI iteration expands the state's distance from its final value on orthonormal functions whose
poles mirror its shifts (Takenaka's and Malmquist's). Those are the states of a chain of all-pass
filters, so unlike a projection of A the small system is always stable.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array
from sparsefir._numerics import sparse
from sparsefir._numerics.balance import state_scales
from sparsefir._numerics.sparse import Sparse, scaled
from sparsefir._numerics.sparse_h2 import Adi
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof.enclosure import dense

_MOST_SHIFTS = 300
_LOSS = 1e-9  # in each filter, so that the small system's state shrinks strictly
_QUARTER_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


class Reduced(NamedTuple):
    """The state is about ``final + basis @ xi``, where xi moves from `start` with the increment E.

    `matrix` is ``[E B; C D]`` of a system with that step response. Its state is ``xi - start``.
    """

    shifts: list[complex]
    basis: Array
    final: Array
    start: Array
    matrix: Array

    def functions(self, states: Array) -> Array:
        """Return each shift's function, given states of `matrix` as columns."""
        xi = states + self.start
        return (xi if len(xi) == len(self.shifts) else xi[::2] + 1j * xi[1::2])[::-1]


def reduced(system: StateSpace, mass: Sparse | None, remainder: float = 1e-5) -> Reduced:
    """Reduce a system of one input, until that share of the state is left or the order is high."""
    (A, B, C, D, dt), M = system, sparse.eye(system.A.shape[0]) if mass is None else mass
    final, rows = -at_rest(system, mass)(dense(B)), 1 / sparse.largest(M, 1)
    x = state_scales(scaled(A, rows))
    balanced = Adi(scaled(A, rows / x, x), dt, scaled(M, rows / x, x))
    shifts = balanced.shifts(scaled(B, rows / x), remainder, _MOST_SHIFTS)
    shifts.sort(key=lambda p: -p.real)  # no slow filter feeds a fast one, whose state so dies out
    parts = [Z for Z, _ in Adi(A, dt, mass).steps(-(M @ final), shifts)]
    basis, (E, start) = np.hstack([final[:, :0], *parts[::-1]]), _chain(np.array(shifts[::-1]), dt)
    if any(p.imag for p in shifts):
        basis = np.kron(basis.real, [1, 0]) - np.kron(basis.imag, [0, 1])
        E = np.kron(E.real, np.eye(2)) + np.kron(E.imag, _QUARTER_TURN)
        start = np.kron(start.real, [[1], [0]]) + np.kron(start.imag, [[0], [1]])
    basis, E, start = basis.real, E.real, start.real
    first = dense(D) + C @ (final + basis @ start)
    return Reduced(shifts, basis, final, start, np.block([[E, E @ start], [C @ basis, first]]))


def at_rest(system: StateSpace, mass: Sparse | None) -> Callable[..., Array]:
    """Return a function that solves with the system's increment, or with "T" its transpose."""
    A, M = system.A, sparse.eye(system.A.shape[0]) if mass is None else mass
    solve: Callable[..., Array] = sparse.factorized(A - M if system.dt else A).solve
    return solve


def _chain(p: Array, dt: float) -> tuple[Array, Array]:
    """Return the upper triangular increment and the start of filters that feed the earlier ones."""
    b = np.sqrt(2 * p.real)[:, None]
    E = -np.diag(p.conj() + _LOSS * p.real) - np.triu(b @ b.T, 1)
    if not dt:
        return E, b
    both = scipy.linalg.solve_triangular(np.eye(len(p)) - E, np.hstack([2 * E, math.sqrt(2) * b]))
    return both[:, :-1], both[:, -1:]
