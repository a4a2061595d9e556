"""Problems that are convex, which the backend solves outright."""

import math
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.refusal import Floors
from sparsefir._methods.steps.feedforward import is_feedforward, minimize_on_grid
from sparsefir._methods.steps.first_guess import is_state_feedback, recovered, relaxed_steps
from sparsefir._methods.steps.rounds import Scaled
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.run import Run


class Head(NamedTuple):
    """Where a search should start, and the norm at which it may end.

    The core has checked that no controller of the structure goes below `proved`.
    """

    initial: Array | None
    enough: float
    proved: float = 0.0

    def notes(self, design: Design) -> list[str]:
        if not design.certificates or not 0 < design.norm <= (1 + tuning.GLOBAL) * self.proved:
            return []
        return [
            f"The problem is convex, and this is its global optimum to within {tuning.GLOBAL:.1%}: "
            f"a checked dual bound shows that the structure cannot go below {self.proved:.6g}."
        ]


def solve_if_convex(problem: Problem, run: Run, initial: Array | None, floors: Floors) -> Head:
    """Return the optimum as the start, if the problem is of a kind that is known to be convex."""
    found, floor = None, floors.within_pattern
    if run.options.strategy != "paper" and problem.structure.size and not run.expired:
        with np.errstate(all="ignore"):
            if is_feedforward(problem):
                found = minimize_on_grid(problem, run)
            elif _is_dense_state_feedback(problem):
                found = _state_feedback(problem, run, floors)
    if found is None or found[0].cost == math.inf:
        return Head(initial, floor)
    design, proved = found
    if initial is not None:
        design = min(problem.evaluate(initial), design, key=lambda each: each.rank)
    optimal = design.cost <= (1 + tuning.GLOBAL) * max(floor, proved)
    return Head(design.theta, design.norm if optimal else max(floor, proved), proved)


def _is_dense_state_feedback(problem: Problem) -> bool:
    structure, (first, *others) = problem.structure, problem.requirements
    free = (
        structure.size == structure.offset.size
        and np.isinf([structure.lower, structure.upper]).all()
    )
    if others or not free or first.plant.D22.any() or problem.states > tuning.LARGEST_CONVEX:
        return False
    return is_state_feedback(first.plant, np.ones(structure.offset.shape, dtype=bool))


def _state_feedback(problem: Problem, run: Run, floors: Floors) -> tuple[Design, float] | None:
    """With ``Y = K P``, F_0 is F. Find its lowest level, and then its centre just above that.

    At the lowest level itself P is singular, and the gain is seldom finite.
    """
    level = 2 * floors.within_pattern or 1.0
    for blocks, gap in ([3], tuning.GLOBAL / 100), ([0, 1, 3], tuning.STEP_GAP):
        steps = relaxed_steps(Scaled(problem, level))
        if run.expired or (F_0 := steps.relaxation()) is None:
            return None
        program = steps.f0_step(F_0, gap=gap, blocks=blocks)
        solution, point = run.solve_for_point(program, None)
        if point is None:
            return None
        run.record_solve(program, solution, steps.margin(program, point))
        level *= math.sqrt(max(1 - float(point[steps.t]), 1e-8)) * (1 + tuning.GLOBAL / 10)
        gains = map(steps.gain.nearest, recovered(steps, point, steps.gain.mask))
    design = min(map(problem.evaluate, gains), key=lambda each: each.rank)
    below = design.norm / (1 + 0.8 * tuning.GLOBAL)
    if not 0 < below < level:
        return design, 0.0
    if floors.within_pattern < below:
        floors.raise_by(lambda estimate: estimate.sharply(run))
    return design, below if floors.refusal(below) else 0.0
