import dataclasses
import io

import numpy as np
import pytest
import scipy.signal

import sparsefir as sf
from sparsefir import examples, plots

matplotlib_figure = pytest.importorskip("matplotlib.figure")
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(scope="module")
def result():
    example = examples.get("example1-order1")
    return sf.synthesize(example.plant, example.pattern, order=1, gamma=3.0)


def lines(figure):
    return {line.get_label(): line for line in figure.axes[0].lines}


def test_a_sharp_resonance_is_drawn_to_its_top():
    rotation = 0.99999 * np.array([[np.cos(0.7), np.sin(0.7)], [-np.sin(0.7), np.cos(0.7)]])
    plant = sf.Plant(rotation, [[1], [0]], [[1], [0]], [[1, 0]], [[1, 0]], dt=0.1)
    result = sf.synthesize(plant, [[0]], gamma=1e5)
    largest, bound, *_ = plots.singular_values(result).axes[0].lines
    assert largest.get_ydata().max() == pytest.approx(result.norm, rel=1e-6)
    assert largest.get_xdata()[largest.get_ydata().argmax()] == pytest.approx(7, rel=1e-4)
    assert bound.get_ydata()[0] == pytest.approx(np.sqrt(result.mu))


def test_taps_outside_the_pattern_are_masked(result):
    meshes = plots.taps(result).axes[0].collections
    for mesh, tap in zip(meshes, result.controller.taps, strict=True):
        assert mesh.get_array().mask.tolist() == [[False, True], [True, False]]
        assert np.array_equal(mesh.get_array().filled(0), tap)


def test_convergence_tells_steps_apart_and_needs_no_controller(result):
    steps = [("F0", np.nan), ("K", np.inf), ("K", 9.0), ("descent", 4.0)]
    history = tuple(sf.StepRecord(step, "core", 1, 0.0, 0.0, norm=norm) for step, norm in steps)
    failed = dataclasses.replace(
        result, status=sf.Status.NOT_FOUND, controller=None, history=history
    )
    drawn = lines(plots.convergence(failed))
    assert drawn["K"].get_xydata().tolist() == [[3, 9]]
    assert drawn["descent"].get_xydata().tolist() == [[4, 4]]
    assert drawn["unstable"].get_xdata().tolist() == [2]
    assert "target 3" in lines(plots.convergence(dataclasses.replace(failed, history=(), mu=9)))
    with pytest.raises(sf.InputError, match="no controller"):
        plots.overview(failed)


def test_the_disturbance_response_is_the_closed_loops(result):
    w = np.random.default_rng(0).normal(size=(20, 3))
    loop = tuple(result.controller.closed_loop(result.plant))
    drawn = lines(plots.disturbance_response(result, w))
    assert np.allclose(drawn["z[1]"].get_ydata(), scipy.signal.dlsim(loop, w)[1][:, 1])
    drawn = lines(plots.disturbance_response(result, channel=2, samples=9))
    assert np.allclose(drawn["z[0]"].get_ydata(), scipy.signal.dstep(loop, n=9)[1][2][:, 0])
    named = lines(plots.disturbance_response(result, channel="w[2]", samples=9))
    assert all(np.array_equal(named[z].get_ydata(), drawn[z].get_ydata()) for z in drawn)
    for bad in (
        {"w": w.T},
        {"channel": 3},
        {"channel": "load"},
        {"samples": 0},
        {"samples": 10**9},
    ):
        with pytest.raises(sf.InputError):
            plots.disturbance_response(result, **bad)


def test_given_axes_are_used(result):
    figure = matplotlib_figure.Figure()
    assert plots.convergence(result, ax=figure.subfigures(1, 2)[0].subplots()) is figure


@pytest.mark.parametrize("states", [0, 1])
def test_awkward_names_and_a_vanishing_loop_render(states):
    names = {"w": ["$a^$"], "z": ["_hidden"], "y": [r"$\nothing$"]}
    A, B, C = np.zeros((states, states)), np.zeros((states, 1)), np.zeros((1, states))
    plant = sf.Plant(A, B, B, C, C, [[0]], [[0]], [[0]], dt=1, names=names)
    figure = plots.overview(sf.synthesize(plant, gamma=1))
    figure.savefig(io.BytesIO(), format="svg")
    assert figure.axes[3].get_legend().get_texts()[0].get_text().strip() == "_hidden"


def test_the_tradeoff_curve():
    curve = sf.tradeoff(sf.Plant([[2]], [[1]], [[1, 1]], [[1]], [[1]], dt=1))
    drawn = lines(plots.tradeoff(curve))["certified design"]
    assert drawn.get_xydata().tolist() == [[point.links, point.norm] for point in curve.points]
    with pytest.raises(sf.InputError, match="no points"):
        plots.tradeoff(dataclasses.replace(curve, points=()))


def test_the_report_gives_the_h2_norm_against_its_bound():
    plant = sf.Plant(0.6, 1, 1, 1, 1, dt=1)
    result = sf.certify(plant, sf.Controller([[[0]]], 1), [sf.goals.H2(below=2)])
    assert "H2 norm 1.25, certified below 2" in lines(plots.report(result))
