"""The F_0 step, and then rounds of a P-step and a PK-step.

Each round aims at bounds that its gain already meets with a little room, so that both steps are
feasible. The bounds follow the gain down: first on the poles, then on the hard goals, and then on
the others.

With D22, the steps use the loop's tangent in K. In continuous time, an H2 goal holds at zero the
entries of K that would give the loop a feedthrough.
"""

import functools
import itertools
import math
from collections.abc import Callable, Generator, Iterator

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.steps.first_guess import first_guesses
from sparsefir._methods.steps.joint import JointSteps
from sparsefir._methods.steps.rounds import Candidate, Scaled, fitted_round
from sparsefir._models.scaling import poles_as_exponents, typical_speed
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.run import Run


class Alternation:
    """Descents from a first gain and from random ones, and the best design so far.

    The search ends with a certificate at `level`, or without one at a norm of `enough` times that.
    When `minimizing`, the level only sets the units, and the search ends when the starts agree.
    Each design is passed to `offer` as it is found.
    """

    def __init__(
        self,
        problem: Problem,
        level: float,
        run: Run,
        enough: float = 0.0,
        minimizing: bool = False,
        offer: Callable[[Design], None] = lambda design: None,
    ) -> None:
        with np.errstate(all="ignore"):
            self.scaled = Scaled(problem, level)
        self.problem, self.level, self.run = problem, level, run
        self.enough, self.minimizing, self._offer = enough, minimizing, offer
        caps = run.options.iterations
        self.caps = dict(zip(("F0", "P", "PK"), caps or tuning.LMI_CAPS, strict=True))
        self.certifying_cap = None if caps is None else self.caps["P"]
        self.best, self.rounds = Design(problem.structure.neutral), 0
        self.candidates: list[Candidate] = []  # from the rounds' P-steps, when minimizing
        self._ends: list[Design] = []  # of each start
        self._known = functools.lru_cache(maxsize=32)(self._evaluate)

    def search(self, initial: Array | None, most: int, each: int | None = None) -> Design:
        """Run at most so many rounds, in all and from each start.

        The first start is `initial`, or else comes from the F_0 step.
        """
        with np.errstate(all="ignore"):
            first = self._guess() if initial is None else self.design(initial).theta
            descents = (itertools.islice(self._rounds(at), each) for at in self._starts(first))
            rounds = itertools.chain.from_iterable(descents)
            while self.rounds < most and not self._ended and next(rounds, False):
                self.rounds += 1
        return self.best if self.best.norm < math.inf else self.design(first)

    def design(self, theta: Array) -> Design:
        return self._known(theta.tobytes())

    def certify(self, design: Design, level: float) -> Design:
        """Run the P-step to a certificate. After failures it goes on to the greatest margin.

        A start that already holds must still be bettered, so that P is always the solver's own.
        """
        step = fitted_round(self.scaled, design.theta, self.scaled.targets(level))
        if step is None or self.run.expired:
            return design
        start, largest = step.start_margin(), tuning.LARGEST_CAP
        cap = self.certifying_cap or (tuning.EASY_CAP if start > 0 else largest)
        goal = max(tuning.LEAST_MARGIN, 1.001 * start) if cap <= largest else None
        program = step.steps.p_step(goal=goal)
        solution, point = self.run.solve_for_point(program, cap)
        self.certifying_cap = 2 * min(cap, largest)
        if point is not None:
            design, margin = step.candidate(point, design, level).judge(self.problem)
            self.run.record_solve(program, solution, margin, design.norm)
        return design

    @property
    def _ended(self) -> bool:
        reached = self.best.cost < self.enough * self.level
        return bool(self.best.certificates) or reached or self.run.expired

    def _evaluate(self, entries: bytes) -> Design:
        design = self.problem.evaluate(np.frombuffer(entries))
        self.best = min(self.best, design, key=lambda each: each.rank)
        self._offer(design)
        return design

    def _norm(self, theta: Array) -> float:
        return self.design(theta).norm

    def _guess(self) -> Array:
        """Return the best of the gains that the F_0 step suggests and of no gain at all."""
        guesses, tried = first_guesses(self.scaled, self.run, self.caps["F0"]), []
        for theta in itertools.chain(guesses, [self.problem.structure.neutral]):
            tried.append(self.design(theta).theta)
            if (self.best.cost < self.level and not self.minimizing) or self.run.expired:
                break
        return self.best.theta if self.best.norm < math.inf else min(tried, key=self.scaled.growth)

    def _starts(self, first: Array) -> Iterator[Array]:
        """Yield the gains to start from: the first, then random ones until enough end alike."""
        yield first
        gain, random = self.scaled.gain(self.problem.structure.neutral), self.run.random
        for _ in range(tuning.LMI_STARTS if len(first) else 0):
            least = (1 + tuning.SAME) * _to_lower(self.best)
            alike = (end for end in self._ends if (end.excess < 1) == (self.best.excess < 1))
            if sum(_to_lower(end) <= least for end in alike) >= tuning.AGREEING_LMI_STARTS:
                return
            change = random.standard_normal(gain.mask.shape) * 10 ** random.uniform(-1.5, 0.5)
            yield self.design(gain.nearest(change)).theta

    def _rounds(self, theta: Array) -> Iterator[bool]:
        """Descend from this gain until it stalls, pausing after each round."""
        found = yield from self._stabilize(theta)
        if found is not None:
            self._ends.append(self.design(found))
            yield from self._lower(self._ends[-1])

    def _stabilize(self, theta: Array) -> Generator[bool, None, Array | None]:
        """Push the poles in, by lowering the resolvent's norm on a contour just beyond them."""
        scaled, plant = self.scaled, self.problem.plants[0]
        if self._norm(theta) < math.inf:
            return theta
        growth, joint = scaled.growth(theta), JointSteps(self.run, self.caps)
        speed = typical_speed(poles_as_exponents(plant), plant.dt)
        gap = max(growth / 2, speed / 100)
        distances: list[float] = []
        while self._norm(theta) == math.inf:
            distances.append(contour := growth + gap)
            if not max(1e-9 * speed, growth / 100) <= gap < math.inf or _stalled(distances):
                return None
            targets, ratio = scaled.resolvents(theta, contour)
            if (step := fitted_round(scaled, theta, targets)) is None:
                return None
            point = joint.find_P(step.steps, math.inf, tuning.LARGEST_P)
            if point is not None and not self.run.expired:
                theta = joint.find_gain(step.steps, point, ratio, self._norm)
            yield True
            growth = scaled.growth(theta)
            gap = min((contour - growth) / 2, max(abs(growth) / 2, gap))
        return theta

    def _lower(self, design: Design) -> Iterator[bool]:
        """Lower the excess of a stable design below 1, and then its norm."""
        joint, gap = JointSteps(self.run, self.caps), tuning.WIDEST_GAP
        logarithms: list[float] = []
        while True:
            met = design.cost < self.level and not self.minimizing
            if met and (proved := self.certify(design, self.level)).certificates:
                self.best = proved
                self._offer(proved)
                yield True
            feasible, value = design.excess < 1, _to_lower(design)
            aim = self.best.cost if self.minimizing else self.level
            aim = min(aim, value) if feasible else 1.0
            logarithms.append(math.log(value or 1.0))
            if not (aim and design.theta.size):
                return
            share = tuning.RESTART_SHARE if self.minimizing and feasible else tuning.STALL_SHARE
            if _stalled(logarithms, math.log(aim), share, tuning.LEAST_PROGRESS):
                return
            if feasible:
                level, slack, merit = value * (1 + gap), 1.0, self._cost
            else:
                level = max(2 * design.norm, self.level)
                slack, merit = value * (1 + gap), self._excess
            step = fitted_round(self.scaled, design.theta, self.scaled.targets(level, slack))
            if step is None or self.run.expired:
                return
            point = joint.find_P(step.steps, design.norm, tuning.LARGEST_P)
            if point is not None:
                if self.minimizing and feasible and point[step.steps.t] > 0:
                    self.candidates.append(step.candidate(point, design, level))
                if not self.run.expired:
                    design = self.design(joint.find_gain(step.steps, point, merit, self._norm))
                    self._ends[-1] = design
            if feasible != (design.excess < 1):
                logarithms.clear()
            else:
                gap = max((1 - _to_lower(design) / value) / 4, gap / 4, tuning.NARROWEST_GAP)
            yield True

    def _cost(self, theta: Array) -> float:
        return self.design(theta).cost

    def _excess(self, theta: Array) -> float:
        design = self.design(theta)
        return max(design.excess, 1 - tuning.WIDEST_GAP) if design.norm < math.inf else math.inf


def _to_lower(design: Design) -> float:
    return design.norm if design.excess < 1 else design.excess


def _stalled(
    values: list[float], aim: float = 0.0, share: float = tuning.STALL_SHARE, least: float = 0.0
) -> bool:
    """Say whether the last rounds came too little nearer the aim to be worth going on."""
    if len(values) <= tuning.STALL_ROUNDS:
        return False
    before = min(values[: -tuning.STALL_ROUNDS])
    return before - min(values) <= max(share * (before - aim), least)
