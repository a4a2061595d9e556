"""The lowest certified norm: by descent, or by solving for one target after another."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._certificates.riccati import certify_tightly
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.request import Request
from sparsefir._search.acceptance import loop_norm
from sparsefir._search.alternation import run_lmi
from sparsefir._search.auto import LARGEST_FOR_ROUNDS, lower_objective
from sparsefir._search.descent import Descent
from sparsefir._systems.h2 import root_variance
from sparsefir._systems.plant import close_loop

_AT_THE_BOUND = 1 + 1e-4
_VANISHED, _NEGLIGIBLE = 1e-8, 1e-6
_MUCH = 1.05
_WORTH_GIVING_UP = 1 + 5e-4
"""What a usable controller may cost, as a factor on the norm."""

_LARGE_GAIN = 1e3
_LIGHT_DAMPING = 1e-5
_ROUNDS_A_TARGET = 20
_TARGETS = 40


class Minimum(NamedTuple):
    """The best design, and what the user should know about where the search stopped."""

    design: Design
    notes: tuple[str, ...] = ()


def minimize_by_descent(request: Request, bound: float) -> Minimum:
    """Search from many starts. No norm is below `bound`, so reaching that ends the search."""
    problem, run = request.problem, request.run
    descent = Descent(problem, run)
    descent.goal = max(bound * _AT_THE_BOUND, _VANISHED * descent.landscape.norm_unit)
    ceiling = math.inf if request.initial is None else descent.offer(request.initial)
    try:
        starts = _static_start(request, descent) if request.initial is None else [request.initial]
        descent.allow(1.0)
        descent.search(starts, patience=8)
        if not descent.designs:
            _ask_the_solver(request, descent, bound)
        descent.allow(0.3)
        descent.refine()
        notes = _make_usable(descent, ceiling)
        design = _certified(descent)
        return Minimum(lower_objective(request, design), notes + _rounding(descent, design))
    except KeyboardInterrupt:
        run.interrupt()
        return Minimum(_certified(descent))


def minimize_by_targets(request: Request, bound: float, steps: Callable[..., Design]) -> Minimum:
    """Lower the target after each success of `steps`, and by less after each failure."""
    problem, run = request.problem, request.run
    rounds = _ROUNDS_A_TARGET if request.max_rounds is None else request.max_rounds
    K = np.zeros(problem.mask.shape) if request.initial is None else request.initial
    best = nearest = Design(K, loop_norm(problem, K) if _meets_h2(problem, K) else math.inf)

    def solve(level: float, initial: Array | None) -> bool:
        nonlocal best, nearest
        if run.expired or not 0 < level * level < math.inf:
            return False
        objective = None if steps is run_lmi else request.objective  # lmi lowers it at the end
        options = {"caps": request.caps, "max_rounds": rounds, "objective": objective}
        design = steps(problem, level * level, run, initial=initial, **options)
        if _meets_h2(problem, design.K):
            nearest = min(design, nearest, key=lambda each: each.norm)
        if design.P is not None and (best.P is None or design.norm <= best.norm):
            best = design
        return design.P is not None

    try:
        level, initial = bound or 1.0, request.initial
        for _ in range(5):
            level = 2 * nearest.norm if 0 < nearest.norm < level else level
            level = max(2 * nearest.norm, level) if nearest.norm < math.inf else 30 * level
            if solve(level, initial):
                break
            level, initial = 30 * level, nearest.K if nearest.norm < math.inf else None
        cut = 0.5
        for _ in range(_TARGETS if best.P is not None else 0):
            cut = min(cut, 0.8 * (1 - bound / nearest.norm)) if nearest.norm else 0.0
            if cut < 1e-3 or run.expired:
                break
            if not solve(nearest.norm * (1 - cut), nearest.K):
                cut /= 4
        for gap in (1e-3, 1e-2, 0.1, 1.0) if best.P is not None else ():
            level = nearest.norm * (1 + gap)
            proved = best.norm <= nearest.norm and level * level >= (best.mu or 0.0)
            if proved or solve(level, nearest.K):
                break
        if steps is run_lmi:
            best = lower_objective(request, best)
    except KeyboardInterrupt:
        run.interrupt()
    return Minimum(nearest if best.P is None else best)


def _meets_h2(problem: Problem, K: Array) -> bool:
    return problem.h2 is None or root_variance(close_loop(problem.augmented, K)) < problem.h2


def _static_start(request: Request, descent: Descent) -> list[Array]:
    """Return the best static gain that a short search finds, as a start for a filter."""
    problem = request.problem
    if not problem.order or not problem.pattern[0].any():
        return []
    static = Descent(dataclasses.replace(problem, pattern=problem.pattern[:1]), request.run)
    static.goal = descent.goal
    static.allow(0.15)
    K = np.zeros(problem.mask.shape)
    try:
        static.search(patience=2)
    finally:
        if static.designs:
            K[:, -problem.plant.ny :] = static.best.K
            descent.offer(K)
    return [K] if K.any() else []


def _ask_the_solver(request: Request, descent: Descent, bound: float) -> None:
    """Descent has found no gain at all, so let the LMI steps try, at a loose target."""
    problem, run = request.problem, request.run
    if run.expired or problem.augmented.nx > LARGEST_FOR_ROUNDS:
        return
    level = 1e3 * max(bound, descent.landscape.norm_unit)
    rounds = _ROUNDS_A_TARGET if request.max_rounds is None else request.max_rounds
    design = run_lmi(problem, level * level, run, caps=request.caps, max_rounds=rounds)
    descent.offer(design.K, design.norm)


def _certified(descent: Descent) -> Design:
    """Return the best design that can be proved, at whatever bound that takes."""
    for design in reversed(descent.designs):
        design = certify_tightly(descent.problem, design, descent.run)
        if design.P is not None:
            return design
    return descent.best


def _rounding(descent: Descent, design: Design) -> tuple[str, ...]:
    """Say so if rounding has cost much, in the norm or in its proof."""
    if design.mu is None or design.norm <= max(
        descent.goal, _NEGLIGIBLE * descent.landscape.norm_unit
    ):
        return ()
    if design.norm > _MUCH * descent.best.norm:
        cost = f"A norm of {descent.best.norm:.6g} was reached, by a loop too sensitive to prove."
    elif design.mu > (_MUCH * design.norm) ** 2:
        cost = "The loop is so sensitive that rounding allows no tighter proof."
    else:
        return ()
    return (f"{cost} Set max_gain or decay_rate for a tamer one.",)


def _leans_on_the_circle(descent: Descent) -> bool:
    """Say whether a lightly damped pole, moved most of the way to the circle, lowers the norm."""
    landscape, best = descent.landscape, descent.best
    x = landscape.entries(best.K)
    with np.errstate(all="ignore"):
        _, gradient, radius = landscape.instability(x, None)
        if gradient is None or 1 - radius > min(0.05, descent.open_loop_damping / 4):
            return False
        x = x + 0.9 * (1 - radius) * gradient / (gradient @ gradient)
    if not np.isfinite(x).all() or 1 - np.abs(landscape.poles(x)).max() > (1 - radius) / 4:
        return False
    return loop_norm(descent.problem, landscape.gain(x)) < best.norm * (1 - 1e-9)


def _make_usable(descent: Descent, ceiling: float) -> tuple[str, ...]:
    """Step back from huge taps and from the unit circle, as far as that costs next to nothing."""
    if not descent.designs or not descent.size:
        return ()
    landscape, notes = descent.landscape, []
    allowed = min(max(descent.best.norm * _WORTH_GIVING_UP, descent.goal), ceiling)

    def size() -> float:
        return float(np.abs(descent.best.K[descent.problem.mask] / landscape.units).max())

    def damping() -> float:
        return 1 - float(np.abs(landscape.poles(landscape.entries(descent.best.K))).max(initial=0))

    if size() > _LARGE_GAIN and descent.problem.max_gain is None:
        lowest = descent.best.norm
        while size() > 10:
            limits = landscape.limits
            landscape.limits = np.minimum(limits, size() / 4)
            if not descent.retreat(allowed):
                landscape.limits = limits
                break
        if descent.best.norm > lowest or (size() > _LARGE_GAIN and lowest > descent.goal):
            notes.append(
                "The infimum seems to need unbounded gain, so the search stopped at taps of up to "
                f"{np.abs(descent.best.K).max():.3g}. Set max_gain to bound them."
            )
    light = min(_LIGHT_DAMPING, descent.open_loop_damping / 4)
    if descent.problem.radius == 1 and (damping() < light or _leans_on_the_circle(descent)):
        while damping() < 1e-2:
            before = damping()
            landscape.least_damping = 5 * before
            if not descent.retreat(allowed) or damping() < 4 * before:
                break
        notes.append(
            "The infimum seems to need a pole on the unit circle, so the search stopped with the "
            f"slowest pole {damping():.1e} inside it. Set decay_rate for a faster loop."
        )
    return tuple(notes)
