"""Imports run one way, and the core needs no solver."""

import ast
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = {"sparsefir": ROOT, "sparsefir_backends": ROOT / "backends"}
SOLVERS = {"clarabel", "cvxopt", "mosek", "picos", "qics", "scs", "slycot"}
EXTRAS = {"control", "dask", "distributed", "h5py", "matplotlib", "pytest"}

BASE = {"_arrays", "_errors", "_extras", "_io", "_limits", "_threads"}
BELOW = {
    **dict.fromkeys(BASE, BASE),
    "lmi": BASE,
    "_systems": BASE,
    "formulation": BASE | {"lmi", "_systems"},
    "_synthesis": BASE | {"lmi", "_systems", "formulation", "_configuration"},
    "backends": BASE | {"lmi"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def sources(layer):
    if layer == "backends":
        return list((ROOT / "backends" / "sparsefir_backends").rglob("*.py"))
    place = ROOT / "sparsefir" / layer
    return list(place.rglob("*.py")) if place.is_dir() else [place.with_suffix(".py")]


@pytest.mark.parametrize("layer", sorted(BELOW))
def test_a_layer_imports_only_those_below_it(layer):
    for path in sources(layer):
        used = {name.split(".")[1] for name in imports(path) if name.startswith("sparsefir.")}
        assert used <= BELOW[layer] | {layer}, path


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


def test_every_package_is_listed_for_installation():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = [
        ".".join(path.parent.relative_to(base).parts)
        for name, base in PACKAGES.items()
        for path in (base / name).rglob("__init__.py")
    ]
    assert sorted(listed) == sorted(found)
