import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sparsefir as sf
from sparsefir import lmi
from sparsefir._configuration import select_backends
from sparsefir.lmi import _entry_points, _registry

ROOT = Path(__file__).resolve().parents[2]
EXAMPLE = ROOT / "examples" / "plugin"

DESIGN = """
import sparsefir as sf
from sparsefir import examples
example = examples.get("example1-order0")
result = sf.synthesize(example.plant, example.pattern, mu=24, strategy="lmi")
print(result.status, result.history[0].backend, "rawqics" in sf.available_backends())
"""


def test_the_example_installs_conforms_and_designs_a_controller(tmp_path):
    if not all(map(importlib.util.find_spec, ["qics", "pip", "setuptools"])):
        pytest.skip("needs qics, pip and setuptools")
    source, site = shutil.copytree(EXAMPLE, tmp_path / "source"), tmp_path / "site"
    path = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path, "SPARSEFIR_BACKEND": "rawqics"}

    def python(*arguments):
        finished = subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert finished.returncode == 0, finished.stderr
        return finished.stdout

    offline = "--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir"
    python("-m", "pip", "install", *offline, "--target", site, source)
    assert "rawqics passes all" in python("-m", "sparsefir.testing", "rawqics")
    assert python("-c", DESIGN).split() == ["certified", "rawqics", "True"]


def test_the_manual_shows_the_example_as_it_is():
    page = (ROOT / "docs" / "plugins.md").read_text(encoding="utf-8")
    assert (EXAMPLE / "sparsefir_rawqics.py").read_text(encoding="utf-8") in page
    registration = page.partition("```toml\n")[2].partition("```")[0]
    assert registration and registration in (EXAMPLE / "pyproject.toml").read_text(encoding="utf-8")


@pytest.fixture
def plug_ins(tmp_path, monkeypatch):
    """An installed package with one sound backend and every kind of broken one."""
    (tmp_path / "others-1.0.dist-info").mkdir()
    (tmp_path / "others-1.0.dist-info" / "METADATA").write_text("Name: others\nVersion: 1.0\n")
    (tmp_path / "others-1.0.dist-info" / "entry_points.txt").write_text("""
[sparsefir.backends]
sound = other_backends:Sound
native = other_backends:Sound
absent = no_such_module:Backend
exits = exiting_backend:Backend
number = other_backends:NUMBER
abstract = other_backends:Backend
moody = other_backends:Moody
""")
    (tmp_path / "exiting_backend.py").write_text("raise SystemExit(3)")
    (tmp_path / "other_backends.py").write_text("""
from sparsefir.lmi import Backend
NUMBER = 1
class Sound(Backend):
    def __init__(self, depth=1):
        self.depth = depth
    def run(self, program, iterations, time_limit):
        raise NotImplementedError
class Moody(Sound):
    def unavailable(self):
        raise OSError("no dongle")
""")
    monkeypatch.syspath_prepend(tmp_path)
    _entry_points.plug_ins.cache_clear()
    yield
    _entry_points.plug_ins.cache_clear()
    sys.modules.pop("other_backends", None)


def test_broken_plug_ins_leave_the_others_working(plug_ins):
    status = lmi.backend_status()
    broken = ["absent", "exits", "number", "abstract", "moody"]
    assert all(status[name] for name in broken)
    assert "no dongle" in status["moody"]
    assert status["sound"] is status["native"] is None
    assert select_backends([*broken, "sound"]).name == "sound"
    with pytest.raises(sf.BackendError, match="absent failed to load from no_such_module"):
        select_backends("absent")


def test_a_plug_in_takes_options_but_not_the_name_of_a_built_in(plug_ins):
    assert lmi.get_backend("sound", depth=3).depth == 3
    with pytest.raises(sf.InputError, match="Did you mean 'depth'"):
        lmi.get_backend("sound", dept=3)
    assert type(lmi.get_backend("native")).__module__.startswith("sparsefir_backends")


def test_a_backend_may_be_named_by_its_module_and_class(plug_ins, tmp_path):
    config = tmp_path / "choice.toml"
    config.write_text(
        'backend = "other_backends:Sound"\n[options."other_backends:Sound"]\ndepth = 4'
    )
    backend = select_backends(config=config).default
    assert (backend.name, backend.depth) == ("other_backends:Sound", 4)
    with pytest.raises(sf.BackendError, match="not a subclass"):
        lmi.get_backend("other_backends:NUMBER")
    with pytest.raises(sf.BackendError, match="no attribute 'sound'"):
        lmi.get_backend("other_backends:sound")
    with pytest.raises(sf.InputError, match="PYTHONPATH"):
        lmi.get_backend("nowhere:Sound")


def test_a_plug_in_is_imported_only_when_it_is_chosen(plug_ins):
    lmi.get_backend("native")
    with pytest.raises(sf.InputError, match="Did you mean 'sound'"):
        lmi.get_backend("sond")
    assert "other_backends" not in sys.modules


def test_built_ins_need_no_metadata(monkeypatch):
    monkeypatch.setattr(_registry, "plug_ins", dict)
    assert sf.available_backends()[0] == "native"
