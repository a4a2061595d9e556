"""The public API is pinned in public_api.txt. It may grow, and nothing in it may change.

After adding to it, run ``python tests/test_public_api.py`` and check that the diff only adds lines.
"""

import argparse
import dataclasses
import enum
import importlib
import inspect
from pathlib import Path

import sparsefir
from sparsefir import _cli

PINNED = Path(__file__).with_name("public_api.txt")
MODULES = ["", ".examples", ".formulation", ".lmi", ".patterns", ".plots", ".testing"]


def describe_call(name, function):
    yield name
    parameters = inspect.signature(function).parameters.values()
    for place, each in enumerate(p for p in parameters if p.name not in ("self", "cls")):
        where = "*" if each.kind is each.KEYWORD_ONLY else place
        default = "" if each.default is each.empty else f"={each.default!r}"
        yield f"{name}({where}: {each.name}{default})"


def describe_class(name, cls):
    if issubclass(cls, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value!r}" for member in cls)
        return
    if issubclass(cls, Exception):
        yield f"{name} is a {', '.join(base.__name__ for base in cls.__bases__)}"
        return
    yield from describe_call(name, cls)
    if dataclasses.is_dataclass(cls):
        yield from (f"{name}.{f.name}" for f in dataclasses.fields(cls) if f.name[0] != "_")
    for attribute in set(dir(cls)) - set(dir(tuple)):
        member = getattr(cls, attribute)
        if attribute[0] != "_" and inspect.isroutine(member) and callable(member):
            yield from describe_call(f"{name}.{attribute}", member)
        elif attribute[0] != "_":
            yield f"{name}.{attribute}"


def describe_command(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for each in action.choices.values():
                yield from describe_command(each)
        else:
            yield from (
                f"$ {parser.prog} {flag}" for flag in action.option_strings or [action.dest]
            )


def exports():
    for suffix in MODULES:
        module = importlib.import_module(f"sparsefir{suffix}")
        yield from ((f"{module.__name__}.{name}", getattr(module, name)) for name in module.__all__)


def describe_all():
    for name, value in exports():
        if inspect.isclass(value):
            yield from describe_class(name, value)
        else:
            yield from describe_call(name, value) if callable(value) else [name]
    yield from describe_command(_cli.build_parser())


def test_the_public_api_is_the_pinned_one():
    assert sorted(set(describe_all())) == PINNED.read_text().splitlines()


def test_no_other_module_is_public():
    folder = Path(sparsefir.__file__).parent
    found = {p.stem for p in folder.iterdir() if p.name[0] != "_" and p.name != "py.typed"}
    assert found == {name[1:] for name in MODULES if name}


def test_the_api_page_names_every_export():
    page = (PINNED.parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    names = [name.rpartition(".")[2] for name, _ in exports()]
    assert [name for name in names if f"`{name}`" not in page and f"`{name}(" not in page] == []


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted(set(describe_all()))))
