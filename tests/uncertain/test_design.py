"""Worst cases and designs, against dense sweeps and closed forms."""

import json

import numpy as np
import pytest

import sparsefir as sf
from sparsefir import plots
from sparsefir._cli import main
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
    assert first_order.norm < first_order.bound < 1.02 * first_order.norm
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
    curves = {line.get_label(): line for line in plots.singular_values(result).axes[0].lines}
    (worst,) = (line for label, line in curves.items() if label.startswith("worst dynamics"))
    assert worst.get_ydata().max() == pytest.approx(result.norm, rel=5e-3)


def test_a_design_under_a_dynamic_block_reaches_the_closed_form():
    """The worst Delta adds 0.5 to the pole, as the parameter does above."""
    plant = sf.Plant(-1, [1, 1], 1, [0.5, 1, 0], 1, D12=[0, 0, 1], dt=0)
    result = sf.minimize(plant.with_uncertainty(Dynamic(0, 0)))
    assert result.norm == pytest.approx(1 / np.hypot(0.5, 1), rel=2e-3)


def test_a_goal_may_not_name_a_port():
    plant = sf.Plant(-1, [1, 1], 1, [1, 1], 1, dt=0).with_uncertainty(Dynamic(0, 0))
    with pytest.raises(sf.InputError, match="dynamic block takes"):
        sf.minimize(plant, goals=[G.Hinf(inputs=0)])


@pytest.mark.parametrize(("b", "words"), [(1.5, "stated norm"), (0.99, "outside its range")])
def test_verify_rejects_a_false_worst_case(first_order, tmp_path, b, words):
    sf.save_result(first_order, path := tmp_path / "result.json")
    assert sf.verify(path)
    document = json.loads(path.read_text())
    document["worst_cases"][0]["b"] = b
    path.write_text(json.dumps(document))
    assert words in " ".join(sf.verify(path).reasons)


def test_the_plot_has_the_nominal_and_the_worst_curve(first_order):
    labels = plots.singular_values(first_order).axes[0].get_legend_handles_labels()[1]
    assert labels[0].startswith("nominal")
    assert labels[1] == f"worst case, peak {first_order.norm:.5g}"


def test_discovery_keeps_the_link_that_only_the_worst_case_needs():
    A, I = [[Real("a", -2, within=(-3, 0.5)), 0], [0, -2]], np.eye(2)
    plant = sf.Plant(A, I, I, np.eye(4, 2), I, D12=np.eye(4, 2, -2), dt=0)
    found = sf.discover_pattern(plant, gamma=2, max_gain=5)
    assert found.result.status == "certified"
    assert found.pattern.tolist() == [[True, False], [False, False]]


def test_a_design_file_is_designed_and_verified_from_the_command_line(tmp_path, capsys):
    (job := tmp_path / "design.toml").write_text(
        """version = 1
        gamma = 1.5
        parameters.a = { nominal = -1, within = [-2, 0.5] }
        options.max_gain = 10
        plants = [{ A = "a", B1 = 1, B2 = 1, C1 = [1, 0], C2 = 1, D12 = [0, 1], dt = 0 }]
        """
    )
    assert main(["synth", str(job), "--json", "--out", str(tmp_path / "result.json")]) == 0
    assert json.loads(capsys.readouterr().out)["worst_case"] == {"a": 0.5}
    assert main(["verify", str(tmp_path / "result.json")]) == 0


@pytest.mark.parametrize("options", [{"strategy": "paper"}, {"objective": "gain"}])
def test_what_would_see_only_the_nominal_plant_is_refused(options):
    plant = sf.Plant(Real("a", 0, within=(-0.5, 0.5)), 1, 1, 1, 1, dt=1)
    with pytest.raises(sf.InputError, match="uncertain plant"):
        sf.synthesize(plant, gamma=2, **options)
