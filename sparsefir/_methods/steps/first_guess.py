"""The F_0 step in natural units, and the recovery of a gain from its variable."""

from collections.abc import Iterator

import numpy as np

from sparsefir._arrays import Array, Mask
from sparsefir._methods import tuning
from sparsefir._methods.steps.rounds import Scaled, absorbed
from sparsefir._models.plant import Plant
from sparsefir._models.scaling import Scaling
from sparsefir._problem.run import Run
from sparsefir.formulation._builder import Steps
from sparsefir.formulation._forms import Target, Values


def relaxed_steps(scaled: Scaled) -> Steps:
    """Return the steps for the principal requirement alone, around the neutral gain."""
    i, gain = scaled.principal, scaled.gain(scaled.problem.structure.neutral)
    goal, plant, bound, *_ = scaled.targets(scaled.level)[i]
    ones = np.ones(plant.nx)
    return Steps(
        gain, [Target(goal, Scaling(ones, ones, z=bound).apply(absorbed(plant, gain)), 1.0)]
    )


def first_guesses(scaled: Scaled, run: Run, cap: int) -> Iterator[Array]:
    """Solve the F_0 step, and yield the unknowns that its point suggests, the likeliest first.

    The step may stop as soon as F_0 holds, since its further iterates are no better as guesses.
    """
    if run.expired or (F_0 := (steps := relaxed_steps(scaled)).relaxation()) is None:
        return
    program = steps.f0_step(F_0, tuning.LEAST_MARGIN)
    if is_state_feedback(steps.targets[0].plant, steps.gain.mask):
        cap = max(cap, tuning.LARGEST_CAP)
    solution, point = run.solve_for_point(program, cap)
    if point is not None:
        run.record_solve(program, solution, steps.margin(program, point))
        yield from map(steps.gain.nearest, recovered(steps, point, steps.gain.mask))


def recovered(steps: Steps, point: Values, mask: Mask) -> Iterator[Array]:
    """Yield the changes of gain, within a mask, that a point of F_0 stands for."""
    Y = mask * steps.gain.change.evaluate(point)
    return recovered_gains(steps.targets[0].plant, mask, point[steps.lyapunov[0]], Y)


def is_state_feedback(plant: Plant, mask: Mask) -> bool:
    """Say whether every control sees the whole state, free of noise. Then F_0 is exact."""
    if not mask.all() or plant.D21.any() or plant.ny < plant.nx:
        return False
    return not plant.nx or np.linalg.matrix_rank(plant.C2) == plant.nx


def recovered_gains(plant: Plant, mask: Mask, P: Array, Y: Array) -> Iterator[Array]:
    """Yield gains K for which ``K C P`` is near ``Y C``, Y being the variable of F_0.

    The first is the least-squares fit in the coordinates where P is I, which is how F weighs the
    error. The next is the plain fit, and the last Y itself. State feedback is fitted exactly.
    """
    C, noise = plant.C2, plant.D21 @ plant.D21.T
    CP = C @ P
    yield fit_gain(mask, CP @ C.T + noise, Y @ (C @ C.T + noise))
    yield fit_gain(mask, CP @ CP.T, Y @ (CP @ C.T))
    yield Y


def fit_gain(mask: Mask, gram: Array, target: Array) -> Array:
    """Solve ``K gram = target`` on the mask, once for each distinct row of it.

    Data that have overflowed give no gain, since LAPACK would print a complaint.
    """
    K = np.zeros(mask.shape)
    if not (np.isfinite(gram).all() and np.isfinite(target).all()):
        return K
    patterns, kinds = np.unique(mask, axis=0, return_inverse=True)
    for kind, columns in enumerate(patterns):
        if columns.any():
            block = np.ix_(kinds.ravel() == kind, columns)
            K[block] = np.linalg.lstsq(gram[np.ix_(columns, columns)], target[block].T, None)[0].T
    return K
