import math

import numpy as np
import pytest

import sparsefir as sf
from design_checks import assert_certified, random_plant, rescaled
from sparsefir import examples

UNSTABLE = sf.Plant([[2]], [[1]], [[1]], [[1], [0]], [[1]], D12=[[0], [0.1]], dt=0.1)


@pytest.mark.parametrize("name", examples.names())
def test_auto_certifies_the_papers_designs(name):
    example = examples.get(name)
    seen = []
    result = sf.synthesize(
        example.plant, example.pattern, order=example.order, mu=example.mu, progress=seen.append
    )
    assert_certified(result)
    assert result.mu == example.mu
    assert 0 < result.lower_bound <= result.norm
    assert seen == list(result.history)
    assert set(result.solvers) == {record.backend for record in seen} - {"core"}


def test_a_tight_target_is_met():
    example = examples.get("example1-order1")
    result = sf.synthesize(example.plant, example.pattern, order=1, gamma=1.8284 * 1.001)
    assert_certified(result)


@pytest.mark.parametrize("uneven", [False, True])
def test_a_long_chain_is_certified(uneven):
    chain = examples.chain(30, uneven)
    result = sf.synthesize(chain.plant, chain.pattern, mu=chain.mu)
    assert_certified(result)
    assert result.norm >= chain.floor * (1 - 1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_a_planted_gain_is_matched(seed):
    plant, K, norm = random_plant(seed)
    assert_certified(sf.synthesize(plant, K != 0, gamma=1.05 * norm))


@pytest.mark.parametrize("seed", range(8))
def test_a_good_initial_gain_is_only_certified_whatever_the_units(seed):
    plant, K, norm = random_plant(seed)
    plant, K = rescaled(plant, seed, K)
    result = sf.synthesize(plant, order=seed % 3, gamma=1.001 * norm, initial=K)
    assert_certified(result)
    assert not result.solvers
    assert np.array_equal(result.controller.taps[0], K)


def test_initial_may_be_a_result_a_controller_or_taps():
    first = sf.synthesize(UNSTABLE, gamma=2)
    for initial in first, first.controller, first.controller.taps, first.controller.taps[0, 0, 0]:
        result = sf.synthesize(UNSTABLE, order=2, gamma=2, initial=initial)
        assert result.norm == pytest.approx(first.norm)


def test_a_pattern_for_each_tap_sets_the_order():
    result = sf.synthesize(UNSTABLE, [[[1]], [[0]], [[1]]], gamma=2)
    assert_certified(result)
    assert result.order == 2


@pytest.mark.parametrize("strategy", ["auto", "lmi", "paper"])
def test_a_target_below_the_bound_is_infeasible(strategy):
    result = sf.synthesize(UNSTABLE, gamma=0.9, strategy=strategy)
    assert (result.status, result.controller, result.P) == ("infeasible", None, None)
    assert "lower bound" in result.message


def test_a_target_beyond_the_pattern_is_not_found_and_says_how_close():
    example = examples.get("example1-order0")
    result = sf.synthesize(example.plant, example.pattern, gamma=1.8)
    assert (result.status, result.controller) == ("not_found", None)
    assert result.norm == pytest.approx(1.84599, rel=1e-4)
    assert all(words in result.message for words in ("1.84", "2.5", "order=1", "more links"))


def test_a_plant_that_needs_dynamics_is_not_called_infeasible():
    plant = sf.Plant([[0, 1], [0, 0]], [[0], [1]], [[0], [1]], [[1, 0]], [[1, 0]], dt=0)
    plant = plant.discretize(0.1)
    result = sf.synthesize(plant, gamma=100)
    assert (result.status, result.norm) == ("not_found", math.inf)
    assert_certified(sf.synthesize(plant, order=1, gamma=100))


@pytest.mark.parametrize("strategy", ["auto", "lmi"])
def test_side_conditions_hold(strategy):
    options = {"max_gain": 1.8, "decay_rate": 8.0, "h2": 1.2}
    result = sf.synthesize(UNSTABLE, gamma=3, strategy=strategy, **options)
    assert_certified(result)
    gain = result.controller.taps.item()
    assert abs(gain) <= 1.8
    assert abs(2 + gain) < math.exp(-0.8)
    assert result.reached[1].value == pytest.approx(
        math.sqrt((1 + gain**2 / 100) / (1 - (2 + gain) ** 2))
    )
    assert result.reached[1].value < 1.2


@pytest.mark.parametrize(
    "options", [{"max_gain": 0.9}, {"h2": 0.5}, {"max_gain": 1.2, "decay_rate": 9}]
)
def test_a_side_condition_out_of_reach_is_never_certified(options):
    result = sf.synthesize(UNSTABLE, gamma=30, initial=-2, **options)
    assert result.status != "certified"
    assert all(name in result.message for name in options)


def test_an_objective_is_lowered_after_auto_has_certified():
    plain, small = (
        sf.synthesize(UNSTABLE, gamma=3, initial=-2, objective=o) for o in (None, "gain")
    )
    assert_certified(small)
    assert abs(small.controller.taps.item()) < 0.8 * abs(plain.controller.taps.item())


def test_the_time_limit_ends_the_search():
    example = examples.get("example1-order2")
    result = sf.synthesize(example.plant, example.pattern, order=2, gamma=1.7, time_limit=1e-9)
    assert result.status == "not_found"
    assert "time limit" in result.message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gamma": None}, "Neither"),
        ({"mu": 4}, "Both"),
        ({"gamma": -1}, "gamma"),
        ({"gamma": math.nan}, "gamma"),
        ({"gamma": 1e200}, "gamma"),
        ({"order": -1}, "order"),
        ({"order": 1.5}, "order"),
        ({"order": 10**9}, "limit"),
        ({"strategy": "LMI"}, "Did you mean 'lmi'"),
        ({"backend": "nativ"}, "Did you mean 'native'"),
        ({"iterations": (1, 2)}, "three caps"),
        ({"iterations": (1, 0, 2)}, "iterations"),
        ({"max_rounds": -1}, "max_rounds"),
        ({"time_limit": 0}, "time_limit"),
        ({"seed": "a"}, "seed"),
        ({"progress": 3}, "progress"),
        ({"max_gain": 0}, "max_gain"),
        ({"decay_rate": -1}, "decay_rate"),
        ({"h2": "1"}, "h2"),
        ({"objective": "gains"}, "Did you mean 'gain'"),
        ({"initial": np.ones((2, 2))}, "initial has shape"),
        ({"initial": np.ones((2, 1, 1)), "order": 0}, "initial has order 1"),
        ({"initial": 1, "pattern": [[0]]}, "outside the pattern"),
        ({"initial": sf.Controller([[[1]]], 0.2)}, "dt"),
        ({"plant": np.eye(2)}, "must be a Plant"),
        ({"plant": sf.Plant([[1]], [[1]], [[1]], [[1]], [[1]], dt=0), "order": 1}, "discretize"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(sf.InputError, match=words):
        sf.synthesize(**{"plant": UNSTABLE, "gamma": 2, **options})
