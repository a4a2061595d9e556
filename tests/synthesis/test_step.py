"""Step responses against closed forms and SciPy's simulation, and loops that are opened."""

import dataclasses
import math

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import sparsefir as sf
from sparsefir import plots
from sparsefir._models.loop import Feedback
from sparsefir._proof import Evidence, check
from sparsefir.goals import H2, Hinf, Margins, Poles, Step
from sparsefir.goals._protocols import Vicinity
from sparsefir.structures import pid


def system(A, B, C, D=0.0, dt=0.0):
    """Return a plant whose loop under no gain is this system, and that gain."""
    n = len(A)
    plant = sf.Plant(A, B, np.zeros((n, 1)), C, np.zeros((1, n)), D11=[[D]], dt=0)
    return plant.discretize(dt) if dt else plant, sf.Controller(np.zeros((1, 1, 1)), dt)


def fraction(num, den, dt=0.0):
    A, B, C, D = scipy.signal.tf2ss(num, den)
    return system(A, B, C, D.item(), dt)


def assert_tight(loop, name, limit, room=1e-5, **others):
    """The limit is proved with a little room, and the same evidence fails a little below it."""
    met = sf.certify(*loop, goals=[Step(0, 0, **{name: limit * (1 + room)}, **others)])
    assert met.status == "certified", met.message
    assert met.reached[0].value == pytest.approx(1 / (1 + room), abs=room / 10)
    missed = Step(0, 0, **{name: limit * (1 - room)}, **others)
    assert not dataclasses.replace(met.certificates[0], goal=missed).check(*loop).holds


@pytest.mark.parametrize("damping", [0.01, 0.3, 0.9])
@pytest.mark.parametrize(("speed", "gain"), [(1e-3, 1.0), (1e4, -50.0)])
def test_the_overshoot_and_the_peak_of_a_second_order_lag(damping, speed, gain):
    loop = fraction([gain * speed**2], [1, 2 * damping * speed, speed**2])
    overshoot = math.exp(-math.pi * damping / math.sqrt(1 - damping**2))
    assert_tight(loop, "overshoot", overshoot)
    assert_tight(loop, "peak", abs(gain) * (1 + overshoot))


@pytest.mark.parametrize("dt", [0.0, 0.5, 1e-4])
def test_settling_with_poles_that_coincide(dt):
    error = math.exp(-8) * (1 + 8 + 32)
    loop = system(np.eye(3, k=1) - np.eye(3), [[0], [0], [1]], [[1, 0, 0]], dt=dt)
    assert_tight(loop, "band", error, settling_time=8)


def test_a_fast_ring_and_a_late_slow_hump_are_both_seen():
    A = scipy.linalg.block_diag([[0, 1e4], [-1e4, -2e3]], [[-1e-3, 0], [1e-3, -1e-3]])
    B, ring = [[0], [1e4], [1e-3], [0]], math.exp(-math.pi * 0.1 / math.sqrt(0.99))
    assert_tight(system(A, B, [[1, 0, 1, -1]]), "overshoot", ring, 1e-4)
    assert_tight(system(A, B, [[1, 0, 2.5, -2.5]]), "overshoot", 2.5 / math.e, 1e-4)


def test_a_response_that_returns_to_zero_is_measured_by_its_peak():
    loop = fraction([-3, 0], [1, 2, 1])  # -3 t exp(-t)
    assert_tight(loop, "band", 6 * math.exp(-5), settling_time=6)
    assert_tight(fraction([1, 1, 0], [1, 1, 1]), "overshoot", math.exp(-math.pi / math.sqrt(3)))


def test_a_delay_line_is_judged_at_every_sample():
    taps = np.full(40, 1 / 40)
    taps[[28, 29]] += 0.5, -0.5
    plant = sf.Plant(
        np.eye(40, k=-1), np.eye(40, 1), np.zeros((40, 1)), [taps], np.zeros((1, 40)), dt=1
    )
    loop = plant, sf.Controller([[[0.0]]], 1)
    assert_tight(loop, "overshoot", 29 / 40 - 0.5)
    assert_tight(loop, "band", 3 / 40, settling_time=36.5)


def test_forged_evidence_is_refused():
    plant, nothing = fraction([1], [1, -1e-3, 1])
    claim = Step(0, 0, peak=1e3)._claim([plant], nothing, 1.0)
    for T in None, np.eye(2), np.zeros((2, 2)), np.full((2, 2), np.nan):
        assert not check(claim, Evidence(np.eye(2), T)).holds


@pytest.mark.parametrize("dt", [0.0, 0.1])
def test_the_slope_is_that_of_the_smooth_value(dt):
    plant = sf.Plant(
        [[0, 1], [-1, -0.3]], [[0], [1]], [[0], [1]], [[1, 0]], np.eye(2), D12=[[0.1]],
        D21=[[0.2], [0]], D22=[[0.1], [0]], dt=0,
    )  # fmt: skip
    loop = Feedback(plant.discretize(dt) if dt else plant).close(np.array([[-1.0, -0.8]]))
    model = Step(0, 0, 0.3, 5, 0.1, 0.4)._model(Vicinity(loop, None, None))
    here, change = np.array([[0.05, 0.02]]), np.array([[1e-6, -2e-6]])
    difference = math.log(model(here + change, 2).value / model(here - change, 2).value) / 2
    assert np.sum(model(here, 2).slope() * change) == pytest.approx(difference, rel=1e-4)


def test_a_design_on_weighted_signals_keeps_limits_on_the_plain_ones(tmp_path):
    G = [1], [1, 2, 1]
    plant = sf.Plant.mixed_sensitivity(G, W1=([0.5, 0.2], [1, 1e-4]), W3=0.01)
    goals = [Hinf(), Step("reference", "output", 0.05, 6), Step("reference", "effort", peak=1.5)]
    result = sf.synthesize(plant, pid(terms="pi"), gamma=0.8, goals=goals)
    assert result.status == "certified", result.message
    K = [result.controller.gains[name].item() for name in ("Kp", "Ki")]
    t, den = np.linspace(0, 40, 4001), np.polyadd(np.polymul(G[1], [1, 0]), K)
    y, u = (scipy.signal.step((num, den), T=t)[1] for num in (K, np.polymul(K, G[1])))
    assert y.max() < 1.05
    assert abs(y - 1)[t >= 6].max() < 0.02
    assert abs(u).max() < 1.5
    assert result.reached[2].value == pytest.approx(abs(u).max() / 1.5, rel=1e-4)
    assert "an overshoot of" in str(result.report())
    sf.save_result(result, tmp_path / "result.json")
    assert sf.verify(sf.load_result(tmp_path / "result.json"))


def test_a_load_is_rejected_in_time_and_drawn():
    plant = sf.Plant.mixed_sensitivity(([1], [1, 1]), W1=1, Gd=([1], [1, 1]))
    law = sf.Controller.from_control(([[0]], [[1]], [[4]], [[3]], 0))  # the output is t exp(-2 t)
    goal = Step(1, "output", settling_time=4, peak=0.2)
    result = sf.certify(plant, law, goals=[goal])
    assert result.status == "certified"
    assert result.norm == pytest.approx(0.5 / math.e / 0.2)
    curve = plots.report(result).axes[0].lines[0]
    t = curve.get_xdata()
    assert curve.get_ydata() == pytest.approx(t * np.exp(-2 * t), abs=1e-9)


@pytest.mark.parametrize("options", [{"strategy": "lmi"}, {"strategy": "paper"}, {"hull": True}])
def test_the_steps_refuse_it_by_name(options):
    plant, _ = fraction([1], [1, 1], 0.1)
    with pytest.raises(sf.InputError, match="Step"):
        sf.minimize([plant, plant], goals=[Hinf(), Step(0, 0, peak=2)], **options)


@pytest.mark.parametrize("limits", [{"overshoot": 5}, {"overshoot": 0}, {"band": 2}, {"peak": -1}])
def test_a_limit_that_makes_no_sense_is_refused(limits):
    with pytest.raises(sf.InputError):
        Step(0, 0, **limits)


def servo():
    """A speed loop inside a position loop. The outer control is the inner loop's set point."""
    return sf.Plant(
        [[-1, 0], [1, 0]], np.zeros((2, 2)), [[0, 1], [0, 0]], np.eye(2), [[0, -1], [-1, 0]],
        D21=np.eye(2), D22=[[0, 0], [1, 0]], dt=0,
        names={"w": ["r", "offset"], "u": ["set point", "torque"], "z": ["speed", "angle"]},
    )  # fmt: skip


def cascade(outer, inner):
    """Two PI controllers, of which the inner cancels the lag."""
    law = np.zeros((2, 2)), np.eye(2), np.diag([outer / 10, inner]), np.diag([outer, inner]), 0
    return sf.Controller.from_control(law)


@pytest.mark.parametrize("opened", ["set point", ["y[0]"]])
def test_an_opened_goal_sees_only_the_inner_loop(opened):
    goals = [
        Hinf("offset", "speed", opened=opened),  # 4 / (s + 4)
        H2("offset", "speed", below=9, opened=opened),
        Step("offset", "speed", settling_time=1, opened=opened),
        Margins(opened=["set point", "y[0]"]),
    ]
    result = sf.certify(servo(), cascade(1, 4), goals=goals)
    assert result.status == "certified", result.message
    values = [each.value for each in result.reached]
    assert values[:4] == pytest.approx([1, math.sqrt(2), math.exp(-4) / 0.02, 0.5], rel=1e-5)
    assert result.goals[-1] == Poles()
    assert sf.verify(result)
    fewer = dataclasses.replace(
        result, goals=result.goals[:-1], certificates=result.certificates[:-1], reached=()
    )
    assert "none proves it stable" in sf.verify(fewer).reasons[0]


def test_a_stable_inner_loop_does_not_certify_an_unstable_cascade():
    goals = [Hinf("offset", "speed", opened="set point")]
    assert sf.certify(servo(), cascade(-1, 4), goals=goals).status != "certified"


@pytest.mark.parametrize("strategy", ["auto", "lmi"])
def test_a_design_for_an_opened_goal_is_stable_when_closed(strategy):
    goals = [Hinf("offset", "speed", opened="set point")]
    result = sf.synthesize(servo(), np.eye(2), gamma=0.6, goals=goals, strategy=strategy)
    assert result.status == "certified", result.message
    outer, inner = result.controller.taps[0].diagonal()
    assert abs(inner / (1 + inner)) < 0.6
    assert np.roots([1, 1 + inner, inner * outer]).real.max() < 0
