"""Evidence that a large loop decays, put to use for a region or for a step response."""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.sparse

from sparsefir._numerics import sparse, sparse_step
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof import Evidence
from sparsefir._proof.claims import Projection, Region
from sparsefir._proof.enclosure import dense
from sparsefir._provers.task import Proof, Task

_SLOWER = 2.0  # than the slowest pole, where any rate will do
_REMAINDERS = 1e-6, 1e-9  # of the state, which a small system leaves out


def find(task: Task, prove: Callable[[Task], Proof | None]) -> Proof | None:
    """`prove` is asked for the evidence of decay, and its name is kept."""
    claim, loop = task.claim, task.loop
    is_half_plane = isinstance(claim.limits, Region) and claim.limits[1:] == Region()[1:]
    if not (loop.sparse and (is_half_plane or claim.kind == "step") and loop.spectrum.decay > 0):
        return None
    slowest = (loop.dt or 1.0) / loop.spectrum.decay
    time_constant = _SLOWER * slowest
    if isinstance(claim.limits, Region) and claim.limits.decay:
        time_constant = min(time_constant, (1 - 1e-9) * claim.bound / claim.limits.decay)
    decaying = claim._replace(kind="decay", bound=time_constant, limits=None)
    found = loop.remembered(
        ("decay", time_constant), lambda: prove(task._replace(claim=decaying, value=slowest))
    )
    if found is None:
        return None
    if is_half_plane:
        proof = task.checked(found.evidence)
        return proof and proof._replace(prover=found.prover)
    for remainder in _REMAINDERS:
        small = _projection(task, found.evidence, time_constant, remainder)
        if proof := task.checked(dataclasses.replace(found.evidence, projection=small)):
            return proof._replace(prover=found.prover)
    return None


def _projection(task: Task, found: Evidence, time_constant: float, remainder: float) -> Projection:
    """Reduce the loop for which P is a Lyapunov function, which is the transpose of its own."""
    (A, B, C, D, dt), M = task.loop.closed(), task.loop.mass
    M = sparse.eye(A.shape[0]) if M is None else M
    if not found.transposed:
        A, B, C, M = A.T, C.T, B.T, M.T
    small = task.loop.remembered(
        ("step", remainder), lambda: sparse_step.reduced(StateSpace(A, B, C, D, dt), M, remainder)
    )
    c = sparse.factorized(M).solve(dense(C).T, "T")
    if scipy.sparse.issparse(found.P) and found.factor is None:
        solved = sparse.factorized(found.P).solve(c)
    else:
        update = 0.0 if found.factor is None else found.factor @ found.core @ found.factor.T
        solved = np.linalg.solve(dense(found.P) + update, c)
    reach = max(2 * float(np.vdot(c, solved)), 1e-90)
    E = small.matrix[:-1, :-1]
    return Projection(small.basis, small.final, E, small.start, time_constant, reach)
