"""Solving with a Schur complement that may be singular."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri

from sparsefir.lmi import Array

_REGULARIZATIONS = (1e-15, 1e-13, 1e-11, 1e-8, 1e-5)


class Cholesky:
    """Solves with a positive semidefinite matrix, which it overwrites.

    It adds the least regularization that lets the factorization finish.
    """

    def __init__(self, H: Array) -> None:
        diagonal = H.diagonal().copy()
        self._scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
        H *= self._scale
        H *= self._scale[:, None]
        for regularization in _REGULARIZATIONS:
            np.fill_diagonal(H, 1 + regularization)
            self._factor, failed = dpotrf(H.T, lower=True, clean=False, overwrite_a=True)
            if not failed:
                return
            lower = np.tril(H, -1)  # LAPACK has left this half as it was
            np.add(lower, lower.T, out=H)
        raise np.linalg.LinAlgError("the Schur complement is not positive definite")

    @property
    def pivots(self) -> Array:
        """For each unknown, the squared sine of its column's angle to the earlier ones."""
        return self._factor.diagonal() ** 2

    def solve(self, b: Array) -> Array:
        return self._scale * dpotrs(self._factor, self._scale * b, lower=True)[0]


def inverse_root(M: Array) -> Array:
    """Return R for which ``R' M R`` is the identity, or a stack of them for a stack."""
    L = np.linalg.cholesky(M)
    return dtrtri(L.T, overwrite_c=True)[0] if L.ndim == 2 else np.linalg.inv(L).swapaxes(1, 2)
