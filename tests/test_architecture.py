"""Imports run one way, and the core needs no solver."""

import ast
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import sparsefir as sf
from sparsefir._methods.driver import Method, Strategy
from sparsefir._methods.strategies import STRATEGIES
from sparsefir.goals._goal import Estimate, Goal

ROOT = Path(__file__).resolve().parents[1]
SOLVERS = {"clarabel", "cvxopt", "mosek", "picos", "qics", "scs", "slycot"}
EXTRAS = {"control", "dask", "distributed", "h5py", "matplotlib", "pytest"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_core_imports_no_solver_and_no_backend():
    for path in (ROOT / "sparsefir").rglob("*.py"):
        assert not {name.split(".")[0] for name in imports(path)} & {*SOLVERS, "sparsefir_backends"}


def test_a_default_synthesis_loads_no_extra():
    script = (
        "import sys, sparsefir as sf\n"
        "plant = sf.Plant([[2]], [[1]], [[1]], [[1]], [[1]], dt=1)\n"
        "assert sf.synthesize(plant, None, gamma=2).status == 'certified'\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not set(loaded) & (SOLVERS | EXTRAS)


def nodes(kind):
    """Yield the file of each node of this kind in the core, and the node."""
    for path in (ROOT / "sparsefir").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, kind):
                yield path.relative_to(ROOT / "sparsefir").as_posix(), node


def test_one_place_in_a_design_catches_ctrl_c():
    handlers = nodes(ast.ExceptHandler)
    catching = [path for path, x in handlers if "KeyboardInterrupt" in ast.unparse(x.type)]
    assert sorted(catching) == [
        "_cli/__init__.py",  # which gives the exit code
        "_conformance/checks.py",  # which tests that a backend passes it on
        "_problem/run.py",
    ]


def test_no_code_compares_the_name_of_a_strategy():
    for path, node in nodes((ast.Compare, ast.MatchValue, ast.Subscript)):
        texts = {x.value for x in ast.walk(node) if isinstance(x, ast.Constant)}
        assert not texts & STRATEGIES.keys(), f"{path}: {ast.unparse(node)}"


PLANT = sf.Plant([[2]], [[1]], [[1]], [[1]], [[1]], dt=1)


def test_a_method_needs_only_its_class_and_a_place_in_the_list(monkeypatch):
    class Guess(Method):
        def improve(self, search):
            search.offer(search.problem.evaluate(np.array([-1.5])))

    monkeypatch.setitem(STRATEGIES, "guess", Strategy([Guess()]))
    result = sf.minimize(PLANT, strategy="guess")
    assert sf.verify(result) and result.norm == pytest.approx(2)


def test_a_goal_needs_only_its_value_and_a_place_in_the_list(monkeypatch, tmp_path):
    @dataclass(frozen=True, eq=False, repr=False)
    class Peak(Goal):
        below: float | None = None
        plants: None = None
        _kind = "gain"

        def _measure(self, loop):
            return Estimate(sf.hinf_norm(*loop.closed()[:4], dt=loop.dt))

    monkeypatch.setattr(sf.goals, "Peak", Peak, raising=False)
    monkeypatch.setattr(sf.goals, "__all__", [*sf.goals.__all__, "Peak"])
    result = sf.synthesize(PLANT, goals=[Peak()], gamma=1.2)
    sf.save_result(result, tmp_path / "result.json")
    assert sf.verify(tmp_path / "result.json") and "Peak()" in str(result.report())
    assert sf.load_result(tmp_path / "result.json").goals == (Peak(),)
