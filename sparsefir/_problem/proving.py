"""Certificates for a design: found by the core, or taken from a step and checked by it."""

import contextlib
import dataclasses
import itertools
import math
import time
from collections.abc import Sequence

import numpy as np

from sparsefir._arrays import Array
from sparsefir._memory import free_memory
from sparsefir._models.controller import Controller
from sparsefir._models.interconnection import claimed_loop
from sparsefir._models.plant import Plant
from sparsefir._numerics.sparse import frozen
from sparsefir._problem.hull import faults
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.result import StepRecord
from sparsefir._problem.run import CORE, Run
from sparsefir._proof import check
from sparsefir._provers import energy, given, prove
from sparsefir._provers.task import Task
from sparsefir.goals._goal import Certificate

GAPS = (1e-4, 1e-3, 9e-3, 0.03, 0.1, 0.25, 0.5, 1.0, 2.0, 4.0, 10.0, 30.0, 100.0)
"""How far above the norm, relatively, a bound is tried when there is no target."""

PLAIN = 0.01
"""Within this gap, a proof that needs no basis is preferred to a tighter one that does."""

BACKEND = "backend"
"""The prover of a certificate whose matrices a step's solver found."""

SPARSE_GAPS = (0.015, 0.045, 0.25, 1.0, 9.0)
"""The gaps for a large sparse loop, where each attempt is dear."""

_CLOSE = 0.02  # within this gap, the proof for a large sparse loop is not improved
_PATIENCE = {0.03: 10.0, 0.5: 100.0}  # seconds to spend on a loop that is proved within a gap
_OVERRUN = 5.0, 0.25  # seconds, or a share of the time limit, that a proof gets however late
_VANISHING = 1e-6  # of the size that the norm would have if nothing cancelled


class Prover:
    """The loops of one design on the user's own plants, and the proofs found for them so far.

    This is the one way to a certificate, for dense and sparse plants alike. `P` is the user's own
    Lyapunov matrix or a guess at it, or a list with one or None for each requirement.
    """

    def __init__(
        self,
        problem: Problem,
        design: Design,
        controller: Controller | None = None,
        P: object = None,
    ) -> None:
        self.problem, self.design = problem, design
        controller = controller or problem.structure.controller(design.theta)
        self._claims = [
            each.goal._claim([problem.plants[each.index]], controller, each.unit)
            for each in problem.requirements
        ]
        self._loops = [claimed_loop(claim) for claim in self._claims]
        self._guesses = given.guesses(P, [loop.exact for loop in self._loops])
        self._is_measured = False
        self._run: Run | None = None
        self._patience = math.inf
        self._found: dict[tuple[int, float], tuple[Certificate | None, float]] = {}

    def measure(self) -> None:
        """Take the design's values from these loops."""
        self._is_measured = True
        pairs = zip(self.problem.requirements, self._loops, strict=True)
        with np.errstate(all="ignore"):
            values = tuple(each.goal._measure(loop).value for each, loop in pairs)
        summary, scalings = self.problem.summarize(values), self.problem.scalings
        self.design = Design(self.design.theta, *summary, values, scalings=scalings)

    def judge(
        self, level: float, matrices: Sequence[Array], bases: Sequence[Array] | None = None
    ) -> tuple[Design, float]:
        """Return the design, certified if these matrices prove all that is asked, and a margin."""
        certificates, verdicts = [], []
        for i, (each, P) in enumerate(zip(self.problem.requirements, matrices, strict=True)):
            P, basis, bound = (P + P.T) / 2, bases[i] if bases else None, each.bound(level)
            certificates.append(Certificate(each.goal, each.index, bound, P, basis, prover=BACKEND))
            verdicts.append(check(self._claims[i]._replace(bound=bound), certificates[-1]))
        holds = all(verdict.holds for verdict in verdicts)
        if holds and not self.design.cost < level:  # an estimate called the loop unstable
            self.measure()
        holds = holds and self.design.cost < level
        design = self._with(certificates, level) if holds else self.design
        return design, min(verdict.margin for verdict in verdicts)

    def prove(self, level: float, run: Run) -> Design:
        """Return the design with certificates at this level, or else unchanged."""
        if not self.design.cost < level or not 0 < level * level < math.inf:
            return self.design
        started, certificates, margin = time.perf_counter(), [], math.inf
        self._run = run
        for i, each in enumerate(self.problem.requirements):
            certificate, own = self._find(i, each.bound(level))
            margin = min(margin, own)
            if certificate is None:
                break
            certificates.append(certificate)
        complete = len(certificates) == len(self._loops)
        seconds, stop = time.perf_counter() - started, "certified" if complete else "no certificate"
        step = "proof" if self._is_large else "Riccati"
        run.record(StepRecord(step, CORE, 1, margin, seconds, 0.0, stop, self.design.norm))
        return self._with(certificates, level) if complete else self.design

    def prove_tightly(self, run: Run) -> Design:
        """Like `prove`, at the lowest of a few levels above the norm for which that succeeds."""
        if not self.problem.has_objective:
            return self.prove(1.0, run)
        if self._is_large and self.design.norm > 0:
            return self._prove_large(run)
        closest = self.design.norm * (1 + GAPS[0])
        pairs = enumerate(self.problem.requirements)
        if not (self._is_measured or all(self._find(i, x.bound(closest))[0] for i, x in pairs)):
            self.measure()  # the search's value may be wrong, and a loose proof would not show it
        levels = [self.design.norm * (1 + gap) for gap in GAPS]
        for i, each in enumerate(self.problem.requirements):
            if not each.hard:
                levels += [fit.bound / each.unit for fit in given.fits(self._task(i, each.unit))]
        principal = self.problem.principal.plant
        K = self.problem.structure.gain(self.design.theta)
        size = 0.0 if principal.sparse else _size_without_cancellation(principal, K)
        if self.design.norm <= _VANISHING * size:  # so rounding sets the bound
            levels += [(size or 1.0) * 10.0**power for power in range(-7, 1)]
        first = self.design
        for level in sorted(levels):
            if first.certificates and level > (1 + PLAIN) * first.norm:
                break
            design = self.prove(level, run)
            if design.certificates and all(each.basis is None for each in design.certificates):
                return design
            first = first if first.certificates else design
        return first

    @property
    def _is_large(self) -> bool:
        return any(loop.sparse for loop in self._loops)

    def _prove_large(self, run: Run) -> Design:
        """Take what a sparse P proves, and try the dearer provers only as far as that is loose.

        A gap may mean that the search for the norm missed a peak, so it prompts a longer one.
        """
        self._run, pairs = run, list(enumerate(self.problem.requirements))
        hard = (self._find(i, each.unit)[0] for i, each in pairs if each.hard)
        if not (self.design.cost < math.inf and all(hard)):
            return self.design
        aim, self._patience = self.design.norm * (1 + SPARSE_GAPS[0]), 0.0
        level = max(self._sparse_level(i, x.bound(aim)) / x.unit for i, x in pairs if not x.hard)
        best = self.prove(level * (1 + 1e-12), run)
        for gap in (SPARSE_GAPS[0], *SPARSE_GAPS):  # the first again, in case the norm has risen
            reached = best.level / self.design.norm - 1
            if reached <= max(_CLOSE, gap + _CLOSE / 2):
                break
            self._patience = next((t for x, t in _PATIENCE.items() if reached <= x), math.inf)
            if (design := self.prove(self.design.norm * (1 + gap), run)).certificates:
                return design
            if reached > 2 * _CLOSE:
                self._search_longer(run)
        return self._with(best.certificates, best.level)

    def _sparse_level(self, i: int, aim: float) -> float:
        """Return the least bound for which a sparse P is found, or the first below `aim`."""
        least, task = math.inf, self._task(i, aim)
        with contextlib.suppress(np.linalg.LinAlgError, ArithmeticError), np.errstate(all="ignore"):
            for fit in itertools.chain(given.fits(task), energy.fits(task)):
                if (least := min(least, fit.bound)) <= aim:
                    break
        return least if task.loop.sparse else aim

    def _search_longer(self, run: Run) -> None:
        """Measure again, once, and keep the values if the norm has risen."""
        if run.expired or self._loops[0].thorough:
            return
        before = self.design
        for loop in self._loops:
            loop.thorough = True
        self.measure()
        if not self.design.norm > before.norm * 1.001:
            self.design = before

    def _find(self, i: int, bound: float) -> tuple[Certificate | None, float]:
        if (i, bound) not in self._found:
            each = self.problem.requirements[i]
            proof = prove(self._task(i, bound))
            self._found[i, bound] = None, -math.inf
            if proof is not None:
                evidence, margin, prover = proof
                if self.problem.plants[each.index].sparse and evidence.basis is None:
                    evidence = dataclasses.replace(evidence, P=frozen(evidence.P))
                certificate = Certificate._of(each.goal, each.index, bound, evidence, prover)
                self._found[i, bound] = certificate, margin
        return self._found[i, bound]

    def _task(self, i: int, bound: float) -> Task:
        claim = self._claims[i]._replace(bound=bound)
        task, run = Task(claim, self._loops[i], self.design.values[i], self._guesses[i]), self._run
        if run is None or not task.loop.sparse:
            return task
        least = max(_OVERRUN[0], _OVERRUN[1] * (run.options.time_limit or 0.0))
        seconds = least if run.expired else max(run.time_left or math.inf, least)
        return task._replace(
            seconds=min(seconds, self._patience),
            memory=free_memory()[0],
            is_late=lambda: run.expired,
        )

    def _with(self, certificates: Sequence[Certificate], level: float) -> Design:
        return dataclasses.replace(self.design, certificates=tuple(certificates), level=level)


def rechecked(problem: Problem, theta: Array, certificates: Sequence[Certificate]) -> Design:
    """Return the design with an earlier design's certificates, if they hold for this problem."""
    subjects = [(each.goal, each.index) for each in problem.requirements]
    if subjects != [(each.goal, each.plant) for each in certificates]:
        return Design(theta)
    problem = problem.scaled_as(Design(theta, scalings=tuple(x.scaling for x in certificates)))
    pairs = list(zip(problem.requirements, certificates, strict=True))
    level = max(own.bound / each.unit for each, own in pairs if not each.hard)
    controller, plants = problem.structure.controller(theta), problem.plants
    holds = all(
        own.bound <= each.bound(level) and own.check(plants[own.plant], controller).holds
        for each, own in pairs
    )
    if not holds or (problem.hull and any(faults(plants, controller, certificates))):
        return Design(theta)
    prover = Prover(
        problem, problem.evaluate(theta) if problem.is_uncertain else Design(theta), controller
    )
    if not problem.is_uncertain:
        prover.measure()
    return prover._with(certificates, level)


def _size_without_cancellation(plant: Plant, K: Array) -> float:
    A, B1, B2, C1, C2, D11, D12, D21 = map(np.abs, plant.matrices)
    B, C = B1 + B2 @ np.abs(K) @ D21, C1 + D12 @ np.abs(K) @ C2
    if not plant.dt:
        A, B = 0 * A, B / (A.max(initial=0.0) or 1.0)
    return float((C @ (B + A @ B) + D11).max())
