"""Controllers of lower order, by balancing in the closed loop (Ceton, Wortelboer and Bosgra, 1993).

A controller's state matters as far as the loop's inputs reach it and the loop's outputs see it.
So the controller need not be stable, as long as the loop is.
"""

import numpy as np

from sparsefir._arrays import Array
from sparsefir._numerics.gramians import balancing_of, filled, gramian
from sparsefir._numerics.statespace import StateSpace, increment

_FLOOR = 1e-14


def balanced_in_loop(controller: StateSpace, A: Array, B: Array, C: Array) -> StateSpace:
    """Return the controller with its states in order of their part in a stable loop (A, B, C).

    They are the loop's last states.
    """
    if not (order := len(controller.A)):
        return controller
    reached = gramian(A, filled(B @ B.T, _FLOOR), controller.dt)[-order:, -order:]
    seen = gramian(A.T, filled(C.T @ C, _FLOOR), controller.dt)[-order:, -order:]
    T, T_inverse = balancing_of(reached, seen)
    A, B, C, D, dt = controller
    A = T_inverse @ increment(A, dt) @ T + bool(dt) * np.eye(order)
    return StateSpace(A, T_inverse @ B, C @ T, D, dt)


def truncated(system: StateSpace, order: int) -> StateSpace:
    """Return the first states alone, which keeps the gain at high frequencies."""
    A, B, C, D, dt = system
    return StateSpace(A[:order, :order], B[:order], C[:, :order], D, dt)


def residualized(system: StateSpace, order: int) -> StateSpace:
    """Return the first states with the others at rest, which keeps the static gain."""
    A, B, C, D, dt = system
    kept, rest = slice(order), slice(order, None)
    solved = np.linalg.solve(increment(A[rest, rest], dt), np.hstack([A[rest, kept], B[rest]]))
    by_state, by_input = np.hsplit(-solved, [min(order, len(A))])
    A, B = A[kept, kept] + A[kept, rest] @ by_state, B[kept] + A[kept, rest] @ by_input
    return StateSpace(A, B, C[:, kept] + C[:, rest] @ by_state, D + C[:, rest] @ by_input, dt)
