import json
import re
from pathlib import Path

import numpy as np
import pytest

import sparsefir as sf
from sparsefir import examples
from sparsefir._cli import main
from sparsefir._studies.jobs import cases, run_job
from sparsefir._studies.rows import Mode
from sparsefir._studies.study import load_study


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stratgies = ['lmi']", "Did you mean 'strategies'?"),
        (
            "backends = ['native', 'cvxotp']",
            "backend 2: Unknown backend 'cvxotp'. Did you mean 'cvxopt'",
        ),
        ("backends = ['availible']", "Did you mean 'available'?"),
        ("backends = [{ name = 'native', option = {} }]", "Did you mean 'options'?"),
        ("backends = [{ name = 'native', options = { nonsense = 1 } }]", "option 'nonsense'"),
        ("backends = [{ name = 'native', options = 3 }]", "options must be a table"),
        ("backends = [{ label = 'x' }]", "needs a name"),
        ("backends = ['native', 'native']", "'native' twice"),
        ("backends = []", "names no backends"),
        ("strategies = ['papre']", "Did you mean 'paper'?"),
        ("modes = ['replays']", "Did you mean 'replay'?"),
        ("caps = [[10, 5]]", "the three steps"),
        ("caps = [10, 5, 0]", "A cap must be a whole number"),
        ("seeds = [1, 1]", "1 twice"),
        ("seeds = [true]", "A seed must be"),
        ("version = 4\nnovelty = 1", "Upgrade sparsefir"),
        ("backends = ['native,scs']", "list to fall back along"),
        ("backends = ['native,Q=scs']", "Unknown step 'Q'"),
        ("backends = [{ name = 'K=scs', options = { tolerance = 1 } }]", "a table for each"),
        ("caps = { k0 = 1, k1 = 2 }", "names no k2"),
        ("report.measure = 'cpu'", "Unknown measure"),
        ("problems = [{ chain = 2, order = [0, 0] }]", "0 twice"),
        ("repeats = 0", "repeats must be"),
        ("hints = 'no'", "true or false"),
        ("[solve]\ntolerance = 0", "[solve]: tolerance must be"),
        ("[report]\nfigures = 'pfd'", "Unknown format 'pfd'"),
        ("problems = [{ sdpa = 'gone*.dat-s' }]", "no such file"),
        ("problems = [{ sdpa = 'tiny.json' }]", "not valid SDPA"),
        ("problems = [{ sdpa = 'tiny.json', gamma = 1 }]", "does not go with sdpa"),
        ("problems = [{ program = 'tiny.json' }]", "the key sdpa"),
        ("problems = [{ chain = 2, structure = { kind = 'pdi' } }]", "kind of structure"),
        ("problems = [{ chain = 2, structure = { kind = 'pid' }, order = 1 }]", "inside it"),
        ("problems = [{ chain = 2, goals = { kind = 'h2', plants = [1] } }]", "plant 1"),
        ("problems = [{ chain = 2, goals = { kind = 'h2', below = 9 }, mu = 1 }]", "of its own"),
        ("title = 3", "title must be text"),
        ("[limits]\nsecond = 3", "[limits]: Unknown key 'second'. Did you mean 'seconds'?"),
        ("[limits]\nseconds = nan", "finite number"),
        ("limits = 3", "Expected a table"),
        ("[replay]\nrecorder = 'nativ'", "Did you mean 'native'?"),
        ("problems = ['exampel3']", "Did you mean 'example3'?"),
        ("problems = [{ chain = 2, plant = 'tiny.json' }]", "exactly one"),
        ("problems = [{ chain = [2, 0] }]", "chain must be a whole number"),
        ("problems = [{ chain = 1000000 }]", "limit"),
        ("problems = [{ chain = 2, sample_at = 1 }]", "does not go with chain"),
        ("problems = [{ chain = 2, modes = 'replay' }]", "None of its modes"),
        ("problems = [{ chain = 2, gamma = 1, mu = 1 }]", "Both gamma and mu"),
        ("problems = [{ chain = 2, pattern = 'diagonel' }]", "diagonal"),
        ("problems = [{ chain = 2, pattern = [[1, 0]] }]", "pattern"),
        ("problems = [{ chain = 2 }, { chain = 2, order = 1 }]", "Give one a label"),
        ("problems = ['example3', { plant = 'gone.json' }]", "no such file"),
    ],
)
def test_a_mistake_is_refused_before_anything_runs(write_study, text, message):
    study = write_study(text)
    with pytest.raises(sf.InputError, match=re.escape(message)):
        sf.compare(study)
    assert not study.with_suffix(".results").exists()


@pytest.mark.parametrize(
    "options",
    [{"jobs": 0}, {"retry": "crsh"}, {"max_runs": -1}, {"scheduler": ""}, {"progress": 1}],
)
def test_bad_arguments(write_study, options):
    with pytest.raises(sf.InputError):
        sf.compare(write_study(""), **options)


def test_the_command_exits_with_2_on_a_bad_study(write_study, capsys):
    assert main(["compare", str(write_study("seed = 1"))]) == 2
    assert "Did you mean 'seeds'?" in capsys.readouterr().err


def test_the_axes_are_crossed(write_study, capsys):
    study = write_study("""
        problems = [{ example = "all" }, { chain = [2, 3], modes = "replay" }]
        modes = ["synthesis", "replay"]
        backends = ["native", { name = "native", label = "again" }]
        strategies = ["paper", "lmi"]
        caps = ["default", [3, 2, 1]]
        seeds = [0, 1, 2]
    """)
    assert main(["compare", str(study), "--max-runs", "0", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["pending"] == (6 + 8) * 2 * 2 * 2 * 3


def test_files_are_found_from_the_study(write_study, tmp_path, monkeypatch):
    plant = json.loads((tmp_path / "tiny.json").read_text())
    (tmp_path / "slow.json").write_text(json.dumps(plant | {"dt": 0, "pattern": [[1, 0]]}))
    (tmp_path / "links.csv").write_text("0,1\n")
    study = write_study("""problems = [
        { plant = "slow.json", sample_at = 0.1, order = 1, gamma = 3 },
        { plant = "tiny.json", pattern = "links.csv" },
    ]""")
    monkeypatch.chdir(tmp_path.parent)
    sampled, other = (problem.task for problem in load_study(study).problems)
    assert (sampled.plants[0].dt, sampled.mu, sampled.states, other.mu) == (0.1, 9, 4, None)
    np.testing.assert_array_equal(sampled.structure, [[[1, 0]], [[1, 0]]])
    np.testing.assert_array_equal(other.structure, [[[0, 1]]])
    with pytest.raises(sf.InputError, match=r"[Ss]ample"):
        load_study(write_study('problems = [{ plant = "slow.json", order = 1 }]'))


def test_a_key_changes_with_what_defines_the_run_and_nothing_else(write_study, tmp_path):
    def key(text):
        study = load_study(write_study(text))
        return run_job(Mode.SYNTHESIS, study, next(cases(study)), study.backends[0]).key

    first = key("")
    assert key("title = 'New'\nseeds = [0, 1]\n[report]\nshift = 1") == first
    assert key("problems = [{ plant = 'tiny.json', mu = 16, family = 'f' }]") == first
    others = [key(text) for text in ("seeds = 1", "caps = [1, 1, 1]", "[limits]\nthreads = 2")]
    others.append(key("problems = [{ plant = 'tiny.json', gamma = 5 }]"))
    plant = tmp_path / "tiny.json"
    plant.write_text(plant.read_text().replace("1.1", "1.1000000001"))
    assert len({first, *others, key("")}) == 6


def test_the_shipped_study_has_every_available_backend_and_example():
    study = load_study(Path(__file__).parents[2] / "studies" / "backends.toml")
    assert [backend.name for backend in study.backends] == sf.available_backends()
    assert set(examples.names()) < {problem.label for problem in study.problems}
    assert study.modes == ("synthesis", "replay")
