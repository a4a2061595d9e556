"""Solving with a Schur complement that may be singular."""

from contextlib import nullcontext

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf, dtrtri

from sparsefir.lmi import Array, blas_threads

_REGULARIZATIONS = (1e-15, 1e-13, 1e-11, 1e-8, 1e-5)
_SMALLEST_THREADED = 1000  # unknowns


class Cholesky:
    """Solves with a positive semidefinite matrix, of which it reads the upper triangle.

    It adds the least regularization that lets the factorization finish.
    """

    def __init__(self, H: Array) -> None:
        self._diagonal = diagonal = np.where(H.diagonal() > 0, H.diagonal(), 1.0)
        threaded = len(H) >= _SMALLEST_THREADED
        for regularization in _REGULARIZATIONS:
            work = np.array(H, order="C")
            work.reshape(-1)[:: len(H) + 1] = (1 + regularization) * diagonal
            with blas_threads(len(H), "scipy", inner=True) if threaded else nullcontext():
                self._factor, failed = dpotrf(work.T, lower=True, clean=False, overwrite_a=True)
            if not failed:
                return
        raise np.linalg.LinAlgError("the Schur complement is not positive definite")

    @property
    def pivots(self) -> Array:
        """For each unknown, the squared sine of its column's angle to the earlier ones."""
        return self._factor.diagonal() ** 2 / self._diagonal

    def solve(self, b: Array) -> Array:
        if not len(b):
            return b
        return dtrsv(self._factor, dtrsv(self._factor, b, lower=True), lower=True, trans=True)


def symmetric(H: Array) -> Array:
    """Return the symmetric matrix that has this upper triangle."""
    return np.where(np.tri(len(H), dtype=bool), H.T, H)


def inverse_root(M: Array) -> Array:
    """Return R for which ``R' M R`` is the identity, or a stack of them for a stack."""
    L = np.linalg.cholesky(M)
    if L.ndim == 3 and len(L) > 1:
        return np.linalg.inv(L).swapaxes(1, 2)
    return dtrtri(L.reshape(L.shape[-2:]).T, overwrite_c=True)[0].reshape(L.shape)
