"""Modes that no controller of a pattern can move, which prove a problem infeasible.

Eigenvalues and singular vectors only propose a mode. It is reported once null vectors are found
whose residual is at rounding level *entry by entry*. That test does not depend on units, and a
coupling that is small, but not the result of cancellation, fails it however small it is.
"""

import cmath
import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from sparsefir._arrays import EPSILON, Array, Mask
from sparsefir._bounds.units import logarithmic_units, unit_columns
from sparsefir._systems.balance import state_scales
from sparsefir._systems.plant import Plant
from sparsefir._threads import blas_threads

_UNMOVED = 2e-3  # wide enough for the scatter of a Jordan block of five
_NEGLIGIBLE = 1e-9  # steers the search for a proof, and is no part of one
_LARGEST_RETRIED_ORDER = 100
_WORK = 3e7  # modes examined, times the cube of the order


def diagnose(plant: Plant, links: Mask, rate: float = 0.0) -> str | None:
    """Return a proof, in words, that a mode cannot decay faster than `rate`, if one is found.

    At a nonzero mode the filter is one complex gain, so only the union of its taps counts.
    """
    if not plant.nx or not plant.dt:
        return None
    radius, links = math.exp(-rate * plant.dt), links | plant.D22.any()
    with blas_threads(plant.nx), np.errstate(all="ignore"):
        try:
            for units in _starting_units(plant):
                A, B, C = _balanced(plant, units)
                closed = A + B @ _generic_gain(A, links) @ C
                for mode in _suspects(A, closed, radius):
                    if cause := _cause(A, B, C, closed, links, mode):
                        return f"{_name(mode, plant.dt, radius)} {cause}"
        except np.linalg.LinAlgError:
            pass  # without a factorization there is no proof
    return None


def _cause(A: Array, B: Array, C: Array, closed: Array, links: Mask, mode: complex) -> str | None:
    """Say why this mode cannot be moved, if that can be proved."""
    left, values, right = np.linalg.svd(closed - mode * np.eye(len(A)))
    null = values <= _NEGLIGIBLE * max(values[0], abs(mode))
    if not null.any():
        return None
    if _loses_rank(A.T, C.T[:, :0], B.T, mode):
        return (
            "is not controllable from u, so the plant is not stabilizable by any controller. "
            "Add an actuator that reaches it, or remove duplicated or unused states from the model."
        )
    if _loses_rank(A, B[:, :0], C, mode):
        return (
            "is not observable from y, so the plant is not detectable and no controller helps. "
            "Add a sensor that sees it, or remove duplicated or unused states from the model."
        )
    sensed, driven = C @ right.conj().T, left.conj().T @ B
    transfer = (sensed[:, ~null] / values[~null]) @ driven[~null]
    sensors, actuators = _informed(sensed[:, null], transfer, links)
    if not _loses_rank(A, B[:, actuators], C[~sensors], mode):
        return None
    remedy = _freeing_links(driven[null].T, sensed[:, null], ~actuators[:, None] & sensors)
    return f"is a fixed mode of the pattern: no taps of any order on these links move it. {remedy}"


def _starting_units(plant: Plant) -> Iterator[Array]:
    """Yield the user's units for the states and, on a small plant, ones that ignore the user's."""
    yield np.ones(plant.nx)
    if plant.nx <= _LARGEST_RETRIED_ORDER:
        yield logarithmic_units(plant.A, plant.B2, plant.C2)


def _balanced(plant: Plant, units: Array) -> tuple[Array, Array, Array]:
    """Return A, B2 and C2 in units that even out their entries, with channels of unit length."""
    A, B, C = plant.A, plant.B2, plant.C2
    for _ in range(4):
        A = A * units / units[:, None]
        B, C = unit_columns(B / units[:, None]), unit_columns((C * units).T).T
        units = state_scales(A, B, C)
    return A, B, C


def _generic_gain(A: Array, links: Mask) -> Array:
    """Return a gain on these links that moves every mode that can be moved, almost surely."""
    random = np.random.default_rng(0)
    K = links * random.uniform(0.5, 1.0, links.shape) * random.choice((-1, 1), links.shape)
    return K * max(1.0, np.abs(A.diagonal()).max()) / np.sqrt(links.sum(axis=1).max(initial=1))


def _suspects(A: Array, closed: Array, radius: float) -> Iterator[complex]:
    """Yield points at or beyond `radius` where both matrices seem to have an eigenvalue."""
    before, after = np.linalg.eigvals(A), np.linalg.eigvals(closed)
    before = before[(np.abs(before) >= radius * (1 - _UNMOVED)) & (before.imag >= 0)]
    distances = np.abs(before[:, None] - after) / np.abs(before[:, None])
    moved = distances.min(axis=1)
    # Modes just inside the circle come last, since most of them are simply stable.
    ranking = np.lexsort((moved, np.abs(before) < radius * (1 - _NEGLIGIBLE)))
    tried: set[complex] = set()
    for i in ranking[moved[ranking] <= _UNMOVED]:
        cluster = after[distances[i] <= _UNMOVED]  # the mean of a defective mode is accurate
        for estimate in before[i], cluster.mean(), after[distances[i].argmin()]:
            mode = estimate if abs(estimate.imag) > _NEGLIGIBLE else estimate.real
            if abs(mode) < radius * (1 - _NEGLIGIBLE) or mode in tried:
                continue
            if len(tried) >= max(3, _WORK / (len(A) + 40) ** 3):
                return
            tried.add(mode)
            yield mode * max(1.0, radius / abs(mode))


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


def _loses_rank(A: Array, B: Array, C: Array, mode: complex) -> bool:
    """Prove, to rounding, that ``[A - mode I, B; C, 0]`` has a rank below the order of A.

    This is the test of Anderson and Clements for a fixed mode, and with B empty that of Hautus.
    """
    order, inputs = B.shape
    tolerance = (200 + 4 * order) * EPSILON
    T = np.block([[A - mode * np.eye(order), B], [C, np.zeros((len(C), inputs))]])
    sizes, diagonal = np.abs(T), np.diag_indices(order)
    cancelled = sizes[diagonal] <= tolerance * abs(mode)
    T[diagonal] = np.where(cancelled, 0.0, T[diagonal])
    sizes[diagonal] = np.where(cancelled, 0.0, np.abs(A[diagonal]) + abs(mode))
    for axis in (1, 0) * 4:
        largest = sizes.max(axis=axis, keepdims=True)
        scale = np.sqrt(np.where(largest > 0, largest, 1.0))
        T, sizes = T / scale, sizes / scale
    _, values, right = np.linalg.svd(T)
    rank = np.count_nonzero(values > tolerance * max(values[0], 1.0))
    if rank >= order:
        return False
    # In echelon form the vectors are plainly independent, and their zeros show.
    basis = right[rank:].conj()
    pivots = scipy.linalg.qr(basis, mode="r", pivoting=True)[1][: len(basis)]
    vectors = np.linalg.solve(basis[:, pivots], basis).T
    proved = np.zeros(len(basis), dtype=bool)
    for noise in 0.0, 1e-14, 1e-12, 1e-10:
        X = np.where(np.abs(vectors) > noise, vectors, 0.0)
        proved |= (np.abs(T @ X) <= tolerance * (sizes @ np.abs(X))).all(axis=0)
    return np.count_nonzero(proved) > inputs


def _freeing_links(driven: Array, sensed: Array, missing: Mask) -> str:
    """Name links that free a mode, given how each actuator drives it and each sensor sees it."""

    def strongest() -> list[tuple[int, int]]:
        strength = np.outer(np.linalg.norm(driven, axis=1), np.linalg.norm(sensed, axis=1))
        strength = np.where(missing, strength, 0.0)
        ranking = np.argsort(-strength, axis=None, kind="stable")[:3]
        useful = ranking[strength.flat[ranking] > _NEGLIGIBLE * strength.max()]
        return [divmod(int(index), len(sensed)) for index in useful]

    def spelt(links: list[tuple[int, int]]) -> str:
        return ", ".join(f"y[{j}] -> u[{i}] (pattern[{i}, {j}])" for i, j in links)

    if driven.shape[1] == 1:
        return f"Any one of these links would free it: {spelt(strongest())}."
    chosen: list[tuple[int, int]] = []
    while driven.shape[1] and (options := strongest()):  # each link moves one copy of the mode
        i, j = options[0]
        chosen.append((i, j))
        driven = driven @ scipy.linalg.null_space(driven[i : i + 1])
        sensed = sensed @ scipy.linalg.null_space(sensed[j : j + 1])
    return f"It is repeated, and these links together would free it: {spelt(chosen)}."


def _name(mode: complex, dt: float, radius: float) -> str:
    def number(z: complex) -> str:
        real, imaginary = round(z.real, 6) + 0.0, round(abs(z.imag), 6)
        return f"{real:.6g} +/- {imaginary:.6g}j" if imaginary else f"{real:.6g}"

    where = f"at z = {number(mode)} (s = {number(cmath.log(mode) / (dt or 1.0))})"
    if abs(mode) >= 1 - _NEGLIGIBLE:
        return f"The unstable mode {where}"
    return f"The mode {where}, which decays more slowly than the radius {radius:g} asked for,"
