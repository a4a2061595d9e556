"""Problems with structures, goals, several plants, continuous time and feedthrough."""

from pathlib import Path

import pytest

import sparsefir as sf
from sparsefir._studies.jobs import cases, record_job, run_job
from sparsefir._studies.measure import measure
from sparsefir._studies.rows import Mode
from sparsefir._studies.study import build_study
from sparsefir._studies.tasks import Design


def lag(pole=1.0, **more):
    return sf.Plant([[-pole]], [[1]], [[1]], [[1], [0]], [[1]], D12=[[0], [1]], dt=0, **more)


def study_of(problem, folder=Path(), **keys):
    return build_study({"problems": problem, "backends": "native", **keys}, folder, "title")


def merged(job, data):
    return {key: value for fields in measure(job, data) for key, value in fields.items()}


def synthesis(study):
    [case] = cases(study)
    job = run_job(Mode.SYNTHESIS, study, case, study.backends[0])
    return job.row(merged(job, case.problem.task.packed), {}, {})


def test_a_continuous_plant_with_feedthrough_reaches_its_optimum():
    """Under u = -k x the peak is at rest, sqrt(1 + k^2) / (1 + k), and is least at k = 1."""
    row = synthesis(study_of(lag(D22=[[0.5]]), strategies="auto"))
    assert (row.outcome, row.norm) == ("solved", pytest.approx(0.5**0.5, rel=1e-3))


def test_the_steps_of_a_structure_on_several_plants_are_replayed():
    problem = {"plant": [lag(-1), lag(-2)], "structure": {"kind": "pid", "terms": "pi"}, "gamma": 3}
    study = study_of(problem, modes="replay", replay={"steps": 2, "iterations": 1})
    [case] = cases(study)
    recorded = merged(record_job(study, case), case.problem.task.packed)
    job = run_job(Mode.REPLAY, study, case, study.backends[0], recorded["programs"])
    row = job.row(merged(job, recorded["recording"]), {}, {})
    assert (recorded["outcome"], row.outcome, row.states) == ("solved", "solved", 2)


def test_the_paper_says_where_it_does_not_apply():
    with pytest.raises(sf.InputError, match="continuous time"):
        synthesis(study_of({"plant": lag(), "gamma": 1}, strategies="paper"))


def test_a_design_file_poses_the_problem_and_the_study_chooses_the_search(tmp_path):
    sf.save_plant(lag(), tmp_path / "lag.json")
    (tmp_path / "d.toml").write_text("""
        version = 1
        plants = ["lag.json"]
        goals = [{ kind = "hinf", below = 0.95 }, { kind = "decay", rate = 2.5 }]
        options = { max_gain = 4, backend = "nothing" }
    """)
    study = study_of({"design": "d.toml"}, tmp_path, strategies="auto")
    result = Design.unpacked(study.problems[0].task.packed).run()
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
