"""Exact matrices and enclosures, against fractions."""

from fractions import Fraction

import numpy as np
import pytest

from benchmarks import rational
from sparsefir._proof.definiteness import exact_definiteness
from sparsefir._proof.enclosure import Enclosure
from sparsefir._proof.exact import Exact


def formula(A, B, solve):
    return solve(A, (A @ B - B * Fraction(1, 3)) @ B.T + A)


@pytest.mark.parametrize("scale", [1, 1e-155, 1e100])
def test_an_enclosure_holds_the_exact_result(scale):
    for seed in range(10):
        A, B = np.random.default_rng(seed).standard_normal((2, 4, 4))
        B = scale * B
        truth = formula(rational.of(A), rational.of(B), rational.solve)
        exact = formula(Exact.of(A), Exact.of(B), Exact.solve)
        with np.errstate(all="ignore"):
            enclosure = formula(Enclosure.of(A), Enclosure.of(B), Enclosure.solve)
        assert (exact.numerators == truth * exact.denominator).all()
        assert (abs(truth - rational.of(enclosure.middle)) <= rational.of(enclosure.radius)).all()
        assert enclosure.radius.max() < 1e-10 * abs(enclosure.middle).max()


def test_a_large_product_is_exact():
    rng = np.random.default_rng(0)
    A, B = map(Exact.of, rng.standard_normal((2, 24, 24)) * 10 ** rng.uniform(-40, 40, (2, 24, 24)))
    assert ((A @ B).numerators == np.dot(A.numerators, B.numerators)).all()


def test_definiteness_is_decided_far_below_double_precision():
    for seed in range(10):
        R = Exact.of(np.random.default_rng(seed).standard_normal((6, 5)))
        for shift in 1e-60, 0.0, -1e-60:
            assert exact_definiteness(R @ R.T + Exact.of(shift * np.eye(6))).holds == (shift > 0)
