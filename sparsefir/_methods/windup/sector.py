"""The evidence for `_proof.forms.sector`, from a semidefinite program on the backend.

The unknowns are ``Q = P^-1``, ``S = T^-1`` and ``Y = H Q``, in which the inequality is linear. The
loop is balanced first, and each row is scaled by its mode's rate, so slow modes keep their margin.
"""

import math
from typing import Any

import numpy as np

from sparsefir import lmi
from sparsefir._arrays import Array
from sparsefir._models.controller import Controller
from sparsefir._models.plant import Plant
from sparsefir._numerics.balance import state_scales
from sparsefir._numerics.connections import transfer
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.gramians import balancing
from sparsefir._numerics.statespace import StateSpace
from sparsefir._problem.run import Run
from sparsefir._problem.saturated import SaturationCertificate, linear_loop

_FLOOR = 1e-6
_LARGEST = 1e4  # of Q, in balanced coordinates
_SPARE = 1e-3  # the share of each inequality that a region leaves for rounding
_ITERATIONS = 80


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
        self.loop = StateSpace(
            A, B[:, i] * units, C[i] / units[:, None], D[np.ix_(i, i)] * units / units[:, None], dt
        )

    def may_be_global(self) -> bool:
        """Test on a grid what the circle criterion needs of each control by itself."""
        (slowest, fastest), dt = rates_of(self.E, self.loop.dt), self.loop.dt
        s = 1j * np.geomspace(slowest / 1000, math.pi / dt if dt else 30 * fastest, 150)
        gains = transfer(self.loop, np.exp(s * dt) if dt else s)
        return bool((1 + np.diagonal(gains, axis1=1, axis2=2).real > 0).all())

    def prove(self, run: Run, room: Array | None = None) -> SaturationCertificate | None:
        """Return a global proof or, given each control's `room`, that of the largest region."""
        (A, B, C, D, dt), E = self.loop, self.E
        t = state_scales(E, B, C)
        scaled = StateSpace(A * t / t[:, None], B / t[:, None], C * t, D, dt)
        T, back = balancing(scaled, _FLOOR)
        T, back = t[:, None] * T, back / t
        E, B, C, (m, n) = back @ E @ T, back @ B, C @ T, C.shape
        Q, S = lmi.Symmetric("Q", n), lmi.Patterned("S", np.eye(m))
        Y, margin = lmi.Patterned("Y", np.ones((m, n))), lmi.Scalar("margin")
        losses = np.abs(np.diag(E + E.T + E.T @ E * bool(dt)))
        R, I_n, I_m = np.diag(1 / np.sqrt(losses)), np.eye(n), np.eye(m)

        def inequality(E: Array, F: Array, demand: Any) -> Any:
            rows = [
                [-(R @ E @ Q @ R + R @ Q @ E.T @ R), R @ demand.T - R @ B @ S.T, R @ Q @ E.T],
                [..., F @ S.T + S @ F.T, S @ B.T],
                [..., ..., Q],
            ]
            return lmi.bmat(rows if dt else [row[:2] for row in rows[:2]])

        if room is None:
            order = n + m + n * bool(dt)
            lmis = [inequality(E, D + I_m, C @ Q) >> margin * np.eye(order), Q >> margin * I_n]
            lmis.append(S + S.T << 2 * I_m)
        else:
            slower = E + _SPARE * rates_of(E, dt)[0] * (dt or 1.0) * I_n
            lmis = [inequality(slower, D + (1 - _SPARE) * I_m, C @ Q - Y) >> 0]
            shares = (1 - _SPARE) * room[self.limited] / self.units
            lmis += [
                lmi.bmat([[Q, Y.T @ I_m[:, [i]]], [..., x**2]]) >> 0 for i, x in enumerate(shares)
            ]
            lmis.append(Q >> margin * _shape(np.linalg.solve(E, back @ self.disturbances)))
        program = lmi.Program([*lmis, Q << _LARGEST * I_n], maximize=margin, name="sector")
        solution, point = run.solve_for_point(program, _ITERATIONS)
        if point is None:
            return None
        P = np.linalg.pinv(point[Q], hermitian=True)
        proof = SaturationCertificate(
            (P + P.T) / 2,
            basis=back.T,
            slack=None if room is None else self.units[:, None] * point[Y] @ P @ back,
            multipliers=1 / (np.diag(point[S]) * self.units**2),
        )
        verdict = proof.check(self.plant, self.controller)
        run.record_solve(program, solution, verdict.margin)
        return proof if verdict.holds else None


def _shape(moves: Array) -> Array:
    """Return the ellipsoid to enlarge: the equilibria of steps in w, and some of every state."""
    lengths = np.linalg.norm(moves, axis=0)
    directions = moves[:, lengths > 0] / lengths[lengths > 0]
    return directions @ directions.T + 0.01 * np.eye(len(moves))
