"""The `lmi` strategy: the three steps of Algorithm 1, with safeguards."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from sparsefir._arrays import Array
from sparsefir._synthesis.acceptance import clip_gain, judge, loop_norm, solve_for_point
from sparsefir._synthesis.first_guess import first_guesses
from sparsefir._synthesis.paper import PAPER_CAPS
from sparsefir._synthesis.problem import Design, Problem
from sparsefir._synthesis.rounds import FLOOR, Round, Scaled, Values
from sparsefir._synthesis.run import Run
from sparsefir.formulation._objectives import find_objective

_ROUNDS = 150
_RESTARTS = 8
_LARGEST_CAP = 60
_WIDEST_GAP = 0.3
_NARROWEST_GAP = 1e-3
_PATIENCE = 8
_DOUBLINGS = 12
_PARTAN = 1
_RECOVER = 3
_GROW = 1
_PROBE_ROOM = 1.3

Merit = Callable[[Array], float]


def run_lmi(
    problem: Problem,
    mu: float,
    run: Run,
    *,
    caps: tuple[int, int, int] | None = None,
    max_rounds: int | None = None,
    initial: Array | None = None,
    objective: str | None = None,
) -> Design:
    """Return a design certified at mu, or else the gain of the least norm that was met."""
    find_objective(objective)
    with np.errstate(all="ignore"):
        search = _Search(Scaled(problem, mu), run, caps)
        rounds = itertools.chain.from_iterable(map(search.rounds, search.starts(initial)))
        for _ in itertools.islice(rounds, _ROUNDS if max_rounds is None else max_rounds):
            if search.best.P is not None or run.expired:
                break
        return search.best


class _Search:
    """The state of the alternation: its caps, and the best design so far."""

    def __init__(self, scaled: Scaled, run: Run, caps: tuple[int, int, int] | None) -> None:
        self.scaled, self.problem, self.run = scaled, scaled.problem, run
        self.caps = dict(zip(("F0", "P", "K"), caps or PAPER_CAPS, strict=True))
        self.certifying_cap = _LARGEST_CAP if caps is None else self.caps["P"]
        self.best = Design(np.zeros(self.problem.mask.shape), math.inf)
        self.least = math.inf
        self.known: dict[bytes, tuple[float, float]] = {}

    def starts(self, initial: Array | None) -> Iterator[Array]:
        """Yield the gains to start from: the user's or F_0's, then none, then random ones."""
        zero = np.zeros(self.problem.mask.shape)
        first = self._guess() if initial is None else clip_gain(self.problem, initial)
        yield first
        if first.any():
            yield zero
        for _ in range(_RESTARTS if self.problem.mask.any() else 0):
            gain = self.scaled.gain()
            change = self.run.random.standard_normal(zero.shape) * 10 ** self.run.random.uniform(
                -1.5, 0.5
            )
            yield clip_gain(self.problem, gain.value({gain.K: change}))

    def rounds(self, K: Array) -> Iterator[None]:
        """Alternate from this gain until it stalls, pausing after each round."""
        K = yield from self._stabilize(K)
        if K is not None:
            yield from self._lower(K)

    def merit(self, K: Array) -> float:
        """Return the largest ratio of a norm to its target, and keep the best gain."""
        return self._measure(K)[0]

    def _measure(self, K: Array) -> tuple[float, float]:
        key = K.tobytes()
        if key not in self.known:
            norm = loop_norm(self.problem, K)
            others = (target.norm(K) for target in self.scaled.targets[1:])
            merit = max([norm / self.scaled.gamma, *others]) if norm < math.inf else math.inf
            self.known[key] = merit, norm
            if merit < self.least:
                self.least, self.best = merit, Design(K, norm)
        return self.known[key]

    def _guess(self) -> Array:
        gains = []
        guesses = first_guesses(self.scaled, self.run, self.caps["F0"])
        for K in itertools.chain(list(guesses)[-_RECOVER:], [np.zeros(self.problem.mask.shape)]):
            gains.append(clip_gain(self.problem, K))
            if self.merit(gains[-1]) < 1 or self.run.expired:
                break
        return self.best.K if self.least < math.inf else min(gains, key=self.scaled.radius)

    def _stabilize(self, K):
        scaled, goal = self.scaled, self.problem.radius
        radius = scaled.radius(K)
        gap = max((radius - goal) / 2, scaled.units.speed / 100)
        trail, excesses = [K], []
        while self.merit(K) == math.inf:
            excesses.append(radius + gap - goal)
            if len(excesses) > _PATIENCE and excesses[-1] > 0.9 * excesses[-1 - _PATIENCE]:
                return None
            circle = radius + gap
            bound = scaled.poles(K, circle, _PROBE_ROOM)
            if math.isfinite(bound.level):
                step = Round(scaled, K, [bound])
                point = self._find_P(step, math.inf)
                if point is not None and not self.run.expired:
                    K = self._find_K(step, point, bound.norm, bound.level, trail)
            yield
            radius = scaled.radius(K)
            gap = min((circle - radius) / 2, max(abs(radius - goal) / 2, gap))
            gap = max(gap, (radius - goal) / 100, 1e-9)
        return K

    def _lower(self, K: Array) -> Iterator[None]:
        gap, trail, merits = _WIDEST_GAP, [K], [self.merit(K)]
        floor = FLOOR
        while gap >= _NARROWEST_GAP:
            merit = merits[-1]
            level = 1.0 if merit < 1 else merit * (1 + gap)
            step = Round(self.scaled, K, self.scaled.bounds(K, level), floor)
            if merit < 1:
                point = self._certify(step, K)
                floor = min(floor * 30, 1e-2)
            else:
                point = self._find_P(step, self._measure(K)[1])
            if point is not None and self.best.P is None and not self.run.expired:
                K = self._find_K(step, point, self.merit, level, trail)
            yield
            merits.append(self.merit(K))
            progress = math.log(merit / merits[-1]) if merits[-1] else 0.0
            gap = (
                gap / 2
                if progress < gap / 50
                else min(gap * 1.5, _WIDEST_GAP)
                if progress > gap / 5
                else gap
            )
            if len(merits) > 2 * _PATIENCE:
                before, now = min(merits[:-_PATIENCE]), min(merits)
                if now >= 1 and math.log(before / now) < 0.05 * math.log(now):
                    return

    def _grow(self, name: str) -> None:
        if _GROW:
            self.caps[name] = max(
                self.caps[name], min(math.ceil(1.5 * self.caps[name]), _LARGEST_CAP)
            )

    def _certify(self, step: Round, K: Array) -> Values | None:
        program = step.p_step(certify=self.certifying_cap <= _LARGEST_CAP)
        solution, point = solve_for_point(self.run, program, self.certifying_cap)
        self.certifying_cap = min(2 * self.certifying_cap, 2 * _LARGEST_CAP)
        if point is not None:
            design = Design(K, self._measure(K)[1])
            design, margin = judge(self.problem, self.scaled.mu, design, *step.matrices(point))
            if design.P is not None:
                self.best = design
            self.run.record_solve(program, solution, margin, design.norm)
        return point

    def _find_P(self, step: Round, norm: float) -> Values | None:
        program = step.p_step()
        solution, point = solve_for_point(self.run, program, self.caps["P"])
        if point is not None:
            margin = step.margin(program, point)
            self.run.record_solve(program, solution, margin, norm)
            if margin <= 0:
                self._grow("P")
        return point

    def _find_K(
        self, step: Round, point: Values, merit: Merit, level: float, trail: list[Array]
    ) -> Array:
        program, K = step.k_step(point), step.gain.origin
        solution, found = solve_for_point(self.run, program, self.caps["K"])
        if found is None:
            return K
        before = merit(K)
        target = clip_gain(self.problem, step.gain.value(found))
        new, value = self._along(K, target - K, merit, level)
        if _PARTAN and len(trail) > 1:
            new, value = self._along(new, (new - trail[-2]) / 4, merit, value, new)
        margin = step.margin(program, found)
        if margin <= 0 or value >= before:
            self._grow("K")
        trail[:] = trail[-1], new
        self.run.record_solve(program, solution, margin, self._measure(new)[1])
        return new

    def _along(self, K, direction, merit, level, fallback=None):
        best, least = K, level
        for length in 2.0 ** np.arange(_DOUBLINGS):
            trial = clip_gain(self.problem, K + length * direction)
            value = merit(trial)
            if not value < least:
                break
            best, least = trial, value
        if best is K and fallback is None:
            return K, merit(K)
        return best, least
