"""The test that ``F(P, K) > 0`` for a sparse plant and a sparse P, rounding included."""

import math

import numpy as np
import qdldl
import scipy.sparse

from sparsefir._arrays import EPSILON
from sparsefir._certificates.checks import Definiteness
from sparsefir._certificates.inequalities import F
from sparsefir._models.blocks import BLOCKS
from sparsefir._models.plant import Plant
from sparsefir._numerics import sparse
from sparsefir._numerics.sparse import Sparse
from sparsefir._numerics.sparse_norm import arnoldi
from sparsefir.lmi import Constant

_REFUSED = Definiteness(False, -math.inf)
_SMALLEST_DIAGONAL = 1e-250  # above it, what underflows is far below the allowance for rounding
_DROPPED = (1e-7, 1e-11, 0.0)  # entries up to these sizes, at unit diagonal, count as errors
_FIRST_ALLOWANCE = 2e-13  # for the factorization; what it really needs is known only afterwards
_LANCZOS_STEPS = 20


def check(augmented: Plant, P: Sparse, K: Sparse, mu: float) -> Definiteness:
    """Test ``F > 0`` for a plant with no D22, in its own time domain.

    That proves that the loop is stable and that its squared norm is below `mu`.
    """
    P, K = scipy.sparse.csr_array(P), scipy.sparse.csr_array(K)
    finite = np.isfinite(P.data).all() and np.isfinite(K.data).all() and 0 < mu < math.inf
    feedthrough = scipy.sparse.csr_array(augmented.D22).nnz
    if not finite or P.shape != (augmented.nx,) * 2 or (P != P.T).nnz or feedthrough:
        return _REFUSED

    def evaluate(plant: Plant, P: Sparse, K: Sparse) -> Sparse:
        constants = Constant("P", P, sparse=True), Constant("K", K, sparse=True)
        with np.errstate(all="ignore"):
            return F(plant, *constants, Constant("mu", mu)).evaluate({})

    # A chain of sums of k products errs by k u times its value in moduli, u being the unit
    # roundoff. A column of a right-hand factor bounds the number of products in a sum.
    factors = map(scipy.sparse.csc_array, (K, augmented.C2, augmented.D21, P))
    roundings = 6 + sum(int(np.diff(M.indptr).max(initial=0)) for M in factors)
    moduli = augmented._with(**{name: abs(getattr(augmented, name)) for name in BLOCKS})
    error = roundings * EPSILON / 2 * abs(evaluate(moduli, abs(P), abs(K)))
    return definiteness(evaluate(augmented, P, K), error)


def definiteness(M: Sparse, error: Sparse) -> Definiteness:
    """Test every symmetric matrix within `error` of M, entry by entry, for positive definiteness.

    M is scaled to unit diagonal. Its smallest entries would only fill the factors, so they are
    first taken as further errors, and put back if that leaves the matter open. The margin is an
    estimate of the least eigenvalue, or minus infinity if the test fails.
    """
    diagonal = M.diagonal()
    if not (np.isfinite(M.data).all() and diagonal.min() > _SMALLEST_DIAGONAL):
        return _REFUSED
    with np.errstate(all="ignore"):
        scale = 1 / np.sqrt(diagonal)
        unit = sparse.scaled(M, scale, scale)
        rounding = scale * (error @ scale) + 2 * EPSILON * abs(unit).sum(axis=1)
    if not rounding.max() < 1:
        return _REFUSED
    tried = 0
    for threshold in _DROPPED:
        kept = sparse.above(scipy.sparse.triu(unit), threshold)
        if kept.nnz == tried:
            continue
        tried, dropped = kept.nnz, abs(scipy.sparse.triu(unit) - kept)
        allowance = float(np.max(rounding + dropped.sum(axis=0) + dropped.sum(axis=1)))
        if (margin := _least_eigenvalue_above(kept, 1.01 * allowance)) is not None:
            return Definiteness(True, margin)
    return _REFUSED


def _least_eigenvalue_above(upper: Sparse, bound: float) -> float | None:
    """Estimate the least eigenvalue of a matrix of unit diagonal, if it is proved above a bound.

    Floating-point factors ``L D L'`` are exact for a matrix within ``k u |L| D |L'|`` of the one
    given, if no row of L has more than about k entries. So positive pivots for a matrix that is
    shifted by the bound, and by the norm of that error, are a proof.
    """
    order, allowance = upper.shape[0], _FIRST_ALLOWANCE
    for _ in range(2):
        shift = bound + allowance
        if shift >= 0.5:
            return None
        try:
            solver = qdldl.Solver(scipy.sparse.csc_matrix(upper - shift * sparse.eye(order)), True)
        except (RuntimeError, ValueError):  # a zero pivot
            return None
        L, D, _ = solver.factors()
        if not (np.all(D > 0) and np.isfinite(L.data).all()):
            return None
        terms = 6 + np.bincount(L.indices, minlength=order).max()
        L.data, ones = np.abs(L.data), np.ones(order)
        middle = D * (ones + L.T @ ones)
        needed = 1.01 * terms * EPSILON / 2 * float(np.max(middle + L @ middle))
        if needed < allowance:
            start = np.random.default_rng(0).standard_normal(order)
            _, H = arnoldi(solver.solve, start, _LANCZOS_STEPS)
            return float(shift + 1 / np.linalg.eigvalsh(H, "U")[-1])
        allowance = 2 * needed
    return None
