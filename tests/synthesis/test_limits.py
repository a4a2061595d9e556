"""Large sizes under a time limit, what a run says when it is cut short, and calls from threads."""

import random
import re
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import sparsefir as sf
from sparsefir._bounds.estimate import Estimate
from sparsefir._explain import advice
from sparsefir._methods import overrun
from sparsefir._problem import run
from sparsefir._selection.saliency import Saliency
from sparsefir.goals import H2, Hinf, Margins
from sparsefir.lmi import Backend


def plant_of(nw=2, nz=2, nu=2, ny=2, radius=1.05):
    normal = np.random.default_rng(0).standard_normal
    A = normal((4, 4))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    shapes = (4, nw), (4, nu), (nz, 4), (ny, 4), (nz, nw), (nz, nu), (ny, nw)
    return sf.Plant(A, *map(normal, shapes), dt=1)


@pytest.fixture
def clock(monkeypatch):
    """The run's clock, which moves only when a test sets `now`."""
    fake = types.SimpleNamespace(now=0.0)
    fake.monotonic = lambda: fake.now
    monkeypatch.setattr(run, "time", fake)
    return fake


@pytest.mark.parametrize(
    ("strategy", "sizes"), [("auto", {"nw": 8000}), ("lmi", {"nz": 8000}), ("paper", {"nw": 8000})]
)
def test_many_signals_reach_the_solver_as_a_few(monkeypatch, clock, strategy, sizes):
    orders, solve = [], Backend.solve

    def counted(backend, program, **limits):
        orders.extend(sum(lmi.sizes) for lmi in program.lmis)
        return solve(backend, program, **limits)

    monkeypatch.setattr(Backend, "solve", counted)
    plant = plant_of(radius=0.5, **sizes)
    result = sf.synthesize(plant, gamma=1e3, strategy=strategy, time_limit=2)
    assert 0 < max(orders) < 40
    assert sf.verify(result)


def test_compressed_channels_have_the_same_norms():
    plant, goals = plant_of(nw=90, nz=70, radius=0.5), [Hinf(), H2()]
    plant = sf.Plant(*plant.matrices[:5], None, plant.D12, plant.D21, dt=1)
    result = sf.synthesize(plant, goals=goals, gamma=1e4, initial=np.full((1, 2, 2), 0.01))
    whole = sf.certify(plant, result, goals)
    assert [x.value for x in result.reached] == pytest.approx([x.value for x in whole.reached])


@pytest.mark.parametrize(
    ("channels", "order", "strategy"), [(1, 1000, "lmi"), (1, 1000, "paper"), (1500, 0, "auto")]
)
def test_a_size_far_beyond_the_limit_is_refused_before_any_step(clock, channels, order, strategy):
    plant = plant_of(nu=channels, ny=channels)
    result = sf.minimize(plant, order=order, strategy=strategy, time_limit=2)
    assert (result.status, result.history) == ("not_found", ())
    assert result.message.startswith("The time limit of 2 s is too short")
    assert float(re.search(r"time_limit=(\d+)", result.message)[1]) > 20


def test_discovery_and_the_curve_refuse_such_a_size_too(clock):
    plant, records = plant_of(nu=1, ny=1), []
    options = {"order": 1000, "time_limit": 2, "progress": records.append}
    assert "too short" in sf.discover_pattern(plant, gamma=1e4, **options).message
    assert "too short" in sf.tradeoff(plant, **options).message
    assert not records


def test_thousands_of_links_are_not_ranked_again_for_each_that_is_dropped(monkeypatch, clock):
    ranking = Saliency.ranking

    def ranking_takes_long(model):
        clock.now += 1
        return ranking(model)

    monkeypatch.setattr(Saliency, "ranking", ranking_takes_long)
    for channels in 12, 45:  # with a full model of the links, and with a diagonal one
        clock.now, plant = 0.0, plant_of(nu=channels, ny=channels)
        sf.discover_pattern(plant, gamma=1e3, reweightings=0, time_limit=2)
        assert 1 <= clock.now <= 3


def test_a_likely_overrun_is_announced_once_and_first(monkeypatch, clock):
    monkeypatch.setattr(overrun, "_least_seconds", lambda problem: 3.0)
    records = []
    sf.discover_pattern(plant_of(), gamma=1e4, time_limit=2, progress=records.append)
    assert [i for i, each in enumerate(records) if each.step == "notice"] == [0]
    assert "roughly 3.0 s" in records[0].stop
    assert "notice" not in [x.step for x in sf.synthesize(plant_of(), gamma=1e4).history]


def test_the_bounds_of_many_plants_leave_time_for_the_search(monkeypatch, clock):
    def takes_long(estimate):
        clock.now += 0.25

    monkeypatch.setattr(Estimate, "quickly", takes_long)
    assert sf.synthesize([plant_of(radius=0.5)] * 20, gamma=1e4, time_limit=2).controller
    assert clock.now < 1


def test_no_costly_step_towards_a_witness_starts_after_the_limit(monkeypatch, clock):
    quickly = Estimate.quickly

    def takes_long(estimate):
        quickly(estimate)
        clock.now += 10

    plant = plant_of(nu=1, ny=1, radius=2.0)
    target = 0.95 * sf.lower_bound(plant)
    monkeypatch.setattr(Estimate, "quickly", takes_long)
    assert sf.synthesize(plant, gamma=target, time_limit=2).status == "infeasible"
    monkeypatch.setattr("sparsefir._bounds.dual_point._QUICK_JACOBIAN", 0)
    result = sf.synthesize(plant, gamma=target, time_limit=2)
    assert result.status == "not_found"
    assert "A longer time_limit may settle that" in result.message


def test_an_initial_controller_is_proved_however_short_the_limit(monkeypatch, clock):
    monkeypatch.setattr(overrun, "_least_seconds", lambda problem: 1e3)
    plant, initial = plant_of(radius=0.5), np.zeros((1, 2, 2))
    result = sf.synthesize(plant, gamma=1e4, initial=initial, time_limit=2)
    assert (result.status, result.history[0].step) == ("certified", "notice")


@pytest.mark.parametrize("strategy", ["auto", "lmi", "paper"])
@pytest.mark.parametrize("radius", [0.5, 3.0])
def test_a_run_that_is_cut_short_blames_the_clock(clock, strategy, radius):
    def step_takes_long(record):
        clock.now += 10

    options = {"strategy": strategy, "time_limit": 2, "progress": step_takes_long}
    result = sf.minimize(plant_of(radius=radius), **options)
    assert "The time limit was reached" in result.message
    assert result.status == "certified" or "longer time_limit" in result.message
    assert not re.search("rounding|decay_rate|order=|more states", result.message)


@pytest.mark.parametrize("limit", ["MAX_ORDER", "MAX_STATES"])
def test_advice_stays_within_the_limits(monkeypatch, limit):
    def message():
        options = {"order": 1, "strategy": "lmi", "max_rounds": 0}
        return sf.synthesize(plant_of(radius=3.0), gamma=1e6, **options).message

    assert "order=2" in message()
    monkeypatch.setattr(advice, limit, {"MAX_ORDER": 1, "MAX_STATES": 7}[limit])
    assert "order=" not in message()


def test_calls_from_four_threads_leave_no_global_state_changed(monkeypatch):
    plant = plant_of(radius=0.5)
    jobs = [
        lambda: sf.synthesize(plant, gamma=1e3, goals=[Hinf(), Margins()]).report(),
        lambda: sf.synthesize(plant, gamma=1e3, strategy="lmi"),
        lambda: sf.discover_pattern(plant_of(), gamma=1e3),
        lambda: sf.tradeoff(plant_of(nu=1, radius=0.5)),
    ]

    def state():
        threads = [each["num_threads"] for each in threadpool_info()]
        numpy = np.random.get_state()  # noqa: NPY002
        return list(warnings.filters), random.getstate(), numpy[1].tobytes(), numpy[2], threads

    with threadpool_limits(2), monkeypatch.context() as patch, ThreadPoolExecutor(4) as pool:
        before = state()
        patch.setattr(warnings, "catch_warnings", None)  # its harm would depend on the timing
        assert all(pool.map(lambda job: job(), jobs))
        assert state() == before
