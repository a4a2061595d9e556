"""The F_0 step in natural units, and the recovery of a gain from its variable."""

from collections.abc import Iterator

import numpy as np

from sparsefir._arrays import Array, Mask
from sparsefir._certificates.checks import definiteness
from sparsefir._certificates.inequalities import F_0
from sparsefir._problem.run import Run
from sparsefir._search.acceptance import solve_for_point
from sparsefir._search.rounds import LEAST_MARGIN, Scaled
from sparsefir._systems.plant import Plant
from sparsefir.formulation._conditions import greatest, with_margin
from sparsefir.lmi import Constant, Scalar, Symmetric

_ITERATIONS_WHEN_EXACT = 50


def first_guesses(scaled: Scaled, run: Run, cap: int) -> Iterator[Array]:
    """Solve the F_0 step, and yield the gains that its point suggests, the likeliest first.

    The step may stop as soon as F_0 holds, since its further iterates are no better as guesses.
    """
    if run.expired:
        return
    gain, mask = scaled.gain(), scaled.problem.mask
    A, B1, B2, C1, C2, D11, D12, D21 = scaled.plant.matrices
    u, y = gain.u, gain.y[:, None]
    plant = Plant(A, B1, B2 * u, C1, y * C2, D11, D12 * u, y * D21, dt=scaled.plant.dt)
    P, t = Symmetric("P", plant.nx), Scalar("t")
    conditions = with_margin(F_0(plant, P, gain.K, Constant("mu", 1.0)), t) + greatest(t)
    program = conditions.program("F0", [P, gain.K], {P: np.eye(plant.nx)}, LEAST_MARGIN)
    if is_state_feedback(plant, mask):
        cap = max(cap, _ITERATIONS_WHEN_EXACT)
    solution, point = solve_for_point(run, program, cap)
    if point is None:
        return
    unshifted = program.lmis[0].evaluate({**point, t: np.zeros(())})
    run.record_solve(program, solution, definiteness(unshifted).margin)
    for K in recovered_gains(plant, mask, point[P], point[gain.K]):
        yield gain.value({gain.K: K})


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
    yield _fit(mask, CP @ C.T + noise, Y @ (C @ C.T + noise))
    yield _fit(mask, CP @ CP.T, Y @ (CP @ C.T))
    yield Y


def _fit(mask: Mask, gram: Array, target: Array) -> Array:
    """Solve ``K gram = target`` on the mask, once for each distinct row of it."""
    K = np.zeros(mask.shape)
    patterns, kinds = np.unique(mask, axis=0, return_inverse=True)
    for kind, columns in enumerate(patterns):
        if columns.any():
            block = np.ix_(kinds.ravel() == kind, columns)
            K[block] = np.linalg.lstsq(gram[np.ix_(columns, columns)], target[block].T, None)[0].T
    return K
