"""Units and coordinates in which the steps are well conditioned, whatever the user's were."""

from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._problem.problem import Problem
from sparsefir._systems.h2 import gramians
from sparsefir._systems.plant import Plant
from sparsefir._systems.statespace import StateSpace


class Units(NamedTuple):
    """A signal's usual size in the user's units: for each state, control and measurement.

    `speed` is how far a usual pole is from 1, which is small when the sampling is fast.
    """

    x: Array
    u: Array
    y: Array
    speed: float


class Coordinates(NamedTuple):
    """``x = T x_new``, and a first guess at the Lyapunov matrix in the new coordinates."""

    T: Array
    T_inverse: Array
    guess: Array


def natural_units(problem: Problem, gamma: float) -> Units:
    """Return units in which the open loop, shrunk until it is stable, has matched Gramians.

    A unit w makes each measurement one unit, and a unit of each control makes z about gamma. The
    plant in these units does not depend on the user's units of x, u and y.
    """
    plant, poles = problem.augmented, np.linalg.eigvals(problem.plant.A)
    speed = float(np.clip(np.abs(poles - 1).mean(), 1e-4, 1.0)) if len(poles) else 1.0
    radius = np.abs(poles).max(initial=0.0)
    A = plant.A / max(1.0, radius + max(radius - 1, speed / 10))
    B1, B2, C1, C2 = plant.B1, plant.B2, plant.C1 / gamma, plant.C2

    def variances(W: Array, C: Array, D: Array) -> Array:
        return np.sum((C @ W) * C, axis=1) + np.sum(D * D, axis=1)

    (reached,), (seen,) = gramians(A, B1 @ B1.T), gramians(A.T, C1.T @ C1)
    y_squared = variances(reached, C2, plant.D21)
    u_weights = variances(seen, B2.T, plant.D12.T / gamma)
    # A channel that w or z misses is sized by the other channels, or failing that left as it is.
    for default in (0.0, 1.0):
        B, C = B2 * _inverse_root(u_weights, default), C2 * _inverse_root(y_squared, 0.0)[:, None]
        W_c = reached + gramians(A, speed * B @ B.T)[0]
        W_o = seen + gramians(A.T, speed * C.T @ C)[0]
        if (y_squared > 0).all() and (u_weights > 0).all():
            break
        y_squared = np.where(y_squared > 0, y_squared, variances(W_c, C2, plant.D21))
        u_weights = np.where(u_weights > 0, u_weights, variances(W_o, B2.T, plant.D12.T))
    by_reach, by_sight = _inverse_root(W_c.diagonal(), 0.0), _inverse_root(W_o.diagonal(), 0.0)
    x = np.where(by_reach > 0, 1 / np.where(by_reach > 0, by_reach, 1.0), by_sight)
    x = np.where(by_sight > 0, np.sqrt(x * by_sight), x)
    u, y = _inverse_root(u_weights, 1.0), 1 / _inverse_root(y_squared, 1.0)
    return Units(np.where(x > 0, x, 1.0), u, y, speed)


def in_units(plant: Plant, units: Units, z: float) -> Plant:
    """Return the plant with its states in these units and z in multiples of `z`."""
    x = units.x
    return Plant(
        plant.A * x / x[:, None],
        plant.B1 / x[:, None],
        plant.B2 / x[:, None],
        plant.C1 * x / z,
        plant.C2 * x,
        plant.D11 / z,
        plant.D12 / z,
        plant.D21,
        dt=plant.dt,
    )


def centred(loop: StateSpace, floor: float) -> Coordinates:
    """Return coordinates for F on a stable loop of norm about 1.

    Every P lies between one Gramian and the other's inverse, so their geometric mean, which is I
    when the loop is balanced, is the guess. Each direction is then stretched by the root of its
    time constant, so that the margin ``t I`` asks as much of a slow mode as of a fast one.
    """
    A, B, C = loop.A, loop.B, loop.C
    (W_c,), (W_o,) = gramians(A, _filled(B @ B.T, floor)), gramians(A.T, _filled(C.T @ C, floor))
    T, T_inverse = _root(W_c)
    squares, V = _spectrum(T.T @ W_o @ T)
    T, T_inverse = T @ V / squares**0.25, (V * squares**0.25).T @ T_inverse
    (durations,) = gramians(T_inverse @ A @ T, np.eye(len(A)))
    times, V = _spectrum(durations)
    return Coordinates(T @ V / np.sqrt(times), (V * np.sqrt(times)).T @ T_inverse, np.diag(times))


def output_normal(loop: StateSpace, floor: float) -> Coordinates:
    """Return coordinates for G, in which a margin t costs about t of a squared H2 norm of 1."""
    (W_o,) = gramians(loop.A.T, _filled(loop.C.T @ loop.C, floor))
    root, inverse = _root(len(W_o) * W_o)
    return Coordinates(inverse.T, root.T, np.eye(len(W_o)))


def _filled(Q: Array, floor: float) -> Array:
    """Add a little to every direction, since a loop need not be minimal."""
    return Q + floor * max(Q.diagonal().max(initial=0.0), floor) * np.eye(len(Q))


def _spectrum(M: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(M)
    return np.maximum(values, 1e-16 * values.max(initial=0.0)), vectors


def _root(M: Array) -> tuple[Array, Array]:
    """Return R with ``R R' = M``, and its inverse."""
    scale = np.sqrt(M.diagonal())
    values, V = _spectrum(M / scale / scale[:, None])
    return scale[:, None] * V * np.sqrt(values), (V / np.sqrt(values)).T / scale


def _inverse_root(values: Array, default: float) -> Array:
    usable = (values > 0) & np.isfinite(values)
    return np.where(usable, 1 / np.sqrt(np.where(usable, values, 1.0)), default)
