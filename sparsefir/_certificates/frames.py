"""The coordinates in which a Lyapunov matrix is sought, and the way back to the user's."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._certificates.checks import Definiteness
from sparsefir._certificates.loop import Interconnection, Proof
from sparsefir._systems.balance import normalized
from sparsefir._systems.h2 import gramians
from sparsefir._systems.statespace import StateSpace
from sparsefir._threads import blas_threads

Check = Callable[[Array, Array | None], Definiteness]


class Frame(NamedTuple):
    """A discrete system with the loop's Gramians and Lyapunov matrices, in coordinates of its own.

    The loop's gain is `gain` times this system's, and its Lyapunov matrix is ``T X T'``, where T
    has the diagonal `units`.
    """

    system: StateSpace
    units: Array
    gain: float

    def proof(self, X: Array, check: Check) -> Proof | None:
        """Return the proof that X stands for, if it passes the check."""
        P = X * np.outer(self.units, self.units)
        holds, margin = check(P, None)
        return Proof(P, None, margin) if holds else None


def search(
    loop: Interconnection, solve: Callable[[Frame], Proof | None], check: Check, rate: float = 0.0
) -> Proof | None:
    """Return the first proof that `solve` finds, in frames of rising cost."""
    if not loop.order:
        holds, margin = check(np.zeros((0, 0)), None)
        return Proof(np.zeros((0, 0)), None, margin) if holds else None
    with blas_threads(loop.order), np.errstate(all="ignore"):
        try:
            for frame in _frames(loop, rate):
                if (proof := solve(frame)) is not None:
                    return proof
        except np.linalg.LinAlgError:
            pass
    return None


def variances(A: Array, B: Array) -> Array:
    """Return the diagonal of the Gramian, with a little noise on the states that B leaves out."""
    W = B @ B.T
    W = W + 1e-6 * (W.diagonal().max() or 1.0) * np.eye(len(A))
    return np.abs(gramians(A, W)[0].diagonal())


def _frames(loop: Interconnection, rate: float) -> Iterator[Frame]:
    A, B, C, D, dt = loop.closed()
    I = np.eye(len(A))
    A = A / math.exp(-rate * dt) if dt else A + rate * I
    (A, B, C, D, dt), units, input_unit, output_unit = normalized(StateSpace(A, B, C, D, dt))
    if not dt:
        moduli = np.abs(np.linalg.eigvals(A))
        shift = math.sqrt(moduli.min() * moduli.max())
        R = np.linalg.inv(shift * I - A)
        root = math.sqrt(2 * shift)
        A, B, C, D = 2 * shift * R - I, root * R @ B, root * C @ R, D + C @ R @ B
    yield Frame(StateSpace(A, B, C, D, 1.0), units * input_unit, input_unit * output_unit)
