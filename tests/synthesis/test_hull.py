"""Proofs for the convex hull of some plants, against dense sweeps of it."""

import dataclasses
import functools
import math

import numpy as np
import pytest

import sparsefir as sf
from sparsefir.goals import H2, Decay, Hinf, Margins


def crossed(share, dt=0, **changes):
    """The coupling changes sides. Each end has tame poles, but not the middle."""
    A = np.array([[0.2, 1.9 * share], [1.9 * (1 - share), 0.2]]) - (0 if dt else np.eye(2))
    blocks = {"B2": [[1], [0.5]], "C1": np.eye(3, 2), "C2": np.eye(2), "D12": [[0], [0], [2]]}
    return sf.Plant(A, np.eye(2), dt=dt, **blocks | changes)


def corners(dt=0):
    return [crossed(0, dt), crossed(1, dt)]


def swept(controller, value=sf.hinf_norm, dt=0):
    loops = (controller.closed_loop(crossed(share, dt)) for share in np.linspace(0, 1, 41))
    return max(value(*loop[:4], dt=dt) for loop in loops)


def time_constant(A, B, C, D, dt):
    poles = np.linalg.eigvals(A)
    return -1 / (np.log(np.abs(poles).max()) / dt if dt else poles.real.max())


@functools.cache
def designed(dt):
    return sf.minimize(corners(dt), hull=True)


@pytest.mark.parametrize(("dt", "loss"), [(0, 1.01), (1, 1.3)])
def test_the_bound_holds_between_corners_whose_own_design_fails_there(dt, loss):
    naive, result = sf.minimize(corners(dt)), designed(dt)
    bound, sweep = math.sqrt(result.mu), swept(result.controller, dt=dt)
    assert result.hull
    assert sf.verify(result)
    assert sweep < bound < loss * sweep
    assert swept(naive.controller, dt=dt) > 1.1 * bound
    proved = sf.certify(corners(dt), naive, hull=True)
    assert "unstable at a point between" in proved.message if dt else proved.mu > 1.1**2 * result.mu


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize(("goal", "value"), [(H2(), sf.h2_norm), (Decay(None), time_constant)])
def test_each_goal_is_proved_for_a_given_controller(goal, value, dt):
    result = sf.certify(corners(dt), designed(dt), [goal], hull=True)
    sweep = swept(result.controller, value, dt)
    assert sweep < math.sqrt(result.mu) < 2 * sweep
    assert sf.verify(result)


@pytest.mark.parametrize("strategy", ["auto", "lmi"])
def test_a_target_and_hard_goals_hold_between_the_corners(strategy):
    goals = [Hinf(), Decay(0.9), Margins(3, 20)]
    result = sf.synthesize(corners(), gamma=2.6, goals=goals, hull=True, strategy=strategy)
    assert sf.verify(result), result.message
    assert swept(result.controller) < 2.6
    assert swept(result.controller, time_constant) < 1 / 0.9


def test_a_target_that_only_the_corners_can_meet_is_not_certified():
    result = sf.synthesize(corners(), gamma=2.1, hull=True, max_rounds=6)
    assert result.status == "not_found"
    assert sf.synthesize(corners(), gamma=2.1).status == "certified"


def test_files_and_rounding_keep_the_proof(tmp_path):
    sf.save_result(designed(1), tmp_path / "result.json")
    for result in sf.load_result(tmp_path / "result.json"), sf.quantize(designed(1)):
        assert result.hull
        assert result.certificates[0].slack.shape == (2, 4)
        assert sf.verify(result)


def test_the_corners_own_proofs_do_not_pass_for_the_hulls():
    plain, result = sf.certify(corners(1), designed(1)), designed(1)
    slack = result.certificates[0].slack
    for shared in None, slack, slack[:, :2], np.nan * slack:
        certificates = tuple(dataclasses.replace(x, slack=shared) for x in plain.certificates)
        verdict = sf.verify(dataclasses.replace(plain, hull=True, certificates=certificates))
        assert "do not cover the hull" in verdict.reasons[0]
    first, second = result.certificates
    unshared = first, dataclasses.replace(second, slack=slack * (1 + 1e-12))
    assert not sf.verify(dataclasses.replace(result, certificates=unshared))


def test_discovery_and_the_curve_prove_the_hull_too():
    found = sf.discover_pattern(corners(), gamma=2.6, hull=True, max_rounds=5).result
    points = sf.tradeoff(corners(), hull=True, max_rounds=5).points
    assert points
    for result in found, *(point.result for point in points):
        assert result.hull
        assert sf.verify(result)
        assert swept(result.controller) < math.sqrt(result.mu)


@pytest.mark.parametrize(
    ("other", "options", "words"),
    [
        (crossed(1, B2=[[2], [0]], C2=2 * np.eye(2)), {}, "B2 or D12 differs"),
        (crossed(1, D22=[[1], [0]]), {}, "D22 differs"),
        (crossed(1, C1=np.eye(2), D12=[[0], [1]]), {}, "numbers of states"),
        (crossed(1), {"objective": "l1"}, "objective"),
        (crossed(1), {"strategy": "paper"}, "paper"),
        (crossed(1), {"hull": "yes"}, "True or False"),
    ],
)
def test_what_cannot_be_proved_is_refused_by_name(other, options, words):
    with pytest.raises(sf.InputError, match=words):
        sf.minimize([crossed(0), other], **{"hull": True} | options)


def test_both_sides_may_vary_if_a_state_lies_between_them():
    plants = [sf.Plant(1.1, 1, gain, 1, gain, dt=1) for gain in (1, 1.3)]
    result = sf.synthesize(plants, [[[0]], [[1]]], gamma=20, hull=True)
    assert sf.verify(result)
    loop = result.controller.closed_loop(sf.Plant(1.1, 1, 1.15, 1, 1.15, dt=1))
    assert sf.hinf_norm(*loop[:4], dt=1) < 20


def test_splitting_the_hull_as_the_message_says_tightens_the_bound():
    assert "split the hull" in designed(1).message
    plants, halves = [crossed(x, 1) for x in (0, 0.5, 1)], [Hinf(plants=[i, i + 1]) for i in (0, 1)]
    result = sf.certify(plants, designed(1), halves, hull=True)
    assert 1 < math.sqrt(result.mu) / swept(result.controller, dt=1) < 1.01


@pytest.mark.parametrize("sample_at", [None, 0.2])
def test_transfer_functions_of_one_order_have_a_hull(sample_at):
    def process(gain, pole):
        return sf.Plant.mixed_sensitivity(([gain], [1, pole]), 1, 0.2, sample_at=sample_at)

    plants, pi = [process(1, 1), process(2, 0.5)], sf.structures.pid(terms="pi")
    result = sf.synthesize(plants, pi, gamma=1.5, hull=True)
    assert sf.verify(result)
    assert sf.certify(process(1.5, 0.75), result).norm < 1.5
