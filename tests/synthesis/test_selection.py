"""Choosing links from free ones or a given design, and for every kind of problem."""

import itertools

import numpy as np
import pytest

import sparsefir as sf
from benchmarks.quality.links import delayed
from sparsefir.goals import H2, Hinf, Margins

I = np.eye(2)
REMOTE = 1 - I


def coupled(dt=1.0, pole=0.5, **more):
    """The first state drives the second hard, so only the link from y[0] to u[1] helps much."""
    A = np.array([[pole, 0], [2, pole]]) - (dt == 0) * I
    return sf.Plant(
        A, I, I, np.diag([0.3, 1, 0, 0])[:, :2], I, D12=0.2 * np.eye(4, 2, -2), dt=dt, **more
    )


def check_curve(curve):
    assert curve.points, curve.message
    for point in curve.points:
        assert sf.verify(point.result)
        assert not (point.result.controller.links & ~point.pattern).any()
    for cheaper, dearer in itertools.pairwise(curve.points):
        assert cheaper.cost < dearer.cost
        assert cheaper.norm >= dearer.norm


@pytest.fixture(scope="module")
def local():
    return sf.minimize(coupled(), I)


def test_the_free_links_are_enough_if_they_meet_the_target(local):
    found = sf.discover_pattern(coupled(), gamma=1.01 * local.norm, costs=REMOTE)
    assert found.cost == 0
    assert sf.verify(found.result)


@pytest.mark.parametrize("seed", range(2))
def test_the_gradient_finds_the_one_link_that_helps(seed):
    n, random = 4, np.random.default_rng(seed)
    i, j = random.choice(n, 2, replace=False)
    A, E = np.diag(random.uniform(0.2, 0.6, n)), np.eye(n)
    A[i, j] = 2
    plant = sf.Plant(A, E, E, np.eye(2 * n, n), E, D12=0.2 * np.eye(2 * n, n, -n), dt=1)
    found = sf.discover_pattern(plant, gamma=1.3, costs=1 - E, reweightings=0, prune=False)
    assert np.argwhere(found.pattern & (E == 0)).tolist() == [[i, j]]


def test_discovery_starts_from_an_initial_design(local):
    kept = sf.discover_pattern(coupled(), gamma=1.1 * local.norm, initial=local, prune=False)
    assert np.array_equal(kept.result.controller.taps, local.controller.taps)
    grown = sf.discover_pattern(coupled(), gamma=0.8 * local.norm, initial=local, prune=False)
    assert grown.pattern.tolist() == [[1, 0], [1, 1]]
    assert grown.guess is None
    with pytest.raises(sf.InputError, match="outside the pattern"):
        sf.discover_pattern(coupled(), gamma=9, initial=local, forbidden=I)


def test_each_point_is_as_good_as_minimize_and_beats_the_free_links(local):
    curve = sf.tradeoff(coupled(), costs=REMOTE)
    check_curve(curve)
    assert curve.points[0].cost == 0
    assert curve.points[0].norm <= 1.001 * local.norm
    for point in curve.points[1:]:
        assert point.norm <= 1.001 * sf.minimize(coupled(), point.pattern).norm


KINDS = {
    "tied": (coupled(), sf.structures.fir(None, tied=[[1, 2], [3, 1]]), {}),
    "pi": (coupled(), sf.structures.pid(None, "pi"), {}),
    "free poles": (coupled(), sf.structures.state_space(None, 1), {}),
    "continuous": (coupled(0), None, {"max_gain": 1}),
    "feedthrough": (coupled(D22=0.2 * I), None, {}),
    "unstable family": ([coupled(pole=1.1), coupled(pole=0.8)], None, {}),
    "h2": (coupled(), None, {"goals": [H2()]}),
    "margins": (coupled(), None, {"goals": [Hinf(), Margins(3, 20)]}),
    "lmi": (coupled(), None, {"strategy": "lmi", "max_rounds": 3}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_problem_has_a_curve_that_discovery_reaches(kind):
    plants, structure, options = KINDS[kind]
    options = options | {"costs": REMOTE, "forbidden": [[0, 1], [0, 0]]}
    curve = sf.tradeoff(plants, structure, **options)
    check_curve(curve)
    local, linked = curve.points
    assert linked.norm < 0.95 * local.norm
    gamma = (local.norm + linked.norm) / 2
    found = sf.discover_pattern(plants, structure=structure, gamma=gamma, **options)
    assert found.pattern.tolist() == [[1, 0], [1, 1]]
    assert sf.verify(found.result)


@pytest.mark.parametrize("kind", ["tied", "pi", "free poles"])
def test_a_structure_is_pruned_and_its_result_is_a_start(kind):
    plant, structure, _ = KINDS[kind]
    found = sf.discover_pattern(plant, structure=structure, gamma=1.6)
    assert found.links <= 2
    again = sf.discover_pattern(plant, structure=structure, gamma=1.6, initial=found.result)
    assert again.links <= found.links
    assert sf.verify(again.result)


def test_a_link_with_a_fixed_gain_is_kept():
    structure = sf.structures.fir(None, fixed=[[np.nan, 0.01], [np.nan, np.nan]])
    found = sf.discover_pattern(coupled(), structure=structure, gamma=2)
    assert found.result.controller.taps[0, 0, 1] == 0.01
    assert found.links == 2


def test_goals_that_all_have_bounds_are_met_at_every_point():
    goals = [Hinf(below=1.6), H2(below=3)]
    curve = sf.tradeoff(coupled(), goals=goals)
    check_curve(curve)
    assert curve.points[0].norm < 1.6
    assert sf.discover_pattern(coupled(), goals=goals).links == curve.points[0].links


def test_a_remote_link_helps_whatever_its_delay():
    A = [[0.95, 0], [0.2, 0.7]]  # a slow disturbance, which one station sees and the other feels
    C2, D21 = I, [[0, 0.05, 0], [0, 0, 1.0]]
    plant = sf.Plant(
        A, 0.2 * np.eye(2, 3), [[0], [1]], [[0, 1], [0, 0]], C2, D12=[[0], [0.1]], D21=D21, dt=0.04
    )
    family = [delayed(plant, samples) for samples in (2, 3, 4)]
    curve = sf.tradeoff(family, [[0, 1, 1, 0]], costs=[[0, 0, 1, 0]])
    check_curve(curve)
    local, remote = curve.points
    assert len(remote.result.certificates) == 3
    for each in family:
        assert sf.certify(each, remote.result.controller).norm < 0.8 * local.norm


def test_a_time_limit_leaves_a_certified_curve(local):
    check_curve(sf.tradeoff(coupled(), initial=local, time_limit=1e-9))


def test_the_wide_area_job_needs_no_remote_link_for_a_loose_target(shared_data):
    path = shared_data / "jobs" / "wide_area.json"
    pattern = np.asarray(sf.load_pattern(path))
    found = sf.discover_pattern(sf.load_plant(path), structure=pattern, gamma=5.5, costs=pattern[3])
    assert found.result.status == "certified"
    assert found.cost == 0
