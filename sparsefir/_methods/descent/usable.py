"""Stepping back from an infimum that needs unbounded gain, a marginal pole or an ill-posed loop."""

import dataclasses
import math

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.descent.descent import Descent


def make_usable(descent: Descent, ceiling: float) -> list[str]:
    """Step back as far as costs next to nothing, and never above `ceiling`. Return what to say."""
    if descent.best.cost == math.inf or not descent.space.size:
        return []
    _pass_through_infinity(descent)
    allowed = min(max(descent.best.norm * (1 + tuning.WORTH_GIVING_UP), descent.goal), ceiling)
    steps = _lower_the_gain, _leave_the_boundary, _leave_the_ill_posed_loop
    return [note for step in steps for note in step(descent, allowed)]


def _pass_through_infinity(descent: Descent) -> None:
    """With a feedthrough, the loop at an infinite gain is finite, and goes on at the other sign."""
    x, lowest = descent.space.point(descent.best.theta), descent.best.cost
    size, plants = np.abs(x).max(), descent.problem.plants
    if size > tuning.LARGE_GAIN and any(plant.D22.any() for plant in plants):
        descent.budget.allow(0.3)
        if not descent.finished:
            mirrored = np.where(np.abs(x) > math.sqrt(size), -x, x)
            descent.descend(descent.space.theta(mirrored))
        if descent.best.cost < lowest:
            descent.refine()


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


def _leave_the_ill_posed_loop(descent: Descent, allowed: float) -> list[str]:
    """With a feedthrough, the gain that grows without bound is ``(I - K D22)^-1 K``."""
    space, theta = descent.space, descent.best.theta
    gap, gradient = _return_difference(descent, theta)
    if abs(gap) * tuning.LARGE_GAIN >= 1:
        return []
    wider = (x * side for x in 0.1 ** np.arange(2, 13) if x > abs(gap) for side in (1, -1))
    for wanted in wider if gradient.any() else ():
        x = space.point(theta) + (wanted - gap.real) * gradient / (gradient @ gradient)
        if (design := descent.problem.evaluate(space.theta(x))).cost <= allowed:
            descent.designs.append(design)
            break
    return [
        "The infimum seems to need an ill-posed loop, so the search stopped with an eigenvalue of "
        f"{abs(_return_difference(descent, descent.best.theta)[0]):.1e} in I - D D22, where D is "
        "the controller's feedthrough. Add a Margins goal to keep clear of that."
    ]


def _return_difference(descent: Descent, theta: Array) -> tuple[complex, Array]:
    """Return the least eigenvalue of ``I - K D22`` on any plant, and its real part's gradient."""
    K = descent.problem.structure.gain(theta)
    gap, slope = complex(1), np.zeros(K.shape)
    for D22 in (each.plant.D22 for each in descent.problem.requirements if each.plant.D22.any()):
        values, left, right = scipy.linalg.eig(np.eye(len(K)) - K @ D22, left=True)
        if abs(values[i := np.abs(values).argmin()]) < abs(gap):
            w, v = left[:, i].conj(), right[:, i]
            gap, slope = values[i], -(np.outer(w, D22 @ v) / (w @ v or 1.0)).real
    return gap, descent.space.pull(slope)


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
