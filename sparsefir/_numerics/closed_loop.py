"""A closed loop as one matrix, with what a change of its gain would do."""

import functools
import math
from typing import Any

import numpy as np

from sparsefir._arrays import Array
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.resolvent import ModalResolvent, Resolvent
from sparsefir._numerics.response import Response, stable_resolvent
from sparsefir._numerics.statespace import StateSpace


class ClosedLoop:
    """The system from (w, v) to (z, y) under ``u = K y + v``.

    `matrix` is ``[A B; C D]`` less the time domain's origin on the diagonal of A, so that its
    eigenvalues are the poles' offsets. A change of K acts through v and y, to first order.
    """

    def __init__(self, matrix: Array, nx: int, nw: int, nz: int, dt: float) -> None:
        self.matrix, self.domain, self.dt = matrix, time_domain(dt), dt
        self.nx, self.nw, self.nz = nx, nw, nz
        self._E, self._ports = (
            matrix[:nx, :nx],
            (matrix[:nx, nx:], matrix[nx:, :nx], matrix[nx:, nx:]),
        )

    @functools.cached_property
    def system(self) -> StateSpace:
        """The system from w to z."""
        (B, C, D), nw, nz = self._ports, self.nw, self.nz
        A = self._E + self.domain.origin * np.eye(self.nx)
        return StateSpace(A, B[:, :nw], C[:nz], D[:nz, :nw], self.dt)

    @functools.cached_property
    def modes(self) -> tuple[Array, Array]:
        """The poles' offsets, and their eigenvectors."""
        offsets, vectors = np.linalg.eig(self._E)
        return offsets, vectors

    @functools.cached_property
    def exponents(self) -> Array:
        """The s of each mode ``exp(s t)``, with t in samples if time is discrete."""
        known = "modes" in vars(self)
        offsets = self.modes[0] if known else np.linalg.eigvals(self._E)
        return self.domain.exponents(offsets)

    @functools.cached_property
    def decay(self) -> float:
        """The rate at which the slowest mode dies out, which is negative if it grows."""
        return -float(self.exponents.real.max(initial=-math.inf))

    @functools.cached_property
    def _quick_resolvent(self) -> Resolvent:
        try:
            return ModalResolvent(self._E, *self.modes)
        except np.linalg.LinAlgError:
            return stable_resolvent(self._E)

    def response(self, outputs: Any, inputs: Any) -> Response:
        """Return the response between some of the signals, for use at many frequencies."""
        B, C, D = self._ports
        return Response(
            self._quick_resolvent, B[:, inputs], C[outputs], D[outputs][:, inputs], self.dt
        )

    def transfer(self, offset: complex | Array) -> Array:
        """Return the transfer matrix from (w, v) to (z, y) at one point."""
        return Response(Resolvent(self._E), *self._ports, self.dt).at(offset)
