"""Proofs that a loop is stable and that its H2 norm is below a bound."""

import math
from fractions import Fraction

import numpy as np

from sparsefir._arrays import Array
from sparsefir._certificates.checks import Definiteness
from sparsefir._certificates.frames import Frame, search, variances
from sparsefir._certificates.loop import Closed, Interconnection, Matrix, Proof
from sparsefir._certificates.positivity import REFUSED, decide, dissipation, identity, symmetric
from sparsefir._numerics.gramians import gramians
from sparsefir._numerics.h2 import h2_of


def norm(loop: Interconnection) -> float:
    """Return the loop's H2 norm, unspoilt by the rounding in closing it."""
    return h2_of(loop.closed(), loop.exact_source)


def check(loop: Interconnection, P: Array, basis: Array | None, bound: float) -> Definiteness:
    """Test that P proves the H2 norm to be below `bound`, which is not squared.

    That takes ``G(P, K) > 0`` and ``trace(C P C' + D D') < bound**2``, which says that some Z of
    trace ``bound**2`` has ``H(P, K, Z) > 0``. In continuous time D must be exactly zero.
    """
    if not 1e-150 < bound < 1e150:
        return REFUSED

    def spare(closed: Closed, P: Matrix) -> Matrix:
        _, _, C, D, _ = closed
        if not (loop.dt or D.is_zero()):
            return identity(P, 1, 0.0)
        return identity(P, 1) * Fraction(bound) ** 2 - (C @ P).inner(C) - D.inner(D)

    def reduced(closed: Closed, P: Matrix) -> list[Matrix]:
        return [P, dissipation(closed, P, loop.dt) - closed.B @ closed.B.T, spare(closed, P)]

    def block(closed: Closed, P: Matrix) -> list[Matrix]:
        return [symmetric([[P - closed.B @ closed.B.T, closed.A @ P], [P]]), spare(closed, P)]

    return decide(loop, P, basis, block if loop.dt else reduced, reduced)


def find(loop: Interconnection, bound: float) -> Proof | None:
    """Return a proof that `check` accepts, or None.

    It is the Gramian under a further disturbance on every state, which uses half the room.
    """

    def checked(P: Array, basis: Array | None) -> Definiteness:
        return check(loop, P, basis, bound)

    def solve(frame: Frame) -> Proof | None:
        (A, B), C, D = frame.system[:2], frame.C, loop.closed().D * bool(loop.dt)
        further = frame.disturbance(variances(A, B))
        X, extra = gramians(A, B @ B.T, further @ further.T)
        room = bound * bound - np.sum((C @ X) * C) - np.sum(D * D)
        if not room > 0:
            return None
        return frame.proof(X + min(room / 2 / np.sum((C @ extra) * C), 1.0) * extra, checked)

    return search(loop, solve, checked) if 0 < bound < math.inf else None
