"""The `auto` strategy: a few LMI steps, direct descent when they stall, and a Riccati proof."""

import dataclasses
import math

from sparsefir._arrays import Array
from sparsefir._certificates.riccati import certify
from sparsefir._problem.problem import Design
from sparsefir._problem.request import Request
from sparsefir._problem.result import StepRecord
from sparsefir._search.alternation import run_lmi
from sparsefir._search.descent import ROUGH, Descent

_ROUNDS = 3
_ROOM = 2e-3
"""How far below the target, relatively, descent aims, so that the certificate has a margin."""

_LARGEST_FOR_LMI_FIRST = 40
_EVALUATIONS_FOR_A_GUESS = 100  # of the loop, which cost about as much as a few F_0 steps
LARGEST_FOR_ROUNDS = 120
"""Beyond so many states, a P-step costs more than hundreds of steps of descent."""


def run_auto(request: Request, mu: float) -> Design:
    """Return a design certified at mu, or else the one with the lowest norm."""
    auto = _Auto(request, mu)
    if request.problem.augmented.nx <= _LARGEST_FOR_LMI_FIRST:
        phases = auto.initial, auto.guess, auto.rounds, auto.search, auto.last_resort
    else:
        phases = auto.initial, auto.descend, auto.guess, auto.search, auto.last_resort
    for phase in phases:
        if (design := phase()).P is not None:
            return lower_objective(request, design)
        if request.run.expired:
            break
    return auto.descent.best


def lower_objective(request: Request, design: Design) -> Design:
    """Let the LMI steps lower the extra objective, if there is one, from a certified design."""
    if request.objective is None or design.mu is None or request.run.expired:
        return design
    lowered = run_lmi(
        request.problem,
        design.mu,
        request.run,
        caps=request.caps,
        max_rounds=request.max_rounds,
        initial=design.K,
        objective=request.objective,
    )
    return design if lowered.P is None else lowered


class _Auto:
    """The phases. Each returns the best design so far, which has a P as soon as one can be had."""

    def __init__(self, request: Request, mu: float) -> None:
        self.request, self.mu = request, mu
        self.problem, self.run = request.problem, request.run
        self.descent = Descent(self.problem, self.run, goal=math.sqrt(mu) * (1 - _ROOM))
        self.starts: list[Array] = []
        self._tried: Design | None = None

    def initial(self) -> Design:
        if self.request.initial is not None:
            self.starts.append(self.request.initial)
            self.descent.offer(self.request.initial)
        return self._certified()

    def guess(self) -> Design:
        return self._steps(0, None) if self.request.initial is None else self.descent.best

    def rounds(self) -> Design:
        rounds = _ROUNDS if self.request.max_rounds is None else self.request.max_rounds
        return self._steps(rounds, self.starts[0]) if rounds else self.descent.best

    def descend(self) -> Design:
        self.descent.allow(0.3, most=_EVALUATIONS_FOR_A_GUESS)
        start = self.starts.pop() if self.starts else self.descent.best.K
        self.descent.descend(self.descent.landscape.entries(start), ROUGH, cold=not start.any())
        return self._certified()

    def search(self) -> Design:
        self.descent.allow(2.5)
        self.descent.search([K for K in self.starts[:1] if K.any()], patience=8)
        self.descent.allow(0.3)
        self.descent.refine()
        return self._certified()

    def last_resort(self) -> Design:
        """If the target is met and there is still no proof, make more room, or ask the solver."""
        if not self.descent.best.norm**2 < self.mu:
            return self.descent.best
        self.descent.goal = self.descent.best.norm / 4
        self.descent.allow(0.3)
        self.descent.refine()
        design = self._certified()
        if design.P is None and self.problem.augmented.nx <= LARGEST_FOR_ROUNDS:
            return self._steps(_ROUNDS, design.K, until_met=False)
        return design

    def _steps(self, rounds: int, initial: Array | None, until_met: bool = True) -> Design:
        """Run the `lmi` strategy, but only until some gain meets the target."""

        def watch(record: StepRecord) -> None:
            self.run.record(record)
            if until_met and record.norm <= self.descent.goal and self.problem.h2 is None:
                phase.deadline = -math.inf

        phase = dataclasses.replace(self.run, progress=watch, history=[])
        caps = self.request.caps
        design = run_lmi(
            self.problem, self.mu, phase, caps=caps, max_rounds=rounds, initial=initial
        )
        if design.P is not None:
            return design
        if math.isfinite(design.norm) or not self.starts:
            self.starts.insert(0, design.K)
        self.descent.offer(design.K, design.norm)
        return self._certified()

    def _certified(self) -> Design:
        design = self.descent.best
        if design is self._tried:
            return design
        self._tried = design
        return certify(self.problem, design, self.mu, self.run)
