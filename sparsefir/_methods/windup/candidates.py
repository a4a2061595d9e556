"""The ways of feeding the excess ``u - v`` back into a controller that are tried."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array, Mask
from sparsefir._numerics.balance import column_lengths
from sparsefir._numerics.connections import diagonal, reachable
from sparsefir._numerics.gramians import gramian
from sparsefir._numerics.statespace import StateSpace, increment

_RATES = 10
_SHARES = 1.0, 0.5, 1.4, 2.0, 3.0, 5.0  # of the gain of the conditioning technique
_PENALTIES = 10.0, 1.0, 0.1, 0.01


def tracking_gains(law: StateSpace, slowest: float, fastest: float) -> Iterator[Array]:
    """Yield gains L that make ``A - L C`` decay, at rates about those of the closed loop.

    A control corrects only the states that drive it, so a decentralized law stays so.
    """
    A, B, C, D, dt = law
    yield np.zeros(C.T.shape)
    if not len(A):
        return
    drives = reachable(A.T, C.T)
    # With L = B D^-1, the state follows the y that would have given u (Hanus and others, 1987).
    conditioning = B @ np.linalg.pinv(D) * drives
    yield from (share * conditioning for share in _SHARES if conditioning.any())
    for rate in np.geomspace(slowest / 4, min(4 * fastest, 1 / dt if dt else math.inf), _RATES):
        with contextlib.suppress(np.linalg.LinAlgError):
            yield _least_gain(law, rate) * drives


def _least_gain(law: StateSpace, rate: float) -> Array:
    """Return the L that mirrors the modes that are slower than `rate`, and moves no other.

    With no noise, the Kalman filter's covariance is the inverse of those modes' Gramian, taken
    backwards in time.
    """
    A, _, C, _, dt = law
    sizes = column_lengths(C.T)
    raised = A * math.exp(rate * dt) if dt else A + rate * np.eye(len(A))
    T, U, slow = scipy.linalg.schur(raised, sort="ouc" if dt else "rhp")
    T, U, C = T[:slow, :slow], U[:, :slow], C / sizes[:, None]
    back = np.linalg.inv(T) if dt else -T
    seen = C @ U @ back if dt else C @ U
    X = U @ np.linalg.solve(gramian(back.T, seen.T @ seen, dt), U.T)
    L = A @ X @ C.T @ np.linalg.inv(np.eye(len(C)) + C @ X @ C.T) if dt else X @ C.T
    return np.where(np.abs(L) > 1e-10 * np.abs(L).max(), L, 0.0) / sizes


def own_loops(plant: StateSpace, links: Mask) -> StateSpace | None:
    """Return the plant as the stations of a law see it, each by itself. A model of it adds no link.

    A station is some controls that all read the same y. Return None if two stations share a y.
    """
    (A, B, C, D, dt), stations = plant, np.unique(links, axis=0)
    if stations.sum(axis=0).max() > 1:
        return None
    parts = []
    for y in stations:
        u = (links == y).all(axis=1)
        x = reachable(A, B * u).any(axis=1) & reachable(A.T, C.T * y).any(axis=1)
        parts.append(StateSpace(A[x][:, x], B[x] * u, C[:, x] * y[:, None], D * np.outer(y, u), dt))
    _, Bs, Cs, Ds, _ = zip(*parts, strict=True)
    return StateSpace(diagonal(parts).A, np.vstack(Bs), np.hstack(Cs), np.sum(Ds, axis=0), dt)


def recovering_models(law: StateSpace, plant: StateSpace) -> Iterator[tuple[Array, Array]]:
    """Yield the gain and the model of a `Saturation` that hides the excess from the linear law.

    The model of a stable plant predicts what the excess does to y, and the law reads y less that
    (Teel and Kapoor, 1997). A feedback F brings the model back to rest. It lowers a Lyapunov
    function of the plant, so saturation cannot destabilize it. The last F is zero.
    """
    A, B, C, D, dt = plant
    if not len(A):
        return
    X = gramian(A.T, C.T @ C, dt)
    static = C @ np.linalg.solve(increment(A, dt), B)
    efforts = np.diag(np.sum(static**2, axis=0) + np.sum(B * (X @ B), axis=0) * 1e-3 + 1e-300)
    feedbacks = [
        -np.linalg.solve(x * efforts + B.T @ X @ B, B.T @ X @ A) if dt
        else -np.linalg.solve(x * efforts, B.T @ X)
        for x in _PENALTIES
    ]  # fmt: skip
    for F in (*feedbacks, np.zeros(B.T.shape)):
        seen = C + D @ F
        yield np.vstack([-law.B @ D, B]), np.vstack([-law.B @ seen, A + B @ F, F - law.D @ seen])
