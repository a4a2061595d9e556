"""Proofs that a loop is stable and that its squared H-infinity norm is below mu.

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
from sparsefir._certificates import sparse
from sparsefir._certificates.checks import Definiteness
from sparsefir._certificates.frames import Check, Frame, search, variances
from sparsefir._certificates.loop import Closed, Interconnection, Matrix, Proof
from sparsefir._certificates.positivity import REFUSED, decide, dissipation, identity, symmetric
from sparsefir._numerics.gramians import balancing
from sparsefir._numerics.norm import Peak, gain_estimate, peak_gain
from sparsefir._numerics.riccati import riccati
from sparsefir._numerics.statespace import StateSpace, compressed

_ATTEMPTS = 7
_FLOOR = 1e-10  # of the Gramians that give the balanced coordinates
_COMFORTABLE_MARGIN = 1e-12
_MOST_SPARE_SIGNALS = 200  # F is formed whole unless w or z is longer than the rest by this


def peak(loop: Interconnection) -> Peak:
    """Return the loop's norm and peak frequency, unspoilt by the rounding in closing it."""
    return peak_gain(loop.closed(), loop.exact_source)


def check(loop: Interconnection, P: Array, basis: Array | None, mu: float) -> Definiteness:
    """Test ``F > 0`` for the exact loop, in its own time domain. `mu` bounds the squared norm."""
    if not 0 < mu < math.inf:
        return REFUSED
    if loop.plant.sparse:
        plain = basis is None and loop.weight is None and loop.prefilter is None
        return sparse.check(loop.plant, P, loop.K, float(mu)) if plain else REFUSED
    dt, mu = loop.dt, float(mu)

    def whole(closed: Closed, P: Matrix) -> list[Matrix]:
        A, B, C, D, _ = closed
        I_w, mu_I = identity(P, B.shape[1]), identity(P, C.shape[0], mu)
        if dt:
            return [symmetric([[P, A @ P, B, None], [P, None, P @ C.T], [I_w, D.T], [mu_I]])]
        return [P, symmetric([[dissipation(closed, P, dt), -B, P @ C.T], [I_w, D.T], [mu_I]])]

    def without_w(closed: Closed, P: Matrix) -> list[Matrix]:
        A, B, C, D, _ = closed
        PC = P @ C.T
        states = dissipation(closed, P, dt) - B @ B.T
        outputs = identity(P, C.shape[0], mu) - D @ D.T
        if dt:
            return [P, symmetric([[states, A @ PC + B @ D.T], [outputs - C @ PC]])]
        return [P, symmetric([[states, PC + B @ D.T], [outputs]])]

    def without_z(closed: Closed, P: Matrix) -> list[Matrix]:
        A, B, C, D, _ = closed
        PCCP, PCD = P @ (C.T @ C) @ P, P @ (C.T @ D)
        P_mu, inputs = P * mu, identity(P, B.shape[1], mu) - D.T @ D
        if dt:
            return [symmetric([[P_mu, A @ P_mu, B * mu], [P_mu - PCCP, -PCD], [inputs]])]
        return [P, symmetric([[dissipation(closed, P_mu, dt) - PCCP, B * mu + PCD], [inputs]])]

    nw, nz = loop.plant.nw, loop.plant.nz if loop.weight is None else len(loop.weight.D)
    spare = loop.order + _MOST_SPARE_SIGNALS
    reduced = without_z if nz > nw + spare else without_w
    return decide(loop, P, basis, reduced if abs(nw - nz) > spare else whole, reduced)


def find(loop: Interconnection, norm: float, mu: float) -> Proof | None:
    """Return a proof that `check` accepts at `mu`, given the loop's norm, or None."""
    if not norm * norm < mu < math.inf:
        return None

    def checked(P: Array, basis: Array | None) -> Definiteness:
        return check(loop, P, basis, mu)

    return search(loop, lambda frame: _solve(frame, norm, mu, checked), checked)


def _solve(frame: Frame, norm: float, mu: float, check: Check) -> Proof | None:
    """Return the proof of widest margin among a few sizes of the further disturbance."""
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

    solve: Callable[[Array], Array | None] = functools.partial(_solve_riccati, A, B, C, D)
    if frame.change is None:
        solve = _balanced_solver(StateSpace(A, B, C, D, dt))
    best, solved = None, 0
    noise = safe_noise(variances(A, B))
    for _ in range(_ATTEMPTS):
        X = solve(noise)
        if X is None:
            if solved > 1:
                break
            noise = noise / 8
            continue
        solved += 1
        if (proof := frame.proof(X, check)) and (best is None or proof.margin > best.margin):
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

    def solve(noise: Array) -> Array | None:
        X = _solve_riccati(A, B, C, loop.D, T_inverse @ noise @ T_inverse.T)
        if X is None:
            return None
        X = T @ X @ T.T
        return (X + X.T) / 2

    return solve


def _solve_riccati(A: Array, B: Array, C: Array, D: Array, noise: Array) -> Array | None:
    """Return the least solution of the bounded-real equation at level 1, if it is definite."""
    X = riccati(StateSpace(A.T, C.T, B.T, D.T, 1.0), len(C), noise)
    return None if X is None or lapack.dpotrf(X)[1] else X
