"""Algorithm 1 with a sparse P, which is widened when the steps stall."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods.sparse import graph
from sparsefir._methods.sparse.steps import ScaledSteps
from sparsefir._methods.sparse.units import Units
from sparsefir._models.loop import close_loop
from sparsefir._numerics import sparse
from sparsefir._numerics.sparse import Sparse
from sparsefir._numerics.sparse_norm import highest_peak
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.proving import BACKEND
from sparsefir._problem.result import StepRecord
from sparsefir._problem.run import CORE, Run
from sparsefir.goals import Hinf
from sparsefir.goals._goal import Certificate
from sparsefir.lmi import Program, Variable

_CAPS = {"F0": 25, "P": 30, "K": 20, "PK": 30}
_CONVERGED_CAP = 60  # for a step that minimizes a bound or a norm
ROUNDS = 25
_STALL = 0.1  # a round that makes up less than this share of the missing margin has stalled
_PATIENCE = 2  # stalled rounds in a row
_ACCURACY = 1e-3  # of the truncated plant, at width 1; each further hop gains a digit
_FINEST = 1e-7
_DOUBLINGS = 8
_ROOM = 0.97  # the share of the target below which a norm leaves room for a narrow P
_GRACE = 0.3  # seconds that the search for a norm gets when the time is up


class Proved(NamedTuple):
    """Unknowns and a P, in the user's units, that the checker has accepted at `mu`."""

    theta: Array
    P: Sparse
    mu: float
    width: int

    def design(self, norm: float) -> Design:
        bound = math.sqrt(self.mu)
        certificate = Certificate(Hinf(), 0, bound, sparse.frozen(self.P), prover=BACKEND)
        return Design(self.theta, norm, 0.0, (norm,), (certificate,), bound)


class Widening:
    """The steps of one design. `theta` has the latest unknowns, and P is free on `pattern`."""

    def __init__(
        self, problem: Problem, run: Run, theta: Array | None = None, width: int | None = None
    ) -> None:
        self._given, problem = problem.plants[0], problem.explicit
        self.problem, self.structure, self.run = problem, problem.structure, run
        self.has_gain = theta is not None
        self.theta = self.structure.neutral if theta is None else theta
        self._P: Sparse | None = None
        self._steps: ScaledSteps | None = None
        self.rounds, self._frequency = 0, 0.0
        plant = Units.of(problem, 1.0).plant(problem.principal.plant)
        self._hops = graph.couplings(plant, self.structure.gain(np.ones(self.structure.size)))
        self.width, self._widenings, self.pattern = 0, 0, sparse.eye(plant.nx)
        self._accuracy = _ACCURACY
        for _ in range(graph.first_width(self._hops) if width is None else width):
            self.widen()

    def clipped(self, theta: Array) -> Array:
        return np.clip(theta, self.structure.lower, self.structure.upper)

    def widen(self) -> bool:
        """Let P reach one hop further, and truncate less. Say whether either was possible."""
        wider, before = graph.pattern(self._hops, self._widenings + 1), self._accuracy
        self._accuracy = max(before / 10, _FINEST) if self._widenings else before
        self._widenings, self._steps = self._widenings + 1, None
        if grew := wider is not None and wider.nnz > self.pattern.nnz:
            self.width, self.pattern = self._widenings, wider
        return grew or self._accuracy > _FINEST

    def steps(self, gamma: float) -> ScaledSteps:
        if self._steps is None or self._steps.units.gamma != gamma:
            self._steps = ScaledSteps(self.problem, gamma, self.pattern, self._accuracy)
        return self._steps

    def meet(self, mu: float, rounds: int) -> Proved | None:
        """Alternate the P-step and the K-step until the core proves this mu, or they stall."""
        if not self.has_gain:
            self.guess(math.sqrt(mu))
        best, stalls, origin, may_extrapolate = -math.inf, 0, 0 * self.theta, True
        for _ in range(rounds):
            if self.run.expired:
                break
            if may_extrapolate and (further := self._meeting(origin, mu)) is not None:
                if proved := self._try(further, mu):
                    return proved
                may_extrapolate = False
            origin = self.theta
            proved, margin = self.round(mu)
            if proved or margin is None:
                return proved
            # A margin that the core does not confirm was lost in the truncation.
            stalls = stalls + 1 if margin > 0 or margin < (1 - _STALL) * best else 0
            best = max(best, min(margin, 0.0))
            if stalls >= _PATIENCE:
                break
            if stalls:
                self.widen()
        return None

    def extrapolations(
        self, origin: Array, norm: float, steps: ScaledSteps | None = None
    ) -> Iterator[tuple[float, Array]]:
        """Double the step from `origin` to K while the norm falls, and yield each norm and gain.

        The steps are short, since each holds P fixed or nearly so, and a norm costs far less.
        """
        theta = self.theta
        for _ in range(_DOUBLINGS):
            theta, last = self.clipped(2 * theta - origin), norm
            if self.run.expired or not (norm := self.norm(theta, steps)) < last:
                return
            yield norm, theta

    def _meeting(self, origin: Array, mu: float) -> Array | None:
        """Return an extrapolated gain whose norm meets the target, if that of K does not."""
        gamma, found = math.sqrt(mu), None
        steps = self.steps(gamma)
        if not self.run.expired and (norm := self.norm(self.theta, steps)) >= gamma:
            for lower, theta in self.extrapolations(origin, norm, steps):
                found = theta if lower < gamma else None
                if lower < _ROOM * gamma:
                    break
        return found

    def _try(self, theta: Array, mu: float) -> Proved | None:
        """Take a P-step at another gain, which may be unstable, and leave K as it is."""
        steps = self.steps(math.sqrt(mu))
        point = self.solve(steps, steps.p_step(theta))
        if point is None or point[steps.t] <= 0:
            return None
        return self.check(theta, steps.units.users_P(point[steps.P]), mu)

    def guess(self, gamma: float) -> None:
        """Take the gain from the F_0 step, or zero if that leaves no point."""
        steps = self.steps(gamma)
        point = self.solve(steps, steps.f0_step()) if self.structure.size else None
        self.theta, self._P, self.has_gain = self.structure.neutral, None, True
        if point is not None:
            self.theta = self.clipped(steps.recovered(point))

    def round(self, mu: float) -> tuple[Proved | None, float | None]:
        """Take a P-step and a K-step. Return any proof, and the margin unless a step failed."""
        self.rounds += 1
        steps = self.steps(math.sqrt(mu))
        units, theta = steps.units, self.theta
        start = None if self._P is None else units.scaled_P(self._P)
        if (point := self.solve(steps, steps.p_step(theta, start))) is None:
            return None, None
        P, margin = point[steps.P], float(point[steps.t])
        self._P = units.users_P(P)
        if margin > 0 and (proved := self.check(self.theta, self._P, mu)):
            return proved, margin
        if not self.structure.size:
            return None, margin
        if (point := self.solve(steps, steps.k_step(P, theta))) is None:
            return None, None
        margin = float(point[steps.t])
        self.theta = self.clipped(steps.gain.theta(point))
        return self.check(self.theta, self._P, mu) if margin > 0 else None, margin

    def bound(self, norm: float) -> Proved | None:
        """Prove the lowest mu that P's present width allows for K, whose norm is about `norm`."""
        steps = self.steps(norm)
        program = steps.bound_step(self.theta)
        if (point := self.solve(steps, program, _CONVERGED_CAP)) is None:
            return None
        return self.check(
            self.theta, steps.units.users_P(point[steps.P]), float(point[steps.mu]) * norm**2
        )

    def descend(self, proved: Proved) -> Proved | None:
        """Move P and K together from a proved design, to a lower mu."""
        steps, self.theta = self.steps(math.sqrt(proved.mu)), proved.theta
        units = steps.units
        program = steps.pk_step(units.scaled_P(proved.P), proved.theta)
        if (point := self.solve(steps, program)) is None:
            return None
        self.theta = self.clipped(steps.gain.theta(point))
        return self.check(
            self.theta, units.users_P(point[steps.P]), float(point[steps.mu]) * proved.mu
        )

    def solve(
        self, steps: ScaledSteps, program: Program, cap: int | None = None
    ) -> dict[Variable, Array] | None:
        """Solve and record a step, unless the time is up."""
        if self.run.expired:
            return None
        given = dict(zip(_CAPS, self.run.options.iterations or (), strict=False))
        cap = given.get(program.name) or cap or _CAPS[program.name]
        solution, point = self.run.solve_for_point(program, cap)
        if point is not None:
            self.run.record_solve(program, solution, float(point.get(steps.t, math.nan)))
        return point

    def check(self, theta: Array, P: Sparse, mu: float) -> Proved | None:
        """Test F on the user's own plant."""
        began = time.monotonic()
        certificate = Certificate(Hinf(), 0, math.sqrt(max(mu, 0)), P)
        holds, margin, _ = certificate.check(self._given, self.structure.controller(theta))
        stop = "certified" if holds else "failed"
        self.run.record(StepRecord("check", CORE, 0, margin, time.monotonic() - began, stop=stop))
        return Proved(theta, P, mu, self.width) if holds else None

    def norm(self, theta: Array, steps: ScaledSteps | None = None) -> float:
        """Return the highest gain that is found in the loop, which may be unstable.

        With `steps`, it is estimated sooner, on their truncated plant.
        """
        began, cut = time.monotonic(), False

        def is_late() -> bool:
            nonlocal cut
            cut = self.run.expired and time.monotonic() - began > _GRACE
            return cut

        if steps is None:
            loop = close_loop(self.problem.principal.plant, self.structure.gain(theta))
            gamma, rate = 1.0, 1.0
        else:
            loop = close_loop(steps.plant, steps.scaled_gain(theta))
            gamma, rate = steps.units.gamma, steps.units.rate
        peak = highest_peak(loop, self._frequency / rate, is_late)
        norm, self._frequency = gamma * peak.gain, rate * peak.frequency
        seconds, estimated = time.monotonic() - began, cut or steps is not None
        stop = "time" if cut else ""
        self.run.record(StepRecord("norm", CORE, 0, math.nan, seconds, 0.0, stop, norm, estimated))
        return norm
