"""Algorithm 2: reweighted l1 on F_0, which guesses a pattern."""

import math
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array, Mask
from sparsefir._certificates.checks import definiteness
from sparsefir._problem.problem import Problem
from sparsefir._problem.run import Run
from sparsefir._search.acceptance import solve_for_point
from sparsefir._search.first_guess import recovered_gains
from sparsefir._search.scaling import in_units, natural_units
from sparsefir._selection.groups import Groups
from sparsefir._systems.plant import Plant
from sparsefir.formulation._sparsity import Sparsity
from sparsefir.lmi import Stop

_ITERATIONS = 20
_WORST_MARGIN = -0.05
_FREE = 1e-3  # the weight of a group that costs nothing, as a share of the least other


class Settings(NamedTuple):
    """`threshold` and `epsilon` are shares of the largest entry. `cap` bounds each solve."""

    threshold: float
    epsilon: float
    rounds: int
    cap: int | None


class Guess(NamedTuple):
    """A choice of groups, and gains within it that may be good to start from."""

    chosen: Mask
    gains: list[Array]


def reweighted_l1(
    problem: Problem, groups: Groups, mu: float, run: Run, settings: Settings
) -> Guess | None:
    """Return the groups that Algorithm 2 settles on, or None if F_0 seems to be infeasible."""
    units = natural_units(problem, math.sqrt(mu))
    A, B1, B2, C1, C2, D11, D12, D21 = in_units(problem.augmented, units, math.sqrt(mu)).matrices
    u, y = units.u, units.y[:, None]
    plant = Plant(A, B1, B2 * u, C1, C2 / y, D11, D12 * u, D21 / y, dt=problem.plant.dt)
    sparsity = Sparsity(plant, groups.allowed, groups.labels)
    free = groups.all & (groups.costs == 0)
    costs = np.where(free, _FREE * groups.costs[groups.costs > 0].min(initial=1.0), groups.costs)
    weights, guess = costs, None
    for _ in range(settings.rounds):
        if run.expired:
            break
        program = sparsity.step(weights / weights[groups.all & ~free].min())
        solution, point = solve_for_point(run, program, settings.cap or _ITERATIONS)
        if point is None:
            break
        margin = definiteness(sparsity.F_0.evaluate(point)).margin
        run.record_solve(program, solution, margin)
        sizes = groups.largest(point[sparsity.K])
        if solution.stop == Stop.INFEASIBLE or margin < _WORST_MARGIN or not sizes.any():
            break
        sizes /= sizes.max()
        chosen = (sizes > settings.threshold) | free
        settled = guess is not None and np.array_equal(chosen, guess.chosen)
        mask = groups.mask(chosen)
        gains = recovered_gains(plant, mask, point[sparsity.P], mask * point[sparsity.K])
        guess = Guess(chosen, [u[:, None] * K / y.T for K in gains])
        if settled:
            break
        weights = costs / (sizes + settings.epsilon)
    return guess
