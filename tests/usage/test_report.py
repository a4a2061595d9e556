"""The report, its pictures, and rounding."""

import io
from xml.etree import ElementTree

import numpy as np
import pytest

import sparsefir as sf
from design_checks import is_proved
from sparsefir import plots
from sparsefir.goals import H2, Decay, Hinf, Margins

NAMES = {"z": ["<b>$x_$"]}
PLANTS = [sf.Plant(-a, 1, 1, 1, 1, dt=0, names=NAMES) for a in (3, 1)]
GAIN = sf.Controller([[[-1.0]]], 0)


@pytest.fixture(scope="module")
def result():
    goals = [Hinf(outputs=NAMES["z"]), H2(below=1, plants=[0]), Decay(1.5)]
    return sf.certify(PLANTS, GAIN, goals)


def test_each_goal_on_each_plant_has_its_closed_form(result):
    report = result.report()
    values = {(type(row.goal), row.plant): row.value for row in report.rows}
    expected = {(Hinf, 0): 1 / 4, (Hinf, 1): 1 / 2, (H2, 0): 8**-0.5, (Decay, 0): 1 / 4}
    assert values == pytest.approx(
        expected | {(Decay, 1): 0.5, (Margins, 0): 0.5, (Margins, 1): 0.5}
    )
    assert [(type(row.goal), row.plant) for row in report.rows if row.worst] == [(Hinf, 1)]
    assert all(row.value < row.proved <= (row.asked or 1) for row in report.rows if row.requested)
    assert "on plant 1." in str(report) and "90 degrees" in str(report)
    table = ElementTree.fromstring(f"<div>{report._repr_html_()}</div>").find("table")
    assert len(table) == 1 + 5 + 4 and NAMES["z"][0] in table[1][0].text


def test_unasked_margins_are_python_controls():
    control = pytest.importorskip("control")
    G = control.tf(25, [1, 10, 10, 10])
    report = sf.certify(sf.Plant.mixed_sensitivity(G, 1), sf.Controller([[[1.0]]], 0)).report()
    alpha, gain, phase = control.disk_margins(G, np.geomspace(0.1, 100, 20_000))
    assert [1 / row.value for row in report.rows[1:]] == pytest.approx([alpha] * 2, rel=1e-4)
    assert f"{gain:.3g} dB and {phase:.3g} degrees" in str(report)


def test_a_missed_goal_is_marked():
    lines = str(sf.certify(PLANTS, GAIN, [Hinf(below=0.3)]).report()).splitlines()
    assert [line.split()[1:4] for line in lines if "MISSED" in line] == [["1", "0.5", "0.3"]]
    assert "not_found" in str(sf.certify(PLANTS, sf.Controller([[[9.0]]], 0)).report())


def test_the_pictures_have_every_plant(result):
    pytest.importorskip("matplotlib")
    figure = plots.report(result)
    figure.savefig(io.BytesIO(), format="svg")
    gains, _, poles, _, z, u = figure.axes
    assert [line.get_ydata()[0] for line in gains.lines] == pytest.approx(
        [0.25, 0.5, 0.5], rel=0.02
    )
    assert [line.get_xdata()[0] for line in poles.lines] == pytest.approx([4, 2, 1.5])
    for ax, sign in (z, 1), (u, -1):
        for line, rate in zip(ax.lines, (4, 2), strict=True):
            assert np.allclose(line.get_ydata(), -sign * np.expm1(-rate * line.get_xdata()) / rate)


@pytest.mark.parametrize(
    "structure", [sf.structures.pid(terms="pi"), sf.structures.state_space(None, 1)], ids=repr
)
def test_a_dynamic_law_is_drawn_and_rounded(structure):
    plant = sf.Plant.mixed_sensitivity(([1], [1, 1]), ([0.5, 1], [1, 0.01]), 0.3, sample_at=0.1)
    result = sf.minimize(plant, structure)
    short = sf.quantize(result, "float32")
    for exact, rounded in zip(
        result.controller.state_space()[:4], short.controller.state_space(), strict=False
    ):
        assert np.array_equal(rounded, exact.astype(np.float32))
    assert is_proved(short) and short.norm == pytest.approx(result.norm, rel=1e-4)
    pytest.importorskip("matplotlib")
    drawn = plots.overview(result).axes[1].collections[-1].get_array()
    assert np.isin(list(result.controller.gains.values())[-1], drawn).all()


def test_bits_are_fixed_point_and_the_goals_are_kept():
    plants = [sf.Plant(a, 1, 1, 1, 1, dt=1) for a in (0.9, 1.1)]
    result = sf.certify(plants, sf.Controller([[[-0.99]], [[0.07]]], 1), [H2(), Decay(0.5)])
    for bits, taps in (8, [-127 / 128, 9 / 128]), (4, [-1, 0]):
        short = sf.quantize(result, bits)
        assert short.controller.taps.ravel().tolist() == taps
        assert short.goals == result.goals and len(short.certificates) == 4 and is_proved(short)


def test_rounding_that_loses_stability_is_not_certified():
    result = sf.certify(sf.Plant(2.1, 1, 1, 1, 1, dt=1), sf.Controller([[[-1.2]]], 1))
    failed = sf.quantize(result, 2)
    assert failed.status == "not_found" and "2 bits" in failed.message
    for arguments in (failed, 8), (result, 1), (result, "int8"), (result, 8.5), (GAIN, 8):
        with pytest.raises(sf.InputError):
            sf.quantize(*arguments)


def test_a_sparse_design_has_the_report_and_the_pictures_of_its_dense_copy():
    I = np.eye(3)
    design = sf.synthesize(sf.Plant(0.9 * I, I, I, I, I, dt=1, sparse=True), I, order=1, gamma=3)
    dense = sf.certify(
        sf.Plant(0.9 * I, I, I, I, I, dt=1), sf.Controller(np.asarray(design.controller.taps), 1)
    )
    assert design.report().rows[1:] == dense.report().rows[1:]
    pytest.importorskip("matplotlib")
    curve = plots.overview(design).axes[0].lines[0]
    assert curve.get_ydata().max() == pytest.approx(dense.norm, rel=1e-3)


def test_a_rounded_law_prints_the_gains_that_it_came_from():
    plant = sf.Plant(0.5, 1, 1, 1, 1, dt=0.1)
    fitted = sf.structures.laguerre(None, 1, 0.3)._fitted(plant)
    exact = fitted.controller(np.array([-0.3, -0.1]))
    short = sf.quantize(sf.quantize(sf.certify(plant, exact), 12), 6).controller
    rounded, before = str(short).split("Before rounding, the law was\n")
    assert list(short.gains) == list("ABCD") and "Q[0]" not in rounded
    assert before == str(exact).split("\n", 1)[1]
