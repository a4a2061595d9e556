"""A quick look at all the loops of a sparse problem under one gain."""

import math
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods.network.loop import Work
from sparsefir._methods.network.sweep import Sweep
from sparsefir._models.loop import close_loop
from sparsefir._numerics.sparse_poles import rightmost
from sparsefir._problem.problem import Problem

_SOLVES_FOR_POLES = 2000
_RETRIES = 6


class Survey(NamedTuple):
    """If the loops seem stable, a sweep for each requirement, and otherwise none."""

    theta: Array
    growth: float
    sweeps: tuple[Sweep, ...] = ()


class Surveyor:
    """Makes surveys, and counts their `work`.

    `slowest` and `fastest` span the rates of the plants, per sample if time is discrete.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.work, self.dt = problem, Work(), problem.plants[0].dt
        self._loops = list({each.index: each.plant for each in problem.requirements}.values())
        spans = [rightmost(plant.A, self.dt, plant.E).speeds for plant in problem.plants]
        self.slowest, self.fastest = min(x for x, _ in spans), max(x for _, x in spans)

    def __call__(self, theta: Array) -> Survey:
        K, sweeps = self.problem.gain(theta), []
        loops = ((close_loop(plant, K).A, plant.E) for plant in self._loops)
        growth = max(-rightmost(A, self.dt, E).decay for A, E in loops)
        self.work.done += _SOLVES_FOR_POLES * sum(plant.A.size for plant in self._loops)
        try:
            for each in self.problem.requirements if growth < 0 else ():
                sweeps.append(Sweep(each.goal._kind, each.plant, K, self._top, self.work))
                if (growth := max(growth, sweeps[-1].growth)) >= 0:
                    break
        except np.linalg.LinAlgError:  # a pole lies on the boundary
            growth = 0.0
        return Survey(theta, growth, tuple(sweeps) if growth < 0 else ())

    def beyond(self, survey: Survey, gap: float = 1.0) -> list[Sweep]:
        """Return a sweep of each plant's resolvent, on a contour that lies beyond all its poles."""
        K, growth = self.problem.gain(survey.theta), max(survey.growth, 0.0)
        for _ in range(_RETRIES):
            shift = growth + gap * max(growth, self.slowest) / 2
            sweeps = [Sweep("decay", each, K, self._top, self.work, shift) for each in self._loops]
            if (growth := max(each.growth for each in sweeps)) < shift:
                return sweeps
        raise np.linalg.LinAlgError("No contour lies beyond the poles.")

    @property
    def _top(self) -> float:
        return math.pi if self.dt else 10 * self.fastest
