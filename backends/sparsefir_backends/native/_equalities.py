"""The equalities ``E x + f = 0``, solved for some unknowns so that every iterate meets them."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from sparsefir.lmi import Array, Program

_LEAST_PIVOT = 1e-12


class Equalities:
    """The reduced row echelon form ``rows @ x = values``, in which `basic` are the pivots.

    The columns of ``N = I - I[:, basic] @ rows`` span the steps that keep the equalities.
    """

    def __init__(self, program: Program, units: Array) -> None:
        self._program = program
        self.basic, self.rows = np.zeros(0, dtype=int), np.zeros((0, program.size))
        self._inverse = np.zeros((0, len(program.f)))
        used = np.unique(program.E.indices) if len(program.f) else self.basic
        if not len(used):
            return
        E = program.E[:, used].toarray() * units[used]
        lengths = np.linalg.norm(E, axis=1)
        lengths[lengths == 0] = 1.0
        Q, U, order = scipy.linalg.qr(E / lengths[:, None], mode="economic", pivoting=True)
        rank = int(np.count_nonzero(np.abs(U.diagonal()) > _LEAST_PIVOT))
        self.basic = used[order[:rank]]
        inverse = scipy.linalg.solve_triangular(U[:rank, :rank], Q[:, :rank].T / lengths)
        self._inverse = units[self.basic, None] * inverse
        self.rows = np.ascontiguousarray((program.E.T @ self._inverse.T).T)
        self.rows[np.abs(self.rows) * units < _LEAST_PIVOT * 1e-2 * units[self.basic, None]] = 0
        self.rows[:, self.basic] = np.eye(rank)
        self._weights = lengths**-2

    def __bool__(self) -> bool:
        return bool(len(self.basic))

    def satisfied(self, x: Array) -> Array:
        """Return x with the basic unknowns solved for, in least squares if there is a conflict."""
        x = x.copy()
        if self:
            x[self.basic] -= self._inverse @ (self._program.E @ x + self._program.f)
        return x

    def conflict(self, x: Array) -> Array | None:
        """Return multipliers that refute the equalities, if a `satisfied` x fails them."""
        E, f = self._program.E, self._program.f
        residual = E @ x + f
        if np.all(np.abs(residual) <= _LEAST_PIVOT * (abs(E) @ np.abs(x) + np.abs(f))):
            return None
        return -residual * (self._weights if self else 1.0)

    def reduced(self, gradient: Array) -> Array:
        """Return ``N' gradient``: what the equalities' multipliers cannot cancel."""
        return gradient - self.rows.T @ gradient[self.basic] if self else gradient

    def multipliers(self, gradient: Array) -> Array:
        """Return y for which ``gradient - E' y`` is the `reduced` gradient."""
        return self._inverse.T @ gradient[self.basic]

    def step(self, z: Array) -> Array:
        """Return ``N z``."""
        if self:
            z = z.copy()
            z[self.basic] -= self.rows @ z
        return z


class Projection:
    """Restricts the inverse, or the preconditioner, of a matrix to ``rows @ x = 0``.

    Apply `residual`, then the inverse, then `step`. Either end would do but for rounding.
    """

    def __init__(self, inverse: Callable[[Array], Array], rows: Array) -> None:
        rows, Y = rows.copy(), np.zeros_like(rows)
        self._rows, self._Y = rows, Y
        for k, row in enumerate(rows):  # Orthonormal rows keep digits that their Gram matrix loses.
            for _ in range(2):
                row -= (Y[:k] @ row) @ rows[:k]
            Y[k] = inverse(row)
            length = np.sqrt(abs(row @ Y[k]))
            row /= length
            Y[k] /= length
        if len(rows):
            self._solver = np.linalg.inv(rows @ Y.T)

    def residual(self, r: Array) -> Array:
        """Return r less the combination of the rows that their multipliers take up."""
        return r - ((self._Y @ r) @ self._solver) @ self._rows if len(self._rows) else r

    def step(self, z: Array) -> Array:
        """Return the nearest vector to z that the rows annihilate."""
        return z - (self._solver @ (self._rows @ z)) @ self._Y if len(self._rows) else z
