"""The core's own test that an inequality holds, rounding included."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsefir._arrays import EPSILON, Array
from sparsefir._certificates.inequalities import F, G
from sparsefir._systems.plant import Plant, close_loop, moduli
from sparsefir._threads import blas_threads
from sparsefir.lmi import BlockLMI, Constant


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


def check_certificate(augmented: Plant, P: Array, K: Array, mu: float) -> Definiteness:
    """Test ``F(P, K) > 0``, allowing for the rounding in forming F and in factoring it."""
    return _check(lambda plant, P, K: F(plant, P, K, Constant("mu", mu)), augmented, P, K)


def check_h2_certificate(augmented: Plant, X: Array, K: Array, bound: float) -> Definiteness:
    """Test that X proves the H2 norm to be below `bound`, which is not squared.

    That takes ``G(X, K) > 0`` and ``trace(C X C' + D D') < bound**2`` for the closed loop, which
    says that some Z of trace ``bound**2`` has ``H(X, K, Z) > 0``. The margin is the lesser of G's
    and the share of ``bound**2`` that is left over.
    """
    covariance = _check(G, augmented, X, K)
    if not np.isfinite(covariance.margin):
        return covariance
    roundings = 2 * (augmented.nu + augmented.ny + augmented.nx + augmented.nz) + augmented.nw + 8
    with np.errstate(all="ignore"):
        error = roundings * EPSILON * _variance(moduli(augmented), np.abs(X), np.abs(K))
        spare = 1 - (_variance(augmented, X, K) + error) / np.square(bound)
    if not (bound > 0 and np.isfinite(spare)):
        return Definiteness(False, -np.inf)
    holds = covariance.holds and bool(spare > 2 * EPSILON)
    return Definiteness(holds, min(covariance.margin, float(spare)))


def _check(
    inequality: Callable[[Plant, Constant, Constant], BlockLMI], plant: Plant, P: Array, K: Array
) -> Definiteness:
    if not (np.isfinite(P).all() and np.isfinite(K).all() and np.array_equal(P, P.T)):
        return Definiteness(False, -np.inf)

    def evaluate(plant: Plant, P: Array, K: Array) -> Array:
        with np.errstate(all="ignore"):
            return inequality(plant, Constant("P", P), Constant("K", K)).evaluate({})

    # The standard bound: a chain of sums of k products errs by k u times its value in moduli.
    roundings = plant.nx + plant.nu + plant.ny + 2
    with blas_threads(plant.nx):
        error = roundings * EPSILON / 2 * evaluate(moduli(plant), np.abs(P), np.abs(K))
        return definiteness(evaluate(plant, P, K), error)


def _variance(plant: Plant, X: Array, K: Array) -> float:
    _, _, C, D, _ = close_loop(plant, K)
    return ((C @ X) * C).sum(axis=1).sum() + (D * D).sum(axis=1).sum()
