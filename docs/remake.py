"""Remake the manual's pictures from its own code, and the table of the paper's examples.

A page shows ``images/NAME.png`` for a file ``NAME.png`` that its Python writes. Give the names of
some pages to remake only theirs. `python -m benchmarks scaling` draws the measured performance.
"""

import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

DOCS = Path(__file__).resolve().parent


def python(*arguments: str, folder: str | None = None) -> str:
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout


def draw(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    shown = re.findall(r"images/([\w-]+\.png)", text)
    blocks = re.findall(r"^ *```python\n(.*?)^ *```", text, re.DOTALL | re.MULTILINE)
    if not (shown and blocks):
        return
    with tempfile.TemporaryDirectory() as folder:
        python("-c", "\n".join(map(textwrap.dedent, blocks)), folder=folder)
        for name in shown:
            for picture in Path(folder).rglob(name):
                print(shutil.copyfile(picture, DOCS / "images" / name))


def tabulate_examples() -> None:
    tables = python("-m", "sparsefir", "example", "all", "--quiet")
    (DOCS / "results" / "examples.md").write_text(
        "# The norms of the paper's examples\n\n"
        "`python docs/remake.py` wrote this output of `sparsefir example all`. "
        "[The paper's examples](../examples.md) explains the columns.\n\n"
        f"```text\n{tables}```\n",
        encoding="utf-8",
    )


if __name__ == "__main__":
    names = sys.argv[1:] or sorted(page.stem for page in DOCS.glob("*.md"))
    for name in names:
        draw(DOCS / f"{name}.md")
    if "examples" in names:
        tabulate_examples()
