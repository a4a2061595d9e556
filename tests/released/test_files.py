"""Files that the first release wrote open whole. They are never regenerated."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import sparsefir as sf
from benchmarks.quality.report import report
from benchmarks.quality.run import read_rows
from sparsefir import examples
from sparsefir._cli import main

SAVED = Path(__file__).parent / "files"
SUFFIXES = ["json", "npz", "mat"]
TAPS = np.array([[[-0.5, 0]], [[0.25, -1]]])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_plant_with_its_names_and_pattern(suffix):
    plant = sf.load_plant(SAVED / f"plant.{suffix}")
    assert [M.tolist() for M in plant.matrices] == [
        [[1.1, 1], [0, 0.5]],
        [[1], [0]],
        [[0], [1]],
        [[1, 0], [0, 0]],
        [[1, 0], [0, 1]],
        [[0], [0]],
        [[0], [2]],
        [[0.25], [0]],
    ]
    assert plant.dt == 0.1
    assert list(plant.names["y"]) == ["position", "speed"]
    assert sf.load_pattern(SAVED / f"plant.{suffix}").tolist() == [[True, False]]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_controller(suffix):
    controller = sf.load_controller(SAVED / f"controller.{suffix}")
    assert np.array_equal(controller.taps, TAPS)
    assert controller.dt == 0.1


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_pattern_for_each_tap(suffix):
    assert np.array_equal(sf.load_pattern(SAVED / f"pattern.{suffix}"), TAPS != 0)


def test_a_configuration():
    plant = sf.load_plant(SAVED / "plant.json")
    result = sf.synthesize(plant, gamma=20, strategy="lmi", config=SAVED / "configuration.toml")
    assert result.status == "certified"
    assert result.backend == "native, K=native"


def test_a_pattern_in_a_table():
    assert sf.load_pattern(SAVED / "pattern.csv").tolist() == [[True, False]]


def plain(value):
    """Return a value as version 1 spells it, with null for the numbers that JSON lacks."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    return None if isinstance(value, float) and np.isnan(value) else value


def assert_holds(result, stored):
    stored = {**stored, "norm": np.inf if stored["norm"] is None else stored["norm"]}
    for key in ("status", "message", "norm", "mu", "backend", "strategy", "order", "pattern", "P"):
        assert plain(getattr(result, key)) == stored[key], key
    assert result.lower_bound == (stored["lower_bound"] and float(stored["lower_bound"]))
    assert plain(result.controller and result.controller.taps) == stored["taps"]
    h2 = [
        {"bound": proof.bound, "norm": reached.value, "P": proof.P.tolist()}
        for proof, reached in zip(result.certificates, result.reached, strict=False)
        if isinstance(proof.goal, sf.goals.H2)
    ]
    assert h2 == [stored["h2"]] * bool(stored["h2"])
    names = {signal: list(labels) for signal, labels in result.plant.names.items()}
    for key, value in stored["plant"].items():
        assert (names if key == "names" else plain(getattr(result.plant, key))) == value, key
    for record, step in zip(result.history, stored["history"], strict=True):
        expected = {key: float(x) if x in ("inf", "-inf") else x for key, x in step.items()}
        assert {key: plain(dataclasses.asdict(record)[key]) for key in step} == expected


@pytest.mark.parametrize("path", sorted(SAVED.glob("result*.json")), ids=lambda path: path.stem)
def test_a_result_opens_whole_and_loses_nothing_when_saved_again(path, tmp_path):
    stored = json.loads(path.read_text())
    sf.save_result(sf.load_result(path), tmp_path / "again.json")
    for source in (path, tmp_path / "again.json"):
        assert_holds(sf.load_result(source), stored)
        assert sf.verify(source).ok == (stored["status"] == "certified")
        assert sf.load_plant(source).A.tolist() == stored["plant"]["A"]
        assert sf.load_pattern(source).tolist() == stored["pattern"]
        if stored["taps"] is not None:
            assert sf.load_controller(source).taps.tolist() == stored["taps"]


def test_a_continuous_fit_opens_and_is_still_written_so(tmp_path):
    stored = json.loads((SAVED / "fit.json").read_text())
    assert sf.load_controller(SAVED / "fit.json").state_space().C.tolist() == stored["C"]
    sf.save_controller(examples.get("example1-order1").printed_controller, tmp_path / "K.json")
    files = [tmp_path / "K.json", SAVED / "plant-continuous.json", "--out", tmp_path / "fit.json"]
    assert main(["fit", "-q", *map(str, files)]) == 0
    old, new = (json.loads((folder / "fit.json").read_text()) for folder in (SAVED, tmp_path))
    for key in ("format", "format_version", "status", "hold", "dt"):
        assert new[key] == old[key]
    for key in ("norm", "error", "bandwidth", "A", "B", "C", "D"):
        np.testing.assert_allclose(new[key], old[key], rtol=1e-3)
    for key in ("numerators", "denominators"):
        np.testing.assert_allclose(new[key][1][1], old[key][1][1], rtol=1e-3)


def test_the_rows_of_the_quality_benchmark():
    path = SAVED / "quality" / "rows.jsonl"
    rows = read_rows(path)
    for row, line in zip(rows, path.read_text().splitlines(), strict=True):
        assert all(row[key] == x for key, x in json.loads(line).items() if key != "version")
    assert "2.24096" in report(rows, "a machine")
