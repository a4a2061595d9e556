import dataclasses
import json
import math
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import sparsefir as sf
from sparsefir._numerics.h2 import h2_norm

VERSION_1 = Path(__file__).parents[1] / "released" / "files" / "result.json"


def strictly(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_a_result_of_format_version_1_still_verifies():
    result, report = sf.load_result(VERSION_1), sf.verify(VERSION_1)
    assert report.ok
    assert report.reasons == ()
    assert (result.status, result.order, result.mu, result.goals[1].below) == (
        "certified",
        1,
        16,
        2,
    )
    assert result.plant.names["u"] == ("heater", "fan")
    loop = result.controller.closed_loop(result.plant)
    shifts = np.exp(1j * np.linspace(0, np.pi, 2000))[:, None, None] * np.eye(len(loop.A))
    response = loop.C @ np.linalg.inv(shifts - loop.A) @ loop.B + loop.D
    assert report.norm == pytest.approx(np.linalg.norm(response, 2, axis=(1, 2)).max(), rel=1e-4)
    assert result.reached[1].value == pytest.approx(h2_norm(*loop[:4], dt=loop.dt))
    assert report.margin > 0
    assert 0 < report.spectral_radius < 1


def test_the_newest_version_keeps_the_keys_of_the_first(tmp_path):
    sf.save_result(sf.load_result(VERSION_1), tmp_path / "again.json")
    old, new = strictly(VERSION_1.read_text()), strictly((tmp_path / "again.json").read_text())
    assert (new["format_version"], new["versions"]["numpy"]) == (3, np.__version__)
    for key in old.keys() - {"format_version", "versions", "history", "P", "h2"}:
        assert new[key] == old[key]
    assert new["goals"] == [{"kind": "hinf"}, {"kind": "h2", "below": 2}]


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [("E", 2, "descriptor"), ("InputDelay", 0.1, "InputDelay"), ("Ts", 5, "Ts is 5")],
)
def test_the_plant_is_read_as_strictly_as_a_plant_file(tmp_path, key, value, message):
    with pytest.raises(sf.InputError, match=message):
        sf.verify(altered(tmp_path, ["plant"], lambda plant: plant | {key: value}))


def test_an_added_feedthrough_is_part_of_the_plant_that_is_checked(tmp_path):
    assert not sf.verify(altered(tmp_path, ["plant"], lambda p: p | {"D22": np.eye(2) / 2}))


def test_a_changed_result_in_memory_is_checked_as_it_stands():
    result = sf.load_result(VERSION_1)
    first, h2 = result.certificates
    for proofs in (dataclasses.replace(first, P=-first.P), h2), (first,):
        assert not sf.verify(dataclasses.replace(result, certificates=proofs))
    assert not sf.verify(dataclasses.replace(result, mu=1.0001 * result.norm**2))
    assert sf.verify(dataclasses.replace(result, mu=2 * result.mu))


@pytest.mark.parametrize("status", [sf.Status.INFEASIBLE, sf.Status.NOT_FOUND])
def test_a_failure_is_saved_as_strict_json(tmp_path, plant, status):
    history = (
        sf.StepRecord("F0", "native", np.int64(3), -math.inf, 0.5, norm=math.inf),
        sf.StepRecord("K", "core", 0, math.nan, np.float64(0.25)),
    )
    result = sf.Result(
        status=status,
        message="No \u03bc.",
        plant=plant,
        pattern=np.ones((2, 2, 3), dtype=bool),
        lower_bound=math.inf,
        backend="native",
        strategy="lmi",
        history=history,
    )
    path = tmp_path / "result.json"
    sf.save_result(result, path)
    stored, again = strictly(path.read_text()), sf.load_result(path)
    assert [stored[key] for key in ("status", "norm", "mu", "taps")] == [status, *[None] * 3]
    assert (again.status, again.message, again.mu) == (status, result.message, None)
    assert again.norm == again.lower_bound == math.inf
    np.testing.assert_equal(*([dataclasses.astuple(s) for s in r.history] for r in (again, result)))
    assert not sf.verify(path)
    assert status in sf.verify(again).reasons[0]
    with pytest.raises(sf.InputError, match="no controller"):
        sf.load_controller(path)
    with pytest.raises(sf.InputError, match="no controller"):
        sf.save_controller(result, path)


def altered(tmp_path, keys, change):
    document = place = json.loads(VERSION_1.read_text())
    for key in keys[:-1]:
        place = place[key]
    place[keys[-1]] = change(place[keys[-1]])
    path = tmp_path / "result.json"
    path.write_text(json.dumps(document, default=np.ndarray.tolist))
    return path


@pytest.mark.parametrize(
    ("keys", "change", "reason"),
    [
        (["taps", 0, 0, 0], lambda tap: 50.0, "unstable"),
        (["taps", 0, 0, 0], lambda tap: 1e308, "unstable"),
        (["taps"], lambda taps: 1.01 * np.array(taps), "stated norm"),
        (["taps", 0, 0, 1], lambda tap: 1e-300, r"taps[0, 0, 1] is nonzero outside"),
        (["taps"], lambda taps: taps[:1], "taps has shape"),
        (["taps"], lambda taps: None, "missing"),
        (["P"], lambda P: -np.array(P), "not positive definite"),
        (["P"], lambda P: 0 * np.array(P), "not positive definite"),
        (["P"], lambda P: 1e300 * np.array(P), "not positive definite"),
        (["P", 0, 1], lambda entry: entry + 1e-9, "not symmetric"),
        (["P"], lambda P: P[1:], "P has shape"),
        (["mu"], lambda mu: 1e-3, "above the bound"),
        (["mu"], lambda mu: "inf", "finite"),
        (["mu"], lambda mu: -1, "above zero"),
        (["norm"], lambda norm: 0.999 * norm, "stated norm"),
        (["norm"], lambda norm: "nan", "stated norm"),
        (["lower_bound"], lambda bound: 100, "lower bound"),
        (["pattern", 0, 0, 0], lambda link: 0, "outside the pattern"),
        (["plant", "B1"], lambda B1: 9 * np.array(B1), "not positive definite"),
        (["h2", "bound"], lambda bound: 0.01, "H2 certificate"),
        (["h2", "P"], lambda P: 1e-3 * np.array(P), "H2 certificate"),
        (["h2", "P"], lambda P: [[1]], "and the loop has order 5"),
        (["h2", "norm"], lambda norm: norm / 2, "H2(below=2.0) is stated"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_verify_trusts_nothing(tmp_path, keys, change, reason):
    report = sf.verify(altered(tmp_path, keys, change))
    assert not report
    assert reason in " ".join(report.reasons)


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (["format_version"], 4, "version 4.*Upgrade"),
        (["format_version"], "1", "whole number"),
        (["format"], "other", "not a saved result"),
        (["status"], "certifed", "Did you mean"),
        (["order"], 10**9, "limit"),
        (["mu"], [1], "mu must be a number"),
        (["plant"], {}, "plant lacks the key"),
        (["history", 0], 3, "JSON object"),
    ],
)
def test_a_malformed_result_is_an_error(tmp_path, keys, value, message):
    with pytest.raises(sf.InputError, match=message):
        sf.verify(altered(tmp_path, keys, lambda old: value))


def test_a_result_file_gives_its_plant_pattern_and_controller(assert_same):
    result = sf.load_result(VERSION_1)
    assert_same(sf.load_plant(VERSION_1), result.plant)
    np.testing.assert_array_equal(sf.load_pattern(VERSION_1), result.pattern)
    controller = sf.load_controller(VERSION_1)
    np.testing.assert_array_equal(controller.taps, result.controller.taps)
    assert controller.dt == result.plant.dt


def test_the_realization_in_a_mat_file_has_the_taps_as_its_impulse_response(tmp_path):
    taps = np.random.default_rng(0).normal(size=(3, 2, 4))
    sf.save_controller(sf.Controller(taps, 0.5), tmp_path / "controller.mat")
    stored = scipy.io.loadmat(tmp_path / "controller.mat")
    A, B, C, D = (stored[name] for name in "ABCD")
    np.testing.assert_array_equal([D, C @ B, C @ A @ B, C @ A @ A @ B], [*taps, 0 * D])
    assert stored["Ts"] == 0.5


def test_a_controller_that_matlab_saved_again(tmp_path):
    path = tmp_path / "controller.mat"
    sf.save_controller(sf.Controller(np.ones((3, 2, 1)), 0.5), path)
    stored = {name: value for name, value in scipy.io.loadmat(path).items() if name[0] != "_"}
    scipy.io.savemat(path, stored | {"taps": stored["taps"][..., 0]})
    assert sf.load_controller(path).taps.shape == (3, 2, 1)
    scipy.io.savemat(path, stored | {"format_version": 4.0})
    with pytest.raises(sf.InputError, match="Upgrade"):
        sf.load_controller(path)


@pytest.mark.parametrize("save", [sf.save_result, sf.save_controller, sf.save_plant])
def test_swapped_arguments_are_named(tmp_path, plant, save):
    with pytest.raises(sf.InputError, match="and then a file's name"):
        save(tmp_path / "file.json", plant)
