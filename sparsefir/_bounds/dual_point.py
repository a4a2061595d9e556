"""Proof that no controller has a norm below some level: a point of the dual, checked rigorously.

`families` gives the equations and the inequality. Doubles meet the equations only to rounding, so
the check first proves that an exact solution lies close by, and then tests the inequality on an
enclosure of that. The level of a closed loop does not depend on D22, which plays no part.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from sparsefir._arrays import EPSILON, Array, Mask
from sparsefir._bounds.existence import Side, Signals, corrected, distances
from sparsefir._bounds.kernels import LARGEST_ORDER, kernel
from sparsefir._models.plant import Plant
from sparsefir._numerics.gramians import gramians
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof.definiteness import positive
from sparsefir._proof.enclosure import Enclosure
from sparsefir._proof.exact import Exact
from sparsefir._proof.loop import Arithmetic, Matrix


@dataclass(frozen=True, eq=False)
class DualPoint:
    """Signals that no controller on these `actuators` and `sensors` can influence.

    The first of the two `sides` is out of the actuators' reach, and the second out of the sensors'
    sight. Either may be None. A continuous plant is mapped to discrete time by
    ``s = shift (z - 1) / (z + 1)``.
    """

    actuators: tuple[int, ...]
    sensors: tuple[int, ...]
    sides: tuple[Signals | None, Signals | None] = field(repr=False)
    shift: float = 1.0

    def holds(self, plant: Plant, weight: StateSpace | None, links: Mask, level: float) -> bool:
        """Test that no controller on these links gives the weighted loop a norm below `level`."""
        u, y = np.isin(range(plant.nu), self.actuators), np.isin(range(plant.ny), self.sensors)
        if links[~u].any() or links[:, ~y].any():
            return False
        if not (1e-150 < level < 1e150 and 0 < self.shift < math.inf):
            return False
        system = _System(plant, weight, u, y, self.shift)
        given = {i: each for i, each in enumerate(self.sides) if each is not None}
        if not (given and all(system.fits(i, each) for i, each in given.items())):
            return False
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError, OverflowError):
            if any(_parrott(system, i, each, level) for i, each in given.items()):
                return True
            enclosed = [_enclosed(system, i, each) for i, each in given.items()]
            return _pick(enclosed, level, 1.0 if plant.dt else 2 * self.shift)
        return False


def find(
    plant: Plant,
    weight: StateSpace | None,
    links: Mask,
    level: float,
    guess: DualPoint,
    expired: Callable[[], bool],
) -> DualPoint | None:
    """Return the guess, corrected by Newton's method if need be, if it then proves the level."""
    u, y = np.isin(range(plant.nu), guess.actuators), np.isin(range(plant.ny), guess.sensors)
    system, sides = _System(plant, weight, u, y, guess.shift), list[Signals | None]([None, None])
    with np.errstate(all="ignore"):
        for i, signals in enumerate(guess.sides):
            if signals is None or not system.fits(i, signals):
                continue
            if _parrott(system, i, signals, level):
                sides[i] = signals
            else:
                near = corrected(system.side(i, Enclosure), signals, expired)
                sides[i] = near or _single_steps(system, i, signals.sizes)
    point = dataclasses.replace(guess, sides=(sides[0], sides[1]))
    return point if point.holds(plant, weight, links, level) else None


class _System:
    """The weighted plant on some of its channels, from exact data."""

    def __init__(
        self, plant: Plant, weight: StateSpace | None, u: Mask, y: Mask, shift: float
    ) -> None:
        self.plant, self.weight, self.u, self.y, self.shift = plant, weight, u, y, shift
        self.order = plant.nx + (0 if weight is None else len(weight.A))
        self.signals = plant.nz if weight is None else len(weight.D), plant.nw

    def fits(self, i: int, signals: Signals) -> bool:
        k, n, m = len(signals.Lambda), self.order, self.signals[i]
        shapes = [M.shape for M in signals] == [(n, k), (m, k), (k, k), (n + m,)]
        return k > 0 and shapes and all(np.isfinite(M).all() for M in signals)

    def side(self, i: int, arithmetic: Arithmetic) -> Side:
        plant, of, block = self.plant, arithmetic.of, arithmetic.block
        u = _independent(np.vstack([plant.B2, plant.D12]), self.u)
        y = _independent(np.hstack([plant.C2, plant.D21]).T, self.y)
        A, B1, B2, C1, C2, D11, D12, D21 = _weighted(plant, self.weight, u, y, arithmetic)
        if i:
            A, B1, B2, C1, D11, D12 = A.T, C1.T, C2.T, B1.T, D11.T, D21.T
        n, nu = B2.shape
        I, zero = of(np.eye(n)), of(np.zeros((nu + B1.shape[1], n)))
        B, D = block([[B2.T], [B1.T]]), block([[D12.T], [D11.T]])  # type: ignore[list-item]
        if plant.dt:
            now, later = block([[-I, C1.T], [zero, D]]), block([[A.T], [B]])  # type: ignore[list-item]
        else:  # the state is ``Xi (I + Lambda)``, and its derivative ``shift Xi (I - Lambda)``
            now = block([[A.T - I * self.shift, C1.T], [B, D]])
            later = block([[A.T + I * self.shift], [B]])
        return Side(now[: n + nu], -later[: n + nu], now[n + nu :], later[n + nu :])


def _weighted(
    plant: Plant, weight: StateSpace | None, u: Array, y: Array, arithmetic: type[Matrix]
) -> list[Matrix]:
    of, block = arithmetic.of, arithmetic.block
    A, B1, B2, C1, C2, D11, D12, D21 = map(of, plant.matrices)
    B2, D12, C2, D21 = B2[:, u], D12[:, u], C2[y], D21[y]
    if weight is not None:
        A_w, B_w, C_w, D_w = map(of, weight[:4])
        zeros = of(np.zeros((max(plant.nx, len(y)), len(weight.A))))
        A, C1 = block([[A, zeros[: plant.nx]], [B_w @ C1, A_w]]), block([[D_w @ C1, C_w]])
        B1, B2 = block([[B1], [B_w @ D11]]), block([[B2], [B_w @ D12]])
        C2, D11, D12 = block([[C2, zeros[: len(y)]]]), D_w @ D11, D_w @ D12
    return [A, B1, B2, C1, C2, D11, D12, D21]


def _independent(M: Array, used: Mask) -> Array:
    """Return the used columns, less those that are exactly combinations of the rest."""
    index = np.flatnonzero(used & M.any(axis=0))
    lengths = np.abs(M[:, index]).max(axis=0, initial=0.0)
    if not 1 < len(index) <= LARGEST_ORDER or np.linalg.matrix_rank(M[:, index] / lengths) == len(
        index
    ):
        return index
    return np.delete(index, kernel(Exact.of(M[:, index])).free)


def _parrott(system: _System, i: int, signals: Signals, level: float) -> bool:
    """Test exactly that one real signal, which may be on the boundary, reaches the level."""
    Xi, H, Lambda, _ = signals
    if Lambda.shape != (1, 1) or abs(Lambda.item()) > 1 or len(Xi) + len(H) > LARGEST_ORDER:
        return False
    side, padded = system.side(i, Exact), Exact.of(Lambda * np.eye(len(Xi), len(Xi) + len(H)))
    basis, free = kernel(side.now - side.later @ padded)
    vector = basis @ Exact.of(np.vstack([Xi, H])[free])
    eta, omega = vector[len(Xi) :], (side.omega_now + side.omega_later @ padded) @ vector
    excess = omega.inner(omega) - eta.inner(eta) * Fraction(level) ** 2
    return not omega.is_zero() and excess.numerators.item() >= 0


def _single_steps(system: _System, i: int, sizes: Array) -> Signals | None:
    """Return the signals with ``Lambda = 0``. They exist however many sensors measure exactly."""
    if len(sizes) > LARGEST_ORDER:
        return None
    steps = kernel(system.side(i, Exact).now).basis.rounded()
    Xi, H = np.vsplit(steps / np.linalg.norm(steps / sizes[:, None], axis=0), [system.order])
    return Signals(Xi, H, np.zeros((H.shape[1],) * 2), sizes) if H.shape[1] else None


def _enclosed(system: _System, i: int, signals: Signals) -> tuple[Enclosure, ...]:
    """Return enclosures of Xi, H, Lambda and omega for an exact solution of the equations."""
    side = system.side(i, Enclosure)
    if not signals.Lambda.any() and len(signals.sizes) <= LARGEST_ORDER:
        basis, free = kernel(system.side(i, Exact).now)
        steps = (basis @ Exact.of(np.vstack(signals[:2])[free])).rounded()
        signals = signals._replace(Xi=steps[: system.order], H=steps[system.order :])
        radii = [EPSILON * np.abs(M) + 1e-300 for M in signals[:2]] + [signals.Lambda]
    else:
        try:
            radii = distances(side, signals, moving=False)
        except np.linalg.LinAlgError:  # the signals exist only at the plant's zeros
            radii = distances(side, signals, moving=True)
    Xi, H, Lambda = map(Enclosure, signals[:3], radii)
    omega = side.omega_now @ Enclosure.block([[Xi], [H]]) + side.omega_later @ Xi @ Lambda
    return Xi, H, Lambda, omega


def _pick(sides: list[tuple[Enclosure, ...]], level: float, coupling: float) -> bool:
    """Test that Pick's matrix, which a controller would make positive, has a negative direction."""
    blocks = [_ceiling(H, Lambda, omega, level) for _, H, Lambda, omega in sides]
    M = blocks[0]
    if len(sides) == 2:
        cross = sides[0][0].T @ sides[1][0] * coupling * level
        M = Enclosure.block([[M, cross], [cross.T, blocks[1]]])
    scale = 1 / np.sqrt(np.abs(M.middle.diagonal()) + 1e-300)
    v = Enclosure.of(scale[:, None] * np.linalg.eigh(scale[:, None] * M.middle * scale)[1][:, :1])
    value = v.T @ M @ v
    return bool(value.middle.item() < -value.radius.item())


def _ceiling(H: Enclosure, Lambda: Enclosure, omega: Enclosure, level: float) -> Enclosure:
    """Return a matrix proved to exceed ``level**2 E - G``, in the Gramians of eta and omega."""
    L, I = Lambda.middle, np.eye(Lambda.shape[0])
    Q = H.T @ H * level * level - omega.T @ omega
    X, *parts = gramians(L.T, I, H.middle.T @ H.middle, omega.middle.T @ omega.middle)

    def decrease(Y: Array) -> Enclosure:
        return Enclosure.of(Y) - Lambda.T @ Enclosure.of(Y) @ Lambda

    Y = level * level * parts[0] - parts[1]
    Y = Y + 4 * ((decrease(Y) - Q).modulus().sum(axis=1).max() + 1e-290) * X
    conditions = Enclosure.of(X), decrease(X), decrease(Y) - Q  # the first two: Lambda is stable
    if not all(positive(M).holds for M in conditions):
        raise np.linalg.LinAlgError("The signals are not proved to start from rest.")
    return Enclosure.of(Y)
