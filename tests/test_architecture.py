"""Imports run one way, and the core needs no solver."""

import ast
import subprocess
import sys
from pathlib import Path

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
