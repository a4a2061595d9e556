"""The `lmi` strategy: the three steps of Algorithm 1, with safeguards.

Each round aims at a bound that its gain already meets with a little room, so that both steps are
feasible, and the bound follows the gain down: first a circle around the poles, then the norm.
"""

import functools
import itertools
import math
from collections.abc import Generator, Iterator

import numpy as np

from sparsefir._arrays import Array
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.run import Run
from sparsefir._search import line_search
from sparsefir._search.acceptance import clip_gain, judge, loop_norm, solve_for_point
from sparsefir._search.first_guess import first_guesses
from sparsefir._search.paper import PAPER_CAPS
from sparsefir._search.refinement import refine
from sparsefir._search.rounds import FLOOR, Round, Scaled, Values, fitted_round
from sparsefir.formulation._objectives import find_objective

_ROUNDS = 100
_RESTARTS = 8
_AGREEING_STARTS = 3  # so many that end at the same norm make further ones pointless
_LARGEST_CAP = 60
_EASY_CAP = 10  # for a certificate from a start that holds, and may be too good to better quickly
_USEFUL_K_CAP = 8  # beyond which a K-step that holds gains next to nothing
_WIDEST_GAP = 0.3  # between a gain's norm and the round's bound, as a share of the norm
_NARROWEST_GAP = 1e-4
_PATIENCE = 4  # rounds over which progress is judged
_SLOWEST = 0.02  # the share of the remaining way, in logarithms, that so many rounds must cover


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
    """Return a design certified at mu, or else the gain that came nearest.

    `caps` are the first caps, which grow where a step falls short. With an `objective`, the rounds
    that are left after the first certificate lower it.
    """
    extra = find_objective(objective)
    left = _ROUNDS if max_rounds is None else max_rounds
    with np.errstate(all="ignore"):
        search = _Search(Scaled(problem, mu), run, caps)
        first = search.guess() if initial is None else clip_gain(problem, initial)
        search.merit(first)
        rounds = itertools.chain.from_iterable(map(search.rounds, search.starts(first)))
        while left and search.best.P is None and not run.expired and next(rounds, False):
            left -= 1
        if extra is not None and search.best.P is not None:
            return refine(search.scaled, run, search.best, extra, left)
        return search.best


class _Search:
    """The state of the alternation: its caps, its last gains and the best design so far."""

    def __init__(self, scaled: Scaled, run: Run, caps: tuple[int, int, int] | None) -> None:
        self.scaled, self.problem, self.run = scaled, scaled.problem, run
        self.caps = dict(zip(("F0", "P", "K"), caps or PAPER_CAPS, strict=True))
        self.certifying_cap = None if caps is None else self.caps["P"]
        self.zero = np.zeros(self.problem.mask.shape)
        self.best, self.least = Design(self.zero, math.inf), math.inf
        self.previous: Array | None = None
        self.ends: list[float] = []  # the least merit from each start
        self._measured = functools.lru_cache(maxsize=32)(self._measure)

    def merit(self, K: Array) -> float:
        """Return the largest ratio of a norm to its target. The best gain measured is kept."""
        return self._measured(K.tobytes())[0]

    def norm(self, K: Array) -> float:
        return self._measured(K.tobytes())[1]

    def guess(self) -> Array:
        """Return the best of the gains that the F_0 step suggests and of no gain at all."""
        gains = []
        for K in itertools.chain(
            first_guesses(self.scaled, self.run, self.caps["F0"]), [self.zero]
        ):
            gains.append(clip_gain(self.problem, K))
            if self.merit(gains[-1]) < 1 or self.run.expired:
                break
        return self.best.K if self.least < math.inf else min(gains, key=self.scaled.radius)

    def starts(self, first: Array) -> Iterator[Array]:
        """Yield the gains to start from: the first, then random ones until enough end alike."""
        yield first
        gain, random = self.scaled.gain(), self.run.random
        for _ in range(_RESTARTS if gain.K.size else 0):
            if sum(end < 1.01 * self.least for end in self.ends) >= _AGREEING_STARTS:
                return
            change = random.standard_normal(self.zero.shape) * 10 ** random.uniform(-1.5, 0.5)
            yield clip_gain(self.problem, gain.value({gain.K: change}))

    def rounds(self, K: Array) -> Iterator[bool]:
        """Alternate from this gain until it stalls, pausing after each round."""
        stable = yield from self._stabilize(K)
        if stable is not None:
            self.ends.append(self.merit(stable))
            yield from self._lower(stable)

    def _stabilize(self, K: Array) -> Generator[bool, None, Array | None]:
        """Push the poles in, by lowering the resolvent's norm on a circle just outside them."""
        scaled, goal = self.scaled, self.problem.radius
        radius, self.previous = scaled.radius(K), None
        gap = max((radius - goal) / 2, scaled.units.speed / 100)
        distances: list[float] = []
        while self.merit(K) == math.inf:
            circle = radius + gap
            distances.append(circle - goal)
            bound = scaled.poles(K, circle, 1 + _WIDEST_GAP)
            step = fitted_round(scaled, K, [bound])
            if step is None or gap < max(1e-9, (radius - goal) / 100) or _stalled(distances):
                return None
            K = self._find_K(step, self._find_P(step), bound.norm, bound.level)
            yield True
            radius = scaled.radius(K)
            gap = min((circle - radius) / 2, max(abs(radius - goal) / 2, gap))
        return K

    def _lower(self, K: Array) -> Iterator[bool]:
        """Lower the norms from a stable gain, and certify it once they meet their targets."""
        gap, floor, self.previous = _WIDEST_GAP, FLOOR, None
        distances: list[float] = []
        while gap >= _NARROWEST_GAP and not _stalled(distances):
            merit = self.merit(K)
            level = 1.0 if merit < 1 else merit * (1 + gap)
            step = fitted_round(self.scaled, K, self.scaled.bounds(K, level), floor)
            if step is None:
                return
            if merit < 1:
                point = self._certify(step)
                floor = min(30 * floor, 1e-2)  # tamer coordinates lose less on the way back
            else:
                point = self._find_P(step)
            if self.best.P is None:
                K = self._find_K(step, point, self.merit, level)
            yield True
            progress = merit - self.merit(K)
            self.ends[-1] = min(self.ends[-1], self.merit(K))
            if progress <= merit * gap / 50:
                gap /= 2
            elif progress > merit * gap / 5:
                gap = min(1.5 * gap, _WIDEST_GAP)
            if self.merit(K) > 1:
                distances.append(math.log(self.merit(K)))

    def _certify(self, step: Round) -> Values | None:
        """Run the P-step to a certificate. After failures it goes on to the greatest margin."""
        cap = self.certifying_cap or (_EASY_CAP if step.start_margin > 0 else _LARGEST_CAP)
        program, K = step.p_step(certify=cap <= _LARGEST_CAP), step.gain.origin
        solution, point = solve_for_point(self.run, program, cap)
        self.certifying_cap = 2 * min(cap, _LARGEST_CAP)
        if point is not None:
            design = Design(K, self.norm(K))
            design, margin = judge(self.problem, self.scaled.mu, design, *step.matrices(point))
            if design.P is not None:
                self.best = design
            self.run.record_solve(program, solution, margin, design.norm)
        return point

    def _find_P(self, step: Round) -> Values | None:
        program, margin = step.p_step(), -math.inf
        solution, point = solve_for_point(self.run, program, self.caps["P"])
        if point is not None:
            margin = step.margin(program, point)
            self.run.record_solve(program, solution, margin, self.norm(step.gain.origin))
        if margin <= 0:
            self._grow("P")
        return point

    def _find_K(
        self, step: Round, point: Values | None, merit: line_search.Merit, level: float
    ) -> Array:
        """Return the gain after the K-step and the line searches. Its merit is below `level`."""
        K, margin = step.gain.origin, -math.inf
        if point is None or self.run.expired or not step.admits_gain(point):
            return K
        program = step.k_step(point)
        solution, found = solve_for_point(self.run, program, self.caps["K"])
        if found is not None:
            extend = functools.partial(line_search.extend, self.problem, merit=merit)
            K = extend(K, step.gain.value(found) - K, level=level)
            if self.previous is not None and not self.run.expired:
                # Steps zigzag down a valley, and every second gain lies along it.
                K = extend(K, (K - self.previous) / 4, level=merit(K))
            self.previous, margin = step.gain.origin, step.margin(program, found)
            self.run.record_solve(program, solution, margin, self.norm(K))
        before = merit(step.gain.origin)
        slow = before - merit(K) <= (level - before) / 5
        if margin <= 0 or (slow and self.caps["K"] < _USEFUL_K_CAP):
            self._grow("K")
        return K

    def _grow(self, name: str) -> None:
        cap = self.caps[name]
        self.caps[name] = max(cap, min(math.ceil(1.5 * cap), _LARGEST_CAP))

    def _measure(self, entries: bytes) -> tuple[float, float]:
        K = np.frombuffer(entries).reshape(self.zero.shape)
        merit = norm = loop_norm(self.problem, K)
        if norm < math.inf:
            merit = max([norm / self.scaled.gamma, *(h2.norm(K) for h2 in self.scaled.targets[1:])])
        if merit < self.least:
            self.least, self.best = merit, Design(K.copy(), norm)
        return merit, norm


def _stalled(distances: list[float]) -> bool:
    """Say whether the last rounds came too little nearer the goal to be worth going on."""
    if len(distances) <= _PATIENCE:
        return False
    return min(distances) > (1 - _SLOWEST) * min(distances[:-_PATIENCE])
