"""The H2 norm, the H2 bound and state feedback."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg

import sparsefir as sf
from sparsefir import examples
from sparsefir._models.fir import augment, taps_to_gain
from sparsefir._models.loop import close_loop

EXAMPLE = examples.get("example1-order0")


def lyapunov_norm(result):
    plant, K = augment(result.plant, result.order), taps_to_gain(result.controller.taps)
    A, B, C, D, _ = close_loop(plant, K)
    W = scipy.linalg.solve_discrete_lyapunov(A.T, C.T @ C)
    return np.sqrt(np.trace(B.T @ W @ B + D.T @ D))


def assert_bounded(result, bound):
    assert result.status == "certified", result.message
    assert sf.verify(result)
    assert result.reached[1].value == pytest.approx(lyapunov_norm(result), rel=1e-9)
    assert result.reached[1].value < result.certificates[1].bound == bound


@pytest.mark.parametrize("damping", [0.3, 1e-6])
@pytest.mark.parametrize("seed", range(5))
def test_the_norm_agrees_with_a_lyapunov_equation(seed, damping):
    random = np.random.default_rng(seed)
    A, B, C, D = (random.standard_normal(shape) for shape in [(6, 6), (6, 2), (3, 6), (3, 2)])
    poles, x = np.linalg.eigvals(A), 10 ** random.uniform(-4, 4, (6, 1))
    discrete = (1 - damping) * A / np.abs(poles).max()
    W = scipy.linalg.solve_discrete_lyapunov(discrete, B @ B.T)
    norm = sf.h2_norm(discrete * x.T / x, B / x, C * x.T, D, dt=0.1)
    assert norm == pytest.approx(np.sqrt(np.trace(C @ W @ C.T + D @ D.T)), rel=1e-7)
    continuous = A - (poles.real.max() + damping) * np.eye(6)
    W = scipy.linalg.solve_continuous_lyapunov(continuous, -B @ B.T)
    norm = sf.h2_norm(continuous * x.T / x, B / x, C * x.T, dt=0)
    assert norm == pytest.approx(np.sqrt(np.trace(C @ W @ C.T)), rel=1e-7)


def test_the_norm_in_closed_form():
    assert sf.h2_norm([[0, 1], [0, 0]], [[0], [1]], [[2, 4]], [[4]], dt=1) == pytest.approx(6)
    assert sf.h2_norm([], [], [], [[3, 4]], dt=1) == pytest.approx(5)
    assert sf.h2_norm(-2, 1, 1, dt=0) == pytest.approx(0.5)
    assert sf.h2_norm(1, 0, 1, dt=1) == sf.h2_norm(0, 1, 1, dt=0) == np.inf
    assert sf.h2_norm(-2, 1, 1, 1, dt=0) == np.inf
    with pytest.raises(sf.InputError, match="square"):
        sf.h2_norm([[1, 2]], 1, 1, dt=1)


@pytest.mark.parametrize("strategy", ["lmi", "auto"])
def test_the_bound_changes_the_design(strategy):
    options = {"mu": 24, "strategy": strategy}
    free = sf.synthesize(EXAMPLE.plant, EXAMPLE.pattern, **options)
    bounded = sf.synthesize(EXAMPLE.plant, EXAMPLE.pattern, h2=0.8, **options)
    assert lyapunov_norm(free) > 1
    assert_bounded(bounded, 0.8)


@pytest.mark.parametrize("backend", ["cvxopt", "picos:cvxopt", "picos:qics", "clarabel", "scs"])
def test_the_bound_on_every_backend(backend):
    if backend not in sf.available_backends():
        pytest.skip(f"{backend} is not installed")
    options = {"mu": 24, "h2": 1.1, "strategy": "lmi", "backend": backend}  # the least is 1
    assert_bounded(sf.synthesize(sf.Plant(1.5, 1, 1, 1, 1, dt=1), **options), 1.1)


def test_the_bound_in_the_printed_algorithm():
    options = {"mu": 100, "strategy": "paper", "iterations": (10, 20, 10), "max_rounds": 3}
    plant = sf.Plant(1.5, 1, 1, 1, 1, dt=1)
    assert_bounded(sf.synthesize(plant, h2=3.0, **options), 3.0)
    assert sf.synthesize(plant, h2=0.99, **options).status != "certified"  # the least is 1


@pytest.mark.parametrize("strategy", ["lmi", "auto"])
def test_minimizing_trades_one_norm_for_the_other(strategy):
    rounds = {"max_rounds": 2} if strategy == "lmi" else {}
    result = sf.minimize(EXAMPLE.plant, EXAMPLE.pattern, h2=1.0, strategy=strategy, **rounds)
    assert_bounded(result, 1.0)
    assert result.reached[1].value > 0.9
    assert 1.85 < result.norm < 2.6


def test_a_spoilt_h2_certificate_is_rejected(tmp_path):
    result = sf.synthesize(EXAMPLE.plant, EXAMPLE.pattern, order=1, mu=24, h2=1.0, strategy="lmi")
    sf.save_result(result, tmp_path / "result.json")
    assert sf.verify(tmp_path / "result.json")
    first, h2 = result.certificates
    for change in {"P": h2.P / 100}, {"bound": 0.99 * result.reached[1].value}:
        spoilt = dataclasses.replace(
            result, certificates=(first, dataclasses.replace(h2, **change))
        )
        assert "H2" in sf.verify(spoilt).reasons[0]


@pytest.mark.parametrize("seed", range(3))
def test_state_feedback_is_solved_by_its_first_step(seed):
    random = np.random.default_rng(seed)
    A, B1, B2 = (random.standard_normal(shape) for shape in [(4, 4), (4, 2), (4, 2)])
    plant = sf.Plant.state_feedback(A, B1, B2, np.eye(6, 4), D12=np.eye(6, 2, k=-4), dt=1)
    assert np.array_equal(plant.C2, np.eye(4)) and not plant.D21.any()
    gamma = 1.02 * sf.lower_bound(plant)
    result = sf.synthesize(plant, gamma=gamma, strategy="lmi")
    assert result.status == "certified"
    assert [step.step for step in result.history] == ["F0", "P"]
