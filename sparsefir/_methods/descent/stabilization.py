"""From any gain to one that is stable, by the method of centres on the poles."""

import contextlib
import itertools
import math

import numpy as np

from sparsefir._arrays import Array, Mask
from sparsefir._methods import tuning
from sparsefir._methods.descent.bfgs import iterates
from sparsefir._methods.descent.budget import Budget
from sparsefir._methods.descent.merit import FAILURES, Merit
from sparsefir._methods.descent.space import holding, variances


class Instability:
    """How far the poles that the gain moves are, near `centre`, from decaying as asked.

    `excess` is the most by which a rate of growth is too high there.
    """

    def __init__(self, merit: Merit, centre: Array) -> None:
        self.merit, self.space, self.centre = merit, merit.space, centre
        requirements, self._gain = self.space.problem.requirements, self.space.gain(centre)
        strictest = {}
        pairs = zip(requirements, self.space.loops(centre), strict=True)
        for each, loop in sorted(pairs, key=lambda pair: pair[0].goal._rate):
            rate = each.goal._rate * (self.space.dt or 1.0) + merit.least_decay
            strictest[each.loop] = loop, rate
        self._poles = [(self.space.poles(loop), rate) for loop, rate in strictest.values()]
        self.excess = max(
            poles.exponents.real.max(initial=-math.inf) + rate for poles, rate in self._poles
        )

    def __call__(self, x: Array, edge: float) -> tuple[float, Array | None, float]:
        """Return a barrier against an excess of `edge`, its gradient, and the excess at x."""
        inside, power = self.merit.clipped(x), tuning.BARRIER_POWER
        change = self.space.gain(inside) - self._gain
        try:
            found = [poles.time_constant(change, power, edge - rate) for poles, rate in self._poles]
        except FAILURES:
            return math.inf, None, math.inf
        excess = max(each.growth + rate for each, (_, rate) in zip(found, self._poles, strict=True))
        if not 0 < (total := sum(each.value for each in found)) < math.inf:
            return math.inf, None, excess
        slope = np.sum([each.value / total * each.slope() for each in found if each.slope], axis=0)
        gradient = np.where(inside == x, self.space.pull(inside, slope), 0.0)
        return math.log(total), gradient, excess


def stabilize(merit: Merit, x: Array, budget: Budget) -> Array:
    """Return the point that came nearest to having every pole decay as asked.

    Each round pushes the poles away from an edge a little beyond them, and the edge then follows.
    It is the nearer the less is missing, so that a start on the boundary moves only a little.

    The poles say nothing of the norm. So a design that leaves some unknowns unused, as one of a
    simpler structure does, keeps the others until that stalls.
    """
    space, least, gaps = merit.space, math.inf, iter(tuning.GAPS)
    best, gap, floor, held = x, 1.0, merit.least_decay, x != space.neutral
    held &= not held.all()
    with contextlib.suppress(StopIteration, *FAILURES):
        here = Instability(merit, x)
        while not (here.excess < 0 or budget.spent or not space.size):
            if not here.excess < least * (1 - gap / 20):
                if gap * max(here.excess, floor) < tuning.HOPELESS * here.excess:
                    break
                gap, floor = (gap, floor) if held.any() else (next(gaps), space.pace)
                held[:] = False
            best, least = (here.centre, here.excess) if here.excess < least else (best, least)
            here = _round(here, gap * max(here.excess, floor), held, budget)
        return here.centre if here.excess < least else best
    return best


def _round(here: Instability, distance: float, held: Mask, budget: Budget) -> Instability:
    """Take some steps away from an edge at this distance, and keep those that the loops confirm."""
    merit, edge = here.merit, here.excess + distance
    metric = merit.space.metric(here.centre, distance)
    budget.used += tuning.ROUND_COST
    # Poles that coincide exactly, as those of two integrators in series do, have no gradient.
    sizes = np.minimum(np.sqrt(variances(metric)), 1 + np.abs(here.centre))
    nudge = 1e-4 * sizes * np.cos(np.arange(len(metric)) ** 2.0)
    excesses = {}

    def barrier(x: Array, _: float) -> tuple[float, Array | None]:
        budget.used += 1
        value, gradient, excess = here(x, edge)
        excesses[value] = excess
        return value, gradient

    points = []
    start = merit.clipped(here.centre + nudge)
    if merit.is_bounded(here.centre) and (gradient := here(start, edge)[1]) is not None:
        held = held | merit.pinned(here.centre, gradient)
    steps = iterates(barrier, start, holding(metric, held), tuning.BRACKET)
    for x, value in itertools.islice(steps, tuning.STEPS_A_ROUND):
        points.append(merit.clipped(x))
        if excesses[value] < 0 or budget.spent:
            break
    taken = len(points)
    while taken:
        if (there := Instability(merit, points[taken - 1])).excess < edge:
            return there
        taken //= 2
    return here
