"""Direct descent on the closed loop's norm, from one start or from many."""

import itertools
import math
import time
from collections.abc import Iterator, Sequence

import numpy as np

from sparsefir._arrays import Array
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.result import StepRecord
from sparsefir._problem.run import CORE, Run
from sparsefir._search.acceptance import clip_gain, loop_norm
from sparsefir._search.bfgs import iterates
from sparsefir._search.landscape import Landscape
from sparsefir._systems.h2 import root_variance
from sparsefir._systems.norm import peak_gain
from sparsefir._systems.plant import close_loop
from sparsefir._systems.statespace import spectral_radius

ROUGH, FINE = 3e-4, 2e-6
"""The relative progress over a window of iterations below which a descent has stalled."""

_LEAST_DAMPING = 1e-7
_LARGEST_GAIN = 1e6  # in balanced units, where a gain of one moves the poles by about one
_ROUNDS = 8
_SAME = 5e-3  # norms this close, relatively, are taken for the same minimum
_MANY_ENTRIES = 24
_SMOOTH_STEPS = 30
_OPERATIONS = 1.5e12  # the arithmetic that a search on a large plant may take
_SILENT_OPERATIONS = 3e10  # and that may pass between two records


class Descent:
    """A search, whose `designs` meet the side conditions and have exact norms, the best last.

    Its budget counts evaluations and not seconds, so that a seed reproduces it.
    """

    def __init__(self, problem: Problem, run: Run, goal: float = 0.0) -> None:
        self.problem, self.run, self.goal = problem, run, goal
        self.landscape = landscape = Landscape(problem)
        self.size = len(landscape.rows)
        self.designs: list[Design] = []
        self._last_evaluation = 0
        self._refused = 0  # descents that ended with a side condition broken
        self._window = min(8 + self.size, 40)
        self._reported = 0, time.perf_counter()
        n, nw, nz = problem.augmented.nx, problem.plant.nw, problem.plant.nz
        self._operations = 4e6 + 6e4 * n * n**0.5 + 60 * n**3 + 200 * n * nw * nz
        poles = landscape.poles(np.zeros(self.size))
        speeds = np.abs(1 - poles)
        self._slowest = float(np.min(speeds[speeds > 1e-7], initial=0.1))
        # Poles that the plant itself has nearer the circle are not the controller's doing.
        damping = 1 - np.abs(poles)
        self.open_loop_damping = float(np.min(damping[damping > 1e-12], initial=1.0))
        floor = min(self.open_loop_damping / 2, _LEAST_DAMPING)
        landscape.least_damping = max(landscape.least_damping, floor)
        landscape.limits = np.minimum(landscape.limits, _LARGEST_GAIN)

    @property
    def best(self) -> Design:
        if self.designs:
            return self.designs[-1]
        return Design(np.zeros(self.problem.mask.shape), math.inf)

    @property
    def finished(self) -> bool:
        return self.best.norm <= self.goal or self._spent

    @property
    def _spent(self) -> bool:
        return self.landscape.evaluations >= self._last_evaluation or self.run.expired

    def allow(self, effort: float, most: float = math.inf) -> None:
        """Set the budget of evaluations from here on. An effort of one suits a thorough search."""
        evaluations = min(600 + 250 * self.size, 10_000, max(_OPERATIONS / self._operations, 200))
        self._last_evaluation = self.landscape.evaluations + math.ceil(
            min(effort * evaluations, most)
        )

    def offer(self, K: Array, norm: float | None = None) -> float:
        """Keep a gain if it is the best. Return its norm, which is infinite if not allowed."""
        problem, clipped = self.problem, clip_gain(self.problem, K)
        if norm is None or not np.array_equal(K, clipped):
            norm = loop_norm(problem, clipped)
        if problem.h2 and root_variance(close_loop(problem.augmented, clipped)) >= problem.h2:
            return math.inf
        if norm < self.best.norm:
            self.designs.append(Design(clipped, norm))
        return norm

    def retreat(self, allowed: float) -> bool:
        """Under tightened limits, look for a design up to the norm `allowed`, to be the best."""
        if self.run.expired:
            return False
        x, goal, kept = self.landscape.entries(self.best.K), self.goal, self.designs
        self.goal, self.designs = 0.0, []
        try:
            self.allow(0.1)
            self.descend(x, FINE)
        finally:
            found = [design for design in self.designs[-1:] if design.norm <= allowed]
            self.goal, self.designs = goal, kept + found
        return bool(found)

    def search(self, starts: Sequence[Array] = (), patience: int = 4) -> None:
        """Descend from these gains, from zero and from random ones, until enough of them agree."""
        norms: list[float] = []
        self._refused = 0
        for x in self._starts(starts):
            norms.append(self.descend(x, ROUGH, self.best.norm, cold=len(norms) >= len(starts)))
            agreeing = sum(norm < self.best.norm * (1 + _SAME) for norm in norms)
            # A start that ends elsewhere shows that there are other valleys, so it asks for more.
            wanted = patience + min(len(norms) - agreeing, patience)
            hopeless = not self.designs and self._refused >= 2 * patience
            if self.finished or not self.size or agreeing >= wanted or hopeless:
                return

    def refine(self) -> None:
        """Take the best design to the bottom of its valley."""
        if self.designs and not self.finished:
            self.descend(self.landscape.entries(self.best.K), FINE)

    def descend(
        self, x: Array, tolerance: float, rival: float = math.inf, cold: bool = False
    ) -> float:
        """Descend from x and return the norm reached. Give up once `rival` is out of reach.

        A `cold` start is not known to be near a minimum.
        """
        landscape, norm, stop = self.landscape, math.inf, "unstable"
        self._reported = landscape.evaluations, time.perf_counter()
        landscape.best, landscape.missed, landscape.weight = None, [], 4.0
        try:
            with np.errstate(all="ignore"):
                stable = self._stabilize(x)
                if stable is not None:
                    start = self._smooth(stable) if cold else stable
                    norm, stop = self._rounds(start, tolerance, rival)
        except np.linalg.LinAlgError:
            stop = "breakdown"
        except KeyboardInterrupt:
            self._confirm()
            raise
        landscape.evaluations += 1
        self._report(stop, norm)
        return norm

    def _report(self, stop: str, norm: float) -> None:
        (before, started), now = self._reported, (self.landscape.evaluations, time.perf_counter())
        self._reported = now
        count, seconds = now[0] - before, now[1] - started
        self.run.record(StepRecord("descent", CORE, count, math.nan, seconds, stop=stop, norm=norm))

    def _show_progress(self) -> None:
        """Split a long descent into several records."""
        count, point = self.landscape.evaluations - self._reported[0], self.landscape.best
        if count * self._operations > _SILENT_OPERATIONS and count >= 5:
            self._report("running", math.inf if point is None else point.norm)

    def _starts(self, gains: Sequence[Array]) -> Iterator[Array]:
        landscape, random, zero = self.landscape, self.run.random, np.zeros(self.size)
        yield from map(landscape.entries, gains)
        yield zero
        while True:
            centre, shift = zero, self._slowest ** random.uniform()
            if self.designs and random.uniform() < 0.3:
                centre = landscape.entries(self.best.K)
            yield self._near(centre, shift, 10 ** random.uniform(-0.7, 0.8))

    def _near(self, x: Array, shift: float, distance: float) -> Array:
        """Return a random point at about this distance from x, in the metric there."""
        metric = self._metric(x, shift)
        step = self.run.random.normal(size=self.size) * distance / math.sqrt(self.size)
        step = np.linalg.cholesky(metric) @ step if metric.ndim == 2 else np.sqrt(metric) * step
        return self.landscape.clipped(x + step)

    def _metric(self, x: Array, shift: float) -> Array:
        try:
            with np.errstate(all="ignore"):
                metric = self.landscape.metric(x, shift)
            if np.isfinite(metric).all() and np.all(
                np.diag(metric) if metric.ndim == 2 else metric
            ):
                return metric
        except (np.linalg.LinAlgError, ValueError):
            pass
        return np.ones(self.size)

    def _stabilize(self, x: Array) -> Array | None:
        """Return a point near x whose poles are within the radius, or at least stable, or None."""
        landscape, edge = self.landscape, 1 - self.landscape.least_damping
        best = float(np.abs(landscape.poles(x)).max(initial=0.0)), x
        for margin in (0.02 * self._slowest + landscape.least_damping, None, None):
            if best[0] < edge or self._spent or not self.size:
                break

            def merit(
                x: Array, _: float, margin: float | None = margin
            ) -> tuple[float, Array | None]:
                nonlocal best
                value, gradient, radius = landscape.instability(x, margin)
                if radius < best[0]:
                    best = radius, landscape.clipped(x)
                return value, gradient

            values = []
            metric = self._metric(best[1], self._slowest)
            if margin is not None and metric.ndim == 2 and self.size >= _MANY_ENTRIES:
                # Entries that cancel on the slow modes would be sent far, and upset the fast ones.
                metric = np.diag(1 / np.linalg.inv(metric).diagonal())
            for _, value in iterates(merit, best[1], metric):
                self._show_progress()
                values.append(value - (edge if margin is None else 0.0))
                progress = values[max(len(values) - self._window, 0)] - values[-1]
                stalled = len(values) > self._window and progress < 0.02 * values[-1]
                if best[0] < edge or stalled or self._spent:
                    break
        return best[1] if best[0] < min(1.0, self.problem.radius) else None

    def _smooth(self, x: Array) -> Array:
        """Take a few steps on the H2 norm, which lower many resonances at once, and keep the best.

        The H-infinity norm shows only one of them at a time, which is slow with many entries.
        """
        if self.size < _MANY_ENTRIES:
            return x
        landscape = self.landscape
        steps = iterates(landscape.smooth_merit, x, self._metric(x, 1.0))
        for count, (trial, _) in enumerate(itertools.islice(steps, _SMOOTH_STEPS + 1)):
            if count % 2 == 0:
                landscape.merit(trial, math.inf if landscape.best is None else landscape.best.merit)
            self._show_progress()
            if self._spent or (landscape.best is not None and landscape.best.norm <= self.goal):
                break
        return x if landscape.best is None else landscape.best.x

    def _rounds(self, x: Array, tolerance: float, rival: float) -> tuple[float, str]:
        """Run BFGS again and again, on a fresh metric, until that brings nothing."""
        landscape, lowest = self.landscape, math.inf
        for _ in range(_ROUNDS):
            x, progress, stop = self._bfgs(x, tolerance, rival)
            point = landscape.best
            if point is None:  # a side condition is still broken, so its penalty is too light
                if self._spent or landscape.weight > 100:
                    self._refused += 1
                    return lowest, "side conditions"
                landscape.weight *= 8
                continue
            if stop in ("outrun", "joined"):
                return min(lowest, point.norm), stop
            norm = self._confirm()
            lowest = min(lowest, norm)
            if self.finished:
                return lowest, "target" if lowest <= self.goal else "budget"
            if norm > point.norm * (1 + 1e-6):
                landscape.best = None
                if progress < tolerance:
                    if norm < point.norm * (1 + tolerance):
                        break
                    x = self._near(x, self._slowest, 1e-3)  # step off the kink
            elif landscape.merit(x, math.inf)[0] < point.merit - 1e-4 and landscape.weight < 100:
                landscape.weight *= 8
            elif progress < 10 * tolerance or norm > rival * (1 - _SAME / 5):
                break
        return lowest, "stalled"

    def _bfgs(self, x: Array, tolerance: float, rival: float) -> tuple[Array, float, str]:
        landscape, values, stop = self.landscape, [], "stalled"
        if landscape.best is not None and landscape.best.norm <= self.goal:
            return x, 0.0, stop
        if not self.size:
            landscape.merit(x, math.inf)
            return x, 0.0, stop
        metric = self._metric(x, 0.1 * self._slowest)
        for reached, value in iterates(landscape.merit, x, metric):
            x = reached
            values.append(value)
            norm = math.inf if landscape.best is None else landscape.best.norm
            if norm <= self.goal or self._spent:
                break
            self._show_progress()
            if rival < norm < rival * (1 + _SAME) and self._is_near_the_best(x):
                stop = "joined"
                break
            if len(values) > self._window:
                progress = values[-1 - self._window] - value
                if math.inf > norm > rival * math.exp(min(15 * progress, 100) + _SAME):
                    stop = "outrun"
                if progress < tolerance or stop == "outrun":
                    break
        return x, values[0] - values[-1], stop

    def _is_near_the_best(self, x: Array) -> bool:
        best = self.landscape.entries(self.best.K)
        return bool(np.all(np.abs(x - best) <= 0.2 * np.abs(best) + 0.02 * np.abs(best).max()))

    def _confirm(self) -> float:
        """Take the exact norm at the landscape's best point, and keep it if it is a record."""
        point = self.landscape.best
        if point is None:
            return math.inf
        K = self.landscape.gain(point.x)
        loop = close_loop(self.problem.augmented, K)
        if self.problem.radius < 1 and spectral_radius(loop.A) >= self.problem.radius:
            return math.inf  # poles that meet are sensitive to the change of units
        norm, frequency = peak_gain(loop)
        if math.inf > norm > point.norm * (1 + 1e-6):
            self.landscape.missed.append(frequency * self.problem.plant.dt)
        if norm < self.best.norm:
            self.designs.append(Design(K, norm))
        return norm
