"""Proofs that every mode of a loop decays faster than ``exp(-rate t)``."""

import math
from fractions import Fraction

import numpy as np

from sparsefir._arrays import Array
from sparsefir._certificates.checks import Definiteness
from sparsefir._certificates.frames import Frame, radius, search
from sparsefir._certificates.loop import Closed, Interconnection, Matrix, Proof
from sparsefir._certificates.positivity import REFUSED, decide, dissipation, symmetric
from sparsefir._numerics.gramians import gramians


def check(loop: Interconnection, P: Array, basis: Array | None, rate: float) -> Definiteness:
    """Test ``P > 0`` and ``r^2 P > A P A'``, where r is at most ``exp(-rate dt)``.

    In continuous time the second is ``A P + P A' + 2 rate P < 0``. A rate of 0 proves stability.
    """
    if not 0 <= rate < math.inf:
        return REFUSED
    r = radius(rate, loop.dt)
    loss = 1 - r * r if loop.dt else 2 * Fraction(rate)

    def block(closed: Closed, P: Matrix) -> list[Matrix]:
        return [symmetric([[P * r, closed.A @ P], [P * r]])]

    def reduced(closed: Closed, P: Matrix) -> list[Matrix]:
        return [P, dissipation(closed, P, loop.dt) - P * loss]

    return decide(loop, P, basis, block if loop.dt else reduced, reduced)


def find(loop: Interconnection, rate: float) -> Proof | None:
    """Return a proof that `check` accepts, or None. It is a Gramian of the loop less that rate."""

    def checked(P: Array, basis: Array | None) -> Definiteness:
        return check(loop, P, basis, rate)

    def solve(frame: Frame) -> Proof | None:
        A = frame.system.A
        (X,) = gramians(A, np.eye(len(A)))
        if proof := frame.proof(X, checked):
            return proof
        B = frame.disturbance(X.diagonal())
        return frame.proof(gramians(A, B @ B.T)[0], checked)

    return search(loop, solve, checked, rate) if 0 <= rate < math.inf else None
