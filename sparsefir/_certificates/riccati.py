"""A certificate for a given gain, from a Riccati equation, in O(n^3).

``F(P, K) > 0`` says that ``diag(P, mu I) > M diag(P, I) M'`` for the closed loop
``M = [A B; C D]``. Equality in its Schur complement is a Riccati equation. Solving that at a lower
level, and with a further disturbance on every state, leaves room on both sides.
"""

import math
import time
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from sparsefir._arrays import Array
from sparsefir._certificates.checks import check_certificate, check_h2_certificate
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.result import H2Certificate, StepRecord
from sparsefir._problem.run import CORE, Run
from sparsefir._search.scaling import centred
from sparsefir._systems.balance import normalized
from sparsefir._systems.h2 import gramians, root_variance
from sparsefir._systems.norm import gain_estimate
from sparsefir._systems.plant import Plant, close_loop
from sparsefir._systems.statespace import StateSpace

GAPS = (1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.25, 0.5, 1.0, 2.0, 4.0, 10.0, 30.0, 100.0)
"""How far above the norm, relatively, a bound is tried when there is no target."""

_DOUBLINGS = 50
_ATTEMPTS = 7
_FLOOR = 1e-10  # of the Gramians that give the balanced coordinates
_COMFORTABLE_MARGIN = 1e-12


def certify(problem: Problem, design: Design, mu: float, run: Run) -> Design:
    """Return the design with a P that the core has checked at `mu`, or else unchanged."""
    if not design.norm**2 < mu < math.inf:
        return design
    started = time.perf_counter()
    with np.errstate(all="ignore"):
        P, margin, solves = _search(problem, design, mu)
        h2 = None
        if P is not None and problem.h2 is not None:
            h2 = _h2_certificate(problem.augmented, design.K, problem.h2)
            P = None if h2 is None else P
    stop = "no certificate" if P is None else "certified"
    seconds = time.perf_counter() - started
    run.record(StepRecord("Riccati", CORE, solves, margin, seconds, stop=stop, norm=design.norm))
    return design if P is None else Design(design.K, design.norm, P, mu, h2)


def certify_tightly(
    problem: Problem, design: Design, run: Run, gaps: tuple[float, ...] = GAPS
) -> Design:
    """Like `certify`, at the lowest of a few bounds above the norm for which that succeeds."""
    levels = [design.norm * (1 + gap) for gap in gaps]
    size = _size_without_cancellation(problem, design.K)
    if design.norm <= 1e-6 * size:  # the norm all but vanishes, so rounding sets the bound
        levels += [(size or 1.0) * 10.0**power for power in range(-7, 1)]
    for level in sorted(levels):
        if (certified := certify(problem, design, level * level, run)).P is not None:
            return certified
    return design


def _size_without_cancellation(problem: Problem, K: Array) -> float:
    plant, K = problem.augmented, np.abs(K)
    B = np.abs(plant.B1) + np.abs(plant.B2) @ K @ np.abs(plant.D21)
    C = np.abs(plant.C1) + np.abs(plant.D12) @ K @ np.abs(plant.C2)
    A = np.abs(plant.A)
    return float((C @ (B + A @ B) + np.abs(plant.D11)).max())


def _search(problem: Problem, design: Design, mu: float) -> tuple[Array | None, float, int]:
    """Return the best P that holds, if any, with its margin and the number of equations solved."""
    loop = close_loop(problem.augmented, design.K)
    if not len(loop.A):
        holds, margin = check_certificate(problem.augmented, loop.A, design.K, mu)
        return loop.A if holds else None, margin, 0
    (A, B, C, D, dt), state_units, input_unit, output_unit = normalized(loop)
    room = 1 - design.norm**2 / mu
    level = math.sqrt(mu * (1 - room / 8)) / input_unit / output_unit
    C, D = C / level, D / level
    units = np.outer(state_units, state_units) * input_unit**2

    def safe_noise(variances: Array) -> Array:
        """Scale a further disturbance so that, on any frequency, it fills half the room."""
        noise = StateSpace(A, np.diag(np.sqrt(variances)), C, np.zeros_like(C), dt)
        gain = gain_estimate(noise) ** 2
        return variances * min(room / 2 / gain if gain else math.inf, 1.0)

    solve = _riccati_solver(StateSpace(A, B, C, D, dt))
    best: tuple[Array | None, float] = None, -math.inf
    noise = safe_noise(_variances(A, B))
    solved = solves = 0
    while solves < _ATTEMPTS and np.isfinite(noise).all():
        solves += 1
        X = solve(noise)
        if X is None:
            if solved > 1:
                break
            noise = noise / 8
            continue
        solved += 1
        P = X * units
        holds, margin = check_certificate(problem.augmented, P, design.K, mu)
        if margin > best[1] and (holds or best[0] is None):
            best = P if holds else None, margin
        if holds and margin > _COMFORTABLE_MARGIN:
            break
        # The margin is about the least ratio of noise to P's diagonal. Even that out, and then
        # add more, for there may be room at the frequencies where the noise comes through.
        noise = safe_noise(X.diagonal()) if solved == 1 else 10 * noise
    return *best, solves


def _h2_certificate(plant: Plant, K: Array, bound: float) -> H2Certificate | None:
    """Return the Gramian under a further disturbance that uses half the room, if that holds."""
    loop = close_loop(plant, K)
    norm, X = root_variance(loop), loop.A
    if len(X):
        (A, B, *_), state_units, input_unit, _ = normalized(loop)
        units = np.outer(state_units, state_units) * input_unit**2
        X, extra = (W * units for W in gramians(A, B @ B.T, np.diag(_variances(A, B))))
        X = X + min((bound**2 - norm**2) / 2 / np.sum((loop.C @ extra) * loop.C), 1.0) * extra
    holds = norm < bound and check_h2_certificate(plant, X, K, bound).holds
    return H2Certificate(bound, norm, X) if holds else None


def _variances(A: Array, B: Array) -> Array:
    """Return the diagonal of the Gramian, with a little noise on the states that B leaves out."""
    W = B @ B.T
    W = W + 1e-6 * (W.diagonal().max() or 1.0) * np.eye(len(A))
    return np.abs(gramians(A, W)[0].diagonal())


def _riccati_solver(loop: StateSpace) -> Callable[[Array], Array | None]:
    """Return the solution as a function of each state's further noise.

    It is found in balanced coordinates, since a loop of high gain loses many digits in its own.
    """
    try:
        T, T_inverse, _ = centred(loop, _FLOOR)
    except np.linalg.LinAlgError:
        T = T_inverse = np.eye(len(loop.A))
    A, B, C = T_inverse @ loop.A @ T, T_inverse @ loop.B, loop.C @ T

    def solve(noise: Array) -> Array | None:
        X = _solve_riccati(A, B, C, loop.D, T_inverse * noise @ T_inverse.T)
        if X is None:
            return None
        X = T @ X @ T.T
        return (X + X.T) / 2

    return solve


def _solve_riccati(A: Array, B: Array, C: Array, D: Array, noise: Array) -> Array | None:
    """Return the least solution of the bounded-real equation at level 1, or None if there is none.

    This is the doubling algorithm on ``X = A X (I - G X)^-1 A' + H``. Each pass doubles the horizon
    of the recursion from zero, which rises to X, or else passes through infinity.
    """
    _, _, solved, singular = lapack.dgesv(np.eye(D.shape[1]) - D.T @ D, np.hstack([D.T @ C, B.T]))
    if singular:
        return None
    feedback, inputs = np.hsplit(solved, 2)
    A, G, H = A + B @ feedback, C.T @ (C + D @ feedback), B @ inputs + noise
    I = np.eye(len(A))
    for _ in range(_DOUBLINGS):
        _, _, solved, singular = lapack.dgesv(I - H @ G, np.hstack([A, H]))
        WA, WH = np.hsplit(solved, 2)
        increment = A @ WH @ A.T
        A, G, H = A @ WA, G + A.T @ G @ WA, H + increment
        G, H = (G + G.T) / 2, (H + H.T) / 2
        growth = increment.diagonal() / np.abs(H.diagonal())
        if singular or not growth.min() > -1e-6:
            return None
        if np.abs(growth).max() < 1e-15:
            return None if lapack.dpotrf(H)[1] else H
    return None
