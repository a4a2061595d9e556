"""Norms, stability and proofs where double precision in the user's coordinates is not enough."""

import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import sparsefir as sf
from benchmarks import rational
from claims import Static
from sparsefir._models.scaling import well_conditioned
from sparsefir._numerics.realization import realize_transfer_matrix
from sparsefir._numerics.stability import is_stable


def repeated_pole(order, bits, sign=1):
    """Return ``(d / (z - 1 + d))**order`` for ``d = 2**-bits``, whose companion form is exact."""
    d = 2.0**-bits
    A = scipy.linalg.companion(np.poly([sign * (1 - d)] * order))
    return A, np.eye(order, 1), d**order * np.eye(order)[-1:]


def open_loop(A, B, C, dt=1.0):
    return Static(sf.Plant(A, B, 0 * B, C, 0 * C, dt=dt), np.zeros((1, 1)))


CROWDED = [(2, 24, 1), (3, 16, 1), (5, 10, 1), (8, 5, 1), (10, 4, 1), (5, 10, -1)]


@pytest.mark.parametrize("shape", CROWDED)
def test_norms_of_a_companion_form(shape):
    order, bits, _ = shape
    system, p = repeated_pole(*shape), 1 - Fraction(1, 2**bits)
    terms = sum(math.comb(order - 1, k) ** 2 * p ** (2 * k) for k in range(order))
    h2 = math.sqrt((1 - p) ** (2 * order) * terms / (1 - p * p) ** (2 * order - 1))
    assert is_stable(system[0], 1.0)
    assert sf.hinf_norm(*system, dt=1) == pytest.approx(1, rel=1e-6)
    assert sf.h2_norm(*system, dt=1) == pytest.approx(h2, rel=1e-6)


@pytest.mark.parametrize("shape", CROWDED)
def test_proofs_for_a_companion_form_are_tight_and_true(shape):
    loop = open_loop(*repeated_pole(*shape))
    found = loop.find("gain", 1.0004, 1.0)
    P, basis = found.P, found.basis
    closed = rational.closed_loop(loop.plant, loop.K)
    assert rational.bounded_real_holds(closed, rational.lyapunov_matrix(P, basis), 1.001, 1.0)
    assert not loop.check("gain", 0.9999, P, basis).holds
    assert loop.find("variance", 1.001 * loop.value("variance")) is not None
    rate = -math.log1p(-(2.0 ** -shape[1]))
    assert loop.find("decay", 2 / rate) is not None
    assert loop.find("decay", 0.999 / rate) is None


def test_a_basis_is_stored_only_where_it_is_needed():
    for order, cutoff, plain in (3, 0.001, True), (8, 0.05, False):
        loop = open_loop(*scipy.signal.tf2ss(*scipy.signal.butter(order, cutoff))[:3])
        norm = loop.value("gain")
        assert (loop.find("gain", 1.01 * norm, norm).basis is None) == plain


@pytest.mark.parametrize("dt", [0.02, 0.001])
def test_three_slow_poles_among_sixteen(dt):
    rng = np.random.default_rng(0)
    poles = np.concatenate([[-6e-5, -6.1e-5, -5.9e-5], -rng.uniform(0.1, 10, 13)])
    T = rng.normal(size=(16, 16)) * 10 ** rng.uniform(-3, 3, (16, 1))
    A = T @ np.diag(np.exp(poles * dt)) @ np.linalg.inv(T)
    B, C = dt * T @ np.ones((16, 1)), np.ones((1, 16)) @ np.linalg.inv(T)
    static = rational.of(C) @ rational.solve(
        rational.of(np.eye(16)) - rational.of(A), rational.of(B)
    )
    assert sf.hinf_norm(A, B, C, dt=dt) == pytest.approx(float(static[0, 0]), rel=1e-6)


def test_stability_agrees_with_rational_arithmetic_on_the_boundary():
    rng, verdicts = np.random.default_rng(1), []
    for _ in range(60):
        n, dt = rng.integers(2, 6), rng.choice([0.0, 1.0])
        core = np.diag([dt, *(dt - rng.uniform(0, 1, n - 1) ** 8)]) + np.eye(n, k=1)
        T = rng.normal(size=(n, n))
        A = T @ core @ np.linalg.inv(T)
        verdicts.append(rational.is_stable(rational.of(A), dt))
        assert is_stable(A, dt) == verdicts[-1]
        for norm in sf.hinf_norm, sf.h2_norm:
            assert math.isfinite(norm(A, np.ones(n), np.ones(n), dt=dt)) == verdicts[-1]
    assert 5 < sum(verdicts) < 55


def test_the_norm_of_a_loop_is_not_spoilt_by_closing_it():
    """The feedback moves an integrator by less than the last digit of 1."""
    loop = Static(sf.Plant(1, 1e-20, 1, 1, 1, dt=1), np.array([[-1e-20]]))
    assert loop.value("gain") == pytest.approx(1)
    assert loop.find("gain", 1.005, 1.0) is not None


def test_good_coordinates_keep_the_response_and_leave_other_states_alone():
    A, B, C = repeated_pole(8, 5)
    A = np.block([[np.array([[0.5]]), C], [0 * B, A]])
    plant = sf.Plant(A, np.vstack([[0], B]), np.eye(9, 1), np.eye(1, 9), np.eye(1, 9), dt=1)
    good, T = well_conditioned(plant)
    assert np.array_equal(T[0], np.eye(9)[0])
    assert np.abs(np.linalg.eigvals(good.A)).max() == pytest.approx(1 - 2**-5, abs=1e-3)
    assert (good.C1 @ np.linalg.solve(np.eye(9) - good.A, good.B1)).item() == pytest.approx(2)
    ordinary = sf.Plant([[0.5, 0.2], [-0.1, 0.9]], [1, 0], [0, 1], [1, 0], [0, 1], dt=1)
    assert well_conditioned(ordinary) == (ordinary, None)


@pytest.mark.parametrize("slow", [2e-3, 2e-7])
def test_a_slow_pole_beside_an_integrator_gives_no_terms_that_cancel(slow):
    numerators = [[[1, 30], [1, 30]], [[1], [1]]]
    denominators = [[[1, slow], np.poly([0, -slow, -0.1])], [[1], [1, 0.1, 0]]]
    A, B, C, _ = realize_transfer_matrix(numerators, denominators, False)
    R = np.linalg.inv(0.2j * np.eye(3) - A)
    expected = (0.2j + 30) / np.polyval(denominators[0][1], 0.2j)
    assert (C @ R @ B)[0, 1] == pytest.approx(expected, rel=1e-7)
    assert (abs(C) @ abs(R) @ abs(B))[0, 1] < 50 * abs(expected)


def test_a_narrow_filter_in_a_transfer_matrix_keeps_its_gain():
    A, _, C = repeated_pole(9, 5)
    denominators = [[[1, *-A[0]], [1]], [[1], [1, -0.5]]]
    A, B, C, _ = realize_transfer_matrix([[[C.max()], [1]], [[1], [1]]], denominators, True)
    assert sf.hinf_norm(A, B[:, 0], C[0], dt=1) == pytest.approx(1, rel=1e-6)
