import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import sparsefir as sf
from sparsefir._cli import console


def edit(path, **changes):
    """Change keys of a JSON file, and remove those set to an ellipsis."""
    document = json.loads(Path(path).read_text()) | changes
    Path(path).write_text(json.dumps({k: v for k, v in document.items() if v is not ...}))


def test_a_design_keeps_to_the_files_pattern_and_verifies(run):
    outcome = run("synth plant.json --order 1 --mu 9 --out r.json --json")
    assert (outcome.code, outcome.json["status"]) == (0, "certified")
    assert outcome.json["norm"] < outcome.json["gamma"] <= 3
    taps = np.array(outcome.json["taps"])
    assert np.array_equal(taps.any(axis=0), np.eye(2))
    assert np.array_equal(taps, sf.load_result("r.json").controller.taps)
    assert "step 1" in outcome.err
    assert run("verify r.json").code == 0


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [("dense", [[1, 1], [1, 1]]), ("diagonal", [[1, 0], [0, 1]]), ("s.csv", [[1, 0], [1, 1]])],
)
def test_the_pattern_flag_overrides_the_file(run, pattern, expected):
    Path("s.csv").write_text("1,0\n1,1\n")
    assert run(f"synth plant.json --gamma 4 --pattern {pattern} --json").json["pattern"] == expected


def test_no_target_minimizes(run):
    outcome = run("synth continuous.json --sample-at 0.1 --pattern diagonal --quiet")
    assert (outcome.code, outcome.err) == (0, "")
    assert "1.8459" in outcome.out
    assert "taps[0] =" in outcome.out


def test_every_option_reaches_the_library(run, monkeypatch, design):
    seen = {}
    monkeypatch.setattr(sf, "synthesize", lambda *_, **options: seen.update(options) or design)
    outcome = run(
        "synth plant.json --gamma 2 --order 1 --backend scs --config c.toml --strategy lmi "
        "--iterations 3,4 5 --max-rounds 6 --time-limit 7 --seed 0 --initial design.json "
        "--max-gain 8 --decay-rate 0.5 --h2 9 --objective norms"
    )
    assert outcome.code == 0
    assert np.array_equal(seen.pop("initial").taps, design.controller.taps)
    assert callable(seen.pop("progress"))
    assert seen == {
        "gamma": 2,
        "mu": None,
        "order": 1,
        "backend": "scs",
        "config": "c.toml",
        "strategy": "lmi",
        "iterations": [3, 4, 5],
        "max_rounds": 6,
        "time_limit": 7,
        "seed": 0,
        "max_gain": 8,
        "decay_rate": 0.5,
        "h2": 9,
        "objective": "norms",
    }


def test_an_unreachable_target_ends_with_a_status(run):
    outcome = run("synth plant.json --gamma 0.01 --json --out r.json")
    assert (outcome.code, outcome.json["status"], outcome.json["taps"]) == (1, "infeasible", None)
    assert run("verify r.json").code == 1
    assert "lower bound" in run("synth plant.json --gamma 0.01").out


def test_a_packed_plant_with_feedthrough(run):
    np.savez("p.npz", A=[[0.5]], B=[[1, 1]], C=[[1], [1]], D=[[0, 0], [0, 0.1]])
    command = "synth p.npz --gamma 3 --nmeas 1 --ncon 1"
    assert "--dt" in run(command).err
    assert run(f"{command} --dt 1 --delay-measurement").code == 0


def test_state_feedback(run):
    outcome = run("synth plant.json --state-feedback --pattern dense --gamma 2 --json")
    assert np.shape(outcome.json["taps"]) == (1, 2, 4)


@pytest.mark.parametrize(
    ("flags", "changes", "cause"),
    [
        ("", {"B2": [[1, 2, 3]]}, "B2"),
        ("", {"D11": [[float("nan")] * 3] * 3}, "NaN"),
        ("--order 1", {"dt": 0}, "--sample-at"),
        ("", {"dt": ...}, "--dt"),
        ("--sample-at 0.2", {}, "discrete"),
        ("--gamma 2 --mu 4", {}, "--gamma"),
        ("--gamma -1", {}, "gamma"),
        ("--gamma nan", {}, "gamma"),
        ("--gamma two", {}, "--gamma"),
        ("--order -1", {}, "order"),
        ("--backend natve", {}, "Did you mean 'native'"),
        ("--pattern diagnal", {}, "diagonal or dense"),
        ("--iterations 1,x", {}, "--iterations"),
        ("--iterations 1,2", {}, "three caps"),
        ("--initial plant.json", {}, "taps"),
        ("--config none.toml", {}, "none.toml"),
        ("--gama 2", {}, "--gama"),
    ],
)
def test_bad_input_is_named(run, flags, changes, cause):
    edit("plant.json", **changes)
    outcome = run(f"synth plant.json {flags} --json")
    assert (outcome.code, outcome.json["status"]) == (2, "error")
    assert cause in outcome.err
    assert cause in outcome.json["message"]


@pytest.mark.parametrize(
    "out",
    ["missing/r.json", ".", "new/", "r.mat", "./plant.json", "link.json", "design.json", "''"],
)
def test_a_bad_output_is_refused_before_the_work(run, monkeypatch, out):
    monkeypatch.setattr(sf, "minimize", lambda *_, **__: pytest.fail("the work began"))
    os.link("plant.json", "link.json")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert run(f"synth plant.json --initial design.json --out {out}").code == 2
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_design_that_cannot_be_saved_is_still_printed(run, monkeypatch, design):
    os.mkdir("gone")
    monkeypatch.setattr(sf, "minimize", lambda *_, **__: os.rmdir("gone") or design)
    outcome = run("synth plant.json --out gone/r.json --json")
    assert outcome.code == 2
    assert outcome.json["taps"] == design.controller.taps.tolist()


@pytest.mark.parametrize(
    ("error", "code"), [(ZeroDivisionError, 3), (MemoryError, 2), (KeyboardInterrupt, 130)]
)
def test_no_failure_gives_a_traceback(run, monkeypatch, error, code):
    def fail(*_, **__):
        raise error

    monkeypatch.delenv("SPARSEFIR_DEBUG", raising=False)
    monkeypatch.setattr(sf, "minimize", fail)
    outcome = run("synth plant.json --json")
    assert (outcome.code, outcome.json["status"]) == (code, "error")


def test_a_silent_step_shows_signs_of_life(monkeypatch):
    lines, spoke = [], threading.Event()
    monkeypatch.setattr(console, "_LONGEST_SILENCE", 0.01)
    monkeypatch.setattr(console, "note", lambda line: (lines.append(line), spoke.set()))
    with console.Progress(quiet=False):
        assert spoke.wait(60)
    assert "still working" in lines[0]


def test_a_burst_of_steps_is_throttled(monkeypatch, capsys):
    monkeypatch.setattr(console, "_SECONDS_BETWEEN_STEPS", 1e6)
    progress = console.Progress(quiet=False)
    for _ in range(100):
        progress(sf.StepRecord("P", "native", 5, 0.1, 0.0))
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.skipif(os.name != "posix", reason="sends a signal to a child")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_and_sigterm_keep_the_best_design(run, stop):
    program = (
        "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "runpy.run_module('sparsefir', run_name='__main__')"
    )
    words = ["synth", "plant.json", "--order", "12", "--initial", "design.json", "--out", "r.json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", program, *words], **pipes) as child:
        next(line for line in child.stderr if "step" in line)
        child.send_signal(stop)
        out, err = child.communicate(timeout=300)
    assert child.returncode == 0, err
    assert "interrupt" in out.lower()
    assert sf.verify("r.json").norm <= sf.load_result("design.json").norm * (1 + 1e-9)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("flags", [[], ["-u"]])
def test_output_that_cannot_be_written_is_an_error_with_no_traceback(run, flags):
    command = [sys.executable, *flags, "-m", "sparsefir", "verify", "design.json", "--json"]
    with open("/dev/full", "w") as full:
        child = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert child.returncode == 2
    assert "No space left" in child.stderr
    assert "Traceback" not in child.stderr


def test_a_closed_stream_neither_crashes_nor_spoils_the_json(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", None)
        assert run("verify missing.json --json").json["status"] == "error"
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", None)
        assert run("verify design.json --json").code == 2


def test_a_public_aircraft_model(run, shared_data):
    plant = (shared_data / "compleib" / "AC15.json").as_posix()
    outcome = run(f"synth '{plant}' --sample-at 0.01 --gamma 25 --out r.json --json")
    assert (outcome.code, outcome.json["status"]) == (0, "certified")
    assert run("verify r.json --json").json["norm"] < 25


@pytest.mark.parametrize("key", ["taps", "P"])
def test_verify_rejects_a_spoiled_result(run, key):
    saved = json.loads(Path("design.json").read_text())
    holder = saved if key == "taps" else saved["certificates"][0]
    holder[key] = (-np.array(holder[key])).tolist()
    edit("design.json", **saved)
    outcome = run("verify design.json --json")
    assert (outcome.code, outcome.json["status"], outcome.json["taps"]) == (1, "rejected", None)
    assert "not positive definite" in run("verify design.json").out


@pytest.mark.parametrize("name", ["missing.json", "plant.json", "cut.json", "."])
def test_verify_cannot_read(run, name):
    Path("cut.json").write_text(Path("design.json").read_text()[:300])
    assert run(f"verify {name}").code == 2
