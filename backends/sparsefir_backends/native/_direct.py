"""Newton equations solved by factoring the Schur complement."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from sparsefir._arrays import Array
from sparsefir_backends._structure import schur_complement
from sparsefir_backends._structure.linear_map import Slices
from sparsefir_backends.native._cones import Cone, Nonnegative, Semidefinite

_REGULARIZATIONS = (1e-15, 1e-13, 1e-11, 1e-8, 1e-5)


class Cholesky:
    """Solves with a positive semidefinite matrix, which it overwrites.

    The least regularization that lets the factorization finish takes care of unknowns that do not
    appear or that depend on others.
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

    def solve(self, b: Array) -> Array:
        return self._scale * dpotrs(self._factor, self._scale * b, lower=True)[0]


def factor_schur_complement(cones: Sequence[Cone], slices: Slices) -> Cholesky:
    """Form the Schur complement at the cones' present scaling, and factor it."""
    H = schur_complement([cone.map for cone in cones if isinstance(cone, Semidefinite)], slices)
    for cone in cones:
        if isinstance(cone, Nonnegative):
            linear = cone.normal_matrix().tocoo()
            H[linear.row, linear.col] += linear.data
    return Cholesky(H)
