import csv
import io
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import sparsefir as sf
from sparsefir._studies.journal import open_journal
from sparsefir._studies.recording import unpack_steps
from sparsefir._studies.rows import row_from_line, row_to_line
from sparsefir._studies.spreadsheet import runs_csv
from sparsefir._studies.study import load_study
from sparsefir.lmi import get_backend

VERSION_1 = Path(__file__).parent / "version1"


def test_a_line_torn_anywhere_loses_only_itself(tmp_path, make_row):
    first, second = (row_to_line(make_row(key=key)).encode() for key in "ab")
    for length in [*range(0, len(second) - 1, 37), len(second) - 2, len(second) - 1]:
        (tmp_path / "rows.jsonl").write_bytes(first + second[:length])
        with open_journal(tmp_path) as journal:
            journal.append(make_row(key="c"))
        with open_journal(tmp_path) as journal:
            assert "".join(journal.rows) == ("abc" if length == len(second) - 1 else "ac")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 3', '"version": 4', "Upgrade sparsefir"),
        ('"solved"', '"won"', "Line 1 of .* is damaged"),
        ('"states": 2', '"states": "two"', "Line 1"),
        ('"seconds": null', '"seconds": NaN', "Line 1"),
        ('"seed": 0, ', "", "Line 1"),
        ("{", "[", "Line 1"),
    ],
)
def test_rows_that_cannot_be_read_are_left_as_they_are(tmp_path, make_row, old, new, message):
    text = row_to_line(make_row()).replace(old, new)
    (tmp_path / "rows.jsonl").write_text(text)
    with pytest.raises(sf.InputError, match=message), open_journal(tmp_path):
        pass
    assert (tmp_path / "rows.jsonl").read_text() == text


def test_one_study_at_a_time_in_a_folder(write_study, tmp_path):
    with open_journal(tmp_path / "out"), pytest.raises(sf.InputError, match="Another study"):
        sf.compare(write_study(""), out=tmp_path / "out")
    assert sf.compare(write_study(""), out=tmp_path / "out", max_runs=0).pending == 1


def test_a_folder_that_cannot_be_made(write_study, tmp_path):
    with pytest.raises(sf.InputError, match="Cannot keep results"):
        sf.compare(write_study(""), out=tmp_path / "tiny.json")


@pytest.fixture
def version_1(tmp_path):
    return shutil.copytree(VERSION_1, tmp_path / "copy")


def test_a_finished_study_of_version_1_is_read_and_not_run_again(version_1):
    comparison = sf.compare(version_1 / "study.toml", out=version_1 / "saved")
    assert (comparison.ran, comparison.pending) == (0, 0)
    assert [(row.mode, row.backend, row.outcome) for row in comparison.rows] == [
        (mode, *ending)
        for mode in ("synthesis", "replay")
        for ending in (("ours", "solved"), ("picos:mosek", "unavailable"))
    ]
    assert comparison.rows[2].steps[0].certificate.holds
    with (comparison.folder / "solves.csv").open(encoding="utf-8-sig", newline="") as file:
        assert {line["step"] for line in csv.DictReader(file)} == {"F0", "P"}


def test_an_unfinished_study_of_version_1_resumes_on_its_own_recording(version_1, compare):
    path = version_1 / "saved" / "rows.jsonl"
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:3] + lines[4:]))
    comparison = sf.compare(version_1 / "study.toml", out=version_1 / "saved")
    old, new = row_from_line(lines[3]), comparison.rows[2]
    assert (comparison.ran, new.key, new.programs) == (1, old.key, old.programs)
    assert new.outcome == "solved" and new.hints and old.hints


def test_a_study_and_steps_of_version_2_are_read(tmp_path):
    copy = shutil.copytree(VERSION_1.with_name("version2"), tmp_path / "copy")
    comparison = sf.compare(copy / "study.toml", out=copy / "saved", max_runs=0)
    assert [(row.repeat, row.hints) for row in comparison.rows] == [(1, False)] * 2 + [
        (2, False)
    ] * 2
    assert comparison.rows[1].objective == pytest.approx(2 + np.sqrt(2))
    with open_journal(copy / "saved") as journal:
        assert journal.recording(next(iter(journal.rows.values())))
    [step] = unpack_steps((copy / "sparse_program.npz").read_bytes())
    program = step.program()
    assert (program.sparse, program.size, program.f.tolist()) == (True, 5, [-1])
    # The least trace(M X) over tridiagonal X of unit trace is the least eigenvalue of M[:2, :2].
    assert program.objective(get_backend("native").solve(program).x) == pytest.approx(1)


def test_a_stored_study_keeps_its_rows_until_its_plug_in_changes(tmp_path, monkeypatch, compare):
    """It states no version, so it keeps the hints and the short chain's target that it had."""
    copy = shutil.copytree(VERSION_1.with_name("unversioned"), tmp_path / "copy")
    monkeypatch.syspath_prepend(copy)
    monkeypatch.delitem(sys.modules, "stored_plugin", raising=False)
    study, saved, plugin = copy / "study.toml", copy / "saved", copy / "stored_plugin.py"
    stored, source = (saved / "rows.jsonl").read_bytes(), plugin.read_text()
    found = compare(study, out=saved)
    assert (found.ran, found.pending) == (0, 0) and all(row.hints for row in found.rows)
    assert [row.outcome for row in found.rows] == ["solved"] * 2 + ["infeasible"] * 2 + [
        "solved"
    ] * 2
    assert (saved / "rows.jsonl").read_bytes().startswith(stored)

    plugin.write_text("import beside\n" + source)
    keys = []
    for text in "x = 1", "x = 2":
        (copy / "beside.py").write_text(text)
        keys.append(load_study(study).backends[1].source)
        edited = compare(study, out=saved, max_runs=0)
        assert [row.backend for row in edited.rows] == ["native"] * 2
    assert keys[0] != keys[1] and not (saved / "tables" / "replay-times.tex").exists()
    plugin.write_text(source)
    assert compare(study, out=saved).rows == found.rows
    assert not load_study(study).hints["synthesis"][0]  # as in a new folder


def test_an_earlier_versions_untried_program_has_no_outcome(make_row):
    steps = [{"position": n, "name": "P", "cap": 1, "unknowns": 1, "digest": ""} for n in (1, 2)]
    line = row_to_line(make_row(mode="solve", outcome="timeout", steps=steps))
    row = row_from_line(line.replace('"version": 3', '"version": 2').encode())
    assert [step.outcome for step in row.steps] == ["timeout", None]


@pytest.mark.parametrize("name", ["runs.csv", "report.html", "tables/solvers.tex", "rows.jsonl"])
def test_a_users_own_file_is_not_replaced(write_study, tmp_path, name):
    (tmp_path / "tables").mkdir()
    (tmp_path / name).write_text('{"my": "measurements"}')
    with pytest.raises(sf.InputError, match=Path(name).name):
        sf.compare(write_study(""), out=tmp_path, max_runs=0)
    assert (tmp_path / name).read_text() == '{"my": "measurements"}'


def test_a_recording_of_version_1_rebuilds_to_its_digest(version_1):
    with open_journal(version_1 / "saved") as journal:
        [row] = [row for row in journal.rows.values() if row.mode == "record"]
        assert journal.recording(row)
        [path] = (version_1 / "saved" / "steps").iterdir()
        arrays = dict(np.load(path))
        arrays["arr_2"] = np.nextafter(arrays["arr_2"], 9)
        np.savez(path, **arrays)
        assert journal.recording(row) is None
        path.write_bytes(path.read_bytes()[:500])
        assert journal.recording(row) is None


def test_rows_of_a_changed_plant_are_kept_but_not_shown(version_1):
    plant, saved = version_1 / "tiny.json", version_1 / "saved"
    text = plant.read_text()
    plant.write_text(text.replace("1.1", "1.2"))
    changed = sf.compare(version_1 / "study.toml", out=saved, max_runs=0)
    assert (changed.rows, changed.pending) == ((), 4)
    plant.write_text(text)
    assert len(sf.compare(version_1 / "study.toml", out=saved, max_runs=0).rows) == 4


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", "\r=1", '  ="a,b"'])
def test_no_name_is_a_formula(make_row, name):
    row = make_row(problem=name, backend=name, message=name, margin=-1.5, machine={"host": name})
    [line] = csv.DictReader(io.StringIO(runs_csv([row]).decode("utf-8-sig")))
    for column in ("problem", "backend", "message", "host"):
        assert line[column].startswith("'") and line[column].endswith(name.strip())
    assert float(line["margin"]) == -1.5
