"""The floating-point tests of a certificate, against exact rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg

import sparsefir as sf
from claims import Static
from sparsefir._models.loop import close_loop
from sparsefir._proof.definiteness import definiteness

exact = np.vectorize(Fraction, otypes=[object])
OFFSETS = [0.0, *(sign * 10.0**-k for k in (16, 15, 14, 13, 12, 10, 6) for sign in (1, -1))]


def check_certificate(plant, P, K, mu):
    return Static(plant, K).check("gain", np.sqrt(mu), P)


def check_h2_certificate(plant, P, K, bound):
    return Static(plant, K).check("variance", bound, P)


def is_positive_definite(M):
    while len(M):
        if M[0, 0] <= 0:
            return False
        M = M[1:, 1:] - np.outer(M[1:, 0], M[1:, 0]) / M[0, 0]
    return True


def exact_loop(plant, K):
    A, B1, B2, C1, C2, D11, D12, D21 = map(exact, plant.matrices)
    K = exact(K)
    return A + B2 @ K @ C2, B1 + B2 @ K @ D21, C1 + D12 @ K @ C2, D11 + D12 @ K @ D21


def exactly_certified(plant, P, K, mu):
    (A, B, C, D), P = exact_loop(plant, K), exact(P)
    slack = np.block([[P, 0 * P @ C.T], [0 * C @ P, exact(mu * np.eye(len(C)))]])
    M, N = np.vstack([A, C]), np.vstack([B, D])
    return is_positive_definite(P) and is_positive_definite(slack - M @ P @ M.T - N @ N.T)


def exactly_h2_certified(plant, X, K, bound):
    (A, B, C, D), X = exact_loop(plant, K), exact(X)
    covers = is_positive_definite(X) and is_positive_definite(X - A @ X @ A.T - B @ B.T)
    return covers and np.trace(C @ X @ C.T + D @ D.T) < Fraction(bound) ** 2


def random_loop(seed, gain):
    """Return a plant, a gain that cancels much of it, and a matrix above the loop's Gramian."""
    random = np.random.default_rng(seed)
    A, B1, B2, C1, C2, D11, D12, D21, K = (
        random.standard_normal(shape)
        for shape in [(3, 3), (3, 2), (3, 1), (2, 3), (2, 3), (2, 2), (2, 1), (2, 2), (1, 2)]
    )
    A, K = 0.7 * A / np.linalg.norm(A, 2), gain * K
    plant = sf.Plant(
        A - B2 @ K @ C2, B1 - B2 @ K @ D21, B2, C1 - D12 @ K @ C2, C2, D11, D12, D21, dt=1
    )
    loop = close_loop(plant, K)
    P = scipy.linalg.solve_discrete_lyapunov(loop.A, loop.B @ loop.B.T + np.eye(3))
    return plant, K, loop, (P + P.T) / 2


def least_mu(loop, P):
    A, B, C, D, _ = loop
    cross = C @ P @ A.T + D @ B.T
    inner = P - A @ P @ A.T - B @ B.T
    return np.linalg.eigvalsh(C @ P @ C.T + D @ D.T + cross @ np.linalg.solve(inner, cross.T))[-1]


@pytest.mark.parametrize("gain", [1.0, 1e3])
@pytest.mark.parametrize("seed", range(6))
def test_no_false_certificate_at_the_edge(seed, gain):
    plant, K, loop, P = random_loop(seed, gain)
    edge = least_mu(loop, P)
    for offset in OFFSETS:
        mu = edge * (1 + offset)
        if check_certificate(plant, P, K, mu).holds:
            assert exactly_certified(plant, P, K, mu)
    assert check_certificate(plant, P, K, edge * 1.001).holds
    assert not exactly_certified(plant, P, K, edge * 0.999)


@pytest.mark.parametrize("gain", [1.0, 1e3])
@pytest.mark.parametrize("seed", range(6))
def test_no_false_h2_certificate_at_the_edge(seed, gain):
    plant, K, (A, B, C, D, _), X = random_loop(seed, gain)
    edge = np.sqrt(np.trace(C @ X @ C.T + D @ D.T))
    gramian = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T)
    gramian = (gramian + gramian.T) / 2
    for offset in OFFSETS:
        for matrix, bound in (X, edge * (1 + offset)), (gramian + offset * X, 2 * edge):
            if check_h2_certificate(plant, matrix, K, bound).holds:
                assert exactly_h2_certified(plant, matrix, K, bound)
    assert check_h2_certificate(plant, X, K, edge * 1.001).holds
    assert not check_h2_certificate(plant, X, K, edge * 0.999).holds
    assert not check_h2_certificate(plant, X, K, -2 * edge).holds
    assert not check_h2_certificate(plant, 0.9 * gramian, K, 2 * edge).holds


def test_a_singular_matrix_never_passes():
    random = np.random.default_rng(0)
    for _ in range(200):
        root = random.integers(-9, 10, (6, 5)).astype(float)
        assert not definiteness(root @ root.T).holds


def test_the_units_of_the_states_do_not_matter():
    plant, K, loop, P = random_loop(0, 1.0)
    mu, x = 1.01 * least_mu(loop, P), np.array([2.0**-40, 1.0, 2.0**40])
    A, B1, B2, C1, C2, *D = plant.matrices
    scaled = sf.Plant(
        A * x[:, None] / x, B1 * x[:, None], B2 * x[:, None], C1 / x, C2 / x, *D, dt=1
    )
    before = check_certificate(plant, P, K, mu)
    after = check_certificate(scaled, P * np.outer(x, x), K, mu)
    assert before.holds and after.holds
    assert after.margin == pytest.approx(before.margin)


@pytest.mark.parametrize("spoilt", [np.nan, np.inf, 1e308, None])
def test_a_spoilt_matrix_is_refused(spoilt):
    plant, K, loop, P = random_loop(0, 1.0)
    mu = 2 * least_mu(loop, P)
    if spoilt is None:
        P[0, 1] = np.nextafter(P[0, 1], 9.0)
    else:
        P[0, 1] = P[1, 0] = spoilt
    assert not check_certificate(plant, P, K, mu).holds
    assert not check_h2_certificate(plant, P, K, 1e3).holds


def test_an_unstable_loop_is_refused_with_a_negative_P():
    plant = sf.Plant(2.0, 0.0, 1.0, 0.0, 1.0, dt=1)
    P, K = -np.eye(1), np.zeros((1, 1))  # P - A P A' > 0
    assert not check_certificate(plant, P, K, 1.0).holds
    assert not check_h2_certificate(plant, P, K, 1.0).holds
