"""Descent by sparse solves, in rounds: steps on the sweeps' models, which a survey confirms."""

import itertools
import math
import time
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
import scipy.special

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.descent.bfgs import InverseHessian, iterates
from sparsefir._methods.network.power_sum import PowerSum
from sparsefir._methods.network.survey import Survey, Surveyor
from sparsefir._methods.network.uniform import span_of, uniform_laws
from sparsefir._numerics import sparse
from sparsefir._numerics.sparse import Sparse
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.result import StepRecord
from sparsefir._problem.run import CORE, Run

WORK = 6e9
"""The most solves in one descent, times the nonzeros of their matrices."""

ROOM = 0.04
"""The share of a target or of a hard bound that is left for a sparse proof."""

_POWERS = 16, 48, 256, 1024
_STEPS, _ROUNDS = 8, 12  # in a round, and at one power
_FIRST_STEP = 0.3
_RATE_FACTOR = 4.0
_BLEND = 64  # the power of the norm that stands for the largest of the requirements
_STALLED = 0.1  # over the power: the least fall of the merit in a round


class SparseDescent:
    """`best` is the best survey so far. The descent ends at a norm of `goal`."""

    def __init__(self, problem: Problem, run: Run, goal: float = 0.0, effort: float = 1.0) -> None:
        self.problem, self.structure, self.run = problem, problem.structure, run
        self.goal, self.survey, self._most = goal, Surveyor(problem), effort * WORK
        self.best = Survey(self.structure.neutral, math.inf)
        requirements = problem.requirements
        self._hard = np.array([each.hard for each in requirements])
        self._units = np.array([each.unit for each in requirements])
        self._errors = np.ones(len(requirements))  # of the surveys, as the exact values show them
        self._penalty = tuning.PENALTIES[0]
        effects = self.structure.derivative(self.structure.neutral).tocoo()
        is_affine = self.structure.is_affine  # otherwise an effect may vanish at one point alone
        self._flat = np.unique(effects.col if is_affine else np.flatnonzero(self.structure.support))
        self._entries = np.divmod(self._flat, problem.principal.plant.ny)
        self._lower, self._upper = self.structure.lower.copy(), self.structure.upper.copy()
        for each in requirements:
            at = np.divmod(effects.col, each.plant.ny)
            held = effects.row[each.goal._held(each.plant)[at]]
            self._lower[held] = self._upper[held] = self.structure.neutral[held]

    @property
    def spent(self) -> bool:
        return self.survey.work.done >= self._most or self.run.expired

    @property
    def finished(self) -> bool:
        return self.spent or self.estimate.cost <= self.goal

    @property
    def estimate(self) -> Design:
        """The best design as the survey sees it, with half the room added to its hard goals."""
        if not self.best.sweeps:
            return Design(self.best.theta)
        ratios = np.exp(self._ratios(self.best) + self._hard * ROOM / 2)
        values = tuple((ratios * self._units).tolist())
        summary = self.problem.summarize(values)
        return Design(self.best.theta, *summary, values, scalings=self.problem.scalings)

    def consider(self, theta: Array) -> bool:
        """Survey a point, and say whether it is the best."""
        survey = self.survey(np.clip(theta, self._lower, self._upper))
        if is_better := self._rank(survey) < self._rank(self.best):
            self.best = survey
        return is_better

    def calibrate(self, design: Design) -> None:
        """Correct the surveys by the exact values at the best point."""
        if self.best.sweeps and design.norm < math.inf:
            estimates = np.maximum([each.value for each in self.best.sweeps], 1e-300)
            self._errors = np.maximum(design.values, 1e-300) / estimates

    def start_uniformly(self) -> None:
        """Raise the rate of each uniform law while that helps, and then tune their mixture."""
        laws, neutral, began = (
            uniform_laws(self.problem),
            self.structure.neutral,
            time.perf_counter(),
        )
        survey = self.survey
        for rank in sorted({each.rank for each in laws}):
            rate, last = survey.slowest, (math.inf, math.inf)
            while rate < _RATE_FACTOR * survey.fastest and not self.finished:
                theta = neutral + sum(each.at(rate) for each in laws if each.rank == rank)
                found = survey(np.clip(theta, self._lower, self._upper))
                self.best = min(self.best, found, key=self._rank)
                if self._rank(found) >= last and last[0] == 0:
                    break
                rate, last = rate * _RATE_FACTOR, self._rank(found)
        if not self.best.sweeps:
            self.consider(neutral)
        self._record("uniform", began)
        if laws:
            self.descend(span_of(laws), _POWERS[:1])

    def descend(self, span: Sparse | None = None, powers: Sequence[int] = _POWERS[1:]) -> None:
        """Descend from the best point, within the span of some directions or in all unknowns."""
        if not self.structure.size:
            return
        span = sparse.eye(self.structure.size) if span is None else span
        self._stabilize(span)
        for power in powers if self.best.sweeps else ():
            self._rounds(span, power)
            for penalty in tuning.PENALTIES:
                if penalty > self._penalty and self.estimate.excess >= 1:
                    self._penalty = penalty
                    self._rounds(span, power)

    def saliency(self) -> Array:
        """Return for each unknown the mean square of its effect on the loops."""
        models = [each.model(2, self._entries, self.run.random) for each in self.best.sweeps]
        return self._effects(models)

    def _stabilize(self, span: Sparse) -> None:
        """Push the poles away from a contour beyond them, which follows them."""
        for gap in tuning.GAPS[:2]:
            for _ in range(_ROUNDS):
                if self.best.sweeps or self.spent:
                    return
                sweeps, before = self.survey.beyond(self.best, gap), self.best.growth
                self.best = self.best._replace(growth=max(before, *(x.growth for x in sweeps)))
                models = [x.model(_POWERS[0], self._entries, self.run.random) for x in sweeps]
                heights = np.log([each.peak.height for each in sweeps])
                self._round(
                    span, models, heights, np.zeros(len(models), dtype=bool), _POWERS[0], None
                )
                if not self.best.growth < 0.95 * before:
                    break

    def _rounds(self, span: Sparse, power: int) -> None:
        curvature, stalled = None, False
        for _ in range(_ROUNDS):
            if self.finished or stalled:
                return
            models = [x.model(power, self._entries, self.run.random) for x in self.best.sweeps]
            before = self._rank(self.best)[1]
            curvature = self._round(
                span, models, self._ratios(self.best), self._hard, power, curvature
            )
            stalled = self._rank(self.best)[1] > before - _STALLED / power

    def _round(
        self,
        span: Sparse,
        models: Sequence[PowerSum],
        ratios: Array,
        hard: Array,
        power: int,
        curvature: InverseHessian | None,
    ) -> InverseHessian | None:
        """Take some steps, and keep those that a survey bears out. Return what was learnt."""
        centre, began, steps = self.best.theta, time.perf_counter(), []
        if curvature is None:
            largest = sparse.largest(sparse.scaled(span.power(2), self._effects(models)), 0)
            curvature = InverseHessian(_FIRST_STEP**2 / largest)
        merit = self._surrogate(span, models, ratios, hard)
        start, aim = np.zeros(span.shape[1]), math.log(self.goal or 1e-300) - ROOM
        for x, value in itertools.islice(
            iterates(merit, start, curvature, tuning.BRACKET), _STEPS + 1
        ):
            steps.append((x, value))
            stalled = len(steps) > 3 and steps[-3][1] - value < _STALLED / power / 4
            if self.spent or stalled or (self.best.sweeps and value < aim and len(steps) > 1):
                break
        taken = len(steps) - 1
        trials = [steps[k][0] for k in sorted({taken, taken // 3} - {0}, reverse=True)]
        promising = taken and steps[0][1] - steps[-1][1] > _STALLED / power / 10
        for x in [*trials, trials[-1] / 4] if promising else ():
            if self.consider(centre + span @ x) or self.run.expired:
                break
        self._record("running", began, len(steps) - 1)
        return None if self.best.theta is centre else curvature

    def _surrogate(
        self, span: Sparse, models: Sequence[PowerSum], ratios: Array, hard: Array
    ) -> Callable[[Array, float], tuple[float, Array | None]]:
        """Return the merit of the models, each scaled so that it starts at its ratio."""
        centre, corrections = self.best.theta, dict[int, float]()

        def merit(x: Array, ceiling: float) -> tuple[float, Array | None]:
            theta = np.clip(wanted := centre + span @ x, self._lower, self._upper)
            K, values, slopes = self.problem.gain(theta), np.zeros(len(models)), []
            for i, model in enumerate(models):
                highest = math.inf if hard[i] else ceiling - corrections.get(i, 0.0)
                try:
                    value, slope = model(K, highest)
                except np.linalg.LinAlgError:
                    return math.inf, None
                if slope is None:
                    return math.inf, None
                values[i] = value + corrections.setdefault(i, ratios[i] - value)
                slopes.append(slope)
            total, weights = self._merit(values, hard)
            gradient = self._jacobian(theta) @ (weights @ np.array(slopes))
            outward = np.where(gradient > 0, theta <= self._lower, theta >= self._upper)
            return total, span.T @ np.where(outward | (theta != wanted), 0.0, gradient)

        return merit

    def _merit(self, ratios: Array, hard: Array) -> tuple[float, Array]:
        """Return the merit of the values' logarithms over their units, and its gradient."""
        soft, beyond, weights = _BLEND * ratios[~hard], _BLEND * (ratios[hard] + ROOM), 0 * ratios
        largest = np.logaddexp.reduce(soft)
        weights[~hard] = np.exp(soft - largest)
        weights[hard] = self._penalty * scipy.special.expit(beyond)
        return float(largest + self._penalty * np.logaddexp(0, beyond).sum()) / _BLEND, weights

    def _ratios(self, survey: Survey) -> Array:
        values = np.maximum([each.value for each in survey.sweeps], 1e-300)
        return np.asarray(np.log(values * self._errors / self._units))

    def _rank(self, survey: Survey) -> tuple[float, float]:
        if not survey.sweeps:
            return 1, survey.growth
        return 0, self._merit(self._ratios(survey), self._hard)[0]

    def _jacobian(self, theta: Array) -> Sparse:
        """Return the derivative of the gain's free entries, with a row for each unknown."""
        J = self.structure.derivative(theta).tocoo()
        at = np.minimum(np.searchsorted(self._flat, J.col), len(self._flat) - 1)
        return scipy.sparse.csr_array((J.data, (J.row, at)), (J.shape[0], len(self._flat)))

    def _effects(self, models: Sequence[PowerSum]) -> Array:
        K = self.problem.gain(self.best.theta)
        entries = sum(each.effects(K, self.run.random) for each in models)
        effects = sparse.largest(
            sparse.scaled(self._jacobian(self.best.theta).power(2), 1.0, entries), 1
        )
        return effects

    def _record(self, stop: str, began: float, steps: int = 0) -> None:
        seconds, norm = time.perf_counter() - began, self.estimate.norm
        self.run.record(
            StepRecord("descent", CORE, steps, math.nan, seconds, 0.0, stop, norm, True)
        )
