"""Algorithm 2: reweighted l1 on F_0, which proposes a pattern."""

from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array, Mask
from sparsefir._methods import tuning
from sparsefir._methods.steps.first_guess import recovered, relaxed_steps
from sparsefir._methods.steps.rounds import Scaled
from sparsefir._problem.problem import Problem
from sparsefir._problem.run import Run
from sparsefir._proof.definiteness import definiteness
from sparsefir._selection.groups import Groups
from sparsefir.formulation._sparsity import Sparsity
from sparsefir.goals._conditions import Conditions
from sparsefir.goals._protocols import has_conditions
from sparsefir.lmi import Stop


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
    if not all(has_conditions(goal, problem.plants[0].dt) for goal in problem.goals):
        return None
    steps, labels = relaxed_steps(Scaled(problem, level)), groups.of_unknowns(problem.structure)
    if (F_0 := steps.relaxation()) is None or not (labels >= 0).any():
        return None
    gain, (rows, columns, unknowns) = steps.gain, problem.structure.entries
    sparsity = Sparsity("F0", Conditions((F_0,)), gain, labels)
    free = groups.kept
    costs = np.where(
        free, tuning.FREE_WEIGHT * groups.costs[groups.costs > 0].min(initial=1.0), groups.costs
    )
    weights, guess = costs, None
    for _ in range(settings.rounds):
        if run.expired:
            break
        program = sparsity.step(weights / weights[groups.all & ~free].min(), steps.lyapunov)
        solution, point = run.solve_for_point(program, settings.cap or tuning.PROPOSAL_CAP)
        if point is None:
            break
        margin = definiteness(F_0.evaluate(point)).margin
        run.record_solve(program, solution, margin)
        sizes = sparsity.sizes(point, len(costs))
        if solution.stop == Stop.INFEASIBLE or margin < tuning.WORST_PROPOSAL or not sizes.any():
            break
        sizes /= sizes.max()
        chosen = (sizes > settings.threshold) | free
        settled = guess is not None and np.array_equal(chosen, guess.chosen)
        mask = np.zeros_like(gain.mask)
        mask[rows, columns] = np.append(chosen, True)[labels[unknowns]]
        guess = Guess(chosen, [gain.nearest(K) for K in recovered(steps, point, mask)])
        if settled:
            break
        weights = costs / (sizes + settings.epsilon)
    return guess
