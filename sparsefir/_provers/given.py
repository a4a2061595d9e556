"""The user's own P: as it is, or else at the scale that proves most.

It may be for the loop, as in ``A P + P A' < 0``, or for its transpose, as an energy is.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

from sparsefir._arrays import Array, real_array
from sparsefir._errors import InputError
from sparsefir._models.interconnection import ClosedLoop
from sparsefir._numerics.sparse import factorized, sparse_matrix
from sparsefir._proof import Evidence
from sparsefir._proof.claims import Doubles
from sparsefir._proof.enclosure import dense
from sparsefir._proof.kinds.kind import dissipation
from sparsefir._proof.loop import Closed, Descriptor, Loop
from sparsefir._provers.task import Proof, Task

_ROOM = 1e-4  # above the least scale, and above the least bound
_LARGEST_FORMED = 40  # order of an operator whose eigenvalues are all computed


class Fit(NamedTuple):
    """A multiple of the guess, and about the least bound that it proves."""

    evidence: Evidence
    bound: float


def guesses(P: object, loops: Sequence[Loop]) -> list[Doubles]:
    """Return the user's P for each loop, or None. A single matrix is for all loops of its order."""
    if P is None:
        return [None] * len(loops)
    orders = [loop.order for loop in loops]
    if isinstance(P, list | tuple) and any(M is None or np.ndim(M) == 2 for M in P):
        listed = [None if M is None else _symmetric(M) for M in P]
        if len(listed) != len(loops):
            raise InputError(
                f"P lists {len(listed)} matrices. Give one, or one for each goal on each of its "
                f"plants, which is {len(loops)}. None leaves one out."
            )
    else:
        M = _symmetric(P)
        listed = [
            M if order == M.shape[0] or M.shape[0] not in orders else None for order in orders
        ]
    for M, order in zip(listed, orders, strict=True):
        if M is not None and M.shape[0] != order:
            raise InputError(
                f"P has order {M.shape[0]}, and the loop has {order} states: the plant's, then "
                "those of controller.state_space(), then those of the goal's weight."
            )
    return [
        dense(M) if M is not None and not loop.plant.sparse else M
        for M, loop in zip(listed, loops, strict=True)
    ]


def _symmetric(P: object) -> Doubles:
    """Return the symmetric part, which has the same quadratic form."""
    M = sparse_matrix("P", P) if scipy.sparse.issparse(P) else np.atleast_2d(real_array("P", P))
    if M.ndim != 2 or M.shape[0] != M.shape[1]:
        raise InputError(f"P has shape {M.shape}, and must be a square matrix.")
    return M / 2 + M.T / 2


def find(task: Task) -> Proof | None:
    if task.guess is None:
        return None
    for transposed in False, True:
        if proof := task.checked(Evidence(task.guess, transposed=transposed)):
            return proof
    near = (fit for fit in fits(task) if fit.bound <= task.claim.bound * (1 + _ROOM))
    return next(filter(None, (task.checked(fit.evidence) for fit in near)), None)


def fits(task: Task) -> list[Fit]:
    """Return the best multiple of the guess for the loop, and that for its transpose."""

    def fitted() -> list[Fit]:
        found = []
        for transposed in False, True:
            own = _closed(task.loop, transposed)
            with (
                contextlib.suppress(RuntimeError, np.linalg.LinAlgError),
                np.errstate(all="ignore"),
            ):
                scale, square = _SCALES[task.claim.kind](own, scipy.sparse.csr_array(task.guess))
                if 0 < scale < math.inf and 0 <= square < math.inf:
                    evidence = Evidence(scale * task.guess, transposed=transposed)
                    found.append(Fit(evidence, math.sqrt(square) * (1 + _ROOM)))
        return found

    applies = task.guess is not None and task.claim.kind in _SCALES and task.loop.exact.order
    return task.loop.remembered("fits", fitted) if applies else []


def least_scale(loop: ClosedLoop, P: Doubles, transposed: bool) -> float:
    """Return about the least multiple of a Lyapunov matrix that bounds the state's covariance."""
    own = _closed(loop, transposed)
    return _least_scale(own, dissipation(own, P)) if own.B.count_nonzero() else 0.0


def _closed(loop: ClosedLoop, transposed: bool) -> Closed:
    A, B, C, D, E = map(scipy.sparse.csr_array, loop.rounded)
    closed = Closed(A, B, C, D, E, loop.dt)
    closed = closed if loop.mass is None else Descriptor.of(closed, loop.mass)
    return closed.T if transposed else closed


def _least_scale(loop: Closed, L: Doubles) -> float:
    """Return a c just above that at which ``c L`` exceeds ``B B'``, for the dissipation L."""
    solve = factorized(L).solve
    return (1 + _ROOM) * _largest(lambda w: loop.B.T @ solve(loop.B @ w), loop.B.shape[1])


def _variance(loop: Closed, P: Doubles) -> tuple[float, float]:
    c = _least_scale(loop, dissipation(loop, P))
    return c, c * ((loop.C @ P) * loop.C).sum() + (loop.D * loop.D).sum()


def _gain(loop: Closed, P: Doubles) -> tuple[float, float]:
    """The least mu is the largest eigenvalue of a Schur complement, and is convex in the scale."""
    A, B, C, D, _, dt = loop
    L, PC = dissipation(loop, P), P @ C.T
    least, I_w = _least_scale(loop, L), scipy.sparse.eye_array(B.shape[1])

    def mu(excess: float) -> float:
        c = least * (1 + math.exp(excess))
        states = scipy.sparse.block_array([[c * L, -B], [-B.T, I_w]], format="csc")
        solve = factorized(states).solve
        N = scipy.sparse.vstack([c * (A @ PC if dt else loop.massed(PC)), D.T], format="csr")
        return _largest(
            lambda z: N.T @ solve(N @ z) + (c * (C @ (PC @ z)) if dt else 0), C.shape[0]
        )

    best = scipy.optimize.minimize_scalar(mu, bounds=(-12, 12), options={"xatol": 0.01})
    return least * (1 + math.exp(best.x)), float(best.fun)


def _largest(product: Callable[[Array], Array], order: int) -> float:
    """Estimate the largest eigenvalue of a symmetric operator."""
    if order <= _LARGEST_FORMED:
        return float(np.linalg.eigvalsh(product(np.eye(order)))[-1])
    operator = scipy.sparse.linalg.LinearOperator((order, order), product, dtype=float)
    start = np.random.default_rng(0).standard_normal(order)
    values = scipy.sparse.linalg.eigsh(operator, 1, which="LA", v0=start, tol=_ROOM, maxiter=200)[0]
    return float(values[0])


_SCALES = {"gain": _gain, "variance": _variance}
