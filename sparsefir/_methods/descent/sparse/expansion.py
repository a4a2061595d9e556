"""A sparse loop's response in time, as coefficients that the ADI iteration gives."""

import math

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods.descent.sparse.loop import SparseLoop
from sparsefir._numerics import sparse
from sparsefir._numerics.sparse_h2 import Adi


class Expansion:
    """The free response that impulses W leave, on the orthonormal functions of some shifts.

    `states` and `outputs` have a coefficient for each function. The squares of the latter sum to
    the response's energy.
    """

    def __init__(self, loop: SparseLoop, W: Array, shifts: list[complex]) -> None:
        self._loop, self._shifts, (A, _, C, _, dt) = loop, shifts, loop.system
        self._zero: Array = np.zeros(W.shape)
        self.states = [Z for Z, _ in Adi(A, dt, loop.mass).steps(W, shifts)]
        self.outputs = np.array([C @ Z for Z in self.states]).reshape(-1, C.shape[0], W.shape[1])
        loop.count(len(shifts), len(shifts) * W.shape[1])

    def pull(self, weights: Array) -> tuple[Array, Array]:
        """Return the gradients of the real part of ``sum(weights * outputs)``, in K and in W.

        The iteration is run backwards on the transposed loop.
        """
        loop, (A, _, C, _, dt) = self._loop, self._loop.system
        mass = sparse.eye(A.shape[0]) if loop.mass is None else loop.mass
        iteration, on_W = Adi(A.T, dt, mass.T), self._zero
        massed = (A.T + mass.T) / math.sqrt(2) if dt else mass.T
        gradient = np.zeros(len(loop.entries[0]))
        for p, Z, weight in zip(self._shifts[::-1], self.states[::-1], weights[::-1], strict=True):
            root = math.sqrt(2 * p.real)
            U = iteration._solver(p)(C.T @ weight - root * (massed @ on_W))
            on_A = ((1 - p) * U - root * on_W) / math.sqrt(2) if dt else U
            gradient += loop.slope(loop.B2.T @ on_A + loop.D12.T @ weight, loop.C2 @ Z)
            on_W = on_W + root * U
        loop.count(len(self._shifts), len(self._shifts) * on_W.shape[1])
        return gradient, on_W
