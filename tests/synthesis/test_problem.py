"""Goals, several plants and certificates, through the public functions."""

import dataclasses
import inspect
import math

import numpy as np
import pytest

import sparsefir as sf
from sparsefir import examples
from sparsefir.goals import H2, Decay, Hinf, Margins

EXAMPLE = examples.get("example1-order1")
STRATEGIES = pytest.mark.parametrize("strategy", ["auto", "lmi"])


def scalar(a, dt=1, **others):
    """Return ``x+ = a x + w + u`` with ``z = [x; u]`` and ``y = x``."""
    return sf.Plant(a, 1, 1, [1, 0], 1, D12=[0, 1], dt=dt, names={"z": ["x", "effort"]}, **others)


def assert_proved(result):
    assert result.status == "certified", result.message
    assert len(result.certificates) == len(result.reached)
    for certificate, reached in zip(result.certificates, result.reached, strict=True):
        plant = result.plants[certificate.plant]
        assert certificate.check(plant, result.controller).holds
        false = dataclasses.replace(certificate, bound=0.999 * reached.value)
        assert not false.check(plant, result.controller).holds


def test_the_shorthands_become_goals_with_certificates():
    result = sf.synthesize(scalar(2, 0.1), gamma=5, h2=3, decay_rate=8, max_gain=1.8)
    assert_proved(result)
    assert result.goals == (Hinf(), H2(below=3), Decay(8))
    assert np.array_equal(result.P, result.certificates[0].P)
    pole = 2 + result.controller.taps.item()
    assert result.reached[2].value == pytest.approx(-0.1 / math.log(abs(pole)))


def test_a_result_keeps_the_plant_as_it_was():
    plant = scalar(2)
    result = sf.synthesize(plant, gamma=5)
    plant.dt, plant.names["u"] = 7.0, ("valve",)
    assert (result.plant.dt, list(result.plant.names)) == (1, ["z"])


def test_the_result_names_the_backends_that_did_work():
    assert sf.synthesize(scalar(2), gamma=5, strategy="lmi").solvers == ("native",)
    idle = sf.synthesize(scalar(2), gamma=5, initial=-2)
    assert (idle.backend, idle.solvers) == ("native", ())


@STRATEGIES
def test_one_gain_for_two_plants_lies_between_their_poles(strategy):
    result = sf.minimize([scalar(1.2), scalar(2)], goals=[Hinf(outputs="x")], strategy=strategy)
    assert_proved(result)
    assert result.norm == pytest.approx(1 / (1 - 0.4), rel=5e-3)
    assert [each.plant for each in result.certificates] == [0, 1]
    assert result.worst.value == result.norm


@STRATEGIES
def test_a_hard_goal_on_one_channel_binds_another(strategy):
    """With the pole p = 0.9 + k, the gains are 1 / (1 - p) to x and |k| / (1 - p) to u."""
    goals = [Hinf(outputs="x"), Hinf(outputs="effort", below=0.5)]
    result = sf.minimize(scalar(0.9), goals=goals, strategy=strategy)
    assert_proved(result)
    assert result.norm == pytest.approx(5, rel=2e-2 if strategy == "lmi" else 1e-3)


@STRATEGIES
@pytest.mark.parametrize(("goal", "lowest"), [(Hinf(), 0.5**0.5), (H2(), (2**0.5 - 1) ** 0.5)])
def test_continuous_time_against_closed_forms(goal, lowest, strategy):
    result = sf.minimize(scalar(-1, 0), goals=[goal], strategy=strategy)
    assert_proved(result)
    assert result.norm == pytest.approx(lowest, rel=5e-3)


@STRATEGIES
@pytest.mark.parametrize("dt", [0, 1])
def test_feedthrough_changes_the_gain_and_not_the_lowest_norm(dt, strategy):
    a = 0.5 if dt else -1
    plain, through = (sf.minimize(scalar(a, dt, D22=d), strategy=strategy) for d in (0, -0.3))
    assert_proved(through)
    assert through.norm == pytest.approx(plain.norm, rel=5e-3)
    k = through.controller.taps.item()
    assert k / (1 + 0.3 * k) == pytest.approx(plain.controller.taps.item(), rel=0.2)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_weight_multiplies_the_response(dt):
    control = pytest.importorskip("control")
    model, W = EXAMPLE.plant if dt else EXAMPLE.continuous, control.tf([1, 3], [1, 0.2])
    controller = sf.Controller.from_control(control.ss([], [], [], np.diag([-1.3, -0.6]), dt))
    result = sf.certify(model, controller, [Hinf(outputs=0, weight=W)])
    assert_proved(result)
    loop = control.ss(*controller.closed_loop(model))[0, :]
    expected = control.linfnorm(control.ss(W.sample(dt, "tustin") if dt else W) * loop)[0]
    assert result.norm == pytest.approx(expected, rel=1e-6)


@STRATEGIES
def test_goals_that_all_have_bounds_need_no_target(strategy):
    goals = [Hinf(below=3), Decay(0.9)]
    result = sf.synthesize(EXAMPLE.plant, EXAMPLE.pattern, goals=goals, strategy=strategy)
    assert_proved(result)
    assert result.norm == result.reached[0].value < 3
    assert result.mu == 9


def test_a_missed_goal_is_named_with_its_shortfall():
    goals = [Hinf(), Decay(1, plants=1)]
    result = sf.minimize([scalar(0.5), scalar(0.9)], goals=goals, max_gain=0.4)
    assert result.status == "not_found"
    assert (result.worst.goal, result.worst.plant) == (goals[1], 1)
    assert f"on plant 1 reaches a decay rate of {math.log(2):.3f}" in result.message


def test_certify_keeps_the_controller():
    result = sf.certify(EXAMPLE.plant, EXAMPLE.printed_controller)
    assert_proved(result)
    assert result.controller is EXAMPLE.printed_controller
    assert result.norm == pytest.approx(1.90435, rel=1e-5)
    assert result.mu < (1.001 * result.norm) ** 2
    assert sf.verify(result)


def test_certify_says_what_fails():
    assert "unstable" in sf.certify(scalar(2), sf.Controller([[[0.0]]], 1)).message
    missed = sf.certify(scalar(2), sf.Controller([[[-1.5]]], 1), [Hinf(outputs=0, below=1)])
    assert (missed.status, missed.controller) == ("not_found", None)
    assert "100%" in missed.message


@pytest.mark.parametrize(
    ("plants", "options", "words"),
    [
        ([], {}, "must be a Plant"),
        ([scalar(1), scalar(1, 2)], {}, "Plant 1 has dt = 2"),
        ([scalar(1), EXAMPLE.plant], {}, "Plant 1 has 2 controls"),
        ([scalar(1)] * 2, {"goals": [Hinf(plants=0)]}, "No goal applies to plant 1"),
        ([scalar(1)] * 2, {"strategy": "paper"}, "several plants"),
        (scalar(1, D22=1), {"strategy": "paper"}, "D22"),
        (scalar(1), {"goals": [Hinf(plants=[0, 3])]}, "plant 3"),
        (scalar(1), {"goals": [Hinf(outputs="efort")]}, "Did you mean 'effort'"),
        (scalar(1), {"goals": [Hinf(inputs="w")]}, "no names"),
        (scalar(1), {"goals": [Hinf(outputs=2)]}, "from 0 to 1"),
        (scalar(1), {"goals": [Hinf(weight=np.eye(3))]}, "3 inputs"),
        (scalar(1, 0), {"goals": [Hinf(weight=([1], [1, 0]))]}, "not stable"),
        (scalar(1, 0, D11=[1, 0]), {"goals": [H2()]}, "infinite"),
        (scalar(1), {"goals": [Margins()]}, "apply to none"),
        (scalar(1), {"goals": ["Hinf"]}, "list of goals"),
    ],
)
def test_a_problem_that_does_not_fit_is_refused(plants, options, words):
    with pytest.raises(sf.InputError, match=words):
        sf.synthesize(plants, gamma=10, **options)


def test_an_unknown_option_is_a_type_error_and_the_known_ones_are_listed():
    with pytest.raises(TypeError, match="gama"):
        sf.minimize(scalar(1), gama=1)
    assert inspect.signature(sf.minimize).parameters["strategy"].default == "auto"
