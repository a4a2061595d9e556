"""Changes of units and of state coordinates, and the ways to choose one.

`well_conditioned` replaces a companion form or a skewed basis, in extended precision.
`balanced` is exact and cheap. `natural` does not depend on the user's units at all, which a capped
SDP solve needs. `centred` fits a stable loop, so that its Lyapunov matrix is near a diagonal one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sparsefir._arrays import Array
from sparsefir._models.plant import Plant, whole_system
from sparsefir._numerics.balance import state_scales
from sparsefir._numerics.conditioning import conditioned
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.gramians import balancing, filled, gramian, root, spectrum
from sparsefir._numerics.statespace import StateSpace

_SWEEPS = 40


@dataclass(frozen=True, eq=False)
class Scaling:
    """``x = T x_new``, and likewise u, y, w and z in these units. A T that is a vector is diagonal.

    A static gain is then ``K = diag(u) K_new diag(y)^-1``, and a norm is ``z / w`` times the new.
    """

    T: Array
    T_inverse: Array
    u: Array | float = 1.0
    y: Array | float = 1.0
    w: float = 1.0
    z: float = 1.0

    def apply(self, plant: Plant) -> Plant:
        """Return the plant in the new coordinates."""
        u, y, w, z = self.u, np.reshape(self.y, (-1, 1)), self.w, self.z
        left, T = _times(self.T_inverse, np.hstack([plant.A, plant.B1, plant.B2])), self.T.T
        A, B1, B2 = np.hsplit(left, [plant.nx, plant.nx + plant.nw])
        A, C1, C2 = (_times(T, M.T).T for M in (A, plant.C1, plant.C2))
        return plant._with(
            A=A, B1=B1 * w, B2=B2 * u, C1=C1 / z, C2=C2 / y, D11=plant.D11 * (w / z),
            D12=plant.D12 * u / z, D21=plant.D21 * w / y, D22=plant.D22 * u / y,
        )  # fmt: skip

    def undo(self, P: Array) -> Array:
        """Return a Lyapunov matrix of the new plant as one of the old."""
        P = _times(self.T, _times(self.T, P).T) / self.w**2
        return (P + P.T) / 2

    def then(self, other: Scaling) -> Scaling:
        """Return the scaling that applies this one and then another."""
        T, T_inverse = _product(self.T, other.T), _product(other.T_inverse, self.T_inverse)
        units = self.u * other.u, self.y * other.y
        return Scaling(T, T_inverse, *units, self.w * other.w, self.z * other.z)

    @property
    def states(self) -> Scaling:
        """The change of states alone, which leaves gains and norms as they are."""
        return Scaling(self.T, self.T_inverse)

    @property
    def basis(self) -> Array:
        """The matrix B for which `undo` is ``B P B'``."""
        return (np.diag(self.T) if self.T.ndim == 1 else self.T) / self.w

    @property
    def gain_units(self) -> Array:
        """What an entry of one in the new gain is in the old."""
        return np.outer(self.u, 1 / np.asarray(self.y))


def well_conditioned(plant: Plant) -> tuple[Plant, Array | None]:
    """Return the plant in good coordinates and T, where ``x = T x_new``, or itself and None."""
    (A, B, C, *_), T = conditioned(whole_system(plant))
    if T is None:
        return plant, None
    (B1, B2), (C1, C2) = np.hsplit(B, [plant.nw]), np.vsplit(C, [plant.nz])
    return plant._with(A=A, B1=B1, B2=B2, C1=C1, C2=C2), T


def balanced(plant: Plant) -> Scaling:
    """Return powers of two that even out the entries. A gain of one then moves poles by about one.

    In continuous time, that is by about the largest entry of A when it is balanced alone. Along a
    chain of states, B and C could hold the entries at any size, so they have no say in that.
    """

    def unit(M: Array, axis: int | None) -> Array:
        return np.ldexp(1.0, np.frexp(np.abs(M).max(axis=axis, initial=0.0))[1])

    ones, origin = np.ones(plant.nx), time_domain(plant.dt).origin
    t, scaling = state_scales(plant.A), Scaling(ones, ones)
    size = np.abs(plant.A * t / t[:, None] - origin * np.eye(plant.nx)).max(initial=0.0) or 1.0
    speed = 1.0 if plant.dt else unit(np.asarray(size), None)
    for sweep in range(_SWEEPS):
        t = ones
        if sweep:
            B, C = np.hstack([plant.B1, plant.B2]), np.vstack([plant.C1, plant.C2])
            t = state_scales(plant.A, size * B if plant.dt else B, size * C)
            if (t == 1).all():
                break
        B1, B2 = (B / t[:, None] / speed for B in (plant.B1, plant.B2))
        C1, C2 = plant.C1 * t, plant.C2 * t
        w, z = float(unit(B1, None)), float(unit(C1, None))
        u = np.where(B2.any(axis=0), unit(B2, 0), unit(plant.D12 / z, 0))
        y = np.where(C2.any(axis=1), unit(C2, 1), unit(plant.D21 / w, 1))
        step = Scaling(t, 1 / t, 1 / u, y, 1 / w, z)
        plant, scaling = step.apply(plant), scaling.then(step)
    return scaling


def natural(plant: Plant, level: float) -> Scaling:
    """Return units in which the open loop, shifted until it is stable, has matched Gramians.

    A unit w makes each measurement one unit, and a unit of each control makes z about `level`.
    """
    exponents, dt = poles_as_exponents(plant), plant.dt
    speed, growth = typical_speed(exponents, dt), exponents.real.max(initial=-math.inf)
    shift = max(growth + max(growth, speed / 10), 0.0)
    A = plant.A * math.exp(-shift) if dt else plant.A - shift * np.eye(plant.nx)
    B1, B2, C1, C2 = plant.B1, plant.B2, plant.C1 / level, plant.C2
    direct = 1.0 if dt else speed  # the bandwidth over which feedthrough counts

    def variances(W: Array, C: Array, D: Array) -> Array:
        return (np.sum((C @ W) * C, axis=1) + direct * np.sum(D * D, axis=1)) / direct

    reached, seen = gramian(A, B1 @ B1.T, dt), gramian(A.T, C1.T @ C1, dt)
    y_squared = variances(reached, C2, plant.D21)
    u_weights = variances(seen, B2.T, plant.D12.T / level)
    # A channel that w or z misses is sized by the other channels, or failing that left as it is.
    for default in (0.0, 1.0):
        B, C = B2 * _inverse_root(u_weights, default), C2 * _inverse_root(y_squared, 0.0)[:, None]
        W_c = reached + gramian(A, speed / direct * B @ B.T, dt)
        W_o = seen + gramian(A.T, speed / direct * C.T @ C, dt)
        if (y_squared > 0).all() and (u_weights > 0).all():
            break
        y_squared = np.where(y_squared > 0, y_squared, variances(W_c, C2, plant.D21))
        u_weights = np.where(u_weights > 0, u_weights, variances(W_o, B2.T, plant.D12.T))
    by_reach, by_sight = _inverse_root(W_c.diagonal(), 0.0), _inverse_root(W_o.diagonal(), 0.0)
    x = np.where(by_reach > 0, 1 / np.where(by_reach > 0, by_reach, 1.0), by_sight)
    x = np.where(by_sight > 0, np.sqrt(x * by_sight), x)
    x = np.where(x > 0, x, 1.0)
    u, y = _inverse_root(u_weights, 1.0), 1 / _inverse_root(y_squared, 1.0)
    return Scaling(x, 1 / x, u, y, z=level)


def centred(loop: StateSpace, floor: float) -> tuple[Scaling, Array]:
    """Return coordinates for a stable loop of norm about 1, and a guess at P in them.

    Every P lies between one Gramian and the other's inverse, so their geometric mean, which is I
    when the loop is balanced, is the guess. Each direction is then stretched by the root of its
    time constant, so that the margin ``t I`` asks as much of a slow mode as of a fast one.
    """
    A, dt = loop.A, loop.dt
    T, T_inverse = balancing(loop, floor)
    times, V = spectrum(gramian(T_inverse @ A @ T, np.eye(len(A)), dt))
    return Scaling(T @ V / np.sqrt(times), (V * np.sqrt(times)).T @ T_inverse), np.diag(times)


def output_normal(loop: StateSpace, floor: float) -> Scaling:
    """Return coordinates in which noise of variance t on each state adds about t to z's."""
    W_o = gramian(loop.A.T, filled(loop.C.T @ loop.C, floor), loop.dt)
    R, inverse = root(len(W_o) * W_o)
    return Scaling(inverse.T, R.T)


def poles_as_exponents(plant: Plant) -> Array:
    """Return the open loop's exponents, less those of pure delays, which have no speed."""
    domain = time_domain(plant.dt)
    poles = np.linalg.eigvals(plant.A)
    return domain.exponents(poles[poles != 0] - 1 if plant.dt else poles)


def typical_speed(exponents: Array, dt: float) -> float:
    """Return the mean modulus of the exponents, which is small when the sampling is fast."""
    speed = float(np.minimum(np.abs(exponents), 2.0 if dt else math.inf).sum())
    speed /= max(len(exponents), 1)
    return float(np.clip(speed, 1e-4, 1.0)) if dt and len(exponents) else speed or 1.0


def _times(T: Array, M: Array) -> Array:
    return T[:, None] * M if T.ndim == 1 else T @ M


def _product(first: Array, second: Array) -> Array:
    return first * second if second.ndim == 1 else _times(first, second)


def _inverse_root(values: Array, default: float) -> Array:
    usable = (values > 0) & np.isfinite(values)
    return np.where(usable, 1 / np.sqrt(np.where(usable, values, 1.0)), default)
