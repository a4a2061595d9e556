import json
import os
import pkgutil
import time
from pathlib import Path

import pytest

import sparsefir as sf
from sparsefir._studies import measure, publication
from sparsefir._studies.figures import charts_of
from sparsefir._studies.rows import Row, typed
from sparsefir._studies.workers import Workers
from sparsefir.lmi import _registry

PLUGIN = Path(__file__).parent / "plugin"

PLANT = {
    "A": [[1.1, 0.2], [0.0, 0.5]],
    "B1": [[1.0], [0.5]],
    "B2": [[1.0], [0.0]],
    "C1": [[1.0, 0.0], [0.0, 0.0]],
    "C2": [[1.0, 0.0], [0.0, 1.0]],
    "D12": [[0.0], [0.5]],
    "dt": 1.0,
}


@pytest.fixture(autouse=True)
def no_charts_unless_asked_for(monkeypatch):
    """Each chart takes a fraction of a second, so only a study that names `figures` draws any."""

    def charts(study, table):
        return charts_of(study, table) if study.figures else []

    monkeypatch.setattr(publication, "charts_of", charts)


@pytest.fixture
def write_study(tmp_path):
    """Write a study beside a tiny plant, which is its problem unless it names others."""
    (tmp_path / "tiny.json").write_text(json.dumps(PLANT))

    def write(text):
        if "problems" not in text:
            text = 'problems = [{ plant = "tiny.json", gamma = 4 }]\n' + text
        if "backends" not in text:
            text = 'backends = ["native"]\n' + text
        path = tmp_path / "study.toml"
        path.write_text(text, encoding="utf-8")
        return path

    return write


@pytest.fixture
def faulty(monkeypatch):
    """Install the backend "faulty", for this process and those that it starts."""
    monkeypatch.syspath_prepend(PLUGIN)
    monkeypatch.setenv("PYTHONPATH", str(PLUGIN), prepend=os.pathsep)
    _registry.plug_ins.cache_clear()
    yield
    _registry.plug_ins.cache_clear()


@pytest.fixture
def compare(monkeypatch, tmp_path):
    """Return `sf.compare` with its runs in this process, which spares a second for each worker."""

    def run(self, call, abandoned=None):
        fields = {}
        try:
            for each in pkgutil.resolve_name(call.function)(call.data, *call.arguments):
                fields |= each
        except Exception as error:
            fields |= {"outcome": "error", "message": repr(error)}
        return fields

    monkeypatch.setattr(Workers, "run", run)
    monkeypatch.setattr(measure, "_warm_up", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    return sf.compare


@pytest.fixture
def make_row():
    def make(**fields):
        defaults = {
            "key": "k",
            "mode": "synthesis",
            "problem": "p",
            "family": "",
            "states": 2,
            "backend": "native",
            "strategy": "lmi",
            "caps": None,
            "seed": 0,
            "outcome": "solved",
            "finished": "2026-01-01T00:00:00+00:00",
            "settings": {},
            "machine": {"host": "a", "processor": "x"},
            "versions": {"numpy": "2"},
        }
        return typed(Row, defaults | fields)

    return make


@pytest.fixture
def eventually():
    """Wait for a condition, and return its value."""

    def wait(condition):
        deadline = time.monotonic() + 100
        while not (value := condition()):
            assert time.monotonic() < deadline, "the condition never held"
            time.sleep(0.05)
        return value

    return wait
