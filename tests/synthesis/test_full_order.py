"""Designs of the plant's own order reach the optimum, and give starts to other structures."""

import json

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import sparsefir as sf
from sparsefir import goals, structures
from sparsefir._methods import strategies
from sparsefir._methods.driver import Strategy
from sparsefir._methods.full_order import FullOrder
from sparsefir._methods.screening import LowerBounds
from sparsefir._models.blocks import BLOCKS


@pytest.fixture(autouse=True)
def no_descent(monkeypatch):
    """Leave out every other method, so that none can make up for this one."""
    monkeypatch.setitem(strategies.STRATEGIES, "auto", Strategy([LowerBounds(), FullOrder()]))


def random_plant(seed, dt, n=4, **options):
    random = np.random.default_rng(seed)
    shapes = (n, n), (n, 3), (n, 2), (3, n), (2, n), (3, 3), (3, 2), (2, 3)
    A, *others = (random.normal(size=shape) for shape in shapes)
    A = 1.1 * A / np.abs(np.linalg.eigvals(A)).max()
    return sf.Plant(A, *others, dt=dt, **options)


def full_order(plant, extra=0, **options):
    return sf.minimize(plant, structures.state_space(None, plant.nx + extra), **options)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_is_reached_with_any_feedthrough(seed, dt):
    result = full_order(random_plant(seed, dt, D22=[[0.3, 1], [0, -0.5]]), extra=seed % 2)
    assert result.status == "certified" and "global optimum" in result.message
    assert result.norm == pytest.approx(sf.lower_bound(random_plant(seed, dt)), rel=1e-3)


def test_normalized_coprime_factors_have_their_closed_form():
    """Glover and McFarlane's optimum is ``sqrt(1 + rho(X Y))``, from two regulators' equations."""
    A, B, C = np.array([[0, 1, 0], [0, 0, 1], [1, -2, -1.0]]), np.eye(3, 1, -2), np.eye(1, 3)
    X = scipy.linalg.solve_continuous_are(A, B, C.T @ C, 1)
    Y = scipy.linalg.solve_continuous_are(A.T, C.T, B @ B.T, 1)
    B1, C1 = np.hstack([B, 0 * B]), np.vstack([C, 0 * C])
    plant = sf.Plant(A, B1, B, C1, C, [[0, 1], [0, 0]], [[0], [1]], [[0, 1]], dt=0)
    optimum = np.sqrt(1 + np.linalg.eigvals(X @ Y).real.max())
    assert optimum <= full_order(plant).norm < 1.001 * optimum


def test_a_singular_problem_nears_the_bound_that_its_zero_sets():
    """With ``G = (2 - s) / ((s + 1) (s + 3))`` and no cost of control, ``|S / (s + 1)| >= 1/3``."""
    A = [[0, 1, 0], [-3, -4, 0], [-2, 1, -1]]
    plant = sf.Plant(A, [0, 0, 1], [0, 1, 0], [0, 0, 1], [-2, 1, 0], D21=1, dt=0)
    result = full_order(plant)
    assert result.status == "certified" and 1 / 3 <= result.norm < 1.01 / 3


def test_a_goal_has_its_channels_and_its_weight():
    plant = random_plant(4, 0.1)
    weight = scipy.signal.lti([0.5, 2], [1, 1])
    goal = goals.Hinf(inputs=[0, 1, 2], outputs=[0, 2], weight=weight)
    result = full_order(plant, extra=2, goals=[goal])
    assert result.status == "certified"
    assert result.norm == pytest.approx(result.lower_bound, rel=2e-3)


def test_a_target_near_the_optimum_is_met():
    plant = random_plant(5, 0)
    gamma = 1.005 * sf.lower_bound(plant)
    assert sf.synthesize(plant, structures.state_space(None, 4), gamma=gamma).status == "certified"


@pytest.mark.parametrize("dt", [0, 1])
def test_reduction_drops_the_states_that_do_not_matter(dt):
    core = random_plant(6, dt, n=2)
    A = scipy.linalg.block_diag(core.A, np.diag([0.1, 0.3, -0.2]) - 5 * (not dt) * np.eye(3))
    B1, B2 = (np.pad(B, [(0, 3), (0, 0)], constant_values=0.01) for B in (core.B1, core.B2))
    C1, C2 = (np.pad(C, [(0, 0), (0, 3)], constant_values=0.01) for C in (core.C1, core.C2))
    plant = sf.Plant(A, B1, B2, C1, C2, *core.matrices[5:], dt=dt)
    result = sf.minimize(plant, structures.state_space(None, 2))
    assert result.norm < 1.05 * sf.lower_bound(plant)


def test_a_long_filter_is_fitted_to_the_central_controller():
    plant = sf.Plant(1.2, [[1, 0]], 1, [[1], [0]], 1, None, [[0], [1]], [[0, 1]], dt=1)
    assert sf.minimize(plant, order=6).norm < 1.05 * sf.lower_bound(plant)


@pytest.mark.parametrize("name", ["AC6", "NN13"])
def test_regular_public_plants_agree_with_slycot(shared_data, name):
    slycot = pytest.importorskip("slycot")
    data = json.loads((shared_data / "compleib" / f"{name}.json").read_text())
    A, B1, B2, C1, C2, D11, D12, D21 = (np.array(data[key], float) for key in BLOCKS)
    (nz, nu), ny = D12.shape, len(C2)
    B1, D11 = (np.pad(M, [(0, 0), (0, ny)]) for M in (B1, D11))
    D21 = np.hstack([D21, 0.1 * np.eye(ny)])
    B, C = np.hstack([B1, B2]), np.vstack([C1, C2])
    D = np.block([[D11, D12], [D21, np.zeros((ny, nu))]])
    optimum = slycot.sb10ad(len(A), B.shape[1], nz + ny, nu, ny, 1e6, A, B, C, D, job=1)[0]
    result = full_order(sf.Plant(A, B1, B2, C1, C2, D11, D12, D21, dt=0))
    assert result.norm == pytest.approx(optimum, rel=2e-3)
