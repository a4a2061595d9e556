"""A result claims no more than was proved: in memory, in files, in C code and after rounding."""

import dataclasses
import json
import math

import numpy as np
import pytest
import scipy.signal

import sparsefir as sf
from sparsefir._cli import main
from sparsefir.goals import Hinf
from sparsefir.goals._goal import Goal
from sparsefir.structures import fir, pid, state_space

I = np.eye(2)
SCALAR = sf.Plant(1.1, 1, 1, [1, 0], 1, D12=[0, 1], dt=0.1)
PAIR = sf.Plant([[0.1, 1], [-2, -0.4]], I, I, np.eye(4, 2), I, D12=np.eye(4, 2, -2), dt=0)
LAG, W1 = ([1], [1, 1]), ([0.5, 0.2], [1, 0.01])


def pi(Kp, Ki, dt=0.0):
    return sf.Controller.from_control(
        ([Kp, Ki * dt - Kp], [1, -1]) if dt else ([Kp, Ki], [1, 0]), dt=dt
    )


def edited(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))
    return path


def test_a_mode_at_the_sample_rate_shows_in_the_estimate():
    w, damping = 2 * math.pi, 0.01
    mode = [[-damping * w, w], [-w, -damping * w]]
    plant = sf.Plant(mode, [0, 1], [0, 1], [1, 0], [1, 0], dt=0, sample_at=1)
    result = sf.certify(plant, sf.Controller([[[0.0]]], 1))
    assert result.bound < 0.2
    assert result.given_norm == pytest.approx(1 / (2 * damping * w), rel=0.01)
    for text in result.message, str(result.report()), sf.verify(result).model:
        assert "sampled every 1" in text
    assert f"{result.given_norm:.3g}" in result.message


@pytest.mark.parametrize("late", [False, True])
def test_fast_sampling_is_estimated_to_change_little(late):
    plant = sf.Plant(*PAIR.matrices, dt=0, sample_at=1e-3, delay_measurement=late)
    goal = Hinf(inputs=[1], outputs=[0, 2], weight=scipy.signal.lti([1], [1, 2]))
    fine = sf.certify(PAIR, sf.Controller([-I], 0), [goal])
    result = sf.certify(plant, sf.Controller([-I], 1e-3), [goal])
    assert result.given_norm == pytest.approx(fine.norm, rel=0.01)
    assert (fine.given_norm, sf.verify(fine).model) == (None, "")


def test_the_estimate_has_the_dead_time_itself(tmp_path):
    plant = sf.Plant.mixed_sensitivity(LAG, W1, delays=2, pade=1)
    sf.save_result(sf.certify(plant, pi(0.9, 0.3)), tmp_path / "r.json")
    result, s = sf.load_result(tmp_path / "r.json"), 1j * np.geomspace(1e-3, 30, 20_000)
    S = 1 / (1 + (0.9 + 0.3 / s) * np.exp(-2 * s) / (s + 1))
    peak = np.abs(S * (0.5 * s + 0.2) / (s + 0.01)).max()
    assert "Pade" in result.message
    assert result.bound < 0.8 * peak
    assert result.given_norm == pytest.approx(peak, rel=1e-4)
    # The approximant stands a gain of up to 2, and the dead time one of up to 1.52.
    risky = sf.certify(plant, sf.Controller([[[1.8]]], 0))
    assert (risky.status, risky.given_norm) == ("certified", math.inf)
    assert "UNSTABLE" in risky.message


@pytest.mark.parametrize("delay", [0.013, 0.5, 3])
def test_the_estimate_for_a_sampled_dead_time_is_near_the_continuous_norm(delay):
    plant = sf.Plant.mixed_sensitivity(LAG, W1, delays=delay, sample_at=0.1)
    result, s = sf.certify(plant, pi(0.2, 0.15, 0.1)), 1j * np.geomspace(1e-3, 30, 5_000)
    hold = (1 - np.exp(-0.1 * s)) / (0.1 * s)
    L = result.controller.frequency_response(s.imag).ravel() * hold * np.exp(-delay * s) / (s + 1)
    peak = np.abs((0.5 * s + 0.2) / (s + 0.01) / (1 + L)).max()
    assert result.given_norm == pytest.approx(peak, rel=0.01)


def test_a_plant_whose_file_was_edited_is_its_own_model(tmp_path):
    sf.save_plant(PAIR.discretize(0.1), path := tmp_path / "plant.json")
    plant = sf.load_plant(edited(path, lambda stored: stored.update(A=(I / 2).tolist())))
    assert sf.certify(plant, sf.Controller([0 * I], 0.1)).given_norm is None


def test_nothing_calls_an_edited_file_certified(tmp_path, capsys):
    sf.save_result(sf.synthesize(SCALAR, gamma=3), path := tmp_path / "r.json")
    result = sf.load_result(edited(path, lambda stored: stored.update(taps=[[[0.5]]])))
    assert (result.status, result.controller, result.bound) == ("not_found", None, None)
    assert result.candidate.taps.item() == 0.5
    assert not sf.verify(result)
    assert "certified:" not in str(result.report()).lower()
    with pytest.raises(sf.InputError, match="does not hold"):
        sf.save_controller(result, tmp_path / "law.c")
    for command, out in {
        "report": "r.txt",
        "plot": "r.png",
        "quantize": "q.json",
        "export controller": "law.c",
    }.items():
        assert main([*command.split(), str(path), "--out", str(tmp_path / out)]) == 2
        assert "unstable" in capsys.readouterr().err
        assert not (tmp_path / out).exists()


@pytest.mark.parametrize("status", ["not_found", "infeasible"])
def test_another_status_does_not_get_a_controller_past_the_check(tmp_path, status):
    sf.save_result(sf.certify(SCALAR, sf.Controller([[[-1.0]]], 0.1)), path := tmp_path / "r.json")
    edited(path, lambda stored: stored.update(status=status, taps=[[[0.5]]]))
    assert sf.load_result(path).controller is None
    assert main(["export", "controller", str(path), "--out", str(tmp_path / "law.c")]) == 2


@pytest.mark.parametrize("value", [1e-3, 1.5, 1e9])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("key", ["norm", "value"])
def test_each_stated_value_is_audited(tmp_path, value, sparse, key):
    plant = sf.Plant(0.5, 1, 1, 1, 1, dt=1, sparse=sparse)
    sf.save_result(sf.certify(plant, sf.Controller([[[0.1]]], 1)), path := tmp_path / "r.json")
    assert sf.verify(path).norm == pytest.approx(2.5)
    edited(path, lambda x: (x if key == "norm" else x["reached"][0]).update({key: value}))
    assert "stated" in " ".join(sf.verify(path).reasons)


@pytest.mark.parametrize(
    ("plant", "structure", "gamma", "status"),
    [
        (sf.Plant(-2, 1, 1, [1, 0], 1, D12=[0, 1], dt=0), None, 0.3, "infeasible"),
        (sf.Plant(-2, [1, 0], 1, 1, 1, D21=[0, 1], dt=0), None, 0.3, "infeasible"),
        (SCALAR, fir(series=-3.0), 3, "certified"),
        (SCALAR, pid(terms="p", series=0.7), 3, "certified"),
        (SCALAR, state_space(None, 0, series=-3.0), 3, "certified"),
    ],
)
def test_whatever_is_saved_verifies(tmp_path, plant, structure, gamma, status):
    sf.save_result(sf.synthesize(plant, structure, gamma=gamma), tmp_path / "r.json")
    assert sf.load_result(tmp_path / "r.json").status == status
    assert sf.verify(tmp_path / "r.json").reasons == ()


def test_a_candidate_is_saved_and_serves_as_a_start(tmp_path):
    result = sf.certify(SCALAR, sf.Controller([[[-0.3]]], 0.1))._withdrawn("Not proved.")
    sf.save_result(result, path := tmp_path / "r.json")
    assert sf.load_result(path).candidate.taps.item() == -0.3
    assert main(["synth", str(path), "--gamma", "9", "--initial", str(path), "-q"]) == 0


def test_saving_and_verifying_compare_goals_a_linear_number_of_times(tmp_path, monkeypatch):
    result, calls, equal = sf.certify(SCALAR, sf.Controller([[[-1.0]]], 0.1)), [], Goal.__eq__
    (proof,), (row,) = result.certificates, result.reached
    goals = [Hinf(weight=1 - k * 1e-9) for k in range(60)]
    many = dataclasses.replace(
        result,
        goals=tuple(goals),
        certificates=tuple(dataclasses.replace(proof, goal=goal) for goal in goals),
        reached=tuple(row._replace(goal=goal) for goal in goals),
    )
    monkeypatch.setattr(Goal, "__eq__", lambda a, b: calls.append(1) or equal(a, b))
    sf.save_result(many, tmp_path / "r.json")
    assert sf.verify(tmp_path / "r.json")
    assert len(calls) <= 10 * len(goals)


@pytest.mark.parametrize("seed", range(20))
def test_tied_links_are_one_transfer_function(seed):
    random = np.random.default_rng(seed)
    pattern, tied = random.random((3, 3)) < random.choice([0.6, 1]), random.integers(0, 4, (3, 3))
    plant = sf.Plant(np.eye(3) / 2, *[np.eye(3)] * 4, dt=1)
    fitted = state_space(pattern, int(random.integers(1, 3)), tied=tied)._fitted(plant)
    links = fitted.controller(random.normal(size=fitted.size)).frequency_response([0.4, 2])
    for label in 1, 2, 3:
        same = links[:, pattern & (tied == label)]
        np.testing.assert_allclose(same, np.broadcast_to(same[:, :1], same.shape))


def test_state_feedback_keeps_a_pattern_or_refuses_one_for_other_signals(tmp_path, capsys):
    plant, out = tmp_path / "plant.json", tmp_path / "r.json"
    command = ["synth", str(plant), "--state-feedback", "--gamma", "3", "--out", str(out), "-q"]
    sf.save_plant(PAIR.discretize(0.1), plant, pattern=I)
    assert main(command) == 0
    assert sf.load_result(out).pattern.tolist() == [(I == 1).tolist()]
    assert "sampled" in sf.load_result(out).message
    sf.save_plant(sf.Plant(*PAIR.matrices[:4], I[::-1], dt=0), plant, pattern=I)
    assert main(command) == 2
    assert "--pattern" in capsys.readouterr().err


def test_a_rounded_controller_keeps_the_target_or_is_not_found(tmp_path):
    best = sf.minimize(SCALAR)
    sf.save_result(sf.synthesize(SCALAR, gamma=1.01 * best.norm, initial=best), tmp_path / "r.json")
    result = sf.load_result(tmp_path / "r.json")
    fine, coarse = sf.quantize(result, 16), sf.quantize(result, 2)
    assert (fine.status, fine.mu, sf.verify(fine).ok) == ("certified", result.mu, True)
    assert (coarse.status, coarse.mu, coarse.controller) == ("not_found", result.mu, None)
    assert coarse.norm == sf.certify(SCALAR, coarse.candidate).norm > result.bound
    assert "misses the target" in coarse.message
    loose = sf.quantize(best, 2)
    assert loose.status == "certified"
    assert f"from {best.norm:.6g} to {loose.norm:.6g}" in loose.message


@pytest.mark.parametrize("precision", [3, 5, 8, "float16", "float32"])
@pytest.mark.parametrize("terms", ["p", "pi", None])
def test_a_rounded_controller_keeps_its_bounds(precision, terms):
    bounds = {"Kp" if terms else "taps[0]": (-0.49, None)}
    structure = pid(terms=terms, bounds=bounds) if terms else fir(bounds=bounds)
    plant = sf.Plant(1.1, 1, 1, 1, 1, dt=0.5)
    gains = {"Kp": -0.49, "Ki": -0.25} if terms == "pi" else [[[-0.49]]]
    fitted = structure._fitted(plant)
    start = sf.certify(plant, fitted.controller(fitted.parameters(gains)))
    short = sf.quantize(dataclasses.replace(start, structure=structure), precision)
    assert -0.49 <= short.controller.state_space().D.item() <= -0.375
    assert sf.verify(short)


def test_a_fixed_value_that_the_format_lacks_is_not_changed_in_silence():
    result = sf.minimize(SCALAR, fir(order=1, fixed={"taps[1]": 0.1}))
    assert sf.verify(sf.quantize(result, "float32"))
    short = sf.quantize(result, 4)
    assert (short.status, "taps[1][0, 0]" in short.message) == ("not_found", True)


def header(tmp_path, design):
    sf.save_controller(design, tmp_path / "law.c")
    return " ".join((tmp_path / "law.h").read_text().replace(" * ", " ").split())


def test_the_header_names_the_error_and_the_timing(tmp_path):
    plant = sf.Plant.mixed_sensitivity(LAG, 1, sample_at=0.5, inputs=["heat"], outputs=["T"])
    result = sf.certify(plant, pi(0.5, 0.2, 0.5))
    text = header(tmp_path, result)
    assert "y[0]: the error of T, which is its reference MINUS its measurement u[0]: heat" in text
    assert "measured at instant k." in text
    assert header(tmp_path, result.controller) == text
    assert "this file was not told" in header(tmp_path, pi(0.5, 0.2, 0.5))
    for options, timing in ({"delay_measurement": True}, "instant k - 1"), ({}, "under u[k]"):
        sf.save_plant(sf.Plant(0.5, 1, 1, 1, 1, D22=0.1, dt=1, **options), tmp_path / "p.json")
        result = sf.certify(sf.load_plant(tmp_path / "p.json"), sf.Controller([[[-0.1]]], 1))
        assert timing in header(tmp_path, result)
