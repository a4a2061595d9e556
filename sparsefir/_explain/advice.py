"""What to tell the user when a design falls short: the cause if one is seen, and what to try."""

import contextlib
import math

import numpy as np

from sparsefir._bounds.diagnosis import Diagnosis, exponent, place, suspected
from sparsefir._bounds.suspects import SLOW
from sparsefir._limits import MAX_ORDER, MAX_STATES
from sparsefir._methods.descent.dense_space import DenseSpace
from sparsefir._methods.driver import Search
from sparsefir._methods.floors import distinct_loops, on_plant
from sparsefir._models.interconnection import Interconnection
from sparsefir._models.loop import close_loop
from sparsefir._models.plant import Plant
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.statespace import increment
from sparsefir._problem.problem import Design, Problem, Requirement

_SHORTHANDS = "max_gain", "decay_rate", "h2"
_GAINS_TRIED = 3
_SCATTER = 1e-2  # a pole that moves less than this, beside the loop's typical one, has stayed
_BANDWIDTHS = 10.0  # a peak this close to a pole, in multiples of its decay rate, is that pole's


def unmoved_mode(problem: Problem, design: Design) -> str | None:
    """Name a mode that the pattern seems unable to move, if it is what holds the design back.

    It is if it breaks a demand on the poles, or if a goal's gain peaks at its frequency. A slow
    weight is meant to set the norm, so it is no fault in a certified design.
    """
    if design.certificates and not any(map(_has_slow_pole, problem.plants)):
        return None
    peaks = problem.evaluate_with_peaks(design.theta)[1] if design.norm < math.inf else []
    if missed := bool(peaks) and design.excess >= 1:  # then only those hard goals hold it back
        rows = zip(peaks, design.values, problem.requirements, strict=False)
        peaks = [peak for peak, value, each in rows if each.hard and value >= each.unit]
    for each, found in _suspects(problem, design):
        dt = problem.plants[each.index].dt
        s = exponent(found.mode, dt)
        if design.certificates and (found.of_weight or -s.real <= each.goal._rate):
            continue
        distances = [abs(peak / (dt or 1.0) - abs(s.imag)) for peak in peaks if peak is not None]
        at_a_peak = min(distances, default=math.inf if missed else 0.0) <= -_BANDWIDTHS * s.real
        if at_a_peak or -s.real <= each.goal._rate:
            return on_plant(problem, each) + found.message
    return None


def sensitive_pole(problem: Problem, design: Design) -> str:
    """Name what makes a loop hard to prove, and say how to change that."""
    plant, T = problem.principal.conditioned
    K = problem.structure.gain(design.theta)
    if T is not None and not Interconnection(plant, K).exact.fits_exact_arithmetic:
        states = np.flatnonzero((np.eye(len(T)) != T).any(axis=1))
        return (
            f"States {states[0]} to {states[-1]} hold a companion form or a skewed basis, and the "
            "loop is too large for exact arithmetic. Give that part in modal form, or as a cascade "
            "of second-order sections."
        )
    poles = np.linalg.eigvals(close_loop(plant, K).A)
    if not len(poles):
        return ""
    pole = complex(max(poles, key=lambda pole: exponent(pole, plant.dt).real))
    cause = f"The loop's slowest pole is at {place(pole, plant.dt)}."
    for each, found in _suspects(problem, design):
        if abs(abs(found.mode.imag) - abs(pole.imag)) + abs(found.mode.real - pole.real) < 1e-9:
            return on_plant(problem, each) + found.message
    rate = 1e3 * abs(exponent(pole, plant.dt).real)
    typical = np.median([abs(exponent(each, plant.dt)) for each in poles])
    if not 0 < rate < typical or rate * plant.dt > 1:
        return cause
    return f"{cause} Set decay_rate={rate:.1g} or more, to keep it clear of the boundary."


def remedies(search: Search, design: Design) -> str:
    """List what may help a search that missed for no reason that can be seen."""
    problem, run, mu = search.problem, search.run, search.mu
    structure, options, tries = problem.structure, run.options, []
    if run.expired and not run.interrupted:
        tries.append("a longer time_limit")
    if mu is not None and problem.has_objective and design.cost < math.inf:
        tries.append(f"gamma={1.02 * max(design.norm, math.sqrt(mu)):.4g}")
    if not search.strategy.uses_provers:
        tries.append('strategy="auto"')
    tries += [f"a looser {name}" for name in _SHORTHANDS if getattr(options, name)]
    if any(goal.below for goal in options.goals or ()):
        tries.append("looser goals")
    if design.norm == math.inf and getattr(structure.structure, "bounds", None) is not None:
        tries.append("wider bounds")
    states = max(plant.nx for plant in problem.plants) + len(structure.pattern) * structure.ny
    has_room = max(states, problem.states + 1) <= MAX_STATES and not run.expired
    if has_room and not (structure.is_fir and structure.dt):
        tries.append("a structure with more states")
    elif has_room and len(structure.pattern) <= MAX_ORDER:
        tries.append(f"order={len(structure.pattern)}")
    if problem.is_sparse or not structure.pattern.all():
        tries.append("more links")
    return f"Try {', '.join([*tries, 'another seed'])}, or a known controller as initial."


def _has_slow_pole(plant: Plant) -> bool:
    offsets = np.linalg.eigvals(increment(plant.A, plant.dt))
    decays = -time_domain(plant.dt).exponents(offsets).real
    return bool(plant.nx and np.any((decays > 0) & (decays <= SLOW * np.median(np.abs(offsets)))))


def _suspects(problem: Problem, design: Design) -> list[tuple[Requirement, Diagnosis]]:
    """Return the modes that seem fixed, and that stay in place when gains are tried."""
    links = problem.structure.pattern.max(axis=0)
    return [
        (each, found)
        for each in distinct_loops(problem)
        for found in suspected(
            each.goal._channel(problem.plants[each.index]), links, each.goal._rate
        )
        if _stays(problem, design, each, found.mode)
    ]


def _stays(problem: Problem, design: Design, each: Requirement, mode: complex) -> bool:
    """Say whether a mode is still a pole of a stable design, or else under a few random gains."""
    space, random = DenseSpace(problem), np.random.default_rng(0)
    position, s = problem.requirements.index(each), exponent(mode, 1.0 if space.dt else 0.0)
    if design.norm < math.inf:
        points = [space.point(design.theta)]
    else:
        changes = random.normal(size=(_GAINS_TRIED, space.size))
        points = list(np.clip(space.neutral + changes, space.lower, space.upper))
    for x in points:
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            exponents = space.loops(x)[position].exponents
            if np.abs(exponents - s).min() > _SCATTER * max(abs(s), np.median(np.abs(exponents))):
                return False
    return True
