import csv
import json
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import sparsefir as sf
from sparsefir import examples
from sparsefir._cli import example
from sparsefir._files.costs import load_table
from sparsefir.formulation import Formulation
from sparsefir.lmi import get_backend


@pytest.fixture
def redundant(run):
    """An unstable state with two equal actuators, either of which will do."""
    sf.save_plant(sf.Plant([[2]], [[1]], [[1, 1]], [[1]], [[1]], dt=1), "two.json")


def test_help_and_version(run):
    assert run("--version").out.startswith("sparsefir ")
    assert run("").code == run("design").code == run("export").code == 2
    for command in ("", "synth", "example", "discover", "tradeoff", "fit", "export step"):
        outcome = run(f"{command} --help")
        assert (outcome.code, outcome.out[:16]) == (0, "usage: sparsefir")


def test_backends(run):
    assert re.search(r"^native +available$", run("backends").out, re.MULTILINE)
    assert run("backends --json").json["available"] == sf.available_backends()


@pytest.mark.parametrize(
    ("name", "count"),
    [("all", 6), ("1", 3), ("Example2", 2), ("ex3", 1), ("1-order2", 1), ("uneven-chain7", 1)],
)
def test_names_of_examples(name, count):
    assert len(example._choose(name)) == count


@pytest.mark.parametrize(
    "words",
    ["4", "chain0", "chain99999999", "1 --out r.json", "1 --continuous", "all --save-plant p.json"],
)
def test_bad_examples(run, words):
    assert run(f"example {words}").code == 2


def test_an_example_sets_the_printed_values_beside_ours(run):
    outcome = run("example example1-order1 --json --out r.json")
    (design,), (fit,) = outcome.json["designs"], outcome.json["fits"]
    assert (outcome.code, outcome.json["status"], design["printed"]) == (0, "certified", 1.9043)
    assert design["recomputed"] == pytest.approx(1.90435, abs=1e-5)
    assert design["lowest"] == pytest.approx(1.82840, rel=1e-3)
    assert max(fit["fit_of_printed"], fit["fit_of_ours"]) < fit["printed"] == 1.9517
    assert sf.verify("r.json").norm == pytest.approx(outcome.json["norm"])


def test_the_third_example_discovers_velocity_feedback(run):
    outcome = run("example 3")
    assert outcome.code == 0
    assert re.search(r"example3 +83 +8\.2909 +8\.29086 ", outcome.out)
    assert re.search(r"example3 +80 +8 +[1-8] +True +certified", outcome.out)


def test_ctrl_c_ends_the_examples_even_if_a_search_absorbs_it(run, monkeypatch, design):
    def absorb(*_, **__):
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return design

    monkeypatch.setattr(sf, "minimize", absorb)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert run("example all").code == 130
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("flag", ["", "--continuous"])
def test_a_saved_example_runs_as_suggested(run, flag):
    suggestion = run(f"example 2 --save-plant mine.json {flag} --json").json["next"]
    outcome = run(suggestion.removeprefix("sparsefir ") + " --json")
    assert (outcome.json["status"], outcome.json["links"]) == ("certified", 2)


def test_bound(run):
    assert 1.6 < run("bound plant.json --json").json["lower_bound"] < 1.79
    sf.save_plant(sf.Plant([[2]], [[1]], [[0]], [[1]], [[1]], dt=1), "hopeless.json")
    outcome = run("bound hopeless.json --json")
    assert (outcome.code, outcome.json["lower_bound"]) == (1, None)


@pytest.mark.parametrize(
    ("flags", "table", "expected"),
    [
        ("--costs t.csv", "9\n1\n", [[0], [1]]),
        ("--costs t.csv --group actuator", "1,9\n", [[1], [0]]),
        ("--forbidden t.csv", "1\n0\n", [[0], [1]]),
    ],
)
def test_discover(run, redundant, flags, table, expected):
    Path("t.csv").write_text(table)
    outcome = run(f"discover two.json --gamma 1.5 {flags} --out r.json --save-pattern s.csv --json")
    assert (outcome.code, outcome.json["pattern"]) == (0, expected)
    assert sf.load_pattern("s.csv").tolist() == expected
    assert sf.verify("r.json")


def test_discover_in_words_and_with_no_answer(run, redundant):
    assert "1 of 2 links" in run("discover two.json --gamma 1.5").out
    assert run("discover two.json --gamma 0.5 --save-pattern s.csv").code == 1
    assert not Path("s.csv").exists()
    assert run("discover two.json").code == 2
    assert run("discover two.json --mu 4 --out a.json --save-pattern ./a.json").code == 2


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2\n3,4",
        "\ufeff1,5;2\r\n;\r\n3;4\r\n",
        "1.5\t2\n3\t4\n",
        " 1.5  2\n\n 3 4",
        "[[1.5, 2], [3, 4]]",
        '{"costs": [[1.5, 2], [3, 4]]}',
    ],
)
def test_costs_as_people_save_them(tmp_path, text):
    (tmp_path / "costs").write_bytes(text.encode())
    assert load_table(tmp_path / "costs", "costs").tolist() == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize("text", ["a,b\n1,2", "1,2\n3", "1,,2", "nan", '{"A": 1}'])
def test_unclear_costs_are_refused(tmp_path, text):
    (tmp_path / "costs").write_text(text)
    with pytest.raises(sf.InputError):
        load_table(tmp_path / "costs", "costs")


def test_tradeoff(run, redundant):
    outcome = run("tradeoff two.json --out curve --json")
    assert [point["links"] for point in outcome.json["points"]] == [1, 2]
    rows = list(csv.DictReader(Path("curve/curve.csv").read_text().splitlines()))
    assert [row["links"] for row in rows] == ["1", "2"]
    for row in rows:
        assert sf.verify(Path("curve", row["file"])).norm == pytest.approx(float(row["norm"]))
    assert "not an empty folder" in run("tradeoff two.json --out curve").err


def test_pictures(run, redundant):
    pytest.importorskip("matplotlib")
    assert run("tradeoff two.json --plot curve.svg").code == 0
    assert "<svg" in Path("curve.svg").read_text(encoding="utf-8")
    assert run("plot design.json --kind taps --out taps.png").code == 0
    assert Path("taps.png").read_bytes().startswith(b"\x89PNG")
    assert ".svg" in run("plot design.json --out taps.bmp").err


def test_pictures_without_the_extra(run, redundant, monkeypatch):
    for module in ("matplotlib", "matplotlib.figure"):
        monkeypatch.setitem(sys.modules, module, None)
    for command in ("plot design.json --out a.png", "tradeoff two.json --plot a.png"):
        outcome = run(command)
        assert (outcome.code, outcome.out) == (2, "")
        assert "sparsefir[plot]" in outcome.err


def test_fit(run):
    outcome = run("fit design.json continuous.json --strictly-proper --out fit.json")
    assert outcome.code == 0
    assert re.search(r"K\[1, 1\] = -[\d.]+ / \(s \+ [\d.]+\)", outcome.out)
    saved = json.loads(Path("fit.json").read_text())
    assert (saved["status"], saved["numerators"][0][1], saved["dt"]) == ("stable", [0], 0)
    assert saved["norm"] < 2
    assert "is discrete" in run("fit design.json plant.json").err


def test_an_unstable_fit_fails(run):
    sf.save_controller(sf.Controller([np.eye(2)], 0.1), "positive.json")
    outcome = run("fit positive.json continuous.json --json --out fit.json")
    assert (outcome.code, outcome.json["status"], outcome.json["norm"]) == (1, "unstable", None)


def test_export_a_controller(run, design):
    assert run("export controller design.json --out k.mat").code == 0
    assert np.array_equal(scipy.io.loadmat("k.mat")["D"], design.controller.taps[0])
    assert run("export controller design.json --out design.json").code == 2
    run("synth plant.json --gamma 0.01 --out failed.json")
    assert "no controller" in run("export controller failed.json --out k.json").err


@pytest.mark.parametrize("flags", ["", "--no-margin"])
@pytest.mark.parametrize("step", ["F0", "P", "k"])
def test_export_a_step(run, step, flags):
    assert run(f"export step plant.json --mu 24 --step {step} {flags} --out s.cbf").code == 0
    assert "PSDCON" in Path("s.cbf").read_text()


def test_a_step_with_further_demands_is_a_strategys(run):
    line = "export step plant.json --mu 24 --step P --h2 5 --max-gain 9 --out s.cbf"
    assert "--strategy lmi" in run(line).err
    assert run(f"{line} --strategy lmi").code == 0


@pytest.mark.skipif(not shutil.which("csdp"), reason="CSDP is not installed")
def test_another_solver_finds_our_margin_in_an_exported_step(run, design):
    run("export step plant.json --mu 9 --step P --initial design.json --out p.dat-s")
    subprocess.run(["csdp", "p.dat-s", "answer"], capture_output=True, check=False, timeout=120)
    x = np.array(Path("answer").read_text().splitlines()[0].split(), dtype=float)
    plant, gain = examples.get("example1-order1").plant, np.hstack(design.controller.taps[::-1])
    program = Formulation(plant, np.eye(2), order=1, mu=9).p_step(gain)
    ours = get_backend("native").solve(program).x
    assert program.c @ x == pytest.approx(program.c @ ours, abs=1e-6)
