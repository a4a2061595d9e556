"""Newton equations solved by factoring the Schur complement."""

from collections.abc import Sequence

import numpy as np

from sparsefir._arrays import Array
from sparsefir.lmi import Program
from sparsefir_backends._structure import Cholesky, schur_complement
from sparsefir_backends.native._cones import Cone, Nonnegative, Semidefinite

_LEAST_PIVOT = 1e-13


class Factorization:
    """The factored Schur complement of each iteration.

    Unknowns that do not appear, or that depend on others, are found at the first and held still
    from then on. `unbounded` says that moving them would lower the objective at no cost.
    """

    def __init__(self, program: Program, cones: Sequence[Cone]) -> None:
        self._program, self._cones = program, cones
        self._held = np.zeros(program.size, dtype=bool)
        self.unbounded = False

    def renew(self, first: bool) -> None:
        """Form and factor the matrix at the cones' present scaling."""
        H = self._matrix()
        absent = H.diagonal() <= 0
        self._factor = self._factored(H)
        if first and (idle := absent | (self._factor.pivots < _LEAST_PIVOT)).any():
            self._hold(idle)

    def solve(self, b: Array) -> Array:
        return self._factor.solve(np.where(self._held, 0.0, b))

    def _hold(self, idle: Array) -> None:
        H, c = self._matrix(), self._program.c
        self._held, rows = idle, H[idle]
        self._factor = self._factored(H)
        y = self.solve(c)
        slopes = c[idle] - rows @ y  # of the objective, along the rays that change no constraint
        self.unbounded = bool(np.any(np.abs(slopes) > 1e-4 * (np.abs(rows) @ np.abs(y))))

    def _matrix(self) -> Array:
        maps = [cone.map for cone in self._cones if isinstance(cone, Semidefinite)]
        H = schur_complement(maps, self._program.slices)
        for cone in self._cones:
            if isinstance(cone, Nonnegative):
                linear = cone.normal_matrix().tocoo()
                H[linear.row, linear.col] += linear.data
        return H

    def _factored(self, H: Array) -> Cholesky:
        if self._held.any():
            H[self._held] = H[:, self._held] = 0
        return Cholesky(H)
