"""Proof that no controller has a norm below some level: a point of the dual, checked rigorously.

`_bounds.families` gives the equations and the inequality. Doubles meet those only to rounding, so
the check first proves that an exact solution lies close by, and then tests the inequality on an
enclosure of that. The level of a closed loop does not depend on D22, which plays no part.
"""

import contextlib
import math
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from sparsefir._arrays import EPSILON, Array, Mask
from sparsefir._proof.claims import Impossibility, PlantData, System
from sparsefir._proof.definiteness import positive
from sparsefir._proof.enclosure import Enclosure
from sparsefir._proof.exact import Exact
from sparsefir._proof.loop import Arithmetic, Closed, series
from sparsefir._proof.witnesses.existence import Side, Signals, distances
from sparsefir._proof.witnesses.kernels import LARGEST_ORDER, kernel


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

    def holds(self, claim: Impossibility) -> bool:
        """Test that no controller gives the claim's plant, weighted, a norm below its level."""
        plant, links, weight, level = claim.plant, claim.links, claim.channel.weight, claim.level
        if claim.channel.exempt or claim.channel.scaling is not None:
            return False
        u, y = np.isin(range(plant.nu), self.actuators), np.isin(range(plant.ny), self.sensors)
        if links[~u].any() or links[:, ~y].any():
            return False
        if not (1e-150 < level < 1e150 and 0 < self.shift < math.inf):
            return False
        system = Ports(plant, weight, u, y, self.shift)
        given = {i: each for i, each in enumerate(self.sides) if each is not None}
        if not (given and all(system.fits(i, each) for i, each in given.items())):
            return False
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError, OverflowError):
            if any(parrott(system, i, each, level) for i, each in given.items()):
                return True
            enclosed = [_enclosed(system, i, each) for i, each in given.items()]
            return _pick(enclosed, level, 1.0 if plant.dt else 2 * self.shift)
        return False


class Ports:
    """The weighted plant on some of its channels, from exact data."""

    def __init__(
        self, plant: PlantData, weight: System | None, u: Mask, y: Mask, shift: float
    ) -> None:
        self.plant, self.weight, self.u, self.y, self.shift = plant, weight, u, y, shift
        self.order = plant.nx + (0 if weight is None else len(weight.A))
        self.signals = len(plant.D11 if weight is None else weight.D), plant.B1.shape[1]

    def fits(self, i: int, signals: Signals) -> bool:
        k, n, m = len(signals.Lambda), self.order, self.signals[i]
        shapes = [M.shape for M in signals] == [(n, k), (m, k), (k, k), (n + m,)]
        return k > 0 and shapes and all(np.isfinite(M).all() for M in signals)

    def side(self, i: int, arithmetic: Arithmetic) -> Side:
        plant, of, block = self.plant, arithmetic.of, arithmetic.block
        u = _independent(np.vstack([plant.B2, plant.D12]), self.u)
        y = _independent(np.hstack([plant.C2, plant.D21]).T, self.y)
        A, nw = of(plant.A), self.signals[1]
        B, D = np.hstack([plant.B1, plant.B2[:, u]]), np.hstack([plant.D11, plant.D12[:, u]])
        whole = Closed(A, of(B), of(plant.C1), of(D), A, 0.0)  # from w and u to z, with no feedback
        A, B, C1, D, *_ = whole if self.weight is None else series(whole, self.weight, arithmetic)
        B1, B2, D11, D12 = B[:, :nw], B[:, nw:], D[:, :nw], D[:, nw:]
        C2, D21 = of(np.pad(plant.C2[y], [(0, 0), (0, self.order - plant.nx)])), of(plant.D21[y])
        if i:
            A, B1, B2, C1, D11, D12 = A.T, C1.T, C2.T, B1.T, D11.T, D21.T
        n, nu = B2.shape
        I, zero = of(np.eye(n)), of(np.zeros((nu + B1.shape[1], n)))
        B, D = block([[B2.T], [B1.T]]), block([[D12.T], [D11.T]])
        if plant.dt:
            now, later = block([[-I, C1.T], [zero, D]]), block([[A.T], [B]])
        else:  # the state is ``Xi (I + Lambda)``, and its derivative ``shift Xi (I - Lambda)``
            now = block([[A.T - I * self.shift, C1.T], [B, D]])
            later = block([[A.T + I * self.shift], [B]])
        return Side(now[: n + nu], -later[: n + nu], now[n + nu :], later[n + nu :])


def _independent(M: Array, used: Mask) -> Array:
    """Return the used columns, less those that are exactly combinations of the rest."""
    index = np.flatnonzero(used & M.any(axis=0))
    lengths = np.abs(M[:, index]).max(axis=0, initial=0.0)
    if not 1 < len(index) <= LARGEST_ORDER or np.linalg.matrix_rank(M[:, index] / lengths) == len(
        index
    ):
        return index
    return np.delete(index, kernel(Exact.of(M[:, index])).free)


def parrott(system: Ports, i: int, signals: Signals, level: float) -> bool:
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


def _enclosed(system: Ports, i: int, signals: Signals) -> tuple[Enclosure, ...]:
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
    X, *parts = (_gramian(L, M) for M in (I, H.middle.T @ H.middle, omega.middle.T @ omega.middle))

    def decrease(Y: Array) -> Enclosure:
        return Enclosure.of(Y) - Lambda.T @ Enclosure.of(Y) @ Lambda

    Y = level * level * parts[0] - parts[1]
    Y = Y + 4 * ((decrease(Y) - Q).modulus().sum(axis=1).max() + 1e-290) * X
    conditions = Enclosure.of(X), decrease(X), decrease(Y) - Q  # the first two: Lambda is stable
    if not all(positive(M).holds for M in conditions):
        raise np.linalg.LinAlgError("The signals are not proved to start from rest.")
    return Enclosure.of(Y)


def _gramian(L: Array, W: Array) -> Array:
    """Sum ``W + L' W L + ...`` by doubling. It is only a guess, which `_ceiling` tests."""
    for _ in range(64):
        W, L = W + L.T @ W @ L, L @ L
    return (W + W.T) / 2
