import json
import math

import numpy as np
import pytest

import sparsefir as sf
from design_checks import assert_certified, closed_loop, random_plant, rescaled
from sparsefir import examples
from sparsefir._problem import proving

EXAMPLE = examples.get("example1-order0")
LOWEST = {
    "example1-order0": 1.84599,
    "example1-order1": 1.82840,
    "example1-order2": 1.81474,
    "example2-order0": 0.016199,
    "example2-order1": 0.016187,
    "example3": 8.290859,
}


def scalar(a, *, control_weight=0.0, dt=1):
    """Return ``x+ = a x + w + u`` with ``z = [x; control_weight u]`` and ``y = x``."""
    return sf.Plant([[a]], [[1]], [[1]], [[1], [0]], [[1]], D12=[[0], [control_weight]], dt=dt)


def damping(result):
    return 1 - np.abs(np.linalg.eigvals(closed_loop(result)[0])).max()


@pytest.mark.parametrize("name", LOWEST)
def test_the_papers_examples_reach_their_lowest_norms_in_any_units(name):
    example = examples.get(name)
    plant, _ = rescaled(example.plant, seed=len(name) + example.order)
    result = sf.minimize(plant, example.pattern, order=example.order)
    assert_certified(result)
    assert result.norm == pytest.approx(LOWEST[name], rel=1e-3)
    assert result.mu < (1.002 * result.norm) ** 2


def test_a_seed_reproduces_a_run():
    first, second = (sf.minimize(EXAMPLE.plant, EXAMPLE.pattern, seed=5) for _ in range(2))
    assert np.array_equal(first.controller.taps, second.controller.taps)
    assert np.array_equal(first.P, second.P)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_warm_start_is_never_made_worse(seed):
    plant, K, norm = random_plant(seed)
    static = sf.minimize(plant, K != 0, initial=K)
    assert_certified(static)
    assert static.lower_bound <= static.norm <= norm * (1 + 1e-9)
    hurried = sf.minimize(plant, K != 0, order=2, initial=static, time_limit=1e-9)
    assert_certified(hurried)
    assert hurried.norm <= static.norm * (1 + 1e-9)


@pytest.mark.parametrize("records", [1, 2])
def test_ctrl_c_keeps_the_best_design(records):
    seen = []

    def interrupt(record):
        seen.append(record)
        if len(seen) >= records:
            raise KeyboardInterrupt

    result = sf.minimize(EXAMPLE.plant, EXAMPLE.pattern, order=1, progress=interrupt)
    assert_certified(result)
    assert "interrupted" in result.message
    assert result.norm <= min(record.norm for record in seen) * (1 + 1e-3)


def test_max_gain_binds():
    result = sf.minimize(scalar(2), max_gain=1.5)
    assert_certified(result)
    assert -1.5 <= result.controller.taps.item() == pytest.approx(-1.5, rel=1e-4)


def test_decay_rate_binds():
    plant = scalar(0.9, control_weight=30, dt=0.5)
    free, fast = sf.minimize(plant), sf.minimize(plant, decay_rate=2)
    assert_certified(fast)
    assert 1 - damping(free) > math.exp(-1) > 1 - damping(fast) > 0.999 * math.exp(-1)


def test_an_h2_bound_binds():
    plant = scalar(0.9, control_weight=2)
    gains = np.linspace(-1.8, 0, 20001)
    sizes, poles = np.sqrt(1 + 4 * gains**2), np.abs(0.9 + gains)
    h2, norms = sizes / np.sqrt(1 - poles**2), sizes / (1 - poles)
    bound = (h2.min() + h2[norms.argmin()]) / 2
    result = sf.minimize(plant, h2=bound)
    assert_certified(result)
    assert result.reached[1].value < bound
    assert result.norm == pytest.approx(norms[h2 < bound].min(), rel=1e-3)


@pytest.mark.parametrize("floor", [0, 1])
def test_an_infimum_on_the_unit_circle_is_said(floor):
    """Only the control's response to noise costs, so the less an integrator is held, the better."""
    plant = sf.Plant(
        [[1]], [[0]], [[1]], [[0], [0]], [[1]], [[0], [floor]], [[1], [0]], [[1]], dt=1
    )
    result = sf.minimize(plant)
    assert_certified(result)
    assert "unit circle" in result.message
    assert result.norm < floor + 1e-3
    assert damping(result) > (1e-3 if floor else 1e-8)


def test_an_infimum_at_unbounded_gain_is_said(all_starts):
    """Two gains in series must multiply to one, and only the first is penalized."""
    plant = sf.Plant(
        np.zeros((2, 2)), [[0], [1]], [[1, 0], [0, 0]], [[0, 1], [0, 0]], [[0, 0], [1, 0]],
        D12=[[0, -1], [1, 0]], D21=[[1], [0]], dt=1,
    )  # fmt: skip
    result = sf.minimize(plant, np.eye(2))
    assert_certified(result)
    assert "unbounded gain" in result.message
    bounded = sf.minimize(plant, np.eye(2), max_gain=10)
    assert bounded.norm == pytest.approx(1 / math.sqrt(101), rel=1e-3)
    assert "unbounded" not in bounded.message


def test_a_stable_plant_keeps_its_open_loop_if_there_is_no_time():
    result = sf.minimize(scalar(0.5, control_weight=1.0), time_limit=1e-9)
    assert_certified(result)
    assert result.norm <= 2 + 1e-9


def test_no_control_penalty_gives_a_deadbeat_loop():
    result = sf.minimize(scalar(-3))
    assert_certified(result)
    assert result.norm == pytest.approx(1, rel=1e-3)


def test_a_norm_that_can_vanish():
    """The control sees the disturbance and enters beside it."""
    A, B = [[1.2, 1], [0, 0.5]], [[0], [1]]
    plant = sf.Plant(A, B, B, np.eye(2), np.eye(3, 2), D21=[[0], [0], [1]], dt=1)
    result = sf.minimize(plant)
    assert result.status == "certified"
    assert result.norm**2 < result.mu < 1e-8


def test_a_sensitivity_weight_alone_with_a_near_integrator():
    """``z = W e`` and ``e = w - G u``, with a first-order G and nothing on u."""
    A = [[-1, 0], [-1, -1e-3]]
    plant = sf.Plant(A, [[0], [1]], [[1], [0]], [[-0.5, 1]], [[-1, 0]], [[0.5]], None, [[1]], dt=0)
    result = sf.minimize(plant.discretize(0.1))
    assert_certified(result)
    held = result.plant
    loops = (
        (held.A + gain * held.B2 @ held.C2, held.B1 + gain * held.B2, held.C1, held.D11)
        for gain in np.linspace(1, 21, 21)
    )
    scanned = [sf.hinf_norm(*loop, dt=0.1) for loop in loops]
    assert 0.9 * min(scanned) < result.norm <= min(scanned)


def test_duplicated_unstable_dynamics_are_diagnosed():
    plant = sf.Plant(1.1 * np.eye(2), [[1], [1]], [[1], [1]], [[1, 0]], [[0, 1]], dt=1)
    result = sf.minimize(plant)
    assert result.status == "infeasible"
    assert "1.1" in result.message


def test_no_links_and_no_states():
    assert sf.minimize(scalar(0.5), [[0]]).norm == pytest.approx(2)
    empty = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((0, 1)), np.zeros((2, 0)), np.zeros((1, 0))
    result = sf.minimize(sf.Plant(*empty, [[1], [0]], [[1], [1]], [[1]], dt=1))
    assert_certified(result)
    assert result.norm == pytest.approx(math.sqrt(0.5), rel=1e-3)


@pytest.mark.parametrize("strategy", ["lmi", "paper"])
def test_the_lmi_strategies_lower_the_target_by_solves(strategy):
    result = sf.minimize(scalar(2, control_weight=0.1), strategy=strategy, max_rounds=5)
    assert_certified(result)
    assert {record.backend for record in result.history} == {"native"}
    assert result.norm == pytest.approx(math.sqrt(1.04), rel=0.05)


def test_plants_that_defeated_other_tools(shared_data):
    cases = [json.loads(path.read_text()) for path in (shared_data / "reports").glob("*.json")]
    cases = [case for case in cases if case["kind"] == "synthesis"]
    assert cases
    for case in cases:
        A, B, C, D = (np.array(case[name], dtype=float) for name in "ABCD")
        z, w = len(C) - case["nmeas"], B.shape[1] - case["ncon"]
        blocks = B[:, :w], B[:, w:], C[:z], C[z:], D[:z, :w], D[:z, w:], D[z:, :w]
        plant = sf.Plant(A, *blocks, dt=case["dt"])
        plant = plant if plant.dt else plant.discretize(case["sample_at"])
        result = sf.minimize(plant, order=case["order"])
        if case["best_known"] is None:
            assert result.status == "infeasible"
        else:
            assert result.status == "certified"
            assert result.norm < (1.01 * case["best_known"] or 1e-3)


def test_a_loose_proof_is_said(monkeypatch):
    plant = sf.Plant(1.1, 1, 1, [1, 0], 1, D12=[0, 1], dt=1)
    assert "rounding" not in sf.minimize(plant).message
    monkeypatch.setattr(proving, "GAPS", (0.5,))
    result = sf.minimize(sf.Plant(0.5, 1, 1, [1, 0], 1, D12=[0, 1], dt=1), [[0]])
    assert result.mu == pytest.approx((1.5 * 2) ** 2)
    assert "rounding allows no tighter proof" in result.message
    assert "no tighter proof" in sf.certify(result.plant, result).message


@pytest.mark.parametrize(("order", "lowest"), [(4, 1.79765), (8, 1.78988)])
def test_longer_filters_reach_their_lowest_norms(order, lowest):
    result = sf.minimize(EXAMPLE.plant, EXAMPLE.pattern, order=order)
    assert_certified(result)
    assert result.norm < 1.001 * lowest


def test_the_chain_reaches_its_lowest_norm_with_positions_too():
    result = sf.minimize(examples.get("example3").plant, np.hstack([np.eye(8), np.eye(8)]))
    assert_certified(result)
    assert result.norm < 1.001 * 4.10943
