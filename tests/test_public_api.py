"""The public API may grow, and every program written against a release keeps working.

released/api.txt lists the names that the last release's manual teaches, and is never added to. Each
line has an owner, a tab, and its attributes, its parameters with their places, or its flags.
"""

import argparse
import enum
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest

import sparsefir as sf
from sparsefir import _cli, lmi
from sparsefir.formulation import Formulation

RELEASED = Path(__file__).parent / "released" / "api.txt"
MODULES = [
    "sparsefir",
    *(f"sparsefir.{m.name}" for m in pkgutil.iter_modules(sf.__path__) if m.name[0] != "_"),
]


def instances():
    """Return an object of each class whose constructor sets attributes, or that is not exported."""
    plant = sf.Plant(0.5, 1, 1, 1, 1, dt=1)
    controller = sf.Controller([[[0.0]]], dt=1)
    steps = Formulation(plant, [[1]], order=0, mu=9)
    program = steps.p_step(np.zeros((1, 1)))
    return {
        "Plant": plant,
        "Controller": controller,
        "Controller.state_space()": controller.state_space(),
        "formulation.Formulation": steps,
        "lmi.AffineLMI": program.lmis[0],
        "lmi.BlockLMI": steps.F,
        "lmi.Constant": lmi.Constant("A", [[1.0]]),
        "lmi.Expression": steps.P + steps.P,
        "lmi.FlatProgram": lmi.flatten(program, "lower"),
        "lmi.Linear": steps.P.entries,
        "lmi.Patterned": lmi.Patterned("G", np.eye(2)),
        "lmi.Program": program,
        "lmi.Scalar": lmi.Scalar("t"),
        "lmi.Symmetric": steps.P,
        "lmi.Term": program.lmis[0].terms[0],
    }


def describe_call(name, function):
    yield name
    parameters = inspect.signature(function).parameters.values()
    for place, each in enumerate(p for p in parameters if p.name not in ("self", "cls")):
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        where = "*" if each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD) else place
        only = "/" * (each.kind is each.POSITIONAL_ONLY)
        default = "" if each.default is each.empty else f"={each.default!r}"
        yield f"{name}({where}{only}: {stars}{each.name}{default})"


def public(names):
    return {name for name in names if name[0] != "_"} - set(dir(tuple))


def describe_class(name, cls):
    if issubclass(cls, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value!r}" for member in cls)
        return
    if issubclass(cls, Exception):
        yield from (f"{name} is a {base.__name__}" for base in cls.__mro__[1:-2])
        return
    yield from describe_call(name, cls)
    declared = (field for base in cls.__mro__ for field in inspect.get_annotations(base))
    for attribute in public([*dir(cls), *declared]):
        member = getattr(cls, attribute, None)
        if inspect.isroutine(member) and callable(member):
            yield from describe_call(f"{name}.{attribute}", member)
        else:
            yield f"{name}.{attribute}"


def describe_command(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for each in action.choices.values():
                yield from describe_command(each)
            continue
        for flag in action.option_strings or [action.dest]:
            yield f"$ {parser.prog} {flag}"
            yield from (f"$ {parser.prog} {flag} {choice}" for choice in action.choices or ())


def exports():
    for module in map(importlib.import_module, MODULES):
        yield from ((f"{module.__name__}.{name}", getattr(module, name)) for name in module.__all__)


def describe_all():
    yield from MODULES
    for name, value in exports():
        if inspect.isclass(value):
            yield from describe_class(name, value)
        else:
            yield from describe_call(name, value) if inspect.isfunction(value) else [name]
    for name, value in instances().items():
        yield from (f"sparsefir.{name}.{attribute}" for attribute in public(dir(value)))
    yield from describe_command(_cli.build_parser())


PARAMETER = re.compile(r"(?P<owner>.+?)\((?P<where>[\d*/]+): (?P<name>[*\w]+)(?P<default>=.*)?\)")


def breaks(old, new):
    """Return what the old description has and the new one lacks, and what it newly demands."""
    served, demanded = set(new), []
    called = {found["owner"] for found in map(PARAMETER.fullmatch, old) if found}
    for line in new:
        if found := PARAMETER.fullmatch(line):
            owner, where, name, default = found.groups("")
            places = {where} if "/" in where else {where, "*"}
            forms = {f"{owner}({at}: {name}{value})" for at in places for value in (default, "")}
            served |= forms
            if owner in called and not default and name[0] != "*" and not forms & old:
                demanded.append(f"{line} is newly required")
    return sorted(old - served) + sorted(demanded)


def promised():
    """Yield each promise in the form that `describe_all` gives it."""
    for line in RELEASED.read_text(encoding="utf-8").splitlines():
        owner, items = line.split("\t")
        form = {"(": "{}{})", ".": "{}{}"}.get(owner[-1], "{} {}")
        yield from (form.format(owner, item) for item in items.split(" | "))


def test_the_released_api_is_whole_and_compatible():
    assert breaks(set(promised()), set(describe_all())) == []


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, True),
        (lambda a=0, b=1, c=2: 0, True),
        (lambda a, b=1: 0, False),
        (lambda x, b=1, *, c=2: 0, False),
        (lambda a, /, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, d=0, b=1, *, c=2: 0, False),
        (lambda a, b=5, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
    ],
)
def test_which_changes_of_a_signature_break_a_caller(new, compatible):
    old = set(describe_call("f", lambda a, b=1, *, c=2: 0))
    assert (not breaks(old, set(describe_call("f", new)))) == compatible


def test_the_api_page_is_generated_from_every_public_module():
    """docs/conf.py then fails the manual's build if an export is missing from the page."""
    page = (RELEASED.parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"automodule:: (\S+)", page)) == sorted(MODULES)
    callables = [(name, value) for name, value in exports() if callable(value)]
    assert [name for name, value in callables if not inspect.getdoc(value)] == []
