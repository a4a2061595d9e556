"""Correcting a guess at a point of the dual until the checker accepts it as a witness."""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np

from sparsefir._arrays import Array, Mask
from sparsefir._models.interconnection import plant_data
from sparsefir._models.plant import Plant
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof import Channel, Impossibility, System, check_witness
from sparsefir._proof.enclosure import Enclosure
from sparsefir._proof.exact import Exact
from sparsefir._proof.witnesses.dual_point import DualPoint, Ports, parrott
from sparsefir._proof.witnesses.existence import (
    Side,
    Signals,
    fixed_point,
    jacobian,
    jacobian_size,
    on_rows,
    residual_of,
    right_inverse,
)
from sparsefir._proof.witnesses.kernels import LARGEST_ORDER, kernel

_QUICK_JACOBIAN = 1e5  # entries
_NEWTON_STEPS = 4
_VANISHING = 1e-6  # of the largest row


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
    data, on_z = plant_data(plant), None if weight is None else System(*weight[:4])
    system, sides = Ports(data, on_z, u, y, guess.shift), list[Signals | None]([None, None])
    with np.errstate(all="ignore"):
        for i, signals in enumerate(guess.sides):
            if signals is None or not system.fits(i, signals):
                continue
            if parrott(system, i, signals, level):
                sides[i] = signals
            else:
                near = _corrected(system.side(i, Enclosure), signals, expired)
                sides[i] = near or _single_steps(system, i, signals.sizes)
    point = dataclasses.replace(guess, sides=(sides[0], sides[1]))
    claim = Impossibility(data, links, Channel(weight=on_z), level=level)
    return point if check_witness(claim, point) else None


def _single_steps(system: Ports, i: int, sizes: Array) -> Signals | None:
    """Return the signals with ``Lambda = 0``. They exist however many sensors measure exactly."""
    if len(sizes) > LARGEST_ORDER:
        return None
    steps = kernel(system.side(i, Exact).now).basis.rounded()
    Xi, H = np.vsplit(steps / np.linalg.norm(steps / sizes[:, None], axis=0), [system.order])
    return Signals(Xi, H, np.zeros((H.shape[1],) * 2), sizes) if H.shape[1] else None


def _corrected(side: Side, signals: Signals, expired: Callable[[], bool]) -> Signals | None:
    """Return signals that are proved to lie beside an exact solution.

    Where the equations force a row to vanish, they are dependent. So rows that are only rounding
    are set to zero, if that helps. Once the time has `expired`, no costly step starts.
    """
    steps = np.vstack(signals[:2])
    sizes = np.abs(steps).max(axis=1) / signals.sizes
    nonzero, large = sizes > 0, sizes > _VANISHING * sizes.max()
    for live in [nonzero, large][: 1 + (nonzero != large).any()]:
        if near := _by_newton(*on_rows(side, signals, live), expired):
            steps = np.zeros(steps.shape)
            steps[live] = np.vstack(near[:2])
            Xi, H = np.vsplit(steps, [len(signals.Xi)])
            return Signals(Xi, H, near.Lambda, signals.sizes)
    return None


def _by_newton(side: Side, signals: Signals, expired: Callable[[], bool]) -> Signals | None:
    n, k = signals.Xi.shape
    for moving in False, True:
        trial = signals
        with contextlib.suppress(np.linalg.LinAlgError):
            for _ in range(_NEWTON_STEPS):
                if jacobian_size(side, k) > _QUICK_JACOBIAN and expired():
                    return None
                R = right_inverse(jacobian(side, trial, moving).middle, trial)
                change = (R @ residual_of(side, trial).middle.ravel()).reshape(-1, k)
                Xi, H, Lambda = np.vsplit(change, [n, n + len(trial.H)])
                Lambda = trial.Lambda - Lambda if moving else trial.Lambda
                trial = Signals(trial.Xi - Xi, trial.H - H, Lambda, trial.sizes)
                moved = np.abs(change[: len(trial.sizes)] / trial.sizes[:, None]).max()
                if not 1e-8 < moved < 0.5:
                    break
            if moved <= 1e-8:
                fixed_point(side, trial, moving)
                return trial
    return None
