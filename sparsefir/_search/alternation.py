"""The `lmi` strategy: the three steps of Algorithm 1, with safeguards.

Each round aims at bounds that its gain already meets with a little room, so that both steps are
feasible, and the bounds follow the gain down: first on the poles, and then on the goals.
"""

import functools
import itertools
import math
from collections.abc import Callable, Generator, Iterator

import numpy as np

from sparsefir._arrays import Array
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.proving import Prover
from sparsefir._problem.run import Run
from sparsefir._search import tuning
from sparsefir._search.first_guess import first_guesses
from sparsefir._search.refinement import refine
from sparsefir._search.rounds import Round, Scaled, extend, fitted_round
from sparsefir._systems.scaling import poles_as_exponents, typical_speed
from sparsefir.formulation._builder import Values
from sparsefir.formulation._objectives import find_objective


def run_lmi(problem: Problem, level: float, run: Run, initial: Array | None) -> Design:
    """Return a design certified at this level, or else the best that was found.

    With an objective, the rounds that are left after the first certificate lower it.
    """
    alternation, options = Alternation(problem, level, run), run.options
    rounds = tuning.ROUNDS if options.max_rounds is None else options.max_rounds
    design, objective = alternation.search(initial, rounds), find_objective(options.objective)
    if objective is None or not design.certificates:
        return design
    with np.errstate(all="ignore"):
        return refine(alternation.scaled, run, design, objective, rounds - alternation.rounds)


def lower_objective(problem: Problem, design: Design, run: Run) -> Design:
    """Let the steps lower the extra objective, if there is one, from a certified design."""
    if run.options.objective is None or not design.certificates or run.expired:
        return design
    lowered = run_lmi(problem, design.level, run, design.theta)
    return lowered if lowered.certificates else design


class Alternation:
    """The caps, which grow where a step falls short, and the best design so far.

    The merit of a gain is the largest ratio of a goal's value to its bound. The search ends with a
    certificate, or else at a merit of `enough`.
    """

    def __init__(self, problem: Problem, level: float, run: Run, enough: float = 0.0) -> None:
        with np.errstate(all="ignore"):
            self.scaled = Scaled(problem, level)
        self.problem, self.level, self.run, self.enough = problem, level, run, enough
        caps = run.options.iterations
        self.caps = dict(zip(("F0", "P", "K"), caps or tuning.PAPER_CAPS, strict=True))
        self.certifying_cap = None if caps is None else self.caps["P"]
        self.best, self.least, self.rounds = Design(problem.structure.neutral), math.inf, 0
        self._previous: Array | None = None
        self._ends: list[float] = []  # the least merit from each start
        self._known = functools.lru_cache(maxsize=32)(self._evaluate)

    def search(self, initial: Array | None, most: int) -> Design:
        """Run at most so many rounds, from `initial` or else from the F_0 step."""
        with np.errstate(all="ignore"):
            first = self._guess() if initial is None else self.design(initial).theta
            rounds = itertools.chain.from_iterable(map(self._rounds, self._starts(first)))
            while self.rounds < most and not self._ended and next(rounds, False):
                self.rounds += 1
        return self.best if self.least < math.inf else self.design(first)

    def design(self, theta: Array) -> Design:
        return self._known(theta.tobytes())

    def merit(self, theta: Array) -> float:
        design = self.design(theta)
        return max(design.norm / self.level, design.excess)

    @property
    def _ended(self) -> bool:
        return bool(self.best.certificates) or self.least < self.enough or self.run.expired

    def _evaluate(self, entries: bytes) -> Design:
        design = self.problem.evaluate(np.frombuffer(entries))
        if (merit := max(design.norm / self.level, design.excess)) < self.least:
            self.least, self.best = merit, design
        return design

    def _guess(self) -> Array:
        """Return the best of the gains that the F_0 step suggests and of no gain at all."""
        guesses, tried = first_guesses(self.scaled, self.run, self.caps["F0"]), []
        for theta in itertools.chain(guesses, [self.problem.structure.neutral]):
            tried.append(self.design(theta).theta)
            if self.merit(theta) < 1 or self.run.expired:
                break
        return self.best.theta if self.least < math.inf else min(tried, key=self.scaled.growth)

    def _starts(self, first: Array) -> Iterator[Array]:
        """Yield the gains to start from: the first, then random ones until enough end alike."""
        yield first
        gain, random = self.scaled.gain(self.problem.structure.neutral), self.run.random
        for _ in range(tuning.LMI_STARTS if len(first) else 0):
            if sum(end < 1.01 * self.least for end in self._ends) >= tuning.AGREEING_LMI_STARTS:
                return
            change = random.standard_normal(gain.mask.shape) * 10 ** random.uniform(-1.5, 0.5)
            yield self.design(gain.nearest(change)).theta

    def _rounds(self, theta: Array) -> Iterator[bool]:
        """Alternate from this gain until it stalls, pausing after each round."""
        stable = yield from self._stabilize(theta)
        if stable is not None:
            self._ends.append(self.merit(stable))
            yield from self._lower(stable)

    def _stabilize(self, theta: Array) -> Generator[bool, None, Array | None]:
        """Push the poles in, by lowering the resolvent's norm on a contour just beyond them."""
        if self.merit(theta) < math.inf:
            return theta
        scaled, plant = self.scaled, self.problem.plants[0]
        growth, self._previous = scaled.growth(theta), None
        speed = typical_speed(poles_as_exponents(plant), plant.dt)
        gap = max(growth / 2, speed / 100)
        distances: list[float] = []
        while self.merit(theta) == math.inf:
            distances.append(contour := growth + gap)
            if not max(1e-9 * speed, growth / 100) <= gap < math.inf or _stalled(distances):
                return None
            targets, ratio = scaled.resolvents(theta, contour)
            if (step := fitted_round(scaled, theta, targets)) is None:
                return None
            theta = self._find_K(step, self._find_P(step), ratio, 1.0)
            yield True
            growth = scaled.growth(theta)
            gap = min((contour - growth) / 2, max(abs(growth) / 2, gap))
        return theta

    def _lower(self, theta: Array) -> Iterator[bool]:
        """Lower the merit from a stable gain, and certify it once that is below 1."""
        gap, floor, self._previous = tuning.WIDEST_GAP, tuning.FLOOR, None
        distances: list[float] = []
        while gap >= tuning.NARROWEST_GAP and not _stalled(distances):
            merit = self.merit(theta)
            slack = 1.0 if merit < 1 else merit * (1 + gap)
            step = fitted_round(self.scaled, theta, self.scaled.targets(slack), floor)
            if step is None:
                return
            if merit < 1:
                point = self._certify(step)
                floor = min(30 * floor, 1e-2)  # milder coordinates lose less on the way back
            else:
                point = self._find_P(step)
            if not self.best.certificates:
                theta = self._find_K(step, point, self.merit, slack)
            yield True
            progress = merit - self.merit(theta)
            self._ends[-1] = min(self._ends[-1], self.merit(theta))
            if progress <= merit * gap / 50:
                gap /= 2
            elif progress > merit * gap / 5:
                gap = min(1.5 * gap, tuning.WIDEST_GAP)
            if self.merit(theta) > 1:
                distances.append(math.log(self.merit(theta)))

    def _certify(self, step: Round) -> Values | None:
        """Run the P-step to a certificate. After failures it goes on to the greatest margin.

        A start that already holds must still be bettered, so that P is always the solver's own.
        """
        start, largest = step.start_margin(), tuning.LARGEST_CAP
        cap = self.certifying_cap or (tuning.EASY_CAP if start > 0 else largest)
        goal = max(tuning.LEAST_MARGIN, 1.001 * start) if cap <= largest else None
        program = step.steps.p_step(goal=goal)
        solution, point = self.run.solve_for_point(program, cap)
        self.certifying_cap = 2 * min(cap, largest)
        if point is not None:
            prover = Prover(self.problem, self.design(step.steps.gain.origin))
            design, margin = prover.judge(self.level, step.matrices(point))
            if design.certificates:
                self.best = design
            self.run.record_solve(program, solution, margin, design.norm)
        return point

    def _find_P(self, step: Round) -> Values | None:
        program, margin = step.steps.p_step(), -math.inf
        solution, point = self.run.solve_for_point(program, self.caps["P"])
        if point is not None:
            margin = step.steps.margin(program, point)
            self.run.record_solve(
                program, solution, margin, self.design(step.steps.gain.origin).norm
            )
        if margin <= 0:
            self._grow("P")
        return point

    def _find_K(
        self, step: Round, point: Values | None, merit: Callable[[Array], float], level: float
    ) -> Array:
        """Return the gain after the K-step and the line searches. Its merit is below `level`."""
        gain, structure, margin = step.steps.gain, self.problem.structure, -math.inf
        theta = gain.origin
        if point is None or self.run.expired or not step.admits_gain(point):
            return theta
        program = step.steps.k_step(point)
        solution, found = self.run.solve_for_point(program, self.caps["K"])
        if found is not None:
            theta = extend(structure, theta, gain.theta(found) - theta, merit, level)
            if self._previous is not None and not self.run.expired:
                # Steps zigzag down a valley, and every second gain lies along it.
                theta = extend(structure, theta, (theta - self._previous) / 4, merit, merit(theta))
            self._previous, margin = gain.origin, step.steps.margin(program, found)
            self.run.record_solve(program, solution, margin, self.design(theta).norm)
        before = merit(gain.origin)
        slow = before - merit(theta) <= (level - before) / 5
        if margin <= 0 or (slow and self.caps["K"] < tuning.USEFUL_K_CAP):
            self._grow("K")
        return theta

    def _grow(self, name: str) -> None:
        cap = self.caps[name]
        self.caps[name] = max(cap, min(math.ceil(1.5 * cap), tuning.LARGEST_CAP))


def _stalled(distances: list[float]) -> bool:
    """Say whether the last rounds came too little nearer the goal to be worth going on."""
    if len(distances) <= tuning.STALL_ROUNDS:
        return False
    return min(distances) > (1 - tuning.STALL_SHARE) * min(distances[: -tuning.STALL_ROUNDS])
