"""The fixed part of a controller, which leaves a static gain to be chosen."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._models.plant import Plant
from sparsefir._numerics.sparse import block, eye, joined, zeros
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof.enclosure import dense


class Wiring(NamedTuple):
    """The dynamics that make a controller from y to u out of the static gain ``v = K r``::

        q+ = A  q + By y + Bv v
        u  = Cu q        + Dv v
        r  = Cr q + Dy y

    The controller's matrices are affine in K. These may be sparse, and then so are those.
    """

    A: Array
    By: Array
    Bv: Array
    Cu: Array
    Dv: Array
    Cr: Array
    Dy: Array

    @classmethod
    def free(cls, states: int, nu: int, ny: int, sparse: bool = False) -> Wiring:
        """Return the wiring under which the gain ``[A B; C D]`` is the system (A, B, C, D)."""
        n, (ones, none) = states, (eye, zeros) if sparse else (np.eye, lambda *s: np.zeros(s))
        v, r = ones(n + nu), ones(n + ny)
        return cls(none(n, n), none(n, ny), v[:n], none(nu, n), v[n:], r[:, :n], r[:, n:])

    def sparse(self) -> Wiring:
        return Wiring(*map(scipy.sparse.csr_array, self))

    def dense(self) -> Wiring:
        return Wiring(*map(dense, self))

    def transposed(self) -> Wiring:
        """Return the wiring that makes the transposed controller out of the transposed gain."""
        A, By, Bv, Cu, Dv, Cr, Dy = self
        return Wiring(A.T, Cu.T, Cr.T, By.T, Dy.T, Bv.T, Dv.T)

    def filtered(self, series: StateSpace, controls: Array) -> Wiring:
        """Put a copy of a scalar filter behind each of these controls. The others must be zero."""
        A, By, Bv, Cu, Dv, Cr, Dy = self.sparse()
        chosen, d = eye(Cu.shape[0])[controls], series.D.item()
        copies = eye(chosen.shape[0]), chosen, chosen.T
        a, b, c = map(functools.partial(scipy.sparse.kron, format="csr"), copies, series[:3])
        return Wiring(
            joined([[A, None], [b @ Cu, a]]),
            joined([[By], [zeros(a.shape[0], By.shape[1])]]),
            joined([[Bv], [b @ Dv]]),
            joined([[d * Cu, c]]),
            d * Dv,
            joined([[Cr, zeros(Cr.shape[0], a.shape[0])]]),
            Dy,
        )

    def realize(self, K: Array, dt: float) -> StateSpace:
        """Return the controller that this gain makes."""
        A, By, Bv, Cu, Dv, Cr, Dy = self
        KC, KD = K @ Cr, K @ Dy
        return StateSpace(A + Bv @ KC, By + Bv @ KD, Cu + Dv @ KC, Dv @ KD, dt)

    def augment(self, plant: Plant) -> Plant:
        """Return the plant whose controls are v and whose measurements are r. Its state is x, q."""
        A, By, Bv, Cu, Dv, Cr, Dy = self.sparse() if plant.sparse else self
        D22_q, D22_v = plant.D22 @ Cu, plant.D22 @ Dv
        return plant._with(
            A=block([[plant.A, plant.B2 @ Cu], [By @ plant.C2, A + By @ D22_q]]),
            B1=block([[plant.B1], [By @ plant.D21]]),
            B2=block([[plant.B2 @ Dv], [Bv + By @ D22_v]]),
            C1=block([[plant.C1, plant.D12 @ Cu]]),
            C2=block([[Dy @ plant.C2, Cr + Dy @ D22_q]]),
            D12=plant.D12 @ Dv,
            D21=Dy @ plant.D21,
            D22=Dy @ D22_v,
        )


def system_matrix(system: StateSpace) -> Array:
    """Return ``[A B; C D]``."""
    matrix: Array = block([[system.A, system.B], [system.C, system.D]])
    return matrix


def split_system(matrix: Array, states: int, dt: float) -> StateSpace:
    """Invert `system_matrix`."""
    (A, B), (C, D) = (np.hsplit(rows, [states]) for rows in np.vsplit(matrix, [states]))
    return StateSpace(A, B, C, D, dt)


class Slots(NamedTuple):
    """A gain's shape, and the entries of it that hold the coefficients of these `numbers`."""

    shape: tuple[int, int]
    numbers: Array
    rows: Array
    columns: Array

    def filled(self, coefficients: Array, sparse: bool = False) -> Array:
        """Return the gain."""
        values = coefficients[self.numbers]
        if sparse:
            return scipy.sparse.csr_array((values, (self.rows, self.columns)), self.shape)
        K = np.zeros(self.shape, values.dtype)
        K[self.rows, self.columns] = values
        return K
