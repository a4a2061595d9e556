"""The evidence for `_proof.forms.sector`, from a semidefinite program on the backend.

The unknowns are ``Q = P^-1``, ``S = T^-1`` and ``Y = H Q``, in which the inequality is linear. The
loop is balanced first, and each row is scaled by its mode's rate, so slow modes keep their margin.
For a global proof of a large loop, the backend finds T on its leading states, and a Riccati
equation then gives P.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sparsefir import lmi
from sparsefir._arrays import Array
from sparsefir._limits import check_count
from sparsefir._models.controller import Controller
from sparsefir._models.plant import Plant
from sparsefir._numerics.balance import in_signal_units, unit_columns
from sparsefir._numerics.bilinear import warped
from sparsefir._numerics.connections import transfer
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.gramians import balancing_in_any_units
from sparsefir._numerics.reduction import truncated
from sparsefir._numerics.riccati import riccati
from sparsefir._numerics.statespace import StateSpace
from sparsefir._problem.run import Run
from sparsefir._problem.saturated import SaturationCertificate, linear_loop
from sparsefir._proof import Verdict

_FLOOR = 1e-6
_LARGEST = 1e4  # of Q, in balanced coordinates
_SPARE = 1e-3  # the share of each inequality that a region leaves for rounding
_ITERATIONS = 80
_MOST_KEPT = 30  # states in a global program, beyond one for each control
_MOST_STATES = 150  # in a regional one


def rates_of(E: Array, dt: float) -> tuple[float, float]:
    """Return the slowest rate of decay and the fastest speed of the modes of this increment."""
    with np.errstate(all="ignore"):
        s = time_domain(dt).exponents(np.linalg.eigvals(E)) / (dt or 1.0)
    speeds = np.minimum(np.abs(s), 1 / dt if dt else math.inf)
    if not len(s):
        return 1 / (dt or 1.0), 1 / (dt or 1.0)
    return float(min(-s.real.max(), speeds.max())), float(speeds.max())


class Sector:
    """The loop of one plant, from the excess of the limited controls to their demand."""

    def __init__(self, plant: Plant, controller: Controller, reach: Array) -> None:
        self.plant, self.controller = plant, controller
        (A, B, C, D, dt), self.E = linear_loop(plant, controller)
        self.limited = i = np.flatnonzero(np.isfinite(reach))
        self.units = units = reach[i]
        self.disturbances = B[:, plant.nu :]
        self.loop = in_signal_units(StateSpace(A, B[:, i], C[i], D[np.ix_(i, i)], dt), units, units)

    def may_be_global(self) -> bool:
        """Test on a grid what the circle criterion needs of each control by itself."""
        (slowest, fastest), dt = rates_of(self.E, self.loop.dt), self.loop.dt
        s = 1j * np.geomspace(slowest / 1000, math.pi / dt if dt else 30 * fastest, 150)
        gains = transfer(self.loop, np.exp(s * dt) if dt else s)
        return bool((1 + np.diagonal(gains, axis1=1, axis2=2).real > 0).all())

    def prove(self, run: Run, room: Array | None = None) -> SaturationCertificate | None:
        """Return a global proof or, given each control's `room`, that of the largest region."""
        (_, B, C, D, dt), E = self.loop, self.E
        T, back = balancing_in_any_units(self.loop, _FLOOR)
        loop = kept = StateSpace(back @ E @ T, back @ B, C @ T, D, dt)  # whose A is the increment
        region = None
        if room is not None:
            check_count("To prove a region, the number of closed-loop states", len(E), _MOST_STATES)
            moves = np.linalg.solve(loop.A, back @ self.disturbances)
            region = room[self.limited] / self.units, _shape(moves)
        elif len(E) > _MOST_KEPT + len(D):
            kept = truncated(loop, _MOST_KEPT + len(D))
        program, (Q, S, Y) = _program(kept, region)
        solution, point = run.solve_for_point(program, _ITERATIONS)
        if point is None:
            return None
        multipliers, found = 1 / np.diag(point[S]), np.linalg.pinv(point[Q], hermitian=True)
        verdict = Verdict(False)
        for P in [found] if kept is loop else _riccati_solutions(loop, multipliers):
            proof = SaturationCertificate(
                (P + P.T) / 2,
                basis=back.T,
                slack=None if room is None else self.units[:, None] * point[Y] @ P @ back,
                multipliers=multipliers / self.units**2,
            )
            if (verdict := proof.check(self.plant, self.controller)).holds:
                break
        run.record_solve(program, solution, verdict.margin)
        return proof if verdict.holds else None


def _losses(E: Array, dt: float) -> Array:
    """Return the rate at which each state of a balanced loop loses its energy."""
    return np.abs(np.diag(E + E.T + E.T @ E * bool(dt)))


def _program(
    loop: StateSpace, region: tuple[Array, Array] | None
) -> tuple[lmi.Program, Sequence[lmi.Variable]]:
    """Return the program and its Q, S and Y. A region has each control's room, and a shape."""
    (E, B, C, D, dt), (m, n) = loop, loop.C.shape
    Q, S = lmi.Symmetric("Q", n), lmi.Patterned("S", np.eye(m))
    Y, margin = lmi.Patterned("Y", np.ones((m, n))), lmi.Scalar("margin")
    R, I_n, I_m = np.diag(1 / np.sqrt(_losses(E, dt))), np.eye(n), np.eye(m)

    def inequality(E: Array, F: Array, demand: Any) -> Any:
        rows = [
            [-(R @ E @ Q @ R + R @ Q @ E.T @ R), R @ demand.T - R @ B @ S.T, R @ Q @ E.T],
            [..., F @ S.T + S @ F.T, S @ B.T],
            [..., ..., Q],
        ]
        return lmi.bmat(rows if dt else [row[:2] for row in rows[:2]])

    if region is None:
        I = np.eye(n + m + n * bool(dt))
        lmis = [inequality(E, D + I_m, C @ Q) >> margin * I, Q >> margin * I_n, S + S.T << 2 * I_m]
    else:
        (room, shape), slower = region, E + _SPARE * rates_of(E, dt)[0] * (dt or 1.0) * I_n
        lmis = [inequality(slower, D + (1 - _SPARE) * I_m, C @ Q - Y) >> 0, Q >> margin * shape]
        for i, limit in enumerate((1 - _SPARE) * room):
            lmis.append(lmi.bmat([[Q, Y.T @ I_m[:, [i]]], [..., limit**2]]) >> 0)
    return lmi.Program([*lmis, Q << _LARGEST * I_n], maximize=margin, name="sector"), (Q, S, Y)


def _riccati_solutions(loop: StateSpace, multipliers: Array) -> Iterator[Array]:
    """Yield P for these multipliers, with less and less to spare.

    In their units the supply is ``2 d' u``, which is ``|w|^2 - |z|^2`` for the sum w and the
    difference z of u and d, over the root of 2. So P is that of the bounded-real lemma.
    """
    (E, B, C, D, dt), t = loop, np.sqrt(np.abs(multipliers))
    B, C, I = B / t, t[:, None] * C, np.eye(len(t))
    M = np.linalg.inv(2 * I + t[:, None] * D / t)
    A, root = E + np.eye(len(E)) * bool(dt) - B @ M @ C, math.sqrt(2)
    for spare in 1e-2, 1e-4, 1e-6, 1e-8:
        z_x, z_w = (1 + spare) * root * M @ C, (1 + spare) * (I - 2 * M)
        states = np.diag(np.sqrt(spare * _losses(E, dt)))
        outputs = np.vstack([z_x, states]), np.vstack([z_w, 0 * B])
        scattered = warped(StateSpace(A, root * B @ M, *outputs, dt)).system
        if (P := riccati(scattered, len(I))) is not None:
            yield P


def _shape(moves: Array) -> Array:
    """Return the ellipsoid to enlarge: the equilibria of steps in w, and some of every state."""
    directions = unit_columns(moves)
    return directions @ directions.T + 0.01 * np.eye(len(moves))
