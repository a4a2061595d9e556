"""Deciding whether matrices are positive definite, with every rounding allowed for.

No factorization is trusted. A matrix M, scaled to unit diagonal so that units do not matter, is
``s I + R R'`` plus a residual, for whatever factor R was found. It is positive definite if the
shift s exceeds a bound on that residual's norm.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.linalg import lapack

from sparsefir._arrays import EPSILON, Array
from sparsefir._proof.claims import Doubles, Verdict
from sparsefir._proof.enclosure import Enclosure, SparseEnclosure
from sparsefir._proof.exact import Exact

_BITS = 256
_UNDERFLOW = 1e-100  # at unit diagonal, far more than all that can underflow, even when scaled up
_DROPPED = (1e-7, 1e-11, 0.0)  # sparse entries up to these sizes, at unit diagonal, count as errors
_LEAST_SPARE = 2e-13  # of the shift, for the residual of a sparse factor
_INVERSE_ITERATIONS = 12
_MOST_RESERVED = 500_000  # nonzeros
_LARGEST_SPECTRUM = 1500  # order of a dense matrix whose least eigenvalue is computed


class Definiteness(NamedTuple):
    """Whether a matrix is proved positive definite, and its least eigenvalue at unit diagonal."""

    holds: bool
    margin: float


_REFUSED = Definiteness(False, -math.inf)


def decide(attempts: Iterable[Callable[[], Sequence[Enclosure | Exact]]]) -> Verdict:
    """Test equivalent sets of matrices, each only if rounding left the last one open."""
    verdict = Verdict(False, reason="The loop is not proved to be well posed.")
    for attempt in attempts:
        try:
            matrices = attempt()
        except np.linalg.LinAlgError:
            continue
        found = [positive(M) for M in matrices]
        verdict = judged(found)
        if verdict.holds or any(map(_refuted, matrices, found)):
            break
    return verdict


def judged(found: Sequence[Definiteness]) -> Verdict:
    """Return the verdict on a claim that takes all of these matrices to be definite."""
    margin = min(each.margin for each in found)
    if all(each.holds for each in found):
        return Verdict(True, margin)
    reason = f"Its inequality is not positive definite, with a margin of {margin:.3g}."
    return Verdict(False, margin, reason)


def positive(M: Enclosure | Exact) -> Definiteness:
    """Test a symmetric matrix, or every symmetric member of an enclosure, by its upper triangle."""
    if not M.shape[0]:
        return Definiteness(True, 1.0)
    if isinstance(M, Exact):
        return exact_definiteness(M)
    triu = scipy.sparse.triu if isinstance(M, SparseEnclosure) else np.triu
    middle, radius = (triu(part) + triu(part, 1).T for part in (M.middle, M.radius))
    return (sparse_definiteness if isinstance(M, SparseEnclosure) else definiteness)(middle, radius)


def definiteness(M: Array, error: Array | None = None) -> Definiteness:
    """Test every symmetric matrix within `error` of M, entry by entry."""
    diagonal = np.abs(M.diagonal())
    with np.errstate(all="ignore"):
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        unit = scale[:, None] * M * scale
        allowance = _allowance(unit, error, scale)
    if not (np.isfinite(unit).all() and np.isfinite(allowance)):
        return _REFUSED
    margin = _least_eigenvalue(unit)
    if margin <= allowance:
        return Definiteness(False, margin)
    shift = (
        (allowance + 3 * margin) / 4 if len(M) <= _LARGEST_SPECTRUM else (allowance + margin) / 2
    )
    shifted = unit - shift * np.eye(len(M))
    R, failed = lapack.dpotrf(shifted, lower=True, clean=True)
    return Definiteness(not failed and allowance + _residual(shifted, R, len(M)) < shift, margin)


def _least_eigenvalue(M: Array) -> float:
    """That of a large matrix is estimated from above, or is minus infinity if it is negative."""
    if len(M) <= _LARGEST_SPECTRUM:
        return float(scipy.linalg.eigvalsh(M, subset_by_index=(0, 0), check_finite=False)[0])
    R, failed = lapack.dpotrf(M, lower=True)
    if failed:
        return -math.inf
    return _inverse_iteration(lambda v: lapack.dpotrs(R, v, lower=True)[0], len(M))


def _inverse_iteration(solve: Callable[[Array], Array], order: int) -> float:
    v = np.random.default_rng(0).standard_normal(order)
    for _ in range(_INVERSE_ITERATIONS):
        v = solve(v / np.linalg.norm(v))
    return float(1 / np.linalg.norm(v))


def sparse_definiteness(M: Doubles, error: Doubles) -> Definiteness:
    """Like `definiteness`. The margin is an estimate, or minus infinity if the test fails.

    The smallest entries would only fill the factor, so they are first taken as further errors, and
    put back if that leaves the matter open.
    """
    if not M.diagonal().min() > 0:
        return _REFUSED
    scale = 1 / np.sqrt(M.diagonal())
    S = scipy.sparse.diags_array(scale)
    unit, tried = scipy.sparse.csc_array(S @ M @ S), 0
    if not (allowance := _allowance(unit, error, scale)) < 1:
        return _REFUSED
    for threshold in _DROPPED:
        kept = unit.copy()
        kept.data[np.abs(kept.data) <= threshold] = 0
        kept.eliminate_zeros()
        if kept.nnz > tried:
            tried, bound = kept.nnz, allowance + 1.01 * norm(abs(unit - kept))
            if (margin := _least_eigenvalue_above(kept, bound)) is not None:
                return Definiteness(True, margin)
    return _REFUSED


def _least_eigenvalue_above(M: Doubles, bound: float) -> float | None:
    """Estimate the least eigenvalue of a sparse matrix, if it is proved to be above a bound.

    The residual is known only after the factorization, so the shift may need a second try.
    """
    order = M.shape[0]
    spare = _LEAST_SPARE * max(1.0, math.sqrt(order) / 4)
    for _ in range(3):
        shift = 1.01 * bound + spare
        shifted = scipy.sparse.csc_array(M - shift * scipy.sparse.eye_array(order))
        factors = factored(shifted)
        if factors is None or not np.all((pivots := factors.U.diagonal()) > 0):
            if spare <= _LEAST_SPARE:
                return None
            spare = _LEAST_SPARE
            continue
        R = scipy.sparse.csr_array(factors.L @ scipy.sparse.diags_array(np.sqrt(pivots)))
        residual = _residual(shifted, R[factors.perm_r], int(np.diff(R.indptr).max()))
        if bound + residual < shift:
            return shift + _inverse_iteration(factors.solve, order)
        if not (spare := 2 * residual) < 1:
            return None
    return None


def lu(M: Doubles, **options: Any) -> scipy.sparse.linalg.SuperLU:
    """Return SuperLU's complete factors, without reserving far more memory than they need.

    `splu` reserves 700 bytes for each nonzero, or all that is left. `spilu` takes what it is told,
    and more as it goes, and here it drops nothing.
    """
    if M.nnz <= _MOST_RESERVED:
        return scipy.sparse.linalg.splu(M, **options)
    return scipy.sparse.linalg.spilu(M, drop_tol=0.0, fill_factor=3, drop_rule="basic", **options)


def factored(M: Doubles) -> scipy.sparse.linalg.SuperLU | None:
    """Return LU factors with pivots on the diagonal, or None if one of those is zero."""
    has_hub = np.diff(M.indptr).max() > 10 * math.sqrt(M.shape[0])
    order = "COLAMD" if has_hub else "MMD_AT_PLUS_A"  # minimum degree is quadratic on a hub
    try:
        return lu(M, permc_spec=order, diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError as error:
        if "singular" in str(error):
            return None
        raise MemoryError(f"No room to factor a matrix of order {M.shape[0]:,}.") from error


def _allowance(unit: Doubles, error: Doubles | None, scale: Array) -> float:
    """Bound in norm the error at unit diagonal, and the rounding in scaling and shifting."""
    scaled = 0.0 if error is None else np.max(scale * (error @ scale))
    return float((scaled + 2 * EPSILON * norm(abs(unit))) * (1 + 1e-6) + _UNDERFLOW)


def _residual(M: Doubles, R: Doubles, terms: int) -> float:
    """Bound the norm of ``M - R R'``, where no row of R has more than so many entries."""
    moduli = abs(R)
    rounding = terms * EPSILON / 2 * np.max(moduli @ (moduli.T @ np.ones(R.shape[0])))
    return float(1.01 * (norm(abs(M - R @ R.T)) + rounding))


def norm(moduli: Doubles) -> float:
    """Bound the spectral norm by the largest sum of a row or a column."""
    return float(np.maximum(moduli.sum(axis=0).max(), moduli.sum(axis=1).max()))


def _refuted(M: Enclosure | Exact, found: Definiteness) -> bool:
    """Tell whether the least eigenvalue is too far below zero for rounding to be the cause."""
    if isinstance(M, Exact) or not -math.inf < found.margin < 0:
        return False
    scale = 1 / np.sqrt(np.abs(M.middle.diagonal()))
    doubt = np.max(scale * (M.radius @ scale), initial=0.0) + len(scale) ** 2 * EPSILON
    return bool(found.margin < -4 * doubt)


def exact_definiteness(M: Exact) -> Definiteness:
    """Prove a symmetric matrix positive definite, by elimination in fixed point.

    With a diagonal of about ``2**_BITS``, and no row above four times that, the scaling and each of
    the n steps err by less than 5 in each entry. So the pivots are exactly those of a matrix within
    ``5 n (n + 1)`` in norm, and that much is first taken from the diagonal.
    """
    n = M.shape[0]
    if min(M.numerators.diagonal()) <= 0:
        return Definiteness(False, -1.0)
    halves = np.array([d.bit_length() // 2 for d in M.numerators.diagonal()], dtype=object)
    S = (M.numerators << _BITS) >> np.add.outer(halves, halves)
    scale = np.sqrt((S.diagonal() / (1 << _BITS)).astype(float))
    S[np.diag_indices(n)] -= 5 * n * (n + 1)
    R = np.zeros((n, n))
    for k in range(n):
        pivot, row = S[k, k], S[k, k:]
        if pivot <= 0 or max(abs(row)) >> (_BITS + 2):
            return Definiteness(False, max(min(pivot, 0), -1 << _BITS) / (1 << _BITS))
        R[k, k:] = (row / pivot).astype(float) * math.sqrt(pivot / (1 << _BITS))
        i, j = np.triu_indices(n - k - 1)
        multipliers = (row[1:] << _BITS) // pivot
        S[k + 1 + i, k + 1 + j] -= multipliers[i] * row[1:][j] >> _BITS
    return Definiteness(True, float(np.linalg.norm(lapack.dtrtri(R / scale)[0], 2) ** -2))
