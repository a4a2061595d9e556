"""Every program in the manual of the last release runs unchanged.

Each file in manual/ holds the blocks of Python of one page, as it was released. None is ever
edited. A block that today's page still has is run by test_docs.py, and here only for later ones.
"""

import shlex
from pathlib import Path

import pytest

import sparsefir as sf
from sparsefir import examples
from sparsefir._cli import main
from test_docs import blocks, lacks_an_extra

ROOT = Path(__file__).parents[2]
PAGES = sorted((Path(__file__).parent / "manual").glob("*.txt"))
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
    today = ROOT / ("README.md" if page.stem == "readme" else f"docs/{page.stem}.md")
    current = {code for _, code in blocks(today, "python")} if today.exists() else set()
    released = page.read_text(encoding="utf-8").split("# %%\n")
    while released and released[-1] in current:
        released.pop()
    monkeypatch.chdir(tmp_path)
    try:
        exec(compile("# %%\n".join(released), str(page), "exec"), {"__name__": "__main__"})
    except (ModuleNotFoundError, sf.SparseFIRError) as error:
        if lacks_an_extra(error):
            pytest.skip(str(error))
        raise


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = examples.get("example1-order1")
    sf.save_plant(example.continuous, "plant.mat")
    sf.save_pattern(example.pattern, "links.csv")
    for line in COMMANDS.strip().splitlines():
        assert main(shlex.split(line)) == 0, line
    assert sf.load_controller("controller.mat").order == 1
