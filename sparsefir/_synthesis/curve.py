"""The trade-off between the number of links and the best certified norm."""

import dataclasses
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsefir._arrays import Mask, positive_number, whole_number
from sparsefir._configuration import BackendChoice, select_backends
from sparsefir._synthesis.api import minimize
from sparsefir._synthesis.diagnosis import diagnose
from sparsefir._synthesis.groups import allowed_pattern, checked_groups
from sparsefir._synthesis.outcome import conclude
from sparsefir._synthesis.problem import Design
from sparsefir._synthesis.pruning import Pruner, Sparse
from sparsefir._synthesis.request import Request, checked_request
from sparsefir._synthesis.result import Result, StepRecord
from sparsefir._synthesis.riccati import certify_tightly
from sparsefir._systems.fir import taps_to_gain
from sparsefir._systems.plant import Plant
from sparsefir._threads import blas_threads

_SHARE_DROPPED = 0.15  # at each step, while the norm is still climbing slowly
_SHARE_DROPPED_FOR_FREE = 0.35  # while it has not begun to climb
_SAME = 1.002
_SHARE_FOR_THE_START = 0.25  # of a time limit


@dataclass(frozen=True, eq=False)
class TradeoffPoint:
    """A certified `result`, and the sum of the costs of the groups in its pattern."""

    result: Result
    cost: float

    @property
    def pattern(self) -> Mask:
        """The links in use, of shape (nu, ny)."""
        return self.result.pattern.any(axis=0)

    @property
    def links(self) -> int:
        return int(self.pattern.sum())

    @property
    def norm(self) -> float:
        return self.result.norm

    def __repr__(self) -> str:
        return f"<TradeoffPoint: {self.links} links, cost {self.cost:g}, norm {self.norm:.6g}>"


@dataclass(frozen=True, eq=False)
class Tradeoff:
    """Certified designs from the sparsest to the densest, whose norms never rise along the way.

    `points` is empty if not even the densest was found. `message` says why the curve ends where it
    does, and no controller's norm is below `lower_bound`.
    """

    points: tuple[TradeoffPoint, ...] = field(repr=False)
    message: str
    lower_bound: float | None = None

    def sparsest(self, gamma: float) -> TradeoffPoint | None:
        """Return the cheapest point whose norm is certified to be below gamma, if there is one."""
        mu = positive_number("gamma", gamma) ** 2
        return next((each for each in self.points if (each.result.mu or math.inf) <= mu), None)

    def table(self) -> str:
        """Return the curve as text, a point a line."""
        if not self.points:
            return self.message
        lines = [f"{'links':>6} {'cost':>9} {'norm':>12} {'above best':>11}"]
        best = self.points[-1].norm
        for each in self.points:
            excess = f"{each.norm / best - 1:.1%}" if each.norm < 100 * best else "-"
            lines.append(f"{each.links:6} {each.cost:9.6g} {each.norm:12.6g} {excess:>11}")
        return "\n".join(lines)

    def __str__(self) -> str:
        return self.table()


def tradeoff(
    plant: Plant,
    pattern: object = None,
    *,
    order: int | None = None,
    group: str = "link",
    costs: object = None,
    forbidden: object = None,
    min_links: int = 0,
    max_norm: float | None = None,
    initial: object = None,
    backend: BackendChoice = None,
    time_limit: float | None = None,
    seed: int | None = 0,
    progress: Callable[[StepRecord], object] | None = None,
    config: str | os.PathLike[str] | None = None,
    max_gain: float | None = None,
    decay_rate: float | None = None,
    h2: float | None = None,
) -> Tradeoff:
    """Return the lowest certified norm found for each of a series of ever sparser patterns.

    It minimizes the norm on `pattern`, which is dense by default, and then drops the groups that
    matter least, a few at a time, descending from the last design. It ends at `min_links` links,
    above the norm `max_norm`, or where no sparser pattern is found to stabilize the loop. A time
    limit or Ctrl-C keeps the points so far.

    `group`, `costs` and `forbidden` are as in `discover_pattern`, and the rest as in `minimize`.

    >>> plant = Plant([[2]], [[1]], [[1, 1]], [[1]], [[1]], dt=1)
    >>> [(point.links, round(point.norm, 2)) for point in tradeoff(plant).points]
    [(1, 1.0), (2, 1.0)]
    """
    options: dict[str, Any] = {
        "backend": select_backends(backend, config),
        "initial": initial,
        "seed": seed,
        "max_gain": max_gain,
        "decay_rate": decay_rate,
        "h2": h2,
    }
    request = checked_request(
        plant, pattern, order=order, time_limit=time_limit, progress=progress, **options
    )
    allowed, run = allowed_pattern(request.problem, forbidden), request.run
    pruner = Pruner(request.problem, checked_groups(allowed, group, costs), run)
    fewest = whole_number("min_links", min_links)
    highest = math.inf if max_norm is None else positive_number("max_norm", max_norm)

    seconds = run.time_left and _SHARE_FOR_THE_START * run.time_left
    densest = minimize(plant, allowed, time_limit=seconds, progress=run.record, **options)
    if densest.controller is None:
        return Tradeoff((), f"There is no curve. {densest.message}", densest.lower_bound)
    curve = _Curve(request, pruner, densest)
    with blas_threads(request.problem.augmented.nx):
        try:
            ending = curve.thin(fewest, highest)
            curve.improve()
        except KeyboardInterrupt:
            run.interrupt()
            ending = "it was interrupted"
    points = curve.points()
    message = f"The curve runs from {points[-1].links} to {points[0].links} links, where {ending}."
    return Tradeoff(points, message, densest.lower_bound)


class _Curve:
    """Certified designs on nested patterns, the densest first."""

    def __init__(self, request: Request, pruner: Pruner, densest: Result) -> None:
        assert densest.controller is not None
        self.request, self.pruner, self.run = request, pruner, request.run
        self.bound = densest.lower_bound
        K = taps_to_gain(densest.controller.taps)
        design = Design(K, densest.norm, densest.P, densest.mu, densest.h2)
        self.designs = [Sparse(pruner.groups.all, design)]

    def thin(self, fewest: int, highest: float) -> str:
        """Add ever sparser designs, and return why that ended."""
        limit = math.inf
        while not self.run.expired:
            last, best = self.designs[-1], min(each.design.norm for each in self.designs)
            left, links = self.pruner.droppable(last.chosen).sum(), self._links(last)
            if not left:
                return "nothing is left to drop"
            if links <= fewest:
                return "min_links was reached"
            share = _SHARE_DROPPED_FOR_FREE if last.design.norm < _SAME * best else _SHARE_DROPPED
            share = min(share, 1 - fewest / links) if left > 12 else 0.0
            count = max(1, int(min(share * left + 1e-9, limit)))
            found = self._sparser(last, count, _SAME**0.5 * best)
            if found is not None and found.design.norm <= highest and self._links(found) >= fewest:
                self.designs.append(found)
            elif count > 1:
                limit = count // 2
            elif found is not None:
                return "the next point passes max_norm or min_links"
            elif not self.run.expired:
                return "no sparser controller was found"
        return "the time limit was reached"

    def improve(self) -> None:
        """Restart each design that a sparser one beats from that one's gain."""
        for i in reversed(range(len(self.designs) - 1)):
            denser, sparser = self.designs[i : i + 2]
            if sparser.design.norm < denser.design.norm and not self.run.expired:
                start = Sparse(denser.chosen, sparser.design)
                self.designs[i] = self._certified(self.pruner.mend(start)) or start

    def points(self) -> tuple[TradeoffPoint, ...]:
        points, best = [], self.designs[-1].design
        for chosen, design in reversed(self.designs):
            best = design if design.norm <= best.norm else best  # the patterns are nested
            request = dataclasses.replace(self.request, problem=self.pruner.problem(chosen))
            result = conclude(request, best, None, self.bound)
            points.append(TradeoffPoint(result, self.pruner.groups.cost(chosen)))
        return tuple(points)

    def _sparser(self, last: Sparse, count: int, good_enough: float) -> Sparse | None:
        trials = []
        for trial in self.pruner.smaller(last, count):
            trials.append(trial)
            if trial.design.norm <= good_enough:
                break
        trials.sort(key=lambda each: each.design.norm)
        for trial in trials:
            if self.pruner.small and trial.design.norm > good_enough:
                if diagnose(self.pruner.problem(trial.chosen)):
                    continue
                trial = self.pruner.mend(trial, restarts=True)
            if certified := self._certified(trial):
                return certified
        return None

    def _certified(self, sparse: Sparse) -> Sparse | None:
        if not math.isfinite(sparse.design.norm):
            return None
        design = certify_tightly(self.pruner.problem(sparse.chosen), sparse.design, self.run)
        return None if design.P is None else Sparse(sparse.chosen, design)

    def _links(self, sparse: Sparse) -> int:
        return int(np.sum(self.pruner.groups.pattern(sparse.chosen).any(axis=0)))
