"""A search ends at a minimum: on engineers' designs, and by properties that any minimum has."""

import dataclasses
import math

import numpy as np
import pytest
import scipy.sparse

import sparsefir as sf
from design_checks import assert_certified, random_plant
from sparsefir._methods import tuning
from sparsefir._methods.descent.descent import Descent
from sparsefir._problem.options import Options
from sparsefir._problem.posing import pose
from sparsefir._problem.problem import Problem
from sparsefir._problem.run import Run
from sparsefir.goals import H2, Decay, Hinf
from sparsefir.goals._goal import Estimate, Goal
from sparsefir.structures._parametrization import Parametrization

pytest.importorskip("control")
from benchmarks.quality import engineering, properties

SCALAR = sf.Plant([[0.9]], [[1]], [[1]], [[1], [0]], [[1]], D12=[[0], [2]], dt=1)


def test_a_chain_beats_the_textbook_rule():
    count, pools = 4, [(5000, 1), (3000, 2)]
    arguments = engineering.pools(count, [Decay(1e-3)], pools=pools)
    gains = np.resize([-0.3 * surface / (2 * delay + 1) for surface, delay in pools], count)
    Kp = np.diag(gains) + np.diag(gains[1:], 1)
    by_rule = sf.minimize(**arguments, initial={"Kp": Kp, "Ki": 1.1e-3 * Kp}, time_limit=1e-9)
    result = sf.minimize(**arguments)
    assert result.status == by_rule.status == "certified"
    assert result.norm < by_rule.norm


def test_an_integral_gain_that_tends_to_zero_does_not_stop_the_search():
    arguments = engineering.pools(3, neighbours=False)
    proportional = sf.minimize(arguments["plant"], np.eye(3))
    assert sf.minimize(**arguments).norm < 1.001 * proportional.norm


def costly_at_rest(gain=1):
    """With an integrator ``u = r / gain`` at rest, which weighs 5. Without, the peak is lower."""
    return sf.Plant.mixed_sensitivity(([gain], [1, 1]), 1, ([0.01, 5], [1, 1]), sample_at=0.1)


def test_an_integrator_is_left_out_if_any_gain_on_it_is_worse(tmp_path):
    plant, structure = costly_at_rest(), sf.structures.pid(terms="pi", bounds={"Kp": 9})
    result = sf.minimize(plant, structure)
    assert_certified(result)
    assert result.norm == pytest.approx(sf.minimize(plant).norm, rel=1e-3)
    assert "Ki[0, 0] left out" in result.message
    sf.save_result(result, tmp_path / "result.json")
    for each in result, sf.load_result(tmp_path / "result.json"):
        assert sf.verify(each) and sf.verify(sf.quantize(each, 12))
        assert each.pattern.all() and each.structure.pattern.all()
        assert each.controller.gains["Ki"].tolist() == [[0]]
        assert not len(each.controller.state_space().A)
        again = sf.minimize(plant, each.structure, initial=each, time_limit=1e-9)
        assert again.status == "certified" and again.norm <= result.norm
    assert sf.minimize(plant, result.structure, decay_rate=1e-3).norm > 4.99
    integrating = sf.structures.pid(terms="pi", bounds={"Ki": (0.1, 1)})._fitted(plant).structure
    assert not sf.verify(dataclasses.replace(result, structure=integrating))


def test_an_integrator_is_left_out_for_a_target_a_tuned_filter_and_a_hull():
    plants, pi = [costly_at_rest(), costly_at_rest(1.2)], sf.structures.pid(terms="pi")
    for result in (
        sf.synthesize(plants[0], sf.structures.pid(derivative_filter=(0.1, 1)), gamma=2),
        sf.synthesize(plants, pi, gamma=2, hull=True),
    ):
        assert result.status == "certified" and sf.verify(result)
        assert not result.controller.gains["Ki"].any()


def test_resonators_are_tuned_together():
    arguments = engineering.inverter(harmonics=(1, 7), grids=[5e-3])
    result = sf.minimize(**arguments)
    assert result.status == "certified"
    assert 0.5 < result.norm < 0.55  # the weight is 0.5 at every frequency


@pytest.mark.parametrize(("gain", "lag"), [(0.6, 5.5), (2, 3)])  # few starts stabilize the second
def test_gains_ten_decades_apart_are_found_for_an_unstable_plant(gain, lag, all_starts):
    result = sf.minimize(**engineering.filtered_pid(gain, lag))
    assert result.status == "certified"
    assert result.norm < 1.01 * 1.416


def test_the_fastest_decay_is_found_where_six_poles_meet():
    result = sf.minimize(**engineering.two_masses(stiffness=4.0))
    assert result.status == "certified"
    assert 1 / result.norm == pytest.approx(np.sqrt(0.6 * 4), rel=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_no_second_call_constraint_or_smaller_structure_is_better(seed):
    norms = properties.norms(seed)
    assert norms["first"] < math.inf
    assert properties.violations(norms) == []


def test_a_minimum_at_the_other_signs_is_found():
    """Under ``u = diag(k) y`` this loop is stable if k[0] k[1] is large, and best at one sign."""
    plant = sf.Plant(
        [[-1, 0], [0, 0.5]], [1, 1], [[1, 0], [0, -1]], np.eye(4, 2), [[0, 1], [1, 0]],
        D12=np.eye(4, 2, -2), dt=0,
    )  # fmt: skip
    sides = [sf.structures.fir(np.eye(2), bounds=each) for each in [(0, None), (None, 0)]]
    lowest, other = sorted(sf.minimize(plant, each).norm for each in sides)
    assert 1.05 * lowest < other < math.inf
    for seed in range(3):
        assert sf.minimize(plant, np.eye(2), seed=seed).norm < 1.001 * lowest


def test_a_search_that_its_limit_on_work_ended_says_so(monkeypatch):
    plant, K, _ = random_plant(2)
    assert "limit" not in sf.minimize(SCALAR).message
    monkeypatch.setattr(tuning, "EVALUATIONS", 3)
    monkeypatch.setattr(tuning, "EVALUATIONS_AN_UNKNOWN", 0)
    assert "limit on work" in sf.minimize(plant, K != 0, initial=K).message


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OnlyAValue(Goal):
    below: float | None = None
    plants: object = None

    def _measure(self, loop):
        return Estimate(Hinf()._measure(loop).value)


class Exponential(Parametrization):
    """The gain ``-exp(theta)``."""

    is_affine = False

    def gain(self, theta):
        return -np.exp(theta)[None]

    def derivative(self, theta):
        return scipy.sparse.csr_array(self.gain(theta))


@pytest.mark.parametrize(
    ("goal", "kind"), [(OnlyAValue(), Parametrization), (Hinf(), Exponential)], ids=["goal", "gain"]
)
def test_descent_needs_only_a_value_and_a_smooth_gain(goal, kind):
    gains = np.linspace(-1.8, 0, 20001)
    lowest = (np.sqrt(1 + 4 * gains**2) / (1 - np.abs(0.9 + gains))).min()
    fitted = pose(SCALAR, None, Options())[0].structure
    descent = Descent(Problem((SCALAR,), kind(fitted.structure, 1.0), (goal,)), Run(Options()))
    descent.budget.allow(1.0)
    descent.search(patience=1)
    descent.refine()
    assert descent.best.norm == pytest.approx(lowest, rel=1e-4)


def test_many_bounds_bind_at_once():
    """With y = w and ``z = (T + K) w``, each entry of the best diagonal K is at its bound."""
    T, I = np.diag(np.linspace(2, 3, 12)), np.eye(12)
    plant = sf.Plant([[0.5]], 0 * I[:1], 0 * I[:1], 0 * I[:, :1], 0 * I[:, :1], T, I, I, dt=1)
    descent = Descent(pose(plant, I, Options(max_gain=1, goals=[H2()]))[0], Run(Options()))
    descent.budget.allow(1.0)
    descent.descend(np.zeros(12))
    assert descent.best.theta == pytest.approx(-np.ones(12))
