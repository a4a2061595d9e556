"""Stepping back from an infimum that needs unbounded gain, or a pole on the stability boundary."""

import dataclasses
import math

import numpy as np

from sparsefir._search import tuning
from sparsefir._search.direct.descent import Descent


def make_usable(descent: Descent, ceiling: float) -> list[str]:
    """Step back as far as costs next to nothing, and never above `ceiling`. Return what to say."""
    if descent.best.cost == math.inf or not descent.space.size:
        return []
    allowed = min(max(descent.best.norm * (1 + tuning.WORTH_GIVING_UP), descent.goal), ceiling)
    return _lower_the_gain(descent, allowed) + _leave_the_boundary(descent, allowed)


def _lower_the_gain(descent: Descent, allowed: float) -> list[str]:
    space, lowest = descent.space, descent.best.norm
    unbounded = np.isinf(space.upper - space.lower)

    def size() -> float:
        return float(np.abs(space.point(descent.best.theta)[unbounded]).max(initial=0.0))

    if size() <= tuning.LARGE_GAIN:
        return []
    for _ in range(12):
        tighter = dataclasses.replace(descent.merit, limit=size() / 4)
        if size() <= 10 or not descent.restrict(tighter, allowed):
            break
    if descent.best.norm <= lowest and (size() <= tuning.LARGE_GAIN or lowest <= descent.goal):
        return []
    return [
        "The infimum seems to need unbounded gain, so the search stopped at coefficients of up to "
        f"{np.abs(descent.best.theta).max():.3g}. Set max_gain to bound them."
    ]


def _leave_the_boundary(descent: Descent, allowed: float) -> list[str]:
    space = descent.space

    def decay() -> float:
        return -float(space.exponents(space.point(descent.best.theta)).real.max(initial=-math.inf))

    slow = min(tuning.SLOW_DECAY * space.fastest, space.open_decay / 4)
    asked = any(each.goal._rate for each in descent.problem.requirements)
    if asked or not (decay() < slow or _falls_towards_the_boundary(descent, decay())):
        return []
    for _ in range(12):
        before = decay()
        tighter = dataclasses.replace(descent.merit, least_decay=5 * before)
        if before >= 1e-2 * space.fastest or not descent.restrict(tighter, allowed):
            break
        if decay() < 4 * before:
            break
    boundary = "unit circle" if space.dt else "imaginary axis"
    return [
        f"The infimum seems to need a pole on the {boundary}, so the search stopped with the "
        f"slowest pole {decay():.1e} from it. Set decay_rate for a faster loop."
    ]


def _falls_towards_the_boundary(descent: Descent, decay: float) -> bool:
    """Say whether the norm falls when a slow pole is moved most of the way to the boundary."""
    space, best = descent.space, descent.best
    if decay > min(0.05 * space.fastest, space.open_decay / 4):
        return False
    x = space.point(best.theta)
    with np.errstate(all="ignore"):
        if (gradient := descent.merit.instability(x, None)[1]) is None:
            return False
        x = descent.merit.clipped(x + 0.9 * decay * gradient / (gradient @ gradient))
        if not np.isfinite(x).all() or -space.exponents(x).real.max() > decay / 4:
            return False
    return descent.problem.evaluate(space.theta(x)).cost < best.norm * (1 - 1e-9)
