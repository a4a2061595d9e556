"""No writer replaces an input, a certified design, or a file that the user did not name."""

import json
import os
import sys
from pathlib import Path

import pytest

import sparsefir as sf
from sparsefir._configuration import select_backends


@pytest.fixture(scope="module")
def failure():
    return sf.synthesize(sf.Plant(2, 1, 0, 1, 1, dt=1), gamma=1)


def test_a_failed_run_is_saved_beside_the_design(run, failure):
    sf.save_plant(failure.plant, "hopeless.json")
    before = Path("design.json").read_bytes()
    for _ in range(2):
        outcome = run("synth hopeless.json --gamma 1 --out design.json")
        assert outcome.code == 1 and "Saved to design.failed.json" in outcome.out
    assert Path("design.json").read_bytes() == before
    assert sf.load_result("design.failed.json").controller is None

    Path("design.failed.json").write_text("my notes")
    assert run("synth hopeless.json --gamma 1 --out design.json").code == 2
    assert Path("design.failed.json").read_text() == "my notes"


def test_only_a_certified_design_replaces_one(run, design, failure):
    Path("sorted.json").write_text(
        json.dumps(json.loads(Path("design.json").read_text()), sort_keys=True)
    )
    sf.save_controller(design, "law.json")
    for name in "design.json", "sorted.json", "law.json":
        with pytest.raises(sf.InputError, match="another name"):
            sf.save_result(failure, name)
        assert sf.load_controller(name).order == 1
    with pytest.raises(sf.InputError, match="certified design"):
        sf.save_controller(design, "design.json")
    sf.load_plant("design.json")
    sf.save_result(design, "design.json")
    for result in failure, failure, design:
        sf.save_result(result, "new.json")
    assert sf.verify("new.json")


def test_a_header_is_replaced_only_if_we_wrote_it(run, design):
    Path("motor.h").write_text("/* glue for the law from sparsefir */\n")
    assert run("export controller design.json --out motor.c").code == 2
    with pytest.raises(sf.InputError, match="did not write it"):
        sf.save_controller(design, "motor.c")
    assert "glue" in Path("motor.h").read_text() and not Path("motor.c").exists()
    for _ in range(2):
        assert run("export controller design.json --out law.c").code == 0


def test_a_command_keeps_every_file_that_it_reads(run, design):
    sf.save_plant(design.plant, "folder/")
    os.symlink("plant.json", "link.json")
    for plant, out in ("folder", "folder/about.json"), ("plant.json", "link.json"):
        outcome = run(f"synth {plant} --gamma 3 --out {out}")
        assert outcome.code == 2 and "is an input" in outcome.err
        assert "sparsefir-plant" in Path(out).read_text()


@pytest.mark.parametrize("name", ["model.json", "model.mat"])
def test_in_python_only_a_plant_replaces_a_loaded_plant(run, design, name):
    sf.save_plant(design.plant, f"earlier-{name}", pattern=design.pattern)
    Path(name).write_bytes(Path(f"earlier-{name}").read_bytes())
    plant, pattern = sf.load_plant(name), sf.load_pattern(name)
    for save, value in (sf.save_controller, design), (sf.save_pattern, pattern):
        with pytest.raises(sf.InputError, match="loaded as a plant"):
            save(value, name)
    sf.save_plant(plant, name)


def test_a_backend_is_imported_only_when_it_is_chosen(run, monkeypatch):
    monkeypatch.syspath_prepend(os.getcwd())
    Path("unchosen.py").write_text("open('imported', 'w').close()")
    Path("sparsefir.toml").write_text('backend = "unchosen:X"\n[options."unchosen:X"]\nsize = 1')
    assert select_backends(["native", "unchosen:X"]).name == "native"
    assert not Path("imported").exists()
    with pytest.raises(sf.BackendError, match="failed to load"):
        select_backends()
    assert Path("imported").exists()
    del sys.modules["unchosen"]
