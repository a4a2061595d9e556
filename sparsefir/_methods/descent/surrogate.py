"""A smooth stand-in for the merit near one point, which sees all the high peaks at once."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy.special

from sparsefir._arrays import Array
from sparsefir._methods.descent.merit import FAILURES, Merit
from sparsefir._numerics.soft_peak import SoftPeak


class Surrogate:
    """The merit with each maximum replaced by a p-norm, where ``p = 2 + 2^sharpness``.

    It rests on the goals' models around `centre`, which can miss a peak. So whoever relies on it
    must confirm a point with the merit itself.
    """

    def __init__(
        self, merit: Merit, centre: Array, known: Sequence[Sequence[float]], sharpness: int
    ) -> None:
        self.merit, self.space, self.centre, self.sharpness = merit, merit.space, centre, sharpness
        self.requirements = requirements = self.space.problem.requirements
        self._hard = np.array([each.hard for each in requirements])
        self._units, self._models = np.array([each.unit for each in requirements]), []
        for i, loop in enumerate(self.space.loops(centre)):
            goal = requirements[i].goal
            model = goal._model(loop, functools.partial(self.space.sample, known=known[i]))
            # A p-norm is above the maximum, which matters only beside another requirement.
            if (
                model
                and len(requirements) > 1
                and (true := goal._estimate(loop, known[i], math.inf).value)
            ):
                self._units[i] *= model(self.space.change(0 * centre), sharpness).value / true
            self._models.append(model)

    def __call__(self, x: Array, ceiling: float) -> tuple[float, Array | None]:
        try:
            return self._evaluate(x, ceiling)
        except FAILURES:
            return math.inf, None

    def _evaluate(self, x: Array, ceiling: float) -> tuple[float, Array | None]:
        inside, p = self.merit.clipped(x), 2.0 + 2**self.sharpness
        change = self.space.change(inside - self.centre)
        loops = functools.cache(lambda: self.space.loops(inside))
        found = [
            model(change, self.sharpness)
            if model
            else each.goal._estimate(loops()[i], (), math.inf)
            for i, (each, model) in enumerate(zip(self.requirements, self._models, strict=True))
        ]
        ratios = np.log(np.maximum([each.value for each in found] / self._units, 1e-300))
        soft, hard = p * ratios[~self._hard], p * (ratios[self._hard] + self.merit.inside)
        (outside, outward), largest = self.merit.beyond(x), np.logaddexp.reduce(soft)
        value = float(largest + self.merit.penalty * np.logaddexp(0, hard).sum()) / p + outside
        if not value < ceiling:
            return math.inf, None
        for i, each in enumerate(found):
            if isinstance(each, SoftPeak) and each.in_doubt() and not loops()[i].decay > 0:
                return math.inf, None
        weights = np.empty(len(found))
        weights[~self._hard] = np.exp(soft - largest)
        weights[self._hard] = self.merit.penalty * scipy.special.expit(hard)
        pairs = zip(weights, found, strict=True)
        slope = np.sum([w * each.slope() for w, each in pairs if w > 1e-8 and each.slope], axis=0)
        return value, np.where(inside == x, self.space.pull(slope), outward)
