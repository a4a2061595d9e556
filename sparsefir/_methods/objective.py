"""Lowering an extra objective from a certified design, through designs that stay certified."""

import math

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.alternating import UsesSteps
from sparsefir._methods.driver import Search
from sparsefir._methods.steps.rounds import Round, Scaled, extend, fitted_round
from sparsefir._problem.problem import Design
from sparsefir._problem.proving import Prover
from sparsefir.formulation._builder import Steps
from sparsefir.formulation._forms import Values
from sparsefir.formulation._objectives import Objective, find_objective
from sparsefir.goals._conditions import Conditions
from sparsefir.lmi import Program


class LowerObjective(UsesSteps):
    """Lower the option `objective`, by rounds that follow the first certificate.

    A round centres P, minimizes the objective's part in P for a certificate, and then minimizes
    its part in K at the centred P, which leaves K the most room.
    """

    def is_needed(self, search: Search) -> bool:
        return bool(search.run.options.objective and not search.run.expired and search.prove())

    def improve(self, search: Search) -> None:
        design, run = search.proved, search.run
        objective = find_objective(run.options.objective)
        assert design is not None and objective is not None
        rounds = min(run.rounds(tuning.ROUNDS) - search.rounds, tuning.ROUNDS_A_TARGET)
        with np.errstate(all="ignore"):
            refinement = _Refinement(search, design, objective)
            theta: Array | None = design.theta
            values = [refinement.least]
            for left in range(max(rounds, 0), -1, -1):
                stalled = len(values) > 2 and values[-1] > (1 - tuning.WORTHWHILE) * values[-3]
                if theta is None or stalled or run.expired or not refinement.least:
                    break
                theta = refinement.round(theta, last=not left)
                values.append(refinement.least)


class _Refinement:
    """`least` is the objective of the search's proved design."""

    def __init__(self, search: Search, design: Design, objective: Objective) -> None:
        self.search, self.run, self.objective = search, search.run, objective
        self.problem = search.problem.scaled_as(design)
        self.scaled = Scaled(self.problem, design.level)
        self.least = self._value(design.theta, design.certificates[0]._rounded)

    def round(self, theta: Array, last: bool) -> Array | None:
        """Certify this gain, and return the next one, or None if there is no way on."""
        step = fitted_round(self.scaled, theta, self.scaled.targets(self.scaled.level))
        if step is None:
            return None
        steps, prover = step.steps, Prover(self.problem, self.problem.evaluate(theta))
        centre = self._find_P(step, steps.p_step(), prover)
        if centre is None or centre[steps.t] <= 0:
            return None
        P, T = steps.lyapunov[0], step.scalings[0].T
        if self.objective.P_norm and P.size and not self.run.expired:
            unit = float(np.linalg.eigvalsh(step.matrices(centre)[0])[-1])
            kept, start = _keeping(steps, centre, tuning.KEPT_BY_P)
            conditions = steps.at() + kept + self.objective.in_P(T @ P @ T.T, unit)
            self._find_P(step, conditions.program("P", steps.lyapunov, start), prover)
        if last or not theta.any() or self.run.expired:
            return None
        return self._find_K(steps, centre)

    def _find_P(self, step: Round, program: Program, prover: Prover) -> Values | None:
        solution, point = self.run.solve_for_point(program, tuning.OBJECTIVE_CAP)
        if point is not None:
            matrices = step.matrices(point)
            design, margin = prover.judge(self.scaled.level, matrices)
            if (
                design.certificates
                and (value := self._value(design.theta, matrices[0])) < self.least
            ):
                self.least = value
                self.search.designs.append(design)
                self.search.offer(design)
            self.run.record_solve(program, solution, margin, design.norm)
        return point

    def _find_K(self, steps: Steps, centre: Values) -> Array | None:
        structure, theta = self.problem.structure, steps.gain.origin
        kept, start = _keeping(steps, centre, tuning.KEPT_BY_K)
        program = steps.k_step(
            start, cost=self.objective.in_K(steps.gain, self._value(theta)) + kept
        )
        solution, point = self.run.solve_for_point(program, tuning.OBJECTIVE_CAP)
        if point is None:
            return None
        target = steps.gain.theta(point)
        vanished = np.abs(target) < tuning.NEGLIGIBLE * np.abs(theta).max()
        target = np.clip(np.where(vanished, 0.0, target), structure.lower, structure.upper)
        level = 1 - tuning.KEPT_BY_K * (1 - self._merit(theta))

        def value(trial: Array) -> float:
            return self._value(trial) if self._merit(trial) < level else math.inf

        if self._merit(target) < 1:
            onward = np.where(vanished, 0.0, target - theta)
            theta = extend(structure, target, onward, value, self._value(target))
        norm = self.problem.evaluate(theta).norm
        self.run.record_solve(program, solution, steps.margin(program, point), norm)
        return None if theta is steps.gain.origin else theta

    def _merit(self, theta: Array) -> float:
        design = self.problem.evaluate(theta)
        return max(design.norm / self.scaled.level, design.excess)

    def _value(self, theta: Array, P: Array | None = None) -> float:
        return self.objective.value(self.problem.structure, theta, P)


def _keeping(steps: Steps, centre: Values, share: float) -> tuple[Conditions, Values]:
    """Return the demand for a share of the centre's margin, and a point strictly within it."""
    t = centre[steps.t]
    kept = Conditions(nonnegative=((1 / float(t)) * steps.t.entries - share,))
    return kept, {**centre, steps.t: t * (1 + share) / 2}
