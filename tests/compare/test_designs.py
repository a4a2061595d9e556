"""Problems with structures, goals, several plants, continuous time and feedthrough."""

import csv
import pickle
from pathlib import Path

import pytest

import sparsefir as sf
from sparsefir._studies.study import build_study


def lag(pole=1.0, **more):
    return sf.Plant([[-pole]], [[1]], [[1]], [[1], [0]], [[1]], D12=[[0], [1]], dt=0, **more)


def study_of(problem, folder=Path(), **keys):
    return build_study({"problems": problem, "backends": "native", **keys}, folder, "title")


def test_a_continuous_plant_with_feedthrough_reaches_its_optimum(compare):
    """Under u = -k x the peak is at rest, sqrt(1 + k^2) / (1 + k), and is least at k = 1."""
    [row] = compare({"problems": lag(D22=[[0.5]]), "backends": "native", "strategies": "auto"}).rows
    assert (row.outcome, row.norm) == ("solved", pytest.approx(0.5**0.5, rel=1e-3))


def test_the_steps_of_a_structure_on_several_plants_are_replayed(compare):
    problem = {"plant": [lag(-1), lag(-2)], "structure": {"kind": "pid", "terms": "pi"}, "gamma": 3}
    study = {"problems": problem, "backends": "native", "modes": "replay", "hints": True}
    [row] = compare(study | {"replay": {"steps": 2, "iterations": 1}}).rows
    assert (row.outcome, row.states) == ("solved", 2)


def test_the_paper_says_where_it_does_not_apply(compare):
    study = {"problems": {"plant": lag(), "gamma": 1}, "backends": "native", "strategies": "paper"}
    assert "continuous time" in compare(study).rows[0].message


def test_a_design_that_is_proved_infeasible_is_counted_apart(compare):
    problems = [{"plant": lag(), "gamma": gamma, "label": str(gamma)} for gamma in (0.5, 1)]
    found = compare({"problems": problems, "backends": "native"})
    assert [row.outcome for row in found.rows] == ["infeasible", "solved"]
    [rank] = found.ranking
    assert (rank.solved, rank.instances, rank.failures) == (1, 1, {})
    assert "1 design proved infeasible" in found.report.read_text("utf-8")


def test_every_solve_of_a_design_is_listed_under_the_backend_of_its_step(compare, faulty):
    backends = [
        {"name": f"native,{step}=faulty", "options": {"faulty": {"fault": "raise"}}}
        for step in ("bound", "F0")
    ]
    found = compare({"problems": "example1-order0", "backends": backends})
    good, bad = found.rows
    assert (good.outcome, bad.outcome, good.hints) == ("solved", "error", False)
    with (found.folder / "solves.csv").open(encoding="utf-8-sig", newline="") as file:
        solves = list(csv.DictReader(file))
    assert solves[0]["step"] == "F0" and solves[-1]["holds"] == "True"
    assert sum(int(each["iterations"]) for each in solves) == good.iterations > 0


def test_a_design_file_poses_the_problem_and_the_study_chooses_the_search(tmp_path):
    sf.save_plant(lag(), tmp_path / "lag.json")
    (tmp_path / "d.toml").write_text("""
        version = 1
        plants = ["lag.json"]
        goals = [{ kind = "hinf", below = 0.95 }, { kind = "decay", rate = 2.5 }]
        options = { max_gain = 4, backend = "nothing" }
    """)
    study = study_of({"design": "d.toml"}, tmp_path, strategies="auto")
    result = pickle.loads(study.problems[0].task.packed).run()
    assert result.status == "certified" and -4 <= result.controller.taps.item() < -1.5
    sf.save_plant(lag(2), tmp_path / "lag.json")
    assert study_of({"design": "d.toml"}, tmp_path).problems[0].digest != study.problems[0].digest


def test_each_demand_is_part_of_a_runs_key():
    demands = [
        {},
        {"structure": sf.structures.pid(None, "pi")},
        {"structure": sf.structures.pid(None, "pi", bounds=(-1, 1))},
        {"goals": sf.goals.H2()},
        {"plant": lag(D22=[[0.1]])},
        {"plant": [lag(), lag(2)]},
    ]
    assert len({study_of({"plant": lag()} | each).problems[0].digest for each in demands}) == 6
