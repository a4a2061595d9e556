"""One descent from one start: stabilize the loops, and then lower the norm by BFGS."""

import dataclasses
import itertools
import math
import time
from typing import NamedTuple, Protocol

import numpy as np

from sparsefir._arrays import Array
from sparsefir._problem.problem import Design
from sparsefir._problem.result import StepRecord
from sparsefir._problem.run import CORE, Run
from sparsefir._search import tuning
from sparsefir._search.bfgs import iterates
from sparsefir._search.merit import Merit


class Budget:
    """Evaluations of the loops: how many were `used`, and how many more may be."""

    def __init__(self, merit: Merit, run: Run) -> None:
        self.used, self._last, self._run, self._size = 0, 0, run, merit.space.size
        plants = [each.plant for each in merit.space.problem.requirements]
        self.operations = sum(
            4e6 + 6e4 * each.nx**1.5 + 60 * each.nx**3 + 200 * each.nx * each.nw * each.nz
            for each in plants
        )

    def allow(self, effort: float, most: float = math.inf) -> None:
        """Set the budget from here on. An effort of one suits a thorough search."""
        thorough = min(
            600 + 250 * self._size, 10_000, max(tuning.OPERATIONS / self.operations, 200)
        )
        self._last = self.used + math.ceil(min(effort * thorough, most))

    @property
    def spent(self) -> bool:
        return self.used >= self._last or self._run.expired


class Search(Protocol):
    """What a descent needs of the search that it is part of. A norm of `goal` is low enough."""

    run: Run
    budget: Budget
    goal: float

    def keep(self, design: Design) -> None: ...


class _Point(NamedTuple):
    merit: float
    norm: float
    x: Array


class Local:
    """A descent, which gives the search each design whose exact norm it takes.

    It gives up once it seems unable to beat the `incumbent`, or to be falling into its minimum.
    """

    def __init__(
        self, merit: Merit, search: Search, tolerance: float, incumbent: Design | None = None
    ) -> None:
        self.merit, self.space, self.search, self.tolerance = merit, merit.space, search, tolerance
        self.budget, self.incumbent = search.budget, incumbent or Design(self.space.neutral)
        self.lowest = math.inf  # the least exact norm, among designs that meet the hard goals
        self._best: _Point | None = None  # the best such point whose norm is still an estimate
        self._recent: list[list[float]] = [[0.0] for _ in self.space.problem.requirements]
        self._missed: list[list[float]] = [[] for _ in self._recent]
        self._window = min(8 + self.space.size, 40)
        self._recorded = self.budget.used, time.perf_counter()

    def descend(self, x: Array, cold: bool = False) -> str:
        """Descend from x, which if `cold` is not known to be near a minimum. Say why that ended."""
        try:
            with np.errstate(all="ignore"):
                x = self._stabilize(self.merit.clipped(x))
                if self.space.exponents(x).real.max(initial=-1.0) < 0:
                    stop = self._lower(self._smooth(x) if cold else x)
                else:
                    stop = "unstable"
        except np.linalg.LinAlgError:
            stop = "breakdown"
        except KeyboardInterrupt:
            self._confirm()
            raise
        self.budget.used += 1
        self._record(stop)
        return stop

    def _stabilize(self, x: Array) -> Array:
        """Return the point near x that came nearest to having every pole decay as asked."""
        space, enough = self.space, self.merit.least_decay
        rates = [each.goal._rate * (space.dt or 1.0) for each in space.problem.requirements]
        best = min(loop.decay - rate for loop, rate in zip(space.loops(x), rates, strict=True)), x
        for margin in (0.02 * space.slowest + enough, None, None):
            if best[0] > enough or self.budget.spent or not space.size:
                break

            def merit(
                x: Array, _: float, margin: float | None = margin
            ) -> tuple[float, Array | None]:
                nonlocal best
                self.budget.used += 1
                value, gradient, spare = self.merit.instability(x, margin)
                if spare > best[0]:
                    best = spare, self.merit.clipped(x)
                return value, gradient

            values, metric = [], space.metric(best[1], space.slowest)
            if margin is not None and metric.ndim == 2 and space.size >= tuning.MANY_UNKNOWNS:
                # Entries that cancel on the slow modes would be sent far, and upset the fast ones.
                metric = np.diag(1 / np.linalg.inv(metric).diagonal())
            for _, value in iterates(merit, best[1], metric):
                self._show_progress()
                values.append(value + (enough if margin is None else 0.0))
                progress = values[max(len(values) - self._window, 0)] - values[-1]
                stalled = len(values) > self._window and progress < 0.02 * values[-1]
                if best[0] > enough or stalled or self.budget.spent:
                    break
        return best[1]

    def _smooth(self, x: Array) -> Array:
        """Take a few steps on a smooth measure, and return the one with the least merit."""
        if self.space.size < tuning.MANY_UNKNOWNS:
            return x

        def merit(x: Array, ceiling: float) -> tuple[float, Array | None]:
            self.budget.used += 1
            return self.merit.smooth(x, ceiling)

        steps = iterates(merit, x, self.space.metric(x, self.space.fastest))
        for count, (trial, _) in enumerate(itertools.islice(steps, tuning.SMOOTH_STEPS + 1)):
            if count % 2 == 0:
                self._evaluate(trial, math.inf if self._best is None else self._best.merit)
            self._show_progress()
            if self.budget.spent or self._estimate <= self.search.goal:
                break
        return x if self._best is None else self._best.x

    def _lower(self, x: Array) -> str:
        """Run BFGS again and again, on a fresh metric, until that brings nothing."""
        penalties = list(tuning.PENALTIES[1:])
        for _ in range(tuning.RESTARTS):
            x, progress, stop = self._bfgs(x)
            point = self._best
            if point is None:  # a hard goal is still broken, so its penalty may be too light
                if self.budget.spent or not penalties:
                    self.search.keep(self.space.problem.evaluate(self._theta(x)))
                    return "hard goals"
                self.merit = dataclasses.replace(self.merit, penalty=penalties.pop(0))
                continue
            if stop != "stalled":
                self.lowest = min(self.lowest, point.norm)
                return stop
            norm = self._confirm()
            if self.lowest <= self.search.goal or self.budget.spent:
                return "target" if self.lowest <= self.search.goal else "budget"
            if norm > point.norm * (1 + 1e-6):  # a peak was missed, and is now known
                self._best = None
                if progress < self.tolerance and norm < point.norm * (1 + self.tolerance):
                    break
            elif penalties and self._evaluate(x, math.inf)[0] < point.merit - 1e-4:
                self.merit = dataclasses.replace(self.merit, penalty=penalties.pop(0))
            elif progress < 10 * self.tolerance or norm > self.incumbent.cost * (
                1 - tuning.SAME / 5
            ):
                break
        return "stalled"

    def _bfgs(self, x: Array) -> tuple[Array, float, str]:
        """Return the last point, how far the merit fell, and why the iteration ended."""
        values, stop, incumbent = [], "stalled", self.incumbent.cost
        if self._estimate <= self.search.goal:
            return x, 0.0, stop
        if not self.space.size:
            self._evaluate(x, math.inf)
            return x, 0.0, stop
        metric = self.space.metric(x, 0.1 * self.space.slowest)
        for reached, value in iterates(self._evaluate, x, metric):
            x, norm = reached, self._estimate
            values.append(value)
            if norm <= self.search.goal or self.budget.spent:
                break
            self._show_progress()
            if incumbent < norm < incumbent * (1 + tuning.SAME) and self._is_near_the_incumbent(x):
                stop = "same minimum"
                break
            if len(values) > self._window:
                progress = values[-1 - self._window] - value
                reach = math.exp(min(tuning.HORIZON * progress, 100) + tuning.SAME)
                if math.inf > norm > incumbent * reach:
                    stop = "abandoned"
                if progress < self.tolerance or stop == "abandoned":
                    break
        return x, values[0] - values[-1], stop

    def _evaluate(self, x: Array, ceiling: float) -> tuple[float, Array | None]:
        """Evaluate the merit, and remember its peaks and the best point."""
        self.budget.used += 1
        known = [missed + recent for missed, recent in zip(self._missed, self._recent, strict=True)]
        value, gradient, norm, peaks = self.merit(x, ceiling, known)
        for i, peak in (peaks or {}).items():
            others = [each for each in self._recent[i] if abs(each - peak) > 0.03 * peak]
            self._recent[i] = [*others[-3 - min(len(x), 60) // 4 :], peak]
        if norm < math.inf and (self._best is None or value < self._best.merit):
            self._best = _Point(value, norm, self.merit.clipped(x))
        return value, gradient

    @property
    def _estimate(self) -> float:
        return math.inf if self._best is None else self._best.norm

    def _theta(self, x: Array) -> Array:
        return self.space.theta(self.merit.clipped(x))

    def _confirm(self) -> float:
        """Return the exact norm at the best point. A peak that it reveals is not missed again."""
        if self._best is None:
            return math.inf
        design, peaks = self.space.problem.evaluate_with_peaks(self._theta(self._best.x))
        if design.cost > self._best.norm * (1 + 1e-6):
            for missed, peak in zip(self._missed, peaks, strict=True):
                missed += [] if peak is None else [peak]
        self.search.keep(design)
        self.lowest = min(self.lowest, design.cost)
        return design.cost

    def _is_near_the_incumbent(self, x: Array) -> bool:
        best = self.space.point(self.incumbent.theta)
        return bool(np.all(np.abs(x - best) <= 0.2 * np.abs(best) + 0.02 * np.abs(best).max()))

    def _show_progress(self) -> None:
        """Split a long descent into several records."""
        count = self.budget.used - self._recorded[0]
        if count * self.budget.operations > tuning.SILENT_OPERATIONS and count >= 5:
            self._record("running")

    def _record(self, stop: str) -> None:
        (before, started), now = self._recorded, (self.budget.used, time.perf_counter())
        self._recorded = now
        estimated = stop in ("running", "abandoned", "same minimum")
        norm = self._estimate if estimated else self.lowest
        count, seconds = now[0] - before, now[1] - started
        record = StepRecord("descent", CORE, count, math.nan, seconds, 0.0, stop, norm, estimated)
        self.search.run.record(record)
