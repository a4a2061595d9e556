"""A P that proves a squared H-infinity norm below mu.

``F(P, K) > 0`` says that ``diag(P, mu I) > M diag(P, I) M'`` for the closed loop
``M = [A B; C D]``. Equality in its Schur complement is a Riccati equation. Solving that at a lower
level, and with a further disturbance on every state, leaves room on both sides.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from sparsefir._arrays import Array
from sparsefir._numerics.gramians import balancing
from sparsefir._numerics.norm import gain_estimate
from sparsefir._numerics.riccati import riccati
from sparsefir._numerics.statespace import StateSpace, compressed
from sparsefir._proof.kinds.gain import square
from sparsefir._provers.frames import Frame, variances
from sparsefir._provers.task import Proof, Task

_ATTEMPTS = 7
_FLOOR = 1e-10  # of the Gramians that give the balanced coordinates
_COMFORTABLE_MARGIN = 1e-12


def solve(frame: Frame, task: Task) -> Proof | None:
    """Return the proof of widest margin among a few sizes of the further disturbance."""
    norm, mu = task.value, square(task.claim.bound)
    if not norm * norm < mu < math.inf:
        return None
    A, B, C, D, dt = compressed(frame.system)
    room = 1 - norm * norm / mu
    level = math.sqrt(mu * (1 - room / 8)) / frame.gain
    C, D = C / level, D / level

    def safe_noise(variances: Array) -> Array:
        """Scale a further disturbance so that, on any frequency, it fills half the room."""
        further = frame.disturbance(variances)
        if not np.isfinite(further).all():
            raise np.linalg.LinAlgError("The loop has no Gramian in this frame.")
        gain = gain_estimate(StateSpace(A, further, C, np.zeros_like(C), dt)) ** 2
        return further @ further.T * min(room / 2 / gain if gain else math.inf, 1.0)

    solver: Callable[[Array], Array | None] = functools.partial(_solve_riccati, A, B, C, D)
    if frame.change is None:
        solver = _balanced_solver(StateSpace(A, B, C, D, dt))
    best, solved = None, 0
    noise = safe_noise(variances(A, B))
    for _ in range(_ATTEMPTS):
        X = solver(noise)
        if X is None:
            if solved > 1:
                break
            noise = noise / 8
            continue
        solved += 1
        if (proof := frame.proof(X, task)) and (best is None or proof.margin > best.margin):
            best = proof
        if best and (best.margin > _COMFORTABLE_MARGIN or frame.change):
            break
        # The margin is about the least ratio of noise to P's diagonal. Even that out, and then
        # add more, for there may be room at the frequencies where the noise comes through.
        noise = safe_noise(X.diagonal()) if solved == 1 else 10 * noise
    return best


def _balanced_solver(loop: StateSpace) -> Callable[[Array], Array | None]:
    """Return the solution as a function of the further disturbance's covariance.

    It is found in balanced coordinates, since a loop of high gain loses many digits in its own.
    """
    try:
        T, T_inverse = balancing(loop, _FLOOR)
    except np.linalg.LinAlgError:
        T = T_inverse = np.eye(len(loop.A))
    A, B, C = T_inverse @ loop.A @ T, T_inverse @ loop.B, loop.C @ T

    def solver(noise: Array) -> Array | None:
        X = _solve_riccati(A, B, C, loop.D, T_inverse @ noise @ T_inverse.T)
        if X is None:
            return None
        X = T @ X @ T.T
        return (X + X.T) / 2

    return solver


def _solve_riccati(A: Array, B: Array, C: Array, D: Array, noise: Array) -> Array | None:
    """Return the least solution of the bounded-real equation at level 1, if it is definite."""
    X = riccati(StateSpace(A.T, C.T, B.T, D.T, 1.0), len(C), noise)
    return None if X is None or lapack.dpotrf(X)[1] else X
