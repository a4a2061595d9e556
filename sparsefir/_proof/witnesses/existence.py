"""Proof that the equations of a family of signals have an exact solution beside a computed one."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsefir._arrays import EPSILON, Array, Mask
from sparsefir._proof.enclosure import Enclosure
from sparsefir._proof.loop import Matrix

_LARGEST_JACOBIAN = 4e6  # entries; its right inverse then takes about a second
_NEAR = 1e-4  # a solution further off than this, relatively, may well be zero


class Signals(NamedTuple):
    """Signals in the plant's own coordinates. `sizes` are usual for the rows of Xi and H."""

    Xi: Array
    H: Array
    Lambda: Array
    sizes: Array


class Side(NamedTuple):
    """The equations ``now [Xi; H] = later Xi Lambda``, and omega, which is made up likewise."""

    now: Matrix
    later: Matrix
    omega_now: Matrix
    omega_later: Matrix


def distances(side: Side, signals: Signals, moving: bool) -> list[Array]:
    """Return how far from Xi, H and Lambda an exact solution is, at most, or raise LinAlgError.

    A row that is zero stays so.
    """
    steps = np.vstack(signals[:2])
    live, radii = np.any(steps, axis=1), np.zeros(steps.shape)
    *on_live, on_Lambda = fixed_point(*on_rows(side, signals, live), moving)
    radii[live] = np.vstack(on_live)
    return [*np.vsplit(radii, [len(signals.Xi)]), on_Lambda]


def on_rows(side: Side, signals: Signals, live: Mask) -> tuple[Side, Signals]:
    """Return the equations that remain when the other rows of Xi and H are zero."""
    Xi, H, Lambda, sizes = signals
    states, ports = np.split(live, [len(Xi)])
    now, later = side.now[:, live], side.later[:, states]
    left = np.hstack([now.modulus(), later.modulus()]).any(axis=1)
    rows = side._replace(now=now[left], later=later[left])
    return rows, Signals(Xi[states], H[ports], Lambda, sizes[live])


def fixed_point(side: Side, signals: Signals, moving: bool) -> list[Array]:
    """Bound the distances by a fixed point.

    With a right inverse R of the Jacobian J, the change ``R v`` solves the equations if v is a
    fixed point of ``(I - J R) v - residual - (the term of second order)``. Brouwer's theorem gives
    one in any box that this maps into itself.
    """
    (n, k), m = signals.Xi.shape, len(signals.H)
    J, residual = jacobian(side, signals, moving), residual_of(side, signals).modulus()
    R = Enclosure.of(right_inverse(J.middle, signals))
    defect = Enclosure.of(np.eye(J.shape[0])) - J @ R
    box = 2 * residual
    for _ in range(4):
        v = Enclosure(np.zeros((box.size, 1)), box.reshape(-1, 1))
        radii = np.zeros((n + m + k, k))
        radii[: n + m + moving * k] = (R @ v).modulus().reshape(-1, k)
        on_Xi, on_Lambda = (Enclosure(0 * r, r) for r in (radii[:n], radii[n + m :]))
        image = (defect @ v).modulus().reshape(-1, k) + (side.later @ on_Xi @ on_Lambda).modulus()
        image = (image + residual) * (1 + 4 * EPSILON)
        if np.all(image <= box) and np.all(_NEAR * signals.sizes >= radii[: n + m].T):
            return np.vsplit(radii, [n, n + m])
        box = 2 * image
    raise np.linalg.LinAlgError("No exact solution is proved to be near.")


def residual_of(side: Side, signals: Signals) -> Enclosure:
    Xi, H, Lambda = map(Enclosure.of, signals[:3])
    return side.now @ Enclosure.block([[Xi], [H]]) - side.later @ (Xi @ Lambda)


def jacobian_size(side: Side, k: int) -> int:
    """Return the size of the Jacobian for k signals."""
    rows, columns = side.now.shape
    return int(rows * (columns + k) * k * k)


def jacobian(side: Side, signals: Signals, moving: bool) -> Enclosure:
    """Return the residual's derivative in the rows of Xi, of H and, if `moving`, of Lambda."""
    (rows, columns), k = side.now.shape, len(signals.Lambda)
    if not 0 < rows <= columns + moving * k or jacobian_size(side, k) > _LARGEST_JACOBIAN:
        raise np.linalg.LinAlgError("There are too many equations, or none.")

    def kron(M: Enclosure, N: Array) -> Enclosure:
        middle = np.kron(M.middle, N)
        return Enclosure(middle, (2 * np.kron(M.radius, abs(N)) + EPSILON * abs(middle)))

    later = Enclosure.block([[side.later, Enclosure.of(np.zeros((rows, len(signals.H))))]])
    J = kron(side.now, np.eye(k)) - kron(later, signals.Lambda.T)
    if not moving:
        return J
    return Enclosure.block([[J, -kron(side.later @ Enclosure.of(signals.Xi), np.eye(k))]])


def right_inverse(J: Array, signals: Signals) -> Array:
    """Return the one that changes the signals least, in proportion to their sizes."""
    k = len(signals.Lambda)
    columns = np.repeat(np.append(signals.sizes, np.ones(k)), k)[: J.shape[1]]
    rows = np.linalg.norm(J * columns, axis=1)
    Q, U = np.linalg.qr((J * columns / rows[:, None]).T)
    return columns[:, None] * scipy.linalg.solve_triangular(U, Q.T, check_finite=False).T / rows
