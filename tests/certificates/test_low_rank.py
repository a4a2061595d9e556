"""Definiteness of a sparse matrix plus one of low rank, against exact arithmetic."""

import numpy as np
import pytest
import scipy.sparse

from sparsefir._proof import low_rank
from sparsefir._proof.definiteness import exact_definiteness
from sparsefir._proof.enclosure import Enclosure, SparseEnclosure
from sparsefir._proof.exact import Exact


def nearly_singular(seed, margin, n=14):
    """S has negative eigenvalues, which the update lifts, and the units are far apart."""
    random = np.random.default_rng(seed)
    S = np.triu(random.standard_normal((n, n)) * (random.random((n, n)) < 0.2))
    S = S + S.T
    slow = np.linalg.eigh(S)[1][:, :2]
    X, W = (np.c_[slow, 0.1 * random.standard_normal((n, 2))] for _ in range(2))
    S += (margin - np.linalg.eigvalsh(S + X @ W.T + W @ X.T)[0]) * np.eye(n)
    units, columns = 2.0 ** random.integers(-30, 30, (n, 1)), 2.0 ** random.integers(-9, 9, 4)
    return units * S * units.T, units * X * columns, units * W / columns


def holds(S, X, W, radius=0.0):
    S = SparseEnclosure.of(scipy.sparse.csr_array(S))
    with np.errstate(all="ignore"):
        M = low_rank.Updated(S, Enclosure(X, radius * abs(X)), Enclosure.of(W))
        return low_rank.decide(M).holds


@pytest.mark.parametrize("seed", range(6))
def test_nothing_false_is_proved_and_a_clear_margin_is(seed):
    for margin in -1e-3, -1e-10, -1e-13, -1e-15, 0, 1e-15, 1e-13, 1e-7:
        S, X, W = nearly_singular(seed, margin)
        half = Exact.of(X) @ Exact.of(W).T
        truth = exact_definiteness(Exact.of(S) + half + half.T).holds
        assert (margin > 1e-8) <= holds(S, X, W) <= truth


def test_the_radius_counts_and_what_is_not_finite_is_refused():
    S, X, W = nearly_singular(0, 1e-5)
    assert holds(S, X, W) and not holds(S, X, W, radius=1e-4)
    assert not holds(S, 0 * X, W) and not holds(S, X * 1e280, W * -1e280)
    assert not holds(S, X, W * np.nan) and not holds(0 * S, X, W)
