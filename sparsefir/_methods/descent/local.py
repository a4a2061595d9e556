"""One descent from one start: on smooth surrogates of the merit, each sharper than the last."""

import bisect
import contextlib
import dataclasses
import itertools
import math
import time
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from sparsefir._arrays import Array, Mask
from sparsefir._methods import tuning
from sparsefir._methods.descent.bfgs import InverseHessian, iterates
from sparsefir._methods.descent.budget import Budget
from sparsefir._methods.descent.merit import Evaluation, Merit
from sparsefir._methods.descent.space import holding
from sparsefir._methods.descent.stabilization import stabilize
from sparsefir._methods.descent.surrogate import Surrogate
from sparsefir._problem.problem import Design
from sparsefir._problem.result import StepRecord
from sparsefir._problem.run import CORE, Run

_ESTIMATED = "running", "same minimum"


class Search(Protocol):
    """What a descent needs of the search that it is part of. A norm of `goal` is low enough."""

    run: Run
    budget: Budget
    goal: float

    def keep(self, design: Design) -> None: ...


class Point(NamedTuple):
    """A point that meets the hard goals, with its merit and the estimate of its norm."""

    merit: float
    norm: float
    x: Array


@dataclasses.dataclass
class _Path:
    """Where a descent is and the merit there, what it knows of the curvature, and its pace."""

    x: Array
    merit: Evaluation
    curvature: InverseHessian | None = None
    measured_at: float = math.inf
    pinned: Mask | bool = False  # the unknowns that the curvature holds on their bounds
    steps: int = 10
    failures: int = 0


class Local:
    """A descent, which gives the search each design whose exact norm it takes.

    It ends early if it is following one of the `earlier` descents, whose norm it then takes. It
    leaves a surrogate when it gains less than `stalled` times the blur.
    """

    def __init__(
        self,
        merit: Merit,
        search: Search,
        earlier: Sequence["Local"] = (),
        stalled: float = tuning.STALLED,
    ) -> None:
        self.merit, self.space, self.search = merit, merit.space, search
        self.budget, self._earlier, self._stalled = search.budget, earlier, stalled
        self._stages: list[float] = []  # the logarithm of the least norm after each sharpness
        self.lowest = math.inf  # the least exact norm, among designs that meet the hard goals
        self.best: Point | None = None  # the best such point whose norm is still an estimate
        self._confirmed: Point | None = None
        self._recent: list[list[float]] = [[0.0] for _ in self.space.problem.requirements]
        self._apart = tuning.PEAKS_APART  # the share by which recent peaks differ
        self._missed: list[list[float]] = [[] for _ in self._recent]
        self._recorded = self.budget.used, time.perf_counter()

    def descend(self, x: Array, sharpness: range) -> str:
        """Descend from x on surrogates of each sharpness in turn, and say why that ended."""
        stop = "breakdown"
        sharpness = sharpness[: bisect.bisect(sharpness, self.space.sharpest)]
        try:
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
                stop = self._descend(self.merit.clipped(x), sharpness)
        finally:
            if stop not in _ESTIMATED:
                self._confirm()
        self.budget.used += 1
        self._record(stop)
        return stop

    def _descend(self, x: Array, sharpness: range) -> str:
        x = stabilize(self.merit, x, self.budget)
        if (path := self._path(x)).merit.value == math.inf:
            return "unstable"
        for each in sharpness if len(x) else ():
            self._rounds(path, each)
            while not self.budget.spent and path.merit.norm == math.inf and self._penalize():
                path = self._path(path.x)
                self._rounds(path, each)
            if self._met or self.budget.spent:
                break
            self._stages.append(math.log(max(self._estimate, 1e-300)))
            if other := self._follows():
                self.lowest = other.lowest
                return "same minimum"
        for _ in range(tuning.RESTARTS if len(x) else 0):
            if self.budget.spent or not self._missed_a_peak():
                break
            path.merit = self._evaluate(path.x, math.inf)
            self._rounds(path, sharpness[-1])
        if self.best is None and self.lowest == math.inf:
            self.search.keep(self.space.problem.evaluate(self._theta(path.x)))
            return "hard goals"
        return "target" if self._met else "budget" if self.budget.spent else "stalled"

    def _path(self, x: Array) -> _Path:
        return _Path(x, self._evaluate(x, math.inf))

    def _rounds(self, path: _Path, sharpness: int) -> None:
        """Go on while the merit falls. Each surrogate has its own grid, so rounds could circle."""
        values = [path.merit.value]
        self._apart = min(tuning.PEAKS_APART, 0.5 ** (sharpness / 2))
        while not (self._met or self.budget.spent) and self._round(path, sharpness):
            self._show_progress()
            values.append(path.merit.value)
            earlier, recent = values[: -tuning.IDLE_ROUNDS], values[-tuning.IDLE_ROUNDS :]
            if earlier and min(earlier) - min(recent) < self._least_gain(sharpness) / 4:
                break

    def _round(self, path: _Path, sharpness: int) -> bool:
        """Take some steps on a surrogate around the path's end, and keep those the merit bears out.

        Say whether another round at this sharpness is worth while.
        """
        surrogate, blur = Surrogate(self.merit, path.x, self._known, sharpness), 0.5**sharpness
        least = self._least_gain(sharpness)
        self.budget.used += tuning.ROUND_COST
        pinned = self._pinned(surrogate)
        stale = path.merit.value < path.measured_at - tuning.STALE_METRIC
        if path.curvature is None or stale or np.any(pinned != path.pinned):
            path.curvature = InverseHessian(holding(self.space.metric(path.x), pinned))
            path.measured_at, path.pinned = path.merit.value, pinned

        def counted(x: Array, ceiling: float) -> tuple[float, Array | None]:
            self.budget.used += 1
            return surrogate(x, ceiling)

        steps = []
        for step in itertools.islice(
            iterates(counted, path.x, path.curvature, tuning.BRACKET), path.steps + 1
        ):
            steps.append(step)
            stalled = len(steps) > 6 and steps[-6][1] - step[1] < least / 4
            if stalled or self.budget.spent:
                break
        taken = last = len(steps) - 1
        decay = min(self.merit.least_decay, 0.999 * path.merit.decay)
        while taken:
            x, foreseen = steps[taken][0], steps[0][1] - steps[taken][1]
            fall = foreseen + surrogate.barriers(x) - surrogate.barriers(path.x)
            found = self._evaluate(x, path.merit.value - min(fall / 2, fall) + 4 * blur, decay)
            if found.value < math.inf:
                path.x, path.merit = self.merit.clipped(x), found
                break
            taken //= 2
        if taken and np.any(path.x != steps[taken][0]):
            return True  # with the bounds that it has met
        if taken == last:
            path.steps = min(2 * path.steps, tuning.STEPS_A_ROUND)
            return last > 0 and foreseen > least * last / tuning.STEPS_A_ROUND
        path.steps, path.failures = max(taken, 3), 0 if taken else path.failures + 1
        path.curvature = path.curvature if taken else None
        return path.failures < 3 and steps[0][1] - steps[-1][1] > least / 4

    def _least_gain(self, sharpness: int) -> float:
        """Return the fall in the merit that is worth a round, which the finest blur bounds."""
        return max(self._stalled * 0.5**sharpness, 0.5 ** tuning.FINE[-1])

    def _pinned(self, surrogate: Surrogate) -> Mask:
        x = surrogate.centre
        if self.merit.is_bounded(x) and (gradient := surrogate(x, math.inf)[1]) is not None:
            return self.merit.pinned(x, gradient)
        return np.zeros(len(x), dtype=bool)

    def _follows(self) -> "Local | None":
        """Return an earlier descent that ended a sharpness at this one's norm, and no higher."""
        for other in self._earlier:
            alike = any(abs(each - self._stages[-1]) < tuning.SAME for each in other._stages)
            if alike and other.lowest <= self._estimate * (1 + tuning.SAME / 10):
                return other
        return None

    def _penalize(self) -> bool:
        """Raise the penalty on the hard requirements, unless it is the highest."""
        heavier = [each for each in tuning.PENALTIES if each > self.merit.penalty]
        self.merit = dataclasses.replace(self.merit, penalty=heavier[0]) if heavier else self.merit
        return bool(heavier)

    @property
    def _met(self) -> bool:
        """Whether the goal is reached, by the exact norm."""
        return self._estimate <= self.search.goal and self._confirm() <= self.search.goal

    @property
    def _known(self) -> list[list[float]]:
        return [missed + recent for missed, recent in zip(self._missed, self._recent, strict=True)]

    def _evaluate(self, x: Array, ceiling: float, decay: float = 0.0) -> Evaluation:
        """Evaluate the merit, which is infinite below this decay. Keep its peaks and best point."""
        self.budget.used += 1
        found = self.merit(x, ceiling, self._known)
        for i, peak in (found.peaks or {}).items():
            others = [each for each in self._recent[i] if abs(each - peak) > self._apart * peak]
            self._recent[i] = [*others[-6 - min(len(x), 60) // 4 :], peak]
        if not found.decay > decay:
            return Evaluation(math.inf)
        if found.norm < math.inf and (self.best is None or found.value < self.best.merit):
            self.best = Point(found.value, found.norm, self.merit.clipped(x))
        return found

    @property
    def _estimate(self) -> float:
        return math.inf if self.best is None else self.best.norm

    def _theta(self, x: Array) -> Array:
        return self.space.theta(self.merit.clipped(x))

    def _confirm(self) -> float:
        """Return the exact norm at the best point. A peak that it reveals is not missed again."""
        if self.best is None or self.best is self._confirmed:
            return self.lowest
        design, peaks = self.space.confirm(self.merit.clipped(self.best.x))
        self._confirmed = self.best
        if design.cost > self.best.norm * (1 + self.space.accuracy):
            self.best = None
            for missed, peak in zip(self._missed, peaks, strict=True):
                missed += [] if peak is None else [peak]
        self.search.keep(design)
        self.lowest = min(self.lowest, design.cost)
        return design.cost

    def _missed_a_peak(self) -> bool:
        """Confirm the best point, and say whether the exact norm belied it."""
        if self.best is None:
            return False
        self._confirm()
        return self.best is None

    def _show_progress(self) -> None:
        """Split a long descent into several records."""
        count = self.budget.used - self._recorded[0]
        if count * self.budget.operations > tuning.SILENT_OPERATIONS and count >= 5:
            self._record("running")

    def _record(self, stop: str) -> None:
        (before, started), now = self._recorded, (self.budget.used, time.perf_counter())
        self._recorded = now
        estimated = stop in _ESTIMATED
        norm = self._estimate if estimated else self.lowest
        count, seconds = now[0] - before, now[1] - started
        record = StepRecord("descent", CORE, count, math.nan, seconds, 0.0, stop, norm, estimated)
        self.search.run.record(record)
