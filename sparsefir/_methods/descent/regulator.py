"""Starts from a centralized design: the LQR's gain, projected on the structure."""

from collections.abc import Iterator

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.steps.first_guess import fit_gain
from sparsefir._models.loop import Feedback
from sparsefir._models.scaling import balanced
from sparsefir._numerics.bilinear import tustin
from sparsefir._numerics.gramians import filled, gramian
from sparsefir._numerics.riccati import riccati
from sparsefir._numerics.statespace import StateSpace
from sparsefir._problem.problem import Problem
from sparsefir.formulation._gain import Gain


def projected_regulators(problem: Problem) -> Iterator[Array]:
    """Yield the unknowns that best predict the LQR's control from what the structure measures.

    Each is for a heavier cost of control than the last, which more often survives the projection.
    """
    structure = problem.structure
    if not structure.is_affine:
        return
    plant = Feedback(problem.principal.trimmed).close(structure.gain(structure.neutral)).plant
    scaling = balanced(plant)
    gain = Gain(structure, structure.neutral, scaling.u, scaling.y)
    A, B1, B2, C1, C2, _, D12, D21 = scaling.apply(plant).matrices
    if not len(A):
        return
    if not plant.dt:  # a short step of the trapezoidal rule stands in for continuous time
        step = 1 / (np.abs(A).sum(axis=1).max() or 1.0)
        A, B, *_ = tustin(StateSpace(A, np.hstack([B1, B2]), A[:0], np.zeros((1, 1)), 0.0), step)
        B1, B2 = np.hsplit(B, [plant.nw])
    Q, R = filled(C1.T @ C1, tuning.RIDGE), filled(D12.T @ D12, tuning.RIDGE)
    R = R if D12.any() else tuning.RIDGE * np.eye(len(R))
    for weight in tuning.CONTROL_WEIGHTS:
        cost = np.linalg.cholesky(weight * R).T
        if (X := riccati(StateSpace(A, B2, np.zeros_like(B2.T), cost, 1.0), 0, Q)) is None:
            continue
        F = -np.linalg.solve(weight * R + B2.T @ X @ B2, B2.T @ X @ A)
        WC = gramian(A + B2 @ F, filled(B1 @ B1.T, tuning.RIDGE), 1.0) @ C2.T
        if np.isfinite(WC).all():
            yield gain.nearest(fit_gain(gain.mask, C2 @ WC + D21 @ D21.T, F @ WC))
