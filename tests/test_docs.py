"""The manual's code runs, and its page on the command line is complete."""

import argparse
import doctest
import importlib
import itertools
import pkgutil
import re
import shlex
import textwrap
from pathlib import Path

import pytest

import sparsefir
from sparsefir._cli import build_parser
from sparsefir._errors import BackendError

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
EXTRAS = {
    "clarabel",
    "control",
    "cvxopt",
    "cvxpy",
    "distributed",
    "h5py",
    "matplotlib",
    "picos",
    "qics",
    "scs",
}


def blocks(page, language):
    """Yield the line at which each fenced block of a language begins, and its text."""
    text = page.read_text(encoding="utf-8")
    for match in re.finditer(rf"^( *)```{language}\n(.*?)^\1```", text, re.DOTALL | re.MULTILINE):
        yield text.count("\n", 0, match.start(2)), textwrap.dedent(match[2])


def lacks_an_extra(error):
    if isinstance(error, BackendError):
        return "not installed" in str(error)
    cause = error.__cause__ or error
    return (getattr(cause, "name", None) or "").partition(".")[0] in EXTRAS


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(blocks(page, "python"))], ids=lambda page: page.name
)
def test_the_python_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for line, code in blocks(page, "python"):
        try:
            exec(compile("\n" * line + code, str(page), "exec"), namespace)
        except (ModuleNotFoundError, sparsefir.SparseFIRError) as error:
            if lacks_an_extra(error):
                pytest.skip(str(error))
            raise


def modules_with_examples():
    for found in pkgutil.walk_packages(sparsefir.__path__, "sparsefir."):
        if ">>>" in found.module_finder.find_spec(found.name).loader.get_source(found.name):
            yield found.name


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_the_examples_in_docstrings(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(importlib.import_module(name), verbose=False)
    assert outcome.attempted
    assert not outcome.failed


def parsers(parser):
    yield parser
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for each in action.choices.values():
                yield from parsers(each)


def test_the_command_line_page_names_every_command_and_flag_and_no_other():
    page = (ROOT / "docs" / "cli.md").read_text(encoding="utf-8")
    every = list(parsers(build_parser()))
    assert [parser.prog for parser in every if parser.prog not in page] == []
    flags = {flag for parser in every for flag in parser._option_string_actions if flag[1] == "-"}
    assert set(re.findall(r"--[a-z][a-z0-9-]*", page)) == flags


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_of_a_page_parse(page):
    parser = build_parser()
    for _, script in blocks(page, "(?:sh|bash)"):
        for line in script.replace("\\\n", " ").splitlines():
            words = shlex.split(line, comments=True)
            if words[:1] == ["sparsefir"] and not {"--help", "--version"} & set(words):
                parser.parse_args(
                    list(itertools.takewhile(lambda w: w not in ("|", "&&", ">"), words[1:]))
                )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r'(?:\]\(|src=")(?!\w+:)([^)#"\s]+)', prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_ci_runs_the_test_command_of_the_readme():
    (command,) = (text for _, text in blocks(ROOT / "README.md", "sh") if "pytest" in text)
    assert command.strip() in (ROOT / ".ci" / "run").read_text(encoding="utf-8")
