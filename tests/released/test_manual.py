"""Every program in the manual of the first release runs unchanged.

Each file in manual/ holds the Python of one page, as it was released. None is ever edited.
"""

import shlex
from pathlib import Path

import pytest

import sparsefir as sf
from sparsefir import examples
from sparsefir._cli import main

PAGES = sorted((Path(__file__).parent / "manual").glob("*.txt"))
EXTRAS = {
    "backends": ["cvxopt"],
    "compare": ["matplotlib"],
    "controllers": ["matplotlib"],
    "plants": ["control"],
    "tutorial": ["control", "matplotlib"],
}
COMMANDS = """
example example1-order1
synth plant.mat --dt 0 --sample-at 0.01 --pattern links.csv --order 1 --out result.json
verify result.json
example 1 --save-plant plant.json
synth plant.json --order 1 --gamma 2 --out result.json
verify result.json
export controller result.json --out controller.mat
"""


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_python_of_a_page(page, tmp_path, monkeypatch):
    for module in EXTRAS.get(page.stem, ()):
        pytest.importorskip(module)
    monkeypatch.chdir(tmp_path)
    exec(compile(page.read_text(encoding="utf-8"), str(page), "exec"), {"__name__": "__main__"})


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = examples.get("example1-order1")
    sf.save_plant(example.continuous, "plant.mat")
    sf.save_pattern(example.pattern, "links.csv")
    for line in COMMANDS.strip().splitlines():
        assert main(shlex.split(line)) == 0, line
    assert sf.load_controller("controller.mat").order == 1
