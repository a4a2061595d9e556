"""Regions for the poles: the value, the proofs, and designs by descent and by LMI steps."""

import dataclasses
import math

import numpy as np
import pytest
import scipy.linalg

import sparsefir as sf
from sparsefir._models.loop import Feedback
from sparsefir._models.poles import SlowPoles
from sparsefir._proof import Evidence, check
from sparsefir.goals import Hinf, Poles
from sparsefir.goals._protocols import Vicinity


def with_poles(A, dt=0.0):
    n = len(A)
    A = scipy.linalg.expm(dt * np.array(A)) if dt else A
    return sf.Plant(A, np.ones((n, 1)), np.ones((n, 1)), np.ones((1, n)), np.ones((1, n)), dt=dt)


def mass(stiffness=1.0, dt=0.0):
    plant = sf.Plant(
        [[0, 1], [-stiffness, -0.1]], [[0], [1]], [[0], [1]], [[1, 0], [0, 0]], np.eye(2),
        D12=[[0], [1]], dt=0,
    )  # fmt: skip
    return plant.discretize(dt) if dt else plant


def exponents(plant, controller):
    poles = np.linalg.eigvals(plant.A + plant.B2 @ controller.taps[0] @ plant.C2) + 0j
    return np.log(poles) / plant.dt if plant.dt else poles


def nothing(dt):
    return sf.Controller(np.zeros((1, 1, 1)), dt)


PAIR = [[-3.0, 4, 1], [-4, -3, 2], [0, 0, -3]]  # a decay of 3, a damping of 0.6, a modulus of 5


@pytest.mark.parametrize("dt", [0.0, 1e-5, 0.7])
@pytest.mark.parametrize(("name", "limit"), [("decay", 3), ("damping", 0.6), ("frequency", 5)])
def test_each_limit_is_proved_up_to_its_true_value_and_no_further(dt, name, limit):
    plant, tighter = with_poles(PAIR, dt), 1 - 1e-6 if name == "frequency" else 1 + 1e-6
    met = sf.certify(plant, nothing(dt), goals=[Poles(**{name: limit / tighter})])
    assert met.status == "certified"
    assert sf.verify(met)
    missed = Poles(**{name: limit * tighter})
    assert sf.certify(plant, nothing(dt), goals=[missed]).status != "certified"
    forged = dataclasses.replace(met.certificates[0], goal=missed)
    assert not forged.check(plant, nothing(dt)).holds


@pytest.mark.parametrize("dt", [0.0, 0.1])
def test_poles_that_coincide_are_proved(dt):
    plant = with_poles([[-1.0, 1, 0], [0, -1, 1], [0, 0, -1]], dt)
    assert sf.certify(plant, nothing(dt), goals=[Poles(0.999, 0.99, 1.001)]).status == "certified"


@pytest.mark.parametrize("dt", [0.0, 0.3])
def test_no_evidence_proves_a_region_that_a_pole_is_outside(dt):
    random = np.random.default_rng(0)
    for _ in range(20):
        A = random.normal(size=(3, 3)) - 3 * np.eye(3)
        plant, goal = with_poles(A, dt), Poles(*random.uniform([0, 0.8, 3], [2, 0.99, 6]))
        claim = goal._claim([plant], nothing(dt), 0.999 * min(goal._value(plant, nothing(dt)), 9))
        poles, V = np.linalg.eig(A)
        for T in np.where(poles.imag < 0, V.imag, V.real), np.eye(3), np.zeros((3, 3)):
            assert not check(claim, Evidence(np.eye(3), T)).holds
            assert not check(claim, Evidence(2 * np.eye(3), T)).holds


@pytest.mark.parametrize("dt", [0.0, 0.2])
def test_the_slope_is_that_of_the_smooth_value(dt):
    K, change = np.array([[-1.0, -1.5]]), np.array([[1e-6, -2e-6]])
    loop = Feedback(mass(dt=dt)).close(K)
    near = Vicinity(loop, None, lambda whole: SlowPoles(loop, K != 0, True, whole))
    model = Poles(0.8, 0.55, 1.5)._model(near)
    difference = math.log(model(change, 2).value / model(-change, 2).value) / 2
    assert np.sum(model(0 * K, 2).slope() * change) == pytest.approx(difference, rel=1e-5)


@pytest.mark.parametrize(
    ("dt", "options"), [(0.0, {}), (0.2, {}), (0.0, {"strategy": "lmi"}), (0.0, {"hull": True})]
)
def test_a_design_has_its_poles_in_the_region(dt, options):
    plants = [mass(1.0, dt), mass(1.2, dt)]
    goals = [Hinf(), Poles(decay=0.5, damping=0.8, frequency=2)]
    result = sf.synthesize(plants, gamma=3, goals=goals, **options)
    assert result.status == "certified", result.message
    assert sf.verify(result)
    for plant in plants:
        s = exponents(plant, result.controller)
        assert np.all((s.real < -0.5) & (-s.real > 0.8 * abs(s)) & (abs(s) < 2))


def test_a_weights_poles_do_not_count():
    plant = sf.Plant.mixed_sensitivity(
        ([1], [1, 1]), W1=([0.5, 1], [1, 1e-4]), W3=([1, 1], [1e-4, 9])
    )
    result = sf.minimize(plant, sf.structures.pid(terms="pi"), goals=[Hinf(), Poles(1, 0.7, 10)])
    assert result.status == "certified"


def test_the_steps_refuse_a_discrete_damping_by_name():
    with pytest.raises(sf.InputError, match=r"Poles\(damping=0.5\) in discrete time"):
        sf.minimize(mass(dt=0.1), goals=[Hinf(), Poles(damping=0.5)], strategy="lmi")


@pytest.mark.parametrize(
    "limits", [{"damping": 70}, {"decay": -1}, {"decay": 2, "frequency": 1}, {"frequency": 0}]
)
def test_an_empty_region_is_refused(limits):
    with pytest.raises(sf.InputError):
        Poles(**limits)
