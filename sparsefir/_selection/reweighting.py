"""Algorithm 2: reweighted l1 on F_0, which proposes a pattern."""

import contextlib
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array, Mask
from sparsefir._methods import tuning
from sparsefir._methods.sparse.widening import Widening
from sparsefir._methods.steps.first_guess import recovered, relaxed_steps
from sparsefir._methods.steps.rounds import Scaled
from sparsefir._problem.problem import Problem
from sparsefir._problem.run import Run
from sparsefir._proof.definiteness import definiteness
from sparsefir._selection.groups import Groups
from sparsefir.formulation._sparsity import Sparsity
from sparsefir.goals._conditions import Conditions, with_margin
from sparsefir.goals._protocols import has_conditions
from sparsefir.lmi import Point, Stop

_SPARSE_CAP, _SPARSE_GAP = 50, 0.01


class Settings(NamedTuple):
    """`threshold` and `epsilon` are shares of the largest entry. `cap` bounds each solve."""

    threshold: float
    epsilon: float
    rounds: int
    cap: int | None


class Guess(NamedTuple):
    """A choice of groups, and gains within it that may be good to start from."""

    chosen: Mask
    gains: list[Array]  # as unknowns of the whole problem


def reweighted_l1(
    problem: Problem, groups: Groups, level: float, run: Run, settings: Settings
) -> Guess | None:
    """Return the groups that Algorithm 2 settles on, or None if F_0 seems to be infeasible."""
    labels, free, guess = groups.of_unknowns(problem.structure), groups.kept, None
    if not (labels >= 0).any():
        return None
    weights = costs = np.where(free, tuning.FREE_WEIGHT * groups.costs[~free].min(), groups.costs)
    with contextlib.suppress(_NoSolutionError):
        program = (_WithSparseP if problem.is_sparse else _WithFullP)(problem, labels, level, run)
        for _ in range(settings.rounds):
            if run.expired:
                break
            point = program.solve(weights / weights[~free].min(), settings.cap)
            if not (sizes := program.sparsity.sizes(point, len(costs))).any():
                break
            sizes /= sizes.max()
            chosen = (sizes > settings.threshold) | free
            settled = guess is not None and np.array_equal(chosen, guess.chosen)
            guess = Guess(chosen, program.gains(point, np.append(chosen, True)[labels]))
            if settled:
                break
            weights = costs / (sizes + settings.epsilon)
    return guess


class _NoSolutionError(Exception):
    """F_0 does not express the problem, or seems to be infeasible."""


class _WithFullP:
    def __init__(self, problem: Problem, labels: Array, level: float, run: Run) -> None:
        if not all(has_conditions(goal, problem.plants[0].dt) for goal in problem.goals):
            raise _NoSolutionError
        self._steps = relaxed_steps(Scaled(problem, level))
        if (F_0 := self._steps.relaxation()) is None:
            raise _NoSolutionError
        self._F_0, self._run, self._entries = F_0, run, problem.structure.entries
        self.sparsity = Sparsity("F0", Conditions((F_0,)), self._steps.gain, labels)

    def solve(self, weights: Array, cap: int | None) -> Point:
        program = self.sparsity.step(weights, self._steps.lyapunov)
        solution, point = self._run.solve_for_point(program, cap or tuning.PROPOSAL_CAP)
        if point is None:
            raise _NoSolutionError
        margin = definiteness(self._F_0.evaluate(point)).margin
        self._run.record_solve(program, solution, margin)
        if solution.stop == Stop.INFEASIBLE or margin < tuning.WORST_PROPOSAL:
            raise _NoSolutionError
        return point

    def gains(self, point: Point, used: Mask) -> list[Array]:
        """Return the gains that a solution suggests, with only the `used` unknowns."""
        (rows, columns, unknowns), gain = self._entries, self._steps.gain
        mask = np.zeros_like(gain.mask)
        mask[rows, columns] = used[unknowns]
        return [gain.nearest(K) for K in recovered(self._steps, dict(point), mask)]


class _WithSparseP:
    """Each solve starts from the point of the widest margin, and keeps half of what is needed."""

    def __init__(self, problem: Problem, labels: Array, level: float, run: Run) -> None:
        if not problem.is_plain:
            raise _NoSolutionError
        self._widening = Widening(problem, run)
        self._steps = steps = self._widening.steps(level)
        program = steps.f0_step()
        program.goal = None
        self._start = self._widening.solve(steps, program)
        if self._start is None or self._start[steps.t] < steps.needed:
            raise _NoSolutionError
        lmi, blocks = steps.F_0()
        conditions = with_margin(lmi, steps.t, blocks).fix({steps.t: np.array(steps.needed / 2)})
        self.sparsity = Sparsity("F0", conditions, steps.gain, labels)

    def solve(self, weights: Array, cap: int | None) -> Point:
        program = self.sparsity.step(weights, [self._steps.P], self._start, _SPARSE_GAP)
        if (point := self._widening.solve(self._steps, program, _SPARSE_CAP)) is None:
            raise _NoSolutionError
        return point

    def gains(self, point: Point, used: Mask) -> list[Array]:
        """The steps that follow find their own, with the same F_0."""
        return []
