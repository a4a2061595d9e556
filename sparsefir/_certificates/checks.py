"""The core's own test that an inequality holds, rounding included."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsefir._arrays import EPSILON, Array


class Definiteness(NamedTuple):
    """Whether a matrix is proved positive definite, and its least eigenvalue at unit diagonal."""

    holds: bool
    margin: float


def definiteness(M: Array, error: Array | None = None) -> Definiteness:
    """Test every symmetric matrix within `error` of M, entry by entry, for positive definiteness.

    M is scaled to unit diagonal, so units do not matter. A floating-point Cholesky factorization
    that completes is exact for a matrix within ``(n + 1) u`` of it in each entry, u being the unit
    roundoff. The test therefore factors M less that, and less `error`, in norm.
    """
    order = len(M)
    diagonal = np.abs(M.diagonal())
    with np.errstate(all="ignore"):
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        unit = scale[:, None] * M * scale
        allowance = order * (order + 5) * EPSILON / 2
        if error is not None:
            allowance += np.max(scale * (error @ scale))
    if not (np.isfinite(unit).all() and np.isfinite(allowance)):
        return Definiteness(False, -np.inf)
    margin = float(scipy.linalg.eigvalsh(unit, subset_by_index=(0, 0), check_finite=False)[0])
    if margin <= allowance:
        return Definiteness(False, margin)
    unit[np.diag_indices(order)] -= allowance
    _, failed_at = scipy.linalg.lapack.dpotrf(unit.T, overwrite_a=True)
    return Definiteness(failed_at == 0, margin)
