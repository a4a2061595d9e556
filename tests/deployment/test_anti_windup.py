"""Saturation: the law, its proof, and that neither is lost on the way."""

import dataclasses
import json
import math

import numpy as np
import pytest

import sparsefir as sf
from sparsefir._cli import main
from sparsefir._methods.windup.candidates import _least_gain
from sparsefir._numerics.statespace import StateSpace


def follow(result, reference, samples, x=None):
    """Return the outputs and the controls after a step of the reference."""
    plant, controller, r = result.plant, result.controller, np.atleast_1d(reference)
    controller.reset()
    x, rows = np.zeros(plant.nx) if x is None else x, []
    for _ in range(samples):
        e = plant.C2 @ x + plant.D21 @ r
        u = controller.step(e)
        x = plant.A @ x + plant.B1 @ r + plant.B2 @ u
        rows.append((r - e, u))
    return np.array(rows).swapaxes(0, 1)


def test_a_saturated_pi_does_not_overshoot(tank, limited):
    y, u = follow(limited, 2.0, 1500)
    assert (u == 0.9).sum() > 300 and u.max() == 0.9
    assert y.max() < 2.02 and y[-1] == pytest.approx(2.0)
    assert sf.verify(limited) and limited.saturation[0].region is None
    assert "globally stable" in limited.message and "limited to [-0.7, 0.9]" in str(
        limited.report()
    )
    assert limited.bound == tank.bound and tank.controller.limits is None


def test_the_law_is_linear_within_its_limits_and_filter_is_step(tank, limited):
    y = np.random.default_rng(0).normal(size=(80, 1))
    assert np.allclose(limited.controller.filter(0.01 * y), tank.controller.filter(0.01 * y))
    limited.controller.reset()
    assert np.array_equal([limited.controller.step(x) for x in y], limited.controller.filter(y))


def test_each_control_has_its_limits_and_corrects_only_its_own_states(two_loops):
    result = sf.anti_windup(two_loops, ([-1, None], [1, 0.5]))
    y, u = follow(result, [1.5, 0.8], 400)
    assert sf.verify(result) and u.max(axis=0).tolist() == [1, 0.5]
    assert y[:, 0].max() < 1.03 * 1.5 and np.allclose(y[-1], [1.5, 0.8])
    C = result.controller.state_space().C
    assert not result.controller._saturation.gain[C.T == 0].any()


def test_a_loop_that_no_tracking_gain_proves_gets_a_model_of_the_plant(tmp_path):
    plant = sf.Plant.mixed_sensitivity(([1], [1, 0.02, 1]), 1, sample_at=0.1)
    notch = sf.Controller([[[40.0]], [[-60.0]], [[24.0]]], 0.1)
    result = sf.anti_windup(sf.certify(plant, notch), (-1, 1))
    assert "model of the plant" in result.message and result.saturation[0].region is None
    y, _ = follow(result, 0.0, 3000, x=np.full(2, 20.0))
    assert np.abs(y[-50:]).max() < 1e-3
    sf.save_result(sf.quantize(result), tmp_path / "r.json")
    assert sf.verify(tmp_path / "r.json")


def test_oscillatory_loops_get_a_model_each_and_stay_apart(tuned):
    G = [[([1], [50, 1]), ([0.3], [70, 1])], [([-0.2], [50, 1]), ([2], [25, 1])]]
    result = sf.anti_windup(tuned(G, 1, Kp=np.diag([6, 1.5]), Ki=np.diag([1, 0.25])), (-1, 1))
    assert "model of the plant" in result.message and "links" not in result.message
    assert follow(result, [0.6, 0.2], 300)[0][:, 0].max() < 0.6 * 1.03
    assert not result.controller.filter(np.tile([9.0, 0], (20, 1)))[:, 1].any()


def test_a_long_dead_time_is_proved_globally(tuned):
    result = sf.anti_windup(tuned(([2.6], [62, 1]), 0.3, delays=19, Kp=0.6, Ki=0.01), (-1, 1))
    assert result.saturation[0].P.shape == (66, 66) and result.saturation[0].region is None


def test_an_unstable_plant_has_a_region_that_simulation_confirms(tuned):
    linear = tuned(([1], [1, -0.2]), 0.1, Kp=2, Ki=0.5)
    result = sf.anti_windup(linear, (-1, 1))
    step = float(result.message.split("of up to ")[1].split()[0])
    assert result.saturation[0].region.shape == (2, 2) and 1 < step < 5  # beyond 5, none holds
    assert follow(result, step, 900)[0][-1] == pytest.approx(step)
    missed = sf.anti_windup(linear, (0, 1))
    assert missed.status == "not_found" and "both sides of zero" in missed.message


def test_continuous_time_and_several_plants(tuned):
    results = [tuned(([gain], [20, 1]), None, Kp=3, Ki=0.4) for gain in (1, 2)]
    both = sf.certify([each.plant for each in results], results[0].controller)
    result = sf.anti_windup(both, (0, 100))
    assert sf.verify(result) and [x.region for x in result.saturation] == [None, None]


def test_forged_evidence_is_rejected(tuned, limited):
    own, (proof,) = limited.controller._saturation, limited.saturation
    winding = limited.controller._limited(own._replace(gain=0 * own.gain))
    regional = sf.anti_windup(tuned(([1], [1, -0.2]), 0.1, Kp=2, Ki=0.5), (-1, 1))
    (local,), law = regional.saturation, regional.controller
    narrow = law._limited(law._saturation._replace(low=np.array([-0.5])))
    forged = [
        (limited, {"controller": winding}),
        (limited, {"controller": limited.controller._limited(None)}),
        (limited, {"saturation": ()}),
        (limited, {"saturation": (dataclasses.replace(proof, multipliers=-proof.multipliers),)}),
        (limited, {"saturation": (dataclasses.replace(proof, multipliers=None),)}),
        (regional, {"saturation": (dataclasses.replace(local, slack=None),)}),
        (regional, {"controller": narrow}),
    ]
    assert not any(sf.verify(dataclasses.replace(x, **changes)) for x, changes in forged)


@pytest.mark.parametrize("suffix", [".json", ".npz", ".mat"])
def test_a_saved_controller_keeps_its_limits(tmp_path, two_loops, suffix):
    result = sf.anti_windup(two_loops, ([-1, None], [1, 0.5]))
    sf.save_controller(result, tmp_path / f"law{suffix}")
    loaded, y = sf.load_controller(tmp_path / f"law{suffix}"), np.arange(-20.0, 20).reshape(-1, 2)
    assert np.array_equal(loaded.limits, [[-1, -math.inf], [1, 0.5]])
    assert np.array_equal(loaded.filter(y), result.controller.filter(y))
    assert sf.certify(result.plant, loaded).saturation


@pytest.mark.parametrize("precision", ["float32", "int16", 12])
def test_a_rounded_pid_is_a_pid_with_its_limits_and_proof(tmp_path, two_loops, precision):
    sf.save_result(
        sf.quantize(sf.anti_windup(two_loops, (-0.3, 0.1)), precision), tmp_path / "r.json"
    )
    short = sf.load_result(tmp_path / "r.json")
    assert sf.verify(short) and short.saturation and short.structure.kind == "pid"
    assert -0.3 <= short.controller.limits[0][0] < short.controller.limits[1][0] <= 0.1
    Kp, Ki, Kd = short.controller.gains.values()
    z, dt, Tf = np.exp(0.7j), 0.7, short.structure.derivative_filter
    law = Kp + Ki * dt / (z - 1) + Kd * (z - 1) / ((Tf + dt) * z - Tf)
    assert np.allclose(short.controller.frequency_response(1.0), law, rtol=1e-12)
    assert np.allclose(Ki, two_loops.controller.gains["Ki"], rtol=0.01)


@pytest.mark.parametrize(
    "limits", [1, (1, 0), (0, [1, 2]), (None, None), (math.nan, 1), "ab", (0, 1j)]
)
def test_bad_limits_are_named(tank, limits):
    with pytest.raises(sf.InputError, match="limit"):
        sf.anti_windup(tank, limits)


def test_from_a_design_file_to_integer_code(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.toml").write_text(
        "version = 1\ngamma = 1.5\nlimits = [-1, 2]\n[structure]\nkind = 'pi'\n"
        "[[plants]]\nG = {num = [2], den = [10, 1]}\nsample_at = 0.5\nW2 = 0.2\n"
        "W1 = {num = [0.5, 0.1], den = [1, 0.001]}\n"
    )
    for command in (
        "design job.toml --out r.json",
        "certify job.toml r.json",
        "anti-windup r.json --low -3 --high inf --out wider.json",
        "export controller wider.json --ctype int16 --input-range 5 --out law.c",
    ):
        assert main(command.split()) == 0
    assert sf.load_result("r.json").controller.limits == (-1, 2)
    assert sf.load_result("wider.json").message.count("limited to") == 1
    capsys.readouterr()
    assert main(["verify", "wider.json", "--json"]) == 0
    assert "[-3, inf]" in json.loads(capsys.readouterr().out)["saturation"]
    assert main(["anti-windup", "r.json", "--low", "0", "--json"]) == 0


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_least_gain_mirrors_the_slow_modes_and_leaves_the_rest(dt):
    s = np.array([0.0, 0.3, -0.4, -5.0])
    T = np.random.default_rng(0).normal(size=(4, 4)) * [1e-2, 1, 1e2, 1]
    A = np.linalg.solve(T, np.diag(np.exp(s * dt) if dt else s) @ T)
    law = StateSpace(A, np.ones((4, 1)), np.ones((1, 4)) @ T, np.zeros((1, 1)), dt)
    poles = np.linalg.eigvals(A - _least_gain(law, 1.0) @ law.C).real
    found = np.log(poles) / dt if dt else poles
    np.testing.assert_allclose(np.sort(found), [-5, -2.3, -2, -1.6], rtol=1e-6)
