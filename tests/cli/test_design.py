"""Design files, structures, several plants, and the commands that follow a design."""

from pathlib import Path

import numpy as np
import pytest

import sparsefir as sf

JOB = """
version = 1
plants = ["slow.json", {file = "fast.json", sample_at = 0.1}]

[structure]
kind = "pid"
terms = "pi"
bounds = {Kp = 4}

[[goals]]
kind = "Hinf"
weight = {num = [1, 2], den = [1, 0.5], dt = 0}

[[goals]]
kind = "margins"
gain_db = 4
phase_deg = 30

[options]
seed = 1
"""
BAD_JOBS = [
    ("version = 1", "", "lacks its version"),
    ("version = 1", "version = 2", "Upgrade"),
    ("version", "verson", "Did you mean 'version'"),
    ('kind = "Hinf"', 'knd = "Hinf"', "Did you mean 'kind'"),
    ('kind = "pid"', 'Kind = "pid"', "Did you mean 'kind'"),
    ("plants =", "plant =", "Did you mean 'plants'"),
    ("sample_at", "sample_time", "In plants[1]: Unknown key of a plant file 'sample_time'. Did"),
    ('"slow.json"', '"lost.json"', "no such file"),
    ('"slow.json"', "{A = 1, dt = 0.1}", "'B1' is missing"),
    ('"slow.json"', "3", "Give a table"),
    ("terms", "term", "Did you mean 'terms'"),
    ("Kp", "KP", "Did you mean 'Kp'"),
    ('"Hinf"', '"hinfty"', "Did you mean 'hinf'"),
    ('kind = "Hinf"', "", "with a kind"),
    ("gain_db", "gain", "In goals[1]: Unknown key of the margins goal 'gain'. Did you mean"),
    ("gain_db = 4", 'gain_db = "4"', "gain_db must be"),
    ("seed", "sead", "Did you mean 'seed'"),
    ("seed", "gamma", "top of the file"),
    ("version = 1", "version = 1\nhull = 1", "true or false"),
]


def lag(pole):
    return sf.Plant(pole, 1, 1, [1, 0], 1, D12=[0, 0.3], dt=0, names={"u": ["valve"]})


@pytest.fixture
def job(run):
    Path("job").mkdir()
    sf.save_plant(lag(-1).discretize(0.1), "job/slow.json")
    sf.save_plant(lag(-2), "job/fast.json")
    Path("job/job.toml").write_text(JOB)


def test_the_kind_may_name_the_terms_as_the_flag_does(run, job):
    Path("job/pi.toml").write_text('version = 1\nplants = "slow.json"\nstructure = {kind = "PI"}')
    assert "u = (Kp + Ki dt / (z - 1)) y" in run("design job/pi.toml").out


def test_from_a_design_file_to_c_code(run, job):
    outcome = run("design job/job.toml --out r.json")
    assert outcome.code == 0, outcome.err
    for words in ("Ki =", "Margins at the output", "Saved to r.json"):
        assert words in outcome.out
    result = sf.load_result("r.json")
    assert (len(result.plants), len(result.certificates)) == (2, 4)
    assert abs(result.controller.gains["Kp"]) <= 4
    assert len(run("verify r.json --json").json["goals"]) == 4
    assert len(run("report r.json --json --out r.html").json["margins"]) == 2
    assert "<table>" in Path("r.html").read_text()

    assert run("quantize r.json --out rounded.json").code == 0
    C = sf.load_controller("rounded.json").state_space().C
    assert C == C.astype(np.float32) != result.controller.state_space().C
    assert run("verify rounded.json").code == 0
    assert run("export controller rounded.json --out law.c --json").json["header"] == "law.h"
    assert "valve" in Path("law.h").read_text()
    again = run("certify job/job.toml r.json --json").json
    assert again["norm"] == pytest.approx(result.norm)
    assert again["controller"]["gains"]["Ki"] == result.controller.gains["Ki"].tolist()


@pytest.mark.parametrize(("old", "new", "cause"), BAD_JOBS)
def test_a_slip_in_a_design_file_is_named(run, job, old, new, cause):
    Path("job/job.toml").write_text(JOB.replace(old, new, 1))
    outcome = run("design job/job.toml")
    assert outcome.code == 2
    assert cause in outcome.err


def test_a_design_never_overwrites_a_file_that_the_job_names(run, job):
    assert "is an input" in run("design job/job.toml --out job/slow.json").err


@pytest.mark.parametrize(
    "tables",
    [
        "gamma = 3\n[plants]\nA = -1\nB1 = 1\nB2 = 1\nC1 = 1\nC2 = 1\ndt = 0",
        "[[plants]]\nG = {num = [1], den = [1, 1]}\nW1 = 0.5\nW2 = 0.1\ndelays = 0.25\n"
        'sample_at = 0.1\n[structure]\npattern = "diagonal"\n[goals]\nkind = "hinf"\nbelow = 3',
    ],
)
def test_plants_written_in_the_design_file(run, tables):
    Path("job.toml").write_text(f"version = 1\n{tables}", encoding="utf-16")
    outcome = run("design job.toml --json").json
    assert (outcome["status"], outcome["gamma"]) == ("certified", 3)


def test_certify_keeps_the_controller_and_judges_a_target(run, design):
    sf.save_controller(design, "law.mat")
    outcome = run("certify plant.json law.mat --json --decay-rate 0.01 --out r.json").json
    assert outcome["taps"] == design.controller.taps.tolist()
    assert outcome["norm"] == pytest.approx(design.norm)
    assert outcome["solvers"] == []
    assert sf.verify("r.json")
    missed = run("certify plant.json law.mat --gamma 1.5")
    assert (missed.code, "MISSED" in missed.out) == (1, True)


@pytest.mark.parametrize(
    ("flags", "gains"),
    [
        ("--structure pid --derivative-filter 0.5", ["Kp", "Ki", "Kd"]),
        ("--structure laguerre --order 1 --pole 0.5", ["Q[0]", "Q[1]"]),
        ("--structure state-space --states 1 --margins 3 20", ["A", "B", "C", "D"]),
    ],
)
def test_structures_on_several_continuous_plants(run, flags, gains):
    sf.save_plant(lag(0.5), "a.json")
    sf.save_plant(lag(-2), "b.mat")
    assert run(f"synth a.json b.mat --gamma 2 {flags} --out r.json").code == 0
    assert list(sf.load_controller("r.json").gains) == gains
    assert run("verify r.json").code == 0


def test_tied_gains(run):
    Path("tied.csv").write_text("1,0\n0,1\n")
    (tap,) = run("synth plant.json --gamma 4 --tied tied.csv --json").json["taps"]
    assert tap[0][0] == tap[1][1] != 0


@pytest.mark.parametrize(
    ("flags", "cause"),
    [("--structure pi --order 1", "--order does not apply"), ("--structure laguerre", "needs")],
)
def test_flags_that_do_not_fit_the_structure(run, flags, cause):
    assert cause in run(f"synth plant.json {flags}").err


def test_the_summary_says_which_solvers_worked(run):
    assert "with no SDP solver" in run("synth plant.json --gamma 2 --initial design.json").out
    outcome = run("synth plant.json --gamma 4 --strategy lmi --backend native")
    assert "with SDPs on native" in outcome.out


def test_the_first_example_prints_its_controller_and_how_to_save_it(run):
    outcome = run("example example1-order0")
    assert "taps[0] =" in outcome.out
    assert "--out result.json" in outcome.out


@pytest.mark.parametrize("strategy", ["lmi", "paper"])
def test_a_step_as_a_strategy_poses_it(run, strategy):
    assert run(f"export step plant.json --mu 24 --strategy {strategy} --out f.dat-s").code == 0
    assert sf.lmi.read_sdpa("f.dat-s").size >= 2 + 10


def test_a_design_file_leaves_no_room_for_flags_that_state_the_problem(run, job):
    assert "Leave out --order" in run("synth job/job.toml --order 0").err
    assert "Leave out plant.json" in run("certify job/job.toml plant.json design.json").err


@pytest.mark.parametrize("command", ["discover --gamma 1.5", "tradeoff --max-norm 1.5"])
def test_links_are_chosen_for_a_structure_on_several_plants(run, command):
    for name, pole in ("a.json", 0.5), ("b.json", 0.6):
        sf.save_plant(sf.Plant(pole, 1, [[1, 1]], 1, 1, dt=1), name)
    Path("job.toml").write_text(
        'version = 1\nplants = ["a.json", "b.json"]\n[structure]\nkind = "pid"\nterms = "pd"'
    )
    for source in ("job.toml", "a.json b.json --structure pd"):
        answer = run(f"{command} {source} --json").json
        sparsest = answer.get("points", [answer])[0]
        assert (sparsest["links"], len(sparsest["goals"])) == (1, 2)
        assert set(sparsest["controller"]["gains"]) == {"Kp", "Kd"}


@pytest.mark.parametrize("source", ["job.toml", "net --sparse --pattern diagonal --order 1"])
def test_a_sparse_design_from_a_folder(run, source):
    I = np.eye(4)
    sf.save_plant(sf.Plant(I + np.eye(4, k=1) / 9, I, I, I, I, dt=1), "net/")
    Path("job.toml").write_text(
        'version = 1\nplants = {file = "net", sparse = true}\n'
        'structure = {pattern = "diagonal", order = 1}'
    )
    answer = run(f"synth {source} --gamma 3 --out r.json --json").json
    assert (answer["status"], answer["taps"]["shape"]) == ("certified", [2, 4, 4])
    assert run("verify r.json").code == 0


@pytest.mark.parametrize("source", ["job.toml", "net --sparse --pattern diagonal --structure pi"])
def test_a_sparse_plant_takes_a_pi(run, source):
    I = np.eye(3)
    sf.save_plant(sf.Plant(I / 2 + np.eye(3, k=1) / 9, I, I, I, I, dt=1), "net/")
    Path("job.toml").write_text(
        'version = 1\nplants = {file = "net", sparse = true}\n'
        'structure = {kind = "pi", pattern = "diagonal"}'
    )
    answer = run(f"synth {source} --gamma 3 --out r.json --json").json
    assert answer["status"] == "certified" and run("verify r.json").code == 0
    assert sf.load_result("r.json").structure.kind == "pid"


def test_a_step_of_a_design_file_needs_a_strategy(run, job):
    command = "export step job/job.toml --gamma 5 --step P --out p.dat-s"
    assert "--strategy lmi" in run(command).err
    assert run(f"{command} --strategy lmi").code == 0
    assert sf.lmi.read_sdpa("p.dat-s").size > 3


@pytest.mark.parametrize("command", ["synth a.json b.json --gamma 3 --hull", "design job.toml"])
def test_a_design_over_the_hull(run, command):
    for name, pole in ("a.json", 0.9), ("b.json", 1.2):
        sf.save_plant(sf.Plant(pole, 1, 1, 1, 1, dt=1), name)
    Path("job.toml").write_text('version = 1\nplants = ["a.json", "b.json"]\nhull = true\nmu = 9')
    assert run(f"{command} --out r.json --json").json["hull"]
    assert "over the hull of plants 0, 1" in run("verify r.json").out
    assert run("certify a.json b.json r.json --hull --json").json["hull"]


def test_the_design_file_in_the_manual(run):
    page = (Path(__file__).parents[2] / "docs" / "cli.md").read_text(encoding="utf-8")
    Path("job.toml").write_text(page.split("```toml")[1].split("```")[0])
    assert run("design job.toml").code == 0
