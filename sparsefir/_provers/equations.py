"""A dense P from a Riccati or Lyapunov equation, with a further disturbance on every state."""

from collections.abc import Callable, Iterator

import numpy as np

from sparsefir._models.interconnection import ClosedLoop
from sparsefir._numerics.gramians import gramians
from sparsefir._proof import Evidence
from sparsefir._proof.kinds.decay import rate_of
from sparsefir._proof.kinds.region import widened
from sparsefir._provers import bounded_real
from sparsefir._provers.frames import Frame, refined_frames, rounded_frames, variances
from sparsefir._provers.task import Proof, Task


def in_double_precision(task: Task) -> Proof | None:
    return _search(task, rounded_frames)


def in_extended_precision(task: Task) -> Proof | None:
    return _search(task, refined_frames)


def _search(task: Task, frames: Callable[[ClosedLoop, float], Iterator[Frame]]) -> Proof | None:
    claim, solve = task.claim, _SOLVERS.get(task.claim.kind)
    if solve is None or task.loop.sparse:
        return None
    if not task.loop.exact.order:
        return task.checked(Evidence(np.zeros((0, 0))))
    rate = rate_of(claim.bound) if claim.kind == "decay" else 0.0
    rate = widened(claim).decay if claim.kind == "region" else rate
    return next(filter(None, (solve(frame, task) for frame in frames(task.loop, rate))), None)


def _variance(frame: Frame, task: Task) -> Proof | None:
    """The further disturbance uses half the room below the bound."""
    (A, B), C, D = frame.system[:2], frame.C, task.loop.closed().D * bool(task.loop.dt)
    further = frame.disturbance(variances(A, B))
    X, extra = gramians(A, B @ B.T, further @ further.T)
    room = task.claim.bound**2 - np.sum((C @ X) * C) - np.sum(D * D)
    if not room > 0:
        return None
    return frame.proof(X + min(room / 2 / np.sum((C @ extra) * C), 1.0) * extra, task)


def _decay(frame: Frame, task: Task) -> Proof | None:
    """Any Gramian serves, since the frame's modes are slower by the rate."""
    A = frame.system.A
    (X,) = gramians(A, np.eye(len(A)))
    if proof := frame.proof(X, task):
        return proof
    B = frame.disturbance(X.diagonal())
    return frame.proof(gramians(A, B @ B.T)[0], task)


_SOLVERS = {"gain": bounded_real.solve, "variance": _variance, "decay": _decay, "region": _decay}
