"""A basis of the loop's modes, for a claim about the region of its poles."""

import numpy as np
import scipy.linalg

from sparsefir._proof import Evidence
from sparsefir._provers.task import Proof, Task

_NUDGES = (0.0, 1e-15, 1e-13, 1e-11, 1e-9, 1e-7)


def find(task: Task) -> Proof | None:
    """Poles that coincide may lack a basis, so the loop is nudged until they part."""
    if task.claim.kind != "region" or task.loop.sparse:
        return None
    E, (units, _) = scipy.linalg.matrix_balance(task.loop.increment(), permute=False, separate=True)
    noise = np.random.default_rng(0).standard_normal(E.shape) * np.abs(E).max()
    for nudge in _NUDGES:
        poles, V = np.linalg.eig(E + nudge * noise)
        T = units[:, None] * np.where(poles.imag < 0, V.imag, V.real)
        P = T @ T.T
        if proof := task.checked(Evidence(np.eye(len(T)), T)):
            return task.checked(Evidence((P + P.T) / 2)) or proof
    return None
