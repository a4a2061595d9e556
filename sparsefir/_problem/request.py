"""Checking the arguments of a synthesis."""

import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsefir._arrays import Array, positive_number, real_array, whole_number
from sparsefir._configuration import BackendChoice, select_backends
from sparsefir._errors import InputError, one_of
from sparsefir._problem.problem import Problem
from sparsefir._problem.result import Result, StepRecord
from sparsefir._problem.run import Run
from sparsefir._systems.controller import Controller
from sparsefir._systems.fir import taps_to_gain
from sparsefir._systems.pattern import fit_pattern, tap_pattern
from sparsefir._systems.plant import Plant
from sparsefir.formulation._objectives import find_objective

STRATEGIES = ("auto", "lmi", "paper")


@dataclass(frozen=True, eq=False)
class Request:
    """A problem and how it is to be solved, all checked. `initial` is a gain within the mask."""

    problem: Problem
    run: Run
    backend: str
    strategy: str
    caps: tuple[int, int, int] | None = None
    max_rounds: int | None = None
    initial: Array | None = None
    objective: str | None = None


def checked_request(
    plant: Plant,
    pattern: object = None,
    *,
    order: int | None = None,
    backend: BackendChoice = None,
    strategy: str = "auto",
    iterations: object = None,
    max_rounds: int | None = None,
    time_limit: float | None = None,
    seed: int | None = 0,
    progress: Callable[[StepRecord], object] | bool | None = None,
    initial: object = None,
    config: str | os.PathLike[str] | None = None,
    max_gain: float | None = None,
    decay_rate: float | None = None,
    h2: float | None = None,
    objective: str | None = None,
) -> Request:
    """Return what `synthesize` was asked, or say what is wrong. The clock starts here."""
    _check_plant(plant)
    one_of("strategy", strategy, STRATEGIES)
    if not (progress is None or progress is False or callable(progress)):
        raise InputError(
            f"progress must be a function that takes each step's record, not {progress!r}. "
            "Try progress=print."
        )
    find_objective(objective)
    taps = None if initial is None else _initial_taps(initial, plant)
    order = _implied_order(plant, pattern, taps) if order is None else whole_number("order", order)
    problem = Problem(
        plant,
        tap_pattern(plant, pattern, order),
        max_gain=None if max_gain is None else positive_number("max_gain", max_gain),
        radius=_radius(decay_rate, plant.dt),
        h2=None if h2 is None else positive_number("h2", h2),
    )
    unlimited = time_limit is None or (isinstance(time_limit, float) and time_limit == math.inf)
    seconds = math.inf if unlimited else positive_number("time_limit", time_limit)
    caps = None if iterations is None else _caps(iterations)
    rounds = None if max_rounds is None else whole_number("max_rounds", max_rounds)
    random = np.random.default_rng(0 if seed is None else whole_number("seed", seed))
    gain = None if taps is None else _initial_gain(taps, problem)
    selection = select_backends(backend, config)
    report = progress if callable(progress) else None
    run = Run(selection.for_step, random, time.monotonic() + seconds, report)
    return Request(problem, run, selection.name, strategy, caps, rounds, gain, objective)


def checked_target(gamma: object, mu: object) -> float:
    """Return the bound on the squared norm, given exactly one of `gamma` and `mu`."""
    if gamma is not None and mu is not None:
        raise InputError("Both gamma and mu were given. Give one: mu is the square of gamma.")
    if mu is not None:
        return positive_number("mu", mu)
    if gamma is None:
        raise InputError(
            "Neither gamma nor mu was given. Give gamma to bound the norm or mu to bound its "
            "square, or call minimize for the lowest norm."
        )
    gamma = positive_number("gamma", gamma)
    return positive_number("The square of gamma", gamma * gamma)


def _check_plant(plant: object) -> None:
    if not isinstance(plant, Plant):
        raise InputError(
            f"plant must be a Plant, not a {type(plant).__name__}. Make one with Plant(...), "
            "Plant.from_control(system, nmeas, ncon) or load_plant(path)."
        )
    if not plant.dt:
        raise InputError(
            "The plant is continuous (dt = 0), and an FIR controller needs a sample time. "
            "Pass plant.discretize(sample_time)."
        )
    if plant.D22.any():
        raise InputError("D22 is not zero. Give delay_measurement=True (--delay-measurement).")
    signals = {"disturbances": plant.nw, "regulated outputs": plant.nz}
    for name, count in {**signals, "controls": plant.nu, "measurements": plant.ny}.items():
        if not count:
            raise InputError(f"The plant has no {name}. A design needs at least one.")


def _implied_order(plant: Plant, pattern: object, taps: Array | None) -> int:
    values = None if pattern is None else fit_pattern(plant, pattern)
    if values is not None and values.ndim == 3:
        return len(values) - 1
    return 0 if taps is None else len(taps) - 1


def _radius(decay_rate: object, dt: float) -> float:
    if decay_rate is None or (isinstance(decay_rate, int | float) and decay_rate == 0):
        return 1.0
    radius = math.exp(-positive_number("decay_rate", decay_rate) * dt)
    if radius < 1e-8:
        raise InputError(
            f"decay_rate = {decay_rate} asks for poles within {radius:.1e} of zero. "
            f"The rate is per unit of time, and dt is {dt:g}: ask for less."
        )
    return radius


def _caps(iterations: object) -> tuple[int, int, int]:
    if isinstance(iterations, np.ndarray):
        iterations = iterations.tolist()
    if not isinstance(iterations, list | tuple) or len(iterations) != 3:
        raise InputError(
            "iterations must be three caps, for the F_0 step, the P-step and the K-step, "
            f"such as (10, 5, 2), not {iterations!r}."
        )
    k0, k1, k2 = (whole_number("Each cap in iterations", cap, 1) for cap in iterations)
    return k0, k1, k2


def _initial_taps(initial: object, plant: Plant) -> Array:
    if isinstance(initial, Result):
        if initial.controller is None:
            raise InputError(f"initial is a result with no controller: it is {initial.status}.")
        initial = initial.controller
    if isinstance(initial, Controller):
        if not math.isclose(initial.dt, plant.dt):
            raise InputError(
                f"initial has dt = {initial.dt:g} and the plant dt = {plant.dt:g}. "
                "Pass initial.taps to use its taps at the plant's rate."
            )
        initial = initial.taps
    taps = real_array("initial", initial)
    shape = plant.nu, plant.ny
    if taps.ndim < 2 and 1 in shape and taps.size == math.prod(shape):
        taps = taps.reshape(shape)
    if taps.ndim not in (2, 3) or taps.shape[-2:] != shape or not taps.size:
        raise InputError(
            f"initial has shape {taps.shape}. Give one tap of shape {shape}, or several of shape "
            f"(taps, {plant.nu}, {plant.ny})."
        )
    return taps.reshape(-1, *shape)


def _initial_gain(taps: Array, problem: Problem) -> Array:
    count = problem.order + 1
    if taps[count:].any():
        raise InputError(
            f"initial has order {len(taps) - 1}, above the order {problem.order} that was asked "
            "for. Raise order, or drop the last taps."
        )
    padded = np.zeros(problem.pattern.shape)
    padded[: len(taps)] = taps[:count]
    if len(outside := np.argwhere((padded != 0) & ~problem.pattern)):
        raise InputError(
            f"initial is not zero outside the pattern, first at taps{outside[0].tolist()}. "
            "Multiply it by the pattern, or allow that link."
        )
    return taps_to_gain(padded)
