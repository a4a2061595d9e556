"""Modes that a pattern seems unable to move. In double precision that is only a suspicion."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array, Mask
from sparsefir._models.plant import Plant
from sparsefir._numerics.balance import column_lengths, logarithmic_units, state_scales
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.statespace import increment

_UNMOVED = 2e-3  # wide enough for the scatter of a Jordan block of five
_NEGLIGIBLE = 1e-9
_FAINT = 1e-6  # a coupling this weak takes a gain that is seldom of use
SLOW = 1e-4  # a stable mode that decays this much more slowly than the typical one is looked at
_LARGEST_RETRIED_ORDER = 100
_WORK = 3e7  # modes examined, times the cube of the order


class Suspect(NamedTuple):
    """A pole that the `actuators` barely reach and the `sensors` barely see.

    Every link touches one of those. The `links` named here, as pairs of a control and a
    measurement, would free it: all together if it is `repeated`, and otherwise any one.
    """

    mode: complex
    actuators: Mask
    sensors: Mask
    links: tuple[tuple[int, int], ...] = ()
    repeated: bool = False


def suspects(plant: Plant, links: Mask, rate: float, slow: bool = False) -> Iterator[Suspect]:
    """Yield the modes that a random gain leaves in place, and that may not decay at `rate`.

    With `slow`, those that do decay, but very slowly, come after them.
    """
    for units in _starting_units(plant) if plant.nx else ():
        E, B, C, D = _balanced(plant, units)
        poles = np.linalg.eigvals(E)
        size = max(np.abs(poles).max(), np.abs(E).max()) or 1.0
        K = _generic_gain(links) * size
        K = K / max(1.0, 2 * np.linalg.norm(K @ D, 1))
        closed = E + B @ np.linalg.solve(np.eye(len(K)) - K @ D, K) @ C
        limit = rate * (plant.dt or 1.0) + slow * SLOW * np.median(np.abs(poles))
        for pole, offset in _unmoved(poles, np.linalg.eigvals(closed), plant.dt, limit, size):
            if found := _examined(closed, B, C, D * size, links, offset, size):
                yield found._replace(mode=complex(pole + time_domain(plant.dt).origin))


def _examined(
    closed: Array, B: Array, C: Array, D: Array, links: Mask, offset: complex, size: float
) -> Suspect | None:
    """Find the channels that learn nothing of a pole of the loop, or can do nothing about it."""
    left, values, right = np.linalg.svd(closed / size - offset / size * np.eye(len(closed)))
    null = values <= _NEGLIGIBLE * max(values[0], 1.0)
    if not null.any():
        return None
    sensed, driven = C @ right.conj().T, left.conj().T @ B
    all_u, all_y = np.ones(B.shape[1], bool), np.ones(len(C), bool)
    if _loses_rank(driven[null].T):
        return Suspect(offset, all_u, ~all_y)
    if _loses_rank(sensed[:, null]):
        return Suspect(offset, ~all_u, all_y)
    transfer = D - (sensed[:, ~null] / values[~null]) @ driven[~null]
    sensors, actuators = _informed(sensed[:, null], transfer, links)
    if not _loses_rank(driven[null].T[actuators]):
        return None
    freeing = _freeing_links(driven[null].T, sensed[:, null], ~actuators[:, None] & sensors)
    return Suspect(offset, actuators, ~sensors, freeing, bool(null.sum() > 1))


def _loses_rank(couplings: Array) -> bool:
    """Tell whether some combination of the columns all but vanishes."""
    rows, columns = couplings.shape
    return rows < columns or bool(np.linalg.svd(couplings, compute_uv=False)[-1] < _FAINT)


def _starting_units(plant: Plant) -> Iterator[Array]:
    """Yield the user's units for the states and, on a small plant, ones that ignore the user's."""
    yield np.ones(plant.nx)
    if plant.nx <= _LARGEST_RETRIED_ORDER:
        yield logarithmic_units(plant.A, plant.B2, plant.C2)


def _balanced(plant: Plant, units: Array) -> tuple[Array, Array, Array, Array]:
    """Return E, B2, C2 and D22 in units that even out their entries, with channels of length 1."""
    E, B, C, D = increment(plant.A, plant.dt), plant.B2, plant.C2, plant.D22
    for _ in range(4):
        E, B, C = E * units / units[:, None], B / units[:, None], C * units
        u, y = column_lengths(B), column_lengths(C.T)[:, None]
        B, C, D = B / u, C / y, D / u / y
        root = np.sqrt(np.abs(E).max() or 1.0)
        units = state_scales(E, root * B, root * C)
    return E, B, C, D


def _generic_gain(links: Mask) -> Array:
    """Return a gain on these links that moves every mode that can be moved, almost surely."""
    random = np.random.default_rng(0)
    K = links * random.uniform(0.5, 1.0, links.shape) * random.choice((-1, 1), links.shape)
    return K / np.sqrt(links.sum(axis=1).max(initial=1))


def _unmoved(
    poles: Array, after: Array, dt: float, limit: float, size: float
) -> Iterator[tuple[complex, complex]]:
    """Yield poles of the plant that decay at `limit` or less, each with one of the loop nearby."""
    domain = time_domain(dt)

    def spare(offsets: Array) -> Array:
        return (-domain.exponents(offsets).real - limit) / size

    before = poles[(spare(poles) <= _UNMOVED) & (poles.imag >= 0)]
    distances = np.abs(before[:, None] - after) / size
    moved = distances.min(axis=1)
    # Modes just inside the boundary come last, since most of them are simply stable.
    ranking = np.lexsort((moved, spare(before) > _NEGLIGIBLE))
    tried: set[complex] = set()
    for i in ranking[moved[ranking] <= _UNMOVED]:
        # The mean of a cluster is accurate where a defective mode has been scattered by rounding.
        means = [z[np.abs(z - before[i]) <= _UNMOVED * size].mean() for z in (poles, after)]
        for pair in [before[i]] * 2, means, [before[i], after[distances[i].argmin()]]:
            pole, offset = (z if abs(z.imag) > _NEGLIGIBLE * size else z.real for z in pair)
            if spare(np.array(pole)) > _NEGLIGIBLE or offset in tried:
                continue
            if len(tried) >= max(3, _WORK / (len(after) + 40) ** 3):
                return
            tried.add(offset)
            yield pole, offset


def _informed(sensed: Array, transfer: Array, links: Mask) -> tuple[Mask, Mask]:
    """Return the sensors and actuators that learn of a mode, by links or through the plant."""
    sensors = np.linalg.norm(sensed, axis=1) > _NEGLIGIBLE
    signals = np.abs(transfer) > _NEGLIGIBLE * np.abs(transfer).max(initial=1.0)
    for _ in range(len(sensors) + 1):
        actuators = links @ sensors
        reached = sensors | signals[:, actuators].any(axis=1)
        if (reached == sensors).all():
            break
        sensors = reached
    return sensors, actuators


def _freeing_links(driven: Array, sensed: Array, missing: Mask) -> tuple[tuple[int, int], ...]:
    """Return links that free a mode, given how each actuator drives it and each sensor sees it."""

    def strongest() -> list[tuple[int, int]]:
        strength = np.outer(np.linalg.norm(driven, axis=1), np.linalg.norm(sensed, axis=1))
        strength = np.where(missing, strength, 0.0)
        ranking = np.argsort(-strength, axis=None, kind="stable")[:3]
        useful = ranking[strength.flat[ranking] > _NEGLIGIBLE * strength.max()]
        return [divmod(int(index), len(sensed)) for index in useful]

    if driven.shape[1] == 1:
        return tuple(strongest())
    chosen: list[tuple[int, int]] = []
    while driven.shape[1] and (options := strongest()):  # each link moves one copy of the mode
        i, j = options[0]
        chosen.append((i, j))
        driven = driven @ scipy.linalg.null_space(driven[i : i + 1])
        sensed = sensed @ scipy.linalg.null_space(sensed[j : j + 1])
    return tuple(chosen)
