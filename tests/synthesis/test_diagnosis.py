import json

import numpy as np
import pytest
import scipy.linalg

import sparsefir as sf
from sparsefir._bounds.diagnosis import diagnose, suspected
from sparsefir._models.pattern import tap_pattern


def examined(method, A, B, C, pattern=None, order=0, radius=1.0):
    plant = sf.Plant(A, 0 * B, B, 0 * C, C, dt=0.1)
    return method(plant, tap_pattern(plant, pattern, order).any(axis=0), -np.log(radius) / 0.1)


def verdict(*plant, **options):
    found = examined(diagnose, *plant, **options)
    return found and found.message


def suspicion(*plant, **options):
    return " ".join(found.message for found in examined(suspected, *plant, **options))


def rescaled(A, B, C, random):
    """The same plant with states and channels in units from 1e-4 to 1e4."""
    x, u, y = (10 ** random.uniform(-4, 4, size) for size in (len(A), B.shape[1], len(C)))
    return A * x / x[:, None], B * u / x[:, None], y[:, None] * C * x


def disguised(A, B, C, random):
    Q = np.linalg.qr(random.standard_normal(A.shape))[0]
    return rescaled(Q @ A @ Q.T, Q @ B, C @ Q.T, random)


def sheared(A, B, C, random):
    """The same plant exactly, if its entries have few digits, with no zero that shows a mode."""
    lower, upper = (np.tril(random.integers(-2, 3, A.shape), -1) + np.eye(len(A)) for _ in "lu")
    T = lower @ upper.T
    inverse, x = np.linalg.inv(T).round(), 2.0 ** random.integers(-15, 15, len(A))
    return inverse @ A @ T * x / x[:, None], inverse @ B / x[:, None], C @ T * x


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


HIDDEN = {
    "real": np.array([[1.5]]),
    "integrator": np.array([[1.0]]),
    "alternating": np.array([[-1.0]]),
    "undamped": np.array([[0.75, -1], [1, 0]]),
    "spiral": rotation(0.7) * 1.1,
    "repeated": 1.2 * np.eye(2),
    "defective": np.eye(3) + np.eye(3, k=1),
}


def with_hidden(kind, random):
    def short(*shape):
        return (1024 * random.standard_normal(shape)).round() / 1024

    A = scipy.linalg.block_diag(short(3, 3), (1024 * HIDDEN[kind]).round() / 1024)
    A[:3, 3:] = short(3, len(A) - 3)
    return A, short(len(A), 2), short(2, len(A))


@pytest.mark.parametrize("kind", HIDDEN)
def test_hidden_modes_are_proved_in_any_exact_coordinates(kind):
    for seed in range(5):
        A, B, C = with_hidden(kind, random := np.random.default_rng(seed))
        assert verdict(*sheared(A, B, C, random)) is None
        B[3:] = 0
        assert "not stabilizable" in verdict(*sheared(A, B, C, random))
        assert "not detectable" in verdict(*sheared(A.T, C.T, B.T, random))


@pytest.mark.parametrize("kind", HIDDEN)
def test_a_mode_that_is_hidden_only_to_rounding_is_suspected_and_not_proved(kind):
    for seed in range(5):
        A, B, C = with_hidden(kind, random := np.random.default_rng(seed))
        assert not suspicion(*disguised(A, B, C, random))
        B[3:] = 0
        assert verdict(*disguised(A, B, C, random)) is None
        assert "barely controllable" in suspicion(*disguised(A, B, C, random))
        assert "barely observable" in suspicion(*disguised(A.T, C.T, B.T, random))


@pytest.mark.parametrize("coupling", [1e-6, 1e-12, 1e-20])
def test_a_weakly_coupled_mode_is_not_called_fixed(coupling):
    A, weak = np.diag([0.5, 2.0]), np.array([[1.0], [coupling]])
    assert verdict(A, weak, np.ones((1, 2))) is None
    assert verdict(A, np.ones((2, 1)), weak.T) is None
    assert verdict(A, np.hstack([weak, [[0], [1]]]), np.ones((1, 2)), [[1], [0]]) is None


def test_weak_coupling_is_told_from_none_in_mixed_coordinates():
    for seed in range(10):
        plant = np.diag([0.5, 2.0]), np.array([[1.0], [1e-10]]), np.ones((1, 2))
        assert verdict(*disguised(*plant, np.random.default_rng(seed))) is None


def test_fast_sampling_of_many_integrators_is_not_called_uncontrollable():
    I = np.eye(8)
    plant = sf.Plant(np.eye(8, k=1), I, I[:, -1:], I, I[:1], dt=0).discretize(1e-4)
    assert verdict(plant.A, plant.B2, plant.C2) is None


def test_a_hidden_stable_mode_matters_only_beyond_the_radius():
    B, C = np.array([[1.0], [0.0]]), np.ones((1, 2))
    assert verdict(np.diag([2.0, 1 - 1e-11]), B, C) is None
    assert verdict(np.diag([2.0, 0.9]), B, C, radius=0.95) is None
    assert "z = 0.9 " in verdict(np.diag([2.0, 0.9]), B, C, radius=0.8)


@pytest.mark.parametrize("disguise", [rescaled, sheared])
def test_a_fixed_mode_is_named_with_the_link_that_frees_it(disguise):
    A = np.diag([0.5, 1.25, -0.375])
    B, C = np.array([[1.0, 0], [0, 1], [0, 1]]), np.array([[1.0, 1, 0], [0, 0, 1]])
    for seed in range(10):
        plant = disguise(A, B, C, np.random.default_rng(seed))
        message = verdict(*plant, np.eye(2), order=2)
        assert "z = 1.25 " in message
        assert message.endswith("would free it: y[0] -> u[1] (pattern[1, 0]).")
        assert verdict(*plant, [np.eye(2), [[0, 0], [1, 0]]], order=1) is None


def test_a_mode_that_is_signalled_through_the_plant_is_not_fixed():
    B, C = np.array([[1.0, 0], [0, 1], [1, 1]]), np.array([[1.0, 1, 0], [0, 0, 1]])
    assert verdict(np.diag([0.5, 1.25, -0.3]), B, C, np.eye(2)) is None


def test_repeated_modes_need_a_link_each():
    I = np.eye(3)
    assert "fixed mode" in verdict(I, I, I, [[1, 1, 1], [1, 0, 0], [1, 0, 0]])
    assert verdict(I, I, I, np.zeros((3, 3))).count("->") == 3
    assert verdict(I, I, I, I[::-1]) is None


def test_agrees_with_the_definition_on_random_sparse_plants():
    random, found = np.random.default_rng(1), 0
    for _ in range(200):
        shapes = (5, 5), (5, 3), (3, 5), (3, 3)
        A, B, C, K = (random.standard_normal(s) * (random.random(s) < 0.3) for s in shapes)
        A += np.diag(random.uniform(-1.5, 1.5, 5))
        before, after = np.linalg.eigvals(A), np.linalg.eigvals(A + B @ K @ C)
        fixed = any(abs(z) >= 1 and np.abs(after - z).min() < 1e-11 for z in before)
        assert (verdict(*rescaled(A, B, C, random), K != 0) is not None) == fixed
        found += fixed
    assert 40 < found < 160


def test_duplicated_dynamics(shared_data):
    case = json.loads((shared_data / "reports" / "duplicated_dynamics.json").read_text())
    A, B, C = (np.array(case[name]) for name in "ABC")
    plant = sf.Plant(A, B[:, :1], B[:, 1:], C[:1], C[1:], dt=0).discretize(case["sample_at"])
    assert "z = 1 (s = 0) is not controllable" in verdict(plant.A, plant.B2, plant.C2)


def test_no_solvable_problem_is_called_infeasible(shared_data):
    random = np.random.default_rng(0)
    for case in json.loads((shared_data / "problems.json").read_text()):
        data = json.loads((shared_data / "compleib" / f"{case['plant']}.json").read_text())
        plant = sf.Plant(*(data[name] for name in ("A", "B1", "B2", "C1", "C2")), dt=0)
        plant = plant.discretize(case["dt"])
        matrices = plant.A, plant.B2, plant.C2
        for version in matrices, rescaled(*matrices, random):
            assert verdict(*version, case["pattern"], case["order"]) is None, case["plant"]
