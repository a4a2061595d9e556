"""The mode that solves programs to one tolerance, and studies built in Python."""

import csv
import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import sparsefir as sf
from sparsefir import lmi
from sparsefir._cli import main
from sparsefir._studies.check import check_accuracy
from sparsefir._studies.recording import program_digest, unpack_steps
from sparsefir._studies.study import build_study
from sparsefir._studies.tasks import GivenProgram

pytest.importorskip("cvxopt")

M = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]])
LARGEST = 2 + np.sqrt(2)


def eigenvalue_program(**more):
    t = lmi.Scalar("t")
    bound = lmi.BlockLMI([[t * lmi.identity(3) - M]])
    return lmi.Program([bound], minimize=t.entries, name="eigenvalue", start={t: 9}, **more)


def patterned_program(pattern):
    """The least trace(M X) at unit trace, over a tridiagonal X, or over the diagonal."""
    X = lmi.Symmetric("X", 3, pattern=pattern)
    return lmi.Program([lmi.BlockLMI([[X]])], minimize=X.inner(M), zero=[X.trace() - 1])


@pytest.fixture
def solve(compare):
    return lambda problem, backends="cvxopt", **keys: compare(
        {"problems": problem, "backends": backends, **keys}
    ).rows[0]


def study_of(problem, backends="cvxopt", **keys):
    return build_study({"problems": problem, "backends": backends, **keys}, Path(), "title")


def test_a_study_built_in_python_reports_objectives_errors_and_repeats(compare):
    study = {
        "problems": (eigenvalue_program(),),
        "backends": "cvxopt",
        "solve": {"tolerance": 1e-7},
    }
    [row] = compare(study).rows
    assert (row.mode, row.outcome, row.hints, row.tolerance) == ("solve", "solved", False, 1e-7)
    assert row.objective == pytest.approx(LARGEST, rel=1e-6)
    assert len(row.errors) == 6 and max(map(abs, row.errors)) < 1e-7 and row.cpu_seconds > 0

    more = compare(study | {"problems": [eigenvalue_program()], "repeats": 2})
    assert more.ran == 1 and [each.repeat for each in more.rows] == [1, 2]
    [rank] = more.ranking
    assert (rank.solved, rank.instances) == (1, 1)
    assert rank.mean_seconds == pytest.approx(np.mean([each.seconds for each in more.rows]))
    report = more.report.read_text("utf-8")
    assert all(text in report for text in ("Hints are off", "1e-07", *row.blas)) and row.blas
    assert " & 3.41421" in (more.folder / "tables" / "solve-accuracy.tex").read_text()
    with more.csv.open(encoding="utf-8-sig", newline="") as file:
        assert float(next(csv.DictReader(file))["error5"]) == row.errors[4]


def test_sdpa_files_are_found_by_a_wildcard(tmp_path, capsys, compare):
    for name in ("b", "a"):
        lmi.write_sdpa(eigenvalue_program(), tmp_path / f"{name}.dat-s")
    (tmp_path / "s.toml").write_text('problems = [{ sdpa = "*.dat-s" }]\nbackends = "cvxopt"')
    assert main(["compare", str(tmp_path / "s.toml"), "--max-runs", "1"]) == 0
    assert "1 / 1" in capsys.readouterr().out
    [line] = (tmp_path / "s.results" / "rows.jsonl").read_text().splitlines()
    assert json.loads(line)["problem"] == "a"
    assert json.loads(line)["objective"] == pytest.approx(LARGEST)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_equalities_patterns_and_sparse_data_reach_the_backend(kind, solve):
    program = patterned_program(kind(np.eye(3)))
    [stored] = unpack_steps(GivenProgram.of(program).packed)
    assert program_digest(stored.program()) == program_digest(program)
    assert (stored.program().sparse, stored.program().size) == (program.sparse, 3)
    assert program_digest(patterned_program(kind(M))) != program_digest(program)
    row = solve(program)
    assert (row.outcome, row.objective) == ("solved", pytest.approx(2))


def test_the_steps_of_a_design_are_solved_to_the_tolerance(solve):
    plant = sf.Plant([[2]], [[1]], [[1]], [[1]], [[1]], dt=1)
    row = solve({"plant": plant, "gamma": 2}, modes="solve")
    assert row.outcome == "solved" and row.steps[0].name == "F0"
    assert all(step.certificate.stop == "optimal" for step in row.steps)


@pytest.mark.parametrize("mode", ["synthesis", "replay", "solve"])
def test_hints_are_withheld_unless_they_are_asked_for(faulty, compare, mode):
    study = {
        "problems": "example1-order0",
        "modes": mode,
        "backends": {"name": "faulty", "options": {"fault": "hints"}},
        "replay": {"steps": 2, "iterations": 1},
    }
    [default] = compare(study).rows
    assert default.outcome != "error"
    both = compare(study | {"hints": [False, True]})
    assert both.ran == 1 and "a hint came" in both.rows[1].message
    assert "off; not taken" in (both.folder / "tables" / "solvers.tex").read_text()


def test_a_sweep_of_tolerances_gives_a_table_and_a_figure(compare):
    pytest.importorskip("matplotlib")
    study = {"problems": eigenvalue_program(), "backends": "cvxopt"}
    study |= {"solve": {"tolerance": [1e-2, 1e-8]}}
    found = compare(study | {"report": {"measure": "iterations", "figures": "svg"}})
    loose, tight = found.rows
    assert (loose.tolerance, tight.tolerance) == (
        1e-2,
        1e-8,
    ) and loose.iterations < tight.iterations
    table = (found.folder / "tables" / "solve-iterations.tex").read_text()
    assert f"eigenvalue & $10^{{-8}}$ & {tight.iterations} " in table
    assert "worst DIMACS error" in (found.folder / "figures" / "solve-precision.svg").read_text()
    mean = (loose.iterations * tight.iterations) ** 0.5
    assert found.ranking[0].mean == pytest.approx(mean, rel=1e-2)


@pytest.mark.skipif(not shutil.which("csdp"), reason="needs CSDP")
def test_a_row_names_the_version_of_an_external_program(solve):
    assert re.fullmatch(r"\d+\.\d+\.\d+", solve(eigenvalue_program(), "csdp").versions["csdp"])


def test_only_the_cores_check_accepts_an_answer(solve):
    program = eigenvalue_program()
    good = lmi.get_backend("cvxopt").solve(program)
    assert not check_accuracy(program, replace(good, stop=lmi.Stop.BREAKDOWN), 1e-6).fault
    for spoilt, fault in [
        (replace(good, x=good.x + 0.01), "is above 1e-06"),
        (replace(good, duals=None), "no duals"),
        (replace(good, x=None), "no point"),
        (replace(good, stop=lmi.Stop.INFEASIBLE, ray=good.duals), "no ray"),
    ]:
        assert fault in check_accuracy(program, spoilt, 1e-6).fault
    t = lmi.Scalar("t")
    infeasible = lmi.Program([lmi.BlockLMI([[t * np.diag([1.0, -1]) - np.eye(2)]])])
    row = solve(infeasible)
    assert (row.outcome, row.objective, row.steps[0].solves[0].stop) == (
        "solved",
        None,
        "infeasible",
    )


def test_orders_and_a_grid_of_caps_are_axes():
    study = study_of({"chain": [2, 3], "order": [0, 1]}, caps={"k0": 9, "k1": [1, 2], "k2": [3, 4]})
    assert study.caps == ((9, 1, 3), (9, 1, 4), (9, 2, 3), (9, 2, 4))
    last = study.problems[-1]
    assert (len(study.problems), last.masses, last.task.states) == (4, 3, 12)
    assert (last.label, last.family) == ("chain3, order 1", "chain, order 1")


def test_python_values_stand_for_those_of_toml():
    study = study_of({"chain": range(2, 4)}, caps=np.array([3, 2, 1]), seeds=np.arange(2))
    assert (len(study.problems), study.caps, study.seeds) == (2, ((3, 2, 1),), (0, 1))
    assert (
        study_of({"chain": 2}, type(lmi.get_backend("native"))).backends[0].name.endswith("Backend")
    )
    with pytest.raises(sf.InputError, match="no instance"):
        study_of({"chain": 2}, lmi.get_backend("cvxopt"))
    with pytest.raises(sf.InputError, match="Add solve"):
        study_of([{"chain": 2}, eigenvalue_program()])
