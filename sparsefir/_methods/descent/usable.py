"""Stepping back from an infimum that needs unbounded gain, a marginal pole or an ill-posed loop."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.descent.descent import Descent
from sparsefir._methods.descent.merit import Merit
from sparsefir._methods.descent.stabilization import Instability
from sparsefir._proof.enclosure import entries

_STEPS, _FACTOR = 10, 5


def make_usable(descent: Descent, ceiling: float) -> list[str]:
    """Step back as far as costs next to nothing, and never above `ceiling`. Return what to say."""
    if descent.best.cost == math.inf or not descent.space.size:
        return []
    _pass_through_infinity(descent)
    allowed = min(max(descent.best.norm * (1 + tuning.WORTH_GIVING_UP), descent.goal), ceiling)
    notes = _lower_the_gain(descent, allowed) + _leave_the_boundary(descent, allowed)
    return notes + (
        [] if descent.problem.is_sparse else _leave_the_ill_posed_loop(descent, allowed)
    )


def _pass_through_infinity(descent: Descent) -> None:
    """With a feedthrough, the loop at an infinite gain is finite, and goes on at the other sign."""
    x, lowest = descent.space.point(descent.best.theta), descent.best.cost
    size, plants = np.abs(x).max(), descent.problem.plants
    if size > tuning.LARGE_GAIN and any(entries(plant.D22).any() for plant in plants):
        descent.budget.allow(0.3)
        if not descent.finished:
            mirrored = np.where(np.abs(x) > math.sqrt(size), -x, x)
            descent.descend(descent.space.theta(mirrored))
        if descent.best.cost < lowest:
            descent.refine()


def _step_back(descent: Descent, allowed: float, tighter: Callable[[], Merit | None]) -> float:
    """Adopt ever tighter limits while their cost is allowed, and return the cost of the first."""
    costs: list[float] = []
    while len(costs) < _STEPS and not descent.run.expired and (merit := tighter()):
        costs.append((design := descent.restrict(merit)).cost)
        if design.cost > allowed:
            break
        descent.designs.append(design)
    return costs[0] if costs else math.nan


def _lower_the_gain(descent: Descent, allowed: float) -> list[str]:
    """A large gain is called unbounded if it is still growing, or hardly matters any more."""
    space, lowest = descent.space, descent.best.cost

    def tighter() -> Merit | None:
        x = space.point(descent.best.theta)[np.isinf(space.upper - space.lower)]
        size = np.abs(x).max(initial=0.0)
        return Merit(space, limit=size / _FACTOR) if size > tuning.LARGE_GAIN else None

    cost = _step_back(descent, allowed, tighter)
    highest = lowest * (1 + tuning.SAME) if descent.converged else math.inf
    if lowest <= descent.goal or not cost <= highest:
        return []
    return [
        "The infimum seems to need unbounded gain, so the search stopped at coefficients of up to "
        f"{np.abs(descent.best.theta).max():.3g}. Set max_gain to bound them."
    ]


def _leave_the_boundary(descent: Descent, allowed: float) -> list[str]:
    space = descent.space

    def decay() -> float:
        poles = space.movable_poles(space.loops(space.point(descent.best.theta)))
        return -max(each.exponents.real.max(initial=-math.inf) for each in poles)

    def tighter() -> Merit | None:
        limit = max(np.abs(space.point(descent.best.theta)).max(), tuning.LARGE_GAIN)
        return Merit(space, limit, _FACTOR * decay()) if decay() < space.slow_decay else None

    asked = any(each.goal._rate for each in descent.problem.requirements)
    if asked or decay() > 3 * space.slow_decay or not _falls_towards_the_boundary(descent):
        return []
    _step_back(descent, allowed, tighter)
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
    return gap, descent.space.pull(descent.space.point(theta), slope)


def _falls_towards_the_boundary(descent: Descent) -> bool:
    """Say whether the norm falls when the slowest poles are moved halfway to the boundary."""
    space, best = descent.space, descent.best
    x = space.point(best.theta)
    with np.errstate(all="ignore"):
        if (slope := Instability(descent.merit, x)(x, space.least_decay)[1]) is None:
            return False
        metric = space.metric(x)
        direction = metric @ slope if metric.ndim == 2 else metric * slope
        x = descent.merit.clipped(x + direction / (2 * slope @ direction))
    return bool(np.isfinite(x).all()) and descent.problem.evaluate(space.theta(x)).cost < best.norm
