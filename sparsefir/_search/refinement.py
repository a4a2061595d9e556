"""Lowering an extra objective from a certified design, through designs that stay certified."""

import math

import numpy as np

from sparsefir._arrays import Array
from sparsefir._problem.problem import Design
from sparsefir._problem.run import Run
from sparsefir._search.acceptance import clip_gain, judge, loop_norm, solve_for_point
from sparsefir._search.line_search import extend
from sparsefir._search.rounds import Round, Scaled, Values, fitted_round
from sparsefir._systems.fir import gain_to_taps
from sparsefir.formulation._conditions import Conditions
from sparsefir.formulation._objectives import Objective
from sparsefir.lmi import Program

_ROUNDS = 20
_CAP = 30
_PATIENCE = 2  # rounds that may fail to lower the objective by this share of it:
_WORTHWHILE = 1e-3
_KEPT_BY_K = 0.3  # the share of the greatest margin that a step must leave
_KEPT_BY_P = 0.02
_NEGLIGIBLE = 1e-5  # beside the largest entry of the gain


def refine(scaled: Scaled, run: Run, design: Design, objective: Objective, rounds: int) -> Design:
    """Return the certified design of the least objective that so many more rounds meet.

    A round centres P, minimizes the objective's part in P for a certificate, and then minimizes
    its part in K at the centred P, which leaves K the most room.
    """
    refinement = _Refinement(scaled, run, design, objective)
    K: Array | None = design.K
    values = [refinement.least]
    for left in range(min(rounds, _ROUNDS), -1, -1):
        stalled = (
            len(values) > _PATIENCE and values[-1] > (1 - _WORTHWHILE) * values[-1 - _PATIENCE]
        )
        if K is None or stalled or run.expired or not refinement.least:
            break
        K = refinement.round(K, last=not left)
        values.append(refinement.least)
    return refinement.best


class _Refinement:
    def __init__(self, scaled: Scaled, run: Run, design: Design, objective: Objective) -> None:
        self.scaled, self.problem, self.run, self.objective = scaled, scaled.problem, run, objective
        self.best, self.least = design, self._value(design.K, design.P)

    def round(self, K: Array, last: bool) -> Array | None:
        """Certify this gain, and return the next one, or None if there is no way on."""
        step = fitted_round(self.scaled, K, self.scaled.bounds(K, 1.0))
        if step is None:
            return None
        design = Design(K, loop_norm(self.problem, K))
        centre = self._find_P(step, step.p_step(), design)
        if centre is None or centre[step.t] <= 0:
            return None
        if self.objective.P_norm and self.problem.augmented.nx and not self.run.expired:
            P, T = next(iter(step.frames.items()))
            unit = float(np.linalg.eigvalsh(step.matrices(centre)[0])[-1])
            kept, start = _keeping(step, centre, _KEPT_BY_P)
            conditions = step.at_this_gain() + kept + self.objective.in_P(T @ P @ T.T, unit)
            self._find_P(step, conditions.program("P", list(step.frames), start), design)
        if last or not K.any() or self.run.expired:
            return None
        return self._find_K(step, centre)

    def _find_P(self, step: Round, program: Program, design: Design) -> Values | None:
        solution, point = solve_for_point(self.run, program, _CAP)
        if point is not None:
            design, margin = judge(self.problem, self.scaled.mu, design, *step.matrices(point))
            if design.P is not None and (value := self._value(design.K, design.P)) < self.least:
                self.best, self.least = design, value
            self.run.record_solve(program, solution, margin, design.norm)
        return point

    def _find_K(self, step: Round, centre: Values) -> Array | None:
        K, size = step.gain.origin, self._value(step.gain.origin)
        cost = self.objective.in_K(step.gain, self.problem.order, size)
        kept, start = _keeping(step, centre, _KEPT_BY_K)
        program = step.k_step(start, cost + kept)
        solution, point = solve_for_point(self.run, program, _CAP)
        if point is None:
            return None
        target = clip_gain(self.problem, step.gain.value(point))
        vanished = np.abs(target) < _NEGLIGIBLE * np.abs(K).max()
        target = np.where(vanished, 0.0, target)
        level = 1 - _KEPT_BY_K * (1 - self._excess(K))

        def merit(trial: Array) -> float:
            return self._value(trial) if self._excess(trial) < level else math.inf

        if self._excess(target) < 1:
            K = extend(
                self.problem,
                target,
                np.where(vanished, 0.0, target - K),
                merit,
                self._value(target),
            )
        self.run.record_solve(
            program, solution, step.margin(program, point), loop_norm(self.problem, K)
        )
        return None if K is step.gain.origin else K

    def _excess(self, K: Array) -> float:
        if self.scaled.radius(K) >= self.problem.radius:
            return math.inf
        return max(target.norm(K) for target in self.scaled.targets)

    def _value(self, K: Array, P: Array | None = None) -> float:
        P = np.zeros((0, 0)) if P is None else P
        return self.objective.value(P, gain_to_taps(K, self.problem.order))


def _keeping(step: Round, centre: Values, share: float) -> tuple[Conditions, Values]:
    """Return the demand for a share of the centre's margin, and a point strictly within it."""
    t = centre[step.t]
    kept = Conditions(nonnegative=((1 / float(t)) * step.t.entries - share,))
    return kept, {**centre, step.t: t * (1 + share) / 2}
