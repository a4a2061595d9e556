"""The core's own test that an inequality holds, rounding included."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsefir._arrays import EPSILON, Array
from sparsefir._systems.plant import Plant
from sparsefir.formulation._inequalities import F
from sparsefir.lmi import Constant


class Definiteness(NamedTuple):
    """Whether a matrix is proved positive definite, and its least eigenvalue at unit diagonal."""

    holds: bool
    margin: float


def definiteness(M: Array, error: Array) -> Definiteness:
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
        allowance = np.max(scale * (error @ scale)) + order * (order + 5) * EPSILON / 2
    if not (np.isfinite(unit).all() and np.isfinite(allowance)):
        return Definiteness(False, -np.inf)
    margin = float(scipy.linalg.eigvalsh(unit, subset_by_index=(0, 0), check_finite=False)[0])
    if margin <= allowance:
        return Definiteness(False, margin)
    unit[np.diag_indices(order)] -= allowance
    _, failed_at = scipy.linalg.lapack.dpotrf(unit.T, overwrite_a=True)
    return Definiteness(failed_at == 0, margin)


def check_certificate(augmented: Plant, P: Array, K: Array, mu: float) -> Definiteness:
    """Test ``F(P, K) > 0``, allowing for the rounding in forming F and in factoring it."""
    if not (np.isfinite(P).all() and np.isfinite(K).all() and np.array_equal(P, P.T)):
        return Definiteness(False, -np.inf)

    def evaluate(plant: Plant, P: Array, K: Array) -> Array:
        with np.errstate(all="ignore"):
            return F(plant, Constant("P", P), Constant("K", K), Constant("mu", mu)).evaluate({})

    # The standard bound: a chain of sums of k products errs by k u times its value in moduli.
    moduli = Plant(*map(np.abs, augmented.matrices), dt=augmented.dt)
    roundings = augmented.nx + augmented.nu + augmented.ny + 2
    error = roundings * EPSILON / 2 * evaluate(moduli, np.abs(P), np.abs(K))
    return definiteness(evaluate(augmented, P, K), error)
