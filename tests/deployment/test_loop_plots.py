"""The classical pictures of a loop."""

import numpy as np
import pytest

import sparsefir as sf
from sparsefir import plots

pytest.importorskip("matplotlib")


def curves(ax):
    return {line.get_label().split(",")[0]: line.get_data() for line in ax.lines}


@pytest.mark.parametrize("is_tracking", [True, False])
def test_the_loop_of_an_integrator_in_closed_form(is_tracking):
    names = {"outputs": ["level"], "inputs": ["pump"], "time_unit": "min"}
    plant, gain = sf.Plant.mixed_sensitivity(([1], [1, 0]), 1, **names), 2.0
    if not is_tracking:
        plant, gain = sf.Plant(0, 1, 1, 1, 1, dt=0, names={"y": ["level"], "u": ["pump"]}), -2.0
    gains, output, control = plots.loop(
        sf.certify(plant, sf.Controller([[[gain]]], 0)), step=3
    ).axes
    w = curves(gains)["L"][0]
    for name, value in {"L": 2 / w, "S": w / abs(1j * w + 2), "T": 2 / abs(1j * w + 2)}.items():
        assert np.allclose(curves(gains)[name][1], 20 * np.log10(value))
    t, level = curves(output)["level"]
    assert np.allclose(level, 3 - 3 * np.exp(-2 * t))
    assert np.allclose(curves(control)["pump"][1], 6 * np.exp(-2 * t))
    assert ("rad/min" in gains.get_xlabel()) == is_tracking


def test_a_controller_with_limits_is_drawn_saturated(limited):
    _, output, control = plots.loop(limited, step=2).axes
    assert curves(control)["u[0]"][1].max() == 0.9 and 1.99 < curves(output)["y[0]"][1].max() < 2.02


def test_the_curve_named_after_the_output_is_the_output(tank):
    y = curves(plots.report(tank).axes[-2])["y[0]"][1]
    assert y[0] == 0 and y[-1] == pytest.approx(1, abs=0.02)
    assert curves(plots.disturbance_response(tank, signal="y").axes[0])["error y[0]"][1][0] == 1
