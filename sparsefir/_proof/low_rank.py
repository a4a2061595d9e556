"""Deciding whether a sparse matrix plus one of low rank is positive definite.

As in `definiteness`, no factorization is trusted. The matrix is ``S + X W' + W X'``, with few
columns in X and W. Less a shift, S is ``R R'`` plus a residual, once the terms of its negative
pivots are moved into X and W. Those are ``R Q a`` and ``R Q b`` plus residuals, for a Q that is
nearly orthonormal. So the matrix is definite if the shift exceeds all the residuals, and the small
Schur complement ``I + a b' + b a'`` is definite.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from sparsefir._arrays import Array
from sparsefir._proof.claims import Doubles, Verdict
from sparsefir._proof.definiteness import Definiteness, factored, judged, norm, positive
from sparsefir._proof.enclosure import Enclosure, SparseEnclosure

_FIRST_SHIFT = 1e-12
_UNDERFLOW = 1e-100  # at unit diagonal, far more than all that can underflow in a norm


class Updated(NamedTuple):
    """The matrix ``S + X W' + W X'``, in which S is sparse and symmetric."""

    S: Enclosure
    X: Enclosure
    W: Enclosure


def decide(*matrices: Updated) -> Verdict:
    """Test that all are definite. The margin is that of the Schur complements."""
    return judged([_positive(M) for M in matrices])


def _positive(M: Updated) -> Definiteness:
    """The residuals are known only after the factorization, so the shift may need more tries."""
    sizes = np.abs(M.S.middle.diagonal()) + np.abs((M.X.middle * M.W.middle).sum(axis=1))
    scale = SparseEnclosure.of(scipy.sparse.diags_array(1 / np.sqrt(sizes)))
    unit, shift = Updated(scale @ M.S @ scale, scale @ M.X, scale @ M.W), _FIRST_SHIFT
    for _ in range(3 if np.isfinite(scale.middle.data).all() else 0):
        found, residual = _schur_complement(unit._replace(S=unit.S - scale.eye(len(sizes), shift)))
        if not found.holds or 1.01 * residual + _UNDERFLOW < shift:
            return found
        if not (shift := 2 * residual) < 1:
            break
    return Definiteness(False, -math.inf)


def _schur_complement(M: Updated) -> tuple[Definiteness, float]:
    """Test it, and bound the residuals. If it holds, no eigenvalue is below minus that bound."""
    factors = factored(scipy.sparse.csc_array(M.S.middle))
    if factors is None or np.sum((pivots := factors.U.diagonal()) < 0) > M.X.shape[1]:
        return Definiteness(False, -math.inf), math.inf
    roots, L = np.sqrt(np.abs(pivots)), scipy.sparse.csr_array(factors.L)
    R = SparseEnclosure.of((L @ scipy.sparse.diags_array(roots))[factors.perm_r])
    signs = SparseEnclosure.of(scipy.sparse.diags_array(np.where(pivots < 0, -1.0, 1.0)))
    residual = norm((M.S - R @ signs @ R.T).modulus())

    negative = Enclosure.of(R.middle[:, np.flatnonzero(pivots < 0)])
    U, k = Enclosure.block([[M.X, negative, M.W, -negative]]), M.X.shape[1] + negative.shape[1]
    G = scipy.sparse.linalg.spsolve_triangular(L, U.middle[np.argsort(factors.perm_r)])
    Q, T = map(
        Enclosure.of, scipy.linalg.qr(G / roots[:, None], mode="economic", check_finite=False)
    )
    lengths, errors = _lengths(U.modulus()), _lengths((U - R @ (Q @ T)).modulus())
    residual += 2 * (errors[:k] @ lengths[k:] + (lengths[:k] + errors[:k]) @ errors[k:])

    I, half = Enclosure.eye(Q.shape[1]), T[:, :k] @ T[:, k:].T
    excess = 1.01 * norm((Q.T @ Q - I).modulus())  # so that ``(1 - excess) Q Q'`` is below I
    return positive(I - I * excess + half + half.T), float(residual)


def _lengths(moduli: Doubles) -> Array:
    """Bound each column's length, although its squares may underflow."""
    return np.asarray(np.linalg.norm(moduli, axis=0) + 1e-150)
