"""Problems that are convex, which the backend solves outright."""

import math

import numpy as np

from sparsefir._methods import tuning
from sparsefir._methods.driver import Method, Search
from sparsefir._methods.floors import Floors
from sparsefir._methods.steps.feedforward import is_feedforward, minimize_on_grid
from sparsefir._methods.steps.first_guess import is_state_feedback, recovered, relaxed_steps
from sparsefir._methods.steps.rounds import Scaled
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.run import Run


class Convex(Method):
    """Offer the optimum of a feedforward or a state-feedback problem, with a checked floor."""

    def supports(self, problem: Problem) -> bool:
        return super().supports(problem) and problem.structure.is_affine

    def is_needed(self, search: Search) -> bool:
        return super().is_needed(search) and not search.level and search.problem.structure.size > 0

    def improve(self, search: Search) -> None:
        problem, found = search.problem, None
        with np.errstate(all="ignore"):
            if is_feedforward(problem):
                found = minimize_on_grid(problem, search.run)
            elif _is_dense_state_feedback(problem):
                found = _state_feedback(problem, search.run, search.floors)
        if found is not None and found[0].cost < math.inf:
            design, search.floor = found
            search.offer(design)
            search.starts.append(design.theta)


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
