"""The generalized plant."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array, positive_number, real_matrix
from sparsefir._errors import InputError
from sparsefir._systems.statespace import StateSpace


class Plant:
    """A plant with disturbances w, controls u, regulated outputs z and measurements y::

        x+ = A  x + B1  w + B2  u
        z  = C1 x + D11 w + D12 u
        y  = C2 x + D21 w

    `dt` is the sample time, or 0 for continuous time. A D block that is left out is zero.
    The matrices are read-only copies.
    """

    def __init__(
        self,
        A: object,
        B1: object,
        B2: object,
        C1: object,
        C2: object,
        D11: object = None,
        D12: object = None,
        D21: object = None,
        *,
        dt: float,
    ) -> None:
        self.dt = 0.0 if dt == 0 else positive_number("dt", dt)
        self.nx, self.nw = real_matrix("B1", B1).shape
        self.nu = real_matrix("B2", B2).shape[1]
        self.nz, self.ny = len(real_matrix("C1", C1)), len(real_matrix("C2", C2))
        self.A = _block("A", A, self.nx, self.nx)
        self.B1 = _block("B1", B1, self.nx, self.nw)
        self.B2 = _block("B2", B2, self.nx, self.nu)
        self.C1 = _block("C1", C1, self.nz, self.nx)
        self.C2 = _block("C2", C2, self.ny, self.nx)
        self.D11 = _block("D11", D11, self.nz, self.nw)
        self.D12 = _block("D12", D12, self.nz, self.nu)
        self.D21 = _block("D21", D21, self.ny, self.nw)

    @property
    def matrices(self) -> tuple[Array, ...]:
        """A, B1, B2, C1, C2, D11, D12 and D21, in the constructor's order."""
        return self.A, self.B1, self.B2, self.C1, self.C2, self.D11, self.D12, self.D21

    def discretize(self, dt: float) -> Plant:
        """Return the zero-order-hold equivalent of a continuous plant at this sample time."""
        dt = positive_number("The sample time", dt)
        if self.dt:
            raise InputError(f"The plant is already discrete, with dt = {self.dt:g}. Use it as is.")
        generator = np.zeros((self.nx + self.nw + self.nu,) * 2)
        generator[: self.nx] = np.hstack([self.A, self.B1, self.B2])
        held = scipy.linalg.expm(dt * generator)[: self.nx]
        A, B1, B2 = np.hsplit(held, [self.nx, self.nx + self.nw])
        return Plant(A, B1, B2, self.C1, self.C2, self.D11, self.D12, self.D21, dt=dt)

    def __repr__(self) -> str:
        return (
            f"<Plant: {self.nx} states, {self.nw} disturbances, {self.nu} controls, "
            f"{self.nz} regulated outputs, {self.ny} measurements, dt = {self.dt:g}>"
        )


def close_loop(plant: Plant, K: Array) -> StateSpace:
    """Return the system from w to z under the static feedback ``u = +K y``."""
    BK, DK = plant.B2 @ K, plant.D12 @ K
    return StateSpace(
        plant.A + BK @ plant.C2,
        plant.B1 + BK @ plant.D21,
        plant.C1 + DK @ plant.C2,
        plant.D11 + DK @ plant.D21,
        plant.dt,
    )


def _block(name: str, value: object, rows: int, columns: int) -> Array:
    shape = rows, columns
    return real_matrix(name, np.zeros(shape) if value is None else value, shape)
