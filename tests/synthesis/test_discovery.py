import itertools

import numpy as np
import pytest

import sparsefir as sf
from sparsefir import examples
from sparsefir.lmi import backend_status

VELOCITIES = np.hstack([np.zeros((8, 8)), np.eye(8)]).astype(bool)


def two_loops():
    """Two unstable states. Each has its own sensor and actuator, and u[2] reaches both."""
    I = np.eye(2)
    B2 = np.hstack([I, [[1.0], [1.0]]])
    C1, D12 = np.eye(5, 2), 0.1 * np.eye(5, 3, k=-2)
    return sf.Plant(np.diag([1.2, -1.2]), I, B2, C1, I, D12=D12, dt=1)


def check(found, gamma):
    result = found.result
    assert result.status == "certified"
    assert sf.verify(result)
    assert result.norm < gamma
    assert found.pattern.shape == (result.plant.nu, result.plant.ny)
    assert not result.controller.taps[:, ~found.pattern].any()


@pytest.mark.parametrize("order", [0, 1])
def test_the_third_example_gets_the_papers_pattern_or_less(order):
    found = sf.discover_pattern(examples.get("example3").plant, order, mu=80, prune=not order)
    check(found, 80**0.5)
    assert np.array_equal(found.guess, VELOCITIES)
    assert not (found.pattern & ~VELOCITIES).any()
    assert order or found.links <= 5
    assert [step.step for step in found.result.history[:2]] == ["F0", "F0"]


@pytest.mark.parametrize("backend", ["native", "cvxopt", "picos:cvxopt", "clarabel", "scs"])
def test_every_backend_finds_the_two_loops(backend):
    if reason := backend_status().get(backend, "not installed"):
        pytest.skip(reason)
    found = sf.discover_pattern(two_loops(), gamma=1.2, backend=backend)
    check(found, 1.2)
    assert found.pattern.tolist() == found.guess.tolist() == [[1, 0], [0, 1], [0, 0]]
    assert found.result.history[0].backend == backend


def test_the_lmi_strategy_confirms_with_the_solver():
    found = sf.discover_pattern(two_loops(), gamma=1.5, strategy="lmi")
    check(found, 1.5)
    assert found.result.strategy == "lmi"
    assert "Riccati" not in {step.step for step in found.result.history}


def test_costs_and_forbidden_links_steer_the_choice():
    costly = sf.discover_pattern(two_loops(), gamma=3, costs=[[100, 1], [1, 1], [1, 1]])
    barred = sf.discover_pattern(two_loops(), gamma=3, forbidden=[[1, 0], [0, 0], [0, 0]])
    for found in costly, barred:
        check(found, 3)
        assert not found.pattern[0, 0]
        assert found.cost == found.links <= 3


def test_a_link_that_costs_nothing_is_kept():
    found = sf.discover_pattern(two_loops(), gamma=3, costs=[[1, 0], [1, 1], [1, 1]])
    assert found.pattern[0, 1]
    assert found.cost == 2


def test_whole_actuators_and_sensors_are_dropped():
    found = sf.discover_pattern(two_loops(), gamma=30, group="actuator")
    check(found, 30)
    assert found.pattern.tolist() == [[0, 0], [0, 0], [1, 1]]
    plant = sf.Plant([[2]], [[1]], [[1]], [[1]], [[1], [1], [1]], dt=1)
    found = sf.discover_pattern(plant, gamma=2, group="sensor", costs=[3, 1, 2])
    assert found.pattern.tolist() == [[0, 1, 0]]


def test_entries_are_dropped_tap_by_tap_and_links_are_not():
    entries = sf.discover_pattern(two_loops(), 1, gamma=1.2, group="entry")
    links = sf.discover_pattern(two_loops(), 1, gamma=1.2)
    assert entries.result.pattern.sum(axis=(1, 2)).tolist() == [2, 0]
    assert links.result.pattern.sum(axis=(1, 2)).tolist() == [2, 2]


def test_links_are_added_when_the_guess_fails():
    plant = sf.Plant(np.diag([3.0, 1.1]), *[np.eye(2)] * 4, dt=1)
    found = sf.discover_pattern(plant, gamma=20, threshold=0.999, prune=False)
    check(found, 20)
    assert found.guess.sum() == 1
    assert found.pattern.tolist() == [[1, 0], [0, 1]]
    assert "1 more" in found.message


def test_links_are_found_where_f0_is_infeasible():
    # F_0 needs its variable to equal both K P and K, and here P is far from 1.
    plant = sf.Plant([[3]], [[1]], [[1, 0]], [[1]], [[1]], D21=[[1 / 3]], dt=1)
    found = sf.discover_pattern(plant, gamma=0.1)
    check(found, 0.1)
    assert found.guess is None
    assert found.links == 1


def test_a_plant_that_needs_no_feedback_gets_no_links():
    found = sf.discover_pattern(sf.Plant([[0.5]], [[1]], [[1]], [[1]], [[1]], dt=1), gamma=3)
    check(found, 3)
    assert found.links == 0


def test_failure_gives_the_allowed_links_and_the_reason():
    found = sf.discover_pattern(two_loops(), gamma=0.5)
    assert found.result.status == "infeasible"
    assert found.pattern.all()
    assert "lower bound" in found.message
    found = sf.discover_pattern(two_loops(), gamma=5, forbidden=[[1, 0], [1, 0], [1, 0]])
    assert "fixed mode" in found.message
    assert found.links == 3


def test_side_conditions_hold_and_a_seed_reproduces_the_run():
    first, second = (sf.discover_pattern(two_loops(), gamma=5, max_gain=0.5, seed=3) for _ in "12")
    check(first, 5)
    assert np.abs(first.result.controller.taps).max() <= 0.5
    assert np.array_equal(first.result.controller.taps, second.result.controller.taps)


def interrupt_after_a_certificate():
    seen = []

    def progress(step):
        if "certified" in seen:
            raise KeyboardInterrupt
        seen.append(step.stop)

    return progress


def test_an_interrupt_or_a_time_limit_keeps_what_there_is():
    plant = two_loops()
    options = {"gamma": 3, "reweightings": 0, "max_rounds": 0}
    found = sf.discover_pattern(plant, progress=interrupt_after_a_certificate(), **options)
    check(found, 3)
    assert "cut short" in found.message
    assert sf.discover_pattern(plant, gamma=1.2, time_limit=1e-9).pattern.all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gamma": None}, "Neither gamma nor mu"),
        ({"mu": 4}, "Both gamma and mu"),
        ({"group": "sensors"}, "Did you mean 'sensor'"),
        ({"costs": [1, 2]}, r"in shape \(3, 2\)"),
        ({"costs": -np.ones((3, 2))}, "negative"),
        ({"forbidden": np.zeros((2, 3))}, "forbidden"),
        ({"threshold": 2}, "below 1"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(sf.InputError, match=words):
        sf.discover_pattern(two_loops(), **{"gamma": 2} | options)


@pytest.fixture(scope="module")
def curve():
    return sf.tradeoff(examples.get("example1-order0").plant)


def test_the_curve_is_certified_and_never_rises(curve):
    assert [point.links for point in curve.points] == [1, 2, 3, 4]
    for point in curve.points:
        assert sf.verify(point.result)
        assert not point.result.controller.taps[:, ~point.pattern].any()
        assert point.norm >= curve.lower_bound
    assert all(a.norm >= b.norm for a, b in itertools.pairwise(curve.points))
    assert len(curve.table().splitlines()) == 5
    assert curve.sparsest(1.8).links == 2
    assert curve.sparsest(1.0) is None


def test_the_curve_matches_a_search_of_every_pattern_with_two_links(curve):
    plant = curve.points[0].result.plant
    patterns = (np.isin(range(4), pair) for pair in itertools.combinations(range(4), 2))
    best = min(sf.minimize(plant, each.reshape(2, 2), max_rounds=0).norm for each in patterns)
    assert curve.points[1].norm <= 1.001 * best


def test_the_curve_starts_and_ends_where_it_is_told(curve):
    plant, start = curve.points[0].result.plant, curve.points[2]
    short = sf.tradeoff(plant, start.pattern, initial=start.result, min_links=2)
    assert [point.links for point in short.points] == [2, 3]
    assert [point.links for point in sf.tradeoff(plant, max_norm=1.7).points] == [3, 4]


def test_a_curve_from_many_entries_reaches_the_bound_and_thins_out():
    curve = sf.tradeoff(examples.chain(3).plant, min_links=13)
    assert curve.points[-1].norm <= 1.01 * curve.lower_bound
    assert curve.points[0].links == 13
    assert curve.points[0].norm <= 1.1 * curve.lower_bound


def test_an_interrupted_curve_keeps_its_points():
    curve = sf.tradeoff(two_loops(), progress=interrupt_after_a_certificate())
    assert curve.points[-1].links == 6
    assert all(sf.verify(point.result) for point in curve.points)
    assert "interrupted" in curve.message


def test_there_is_no_curve_on_a_pattern_with_a_fixed_mode():
    curve = sf.tradeoff(two_loops(), [[1, 0], [0, 0], [0, 0]])
    assert curve.points == ()
    assert "fixed mode" in curve.table()
