"""Worst cases and designs, against dense sweeps and closed forms."""

import numpy as np
import pytest

import sparsefir as sf
from sparsefir.uncertain import Dynamic, Real

S, G = sf.structures, sf.goals
FREQUENCIES = 1j * np.geomspace(1e-4, 1e3, 4000)


def resonances(k):
    """Two lightly damped modes in series, which meet at k = 1.37."""
    A = [[0, 1, 0, 0], [-k, -0.02, 0, 0], [0, 0, 0, 1], [1, 0, -1.37, -0.02]]
    return sf.Plant(A, [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0], [0, 0, 0, 1], dt=0)


def test_the_worst_case_is_found_where_two_resonances_meet(tmp_path):
    plant, law = resonances(Real("k", 2.5, within=(0.5, 3))), sf.Controller([[[-0.01]]], dt=0)
    result = sf.certify(plant, law)
    sweep = max(sf.certify(resonances(k), law).norm for k in np.linspace(1.36, 1.38, 5))
    assert result.worst_case["k"] == pytest.approx(1.37, abs=0.01)
    assert sweep <= result.norm * (1 + 1e-4)
    assert sf.certify(plant.at(**result.worst_case), law).norm == pytest.approx(result.norm)
    sf.save_result(result, tmp_path / "result.json")
    assert sf.load_result(tmp_path / "result.json").worst_case == result.worst_case


def test_a_loop_that_is_unstable_at_some_value_is_not_certified():
    plant = sf.Plant(Real("a", 0, within=(-1, 2)), 1, 1, 1, 1, dt=0)
    result = sf.certify(plant, sf.Controller([[[-1.5]]], dt=0))
    assert (result.status, result.norm) == ("not_found", np.inf)
    assert result.worst_case["a"] >= 1.5


@pytest.fixture(scope="module")
def first_order():
    """Under u = -g x the norm is sqrt(1 + g^2) / (b g - a), which is least at the worst corner."""
    a, b = Real("a", -1, within=(-2, -0.5)), Real("b", 1.5, within=(1, 2))
    return sf.minimize(sf.Plant(a, 1, b, [1, 0], 1, D12=[0, 1], dt=0))


def test_a_design_reaches_the_closed_form(first_order):
    assert first_order.norm == pytest.approx(1 / np.hypot(0.5, 1), rel=2e-3)
    assert first_order.worst_case == {"a": -0.5, "b": 1}


def test_the_report_names_what_matters_most(first_order):
    assert "What matters most is b" in str(first_order.report())


def test_the_gain_under_input_uncertainty_is_that_of_the_worst_phase():
    W1, WI, s = ([0.5, 0.1], [1, 1e-2]), ([1, 0.2], [0.5, 1]), FREQUENCIES
    plant = sf.Plant.mixed_sensitivity(([1], [1, 2, 1]), W1, input_uncertainty=WI)
    result = sf.certify(plant, sf.Controller([[[2.0]]], dt=0))
    L, w1, wi = 2 / (s + 1) ** 2, *(np.polyval(n, s) / np.polyval(d, s) for n, d in (W1, WI))
    assert result.norm == pytest.approx(np.max(abs(w1) / (abs(1 + L) - abs(wi * L))), rel=1e-3)
    assert result.worst_case == {}


def test_a_design_under_a_dynamic_block_reaches_the_closed_form():
    """The worst Delta adds 0.5 to the pole, as the parameter does above."""
    plant = sf.Plant(-1, [1, 1], 1, [0.5, 1, 0], 1, D12=[0, 0, 1], dt=0)
    result = sf.minimize(plant.with_uncertainty(Dynamic(0, 0)))
    assert result.norm == pytest.approx(1 / np.hypot(0.5, 1), rel=2e-3)


def test_a_goal_may_not_name_a_port():
    plant = sf.Plant(-1, [1, 1], 1, [1, 1], 1, dt=0).with_uncertainty(Dynamic(0, 0))
    with pytest.raises(sf.InputError, match="dynamic block takes"):
        sf.minimize(plant, goals=[G.Hinf(inputs=0)])
