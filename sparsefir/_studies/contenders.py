"""The backends of a study: how they are named, made, and told from an earlier edition."""

import ast
import hashlib
import inspect
import json
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from importlib.machinery import all_suffixes
from pathlib import Path
from typing import Any

from sparsefir._configuration import Selection, read_places
from sparsefir._errors import BackendError, InputError, one_of, unknown_name
from sparsefir._studies.packing import digest
from sparsefir._studies.table import Table, require_distinct, within
from sparsefir.lmi import Backend, available_backends, get_backend
from sparsefir.lmi._registry import backend_names, is_third_party

UNLOADABLE = "unloadable"


@dataclass(frozen=True)
class Contender:
    """A backend, or a choice of them by step, under the label that rows and report give it.

    `source` is a digest of the code of any plug-in among them.
    """

    label: str
    name: str
    options: dict[str, Any] = field(default_factory=dict)
    source: str | None = None
    takes_hints: bool = False


def read_contenders(entries: list[object]) -> tuple[Contender, ...]:
    contenders = []
    for number, entry in enumerate(entries, 1):
        with within(f"backend {number}"):
            if entry == "available":
                contenders += [read_contender(n) for n in available_backends() if n not in entries]
            elif isinstance(entry, str) and get_close_matches(entry, ["available"], cutoff=0.8):
                raise unknown_name("backend", entry, ["available", *backend_names()])
            else:
                contenders.append(read_contender(entry))
    require_distinct((each.label for each in contenders), "backends holds", "Give one a label.")
    return tuple(contenders)


def read_contender(entry: object) -> Contender:
    given = entry if isinstance(entry, Mapping) else {"name": entry}
    table = Table({**given, "name": _name(given.get("name"))}, ["name", "label", "options"])
    name, source, takes_hints = table.text("name"), None, False
    try:
        options = json.loads(json.dumps(dict(**table.get("options", {})), allow_nan=False))
    except (TypeError, ValueError) as error:
        raise InputError(
            "options must be a table of finite numbers, text, true or false, and lists of them."
        ) from error
    try:
        selection = select(name, options)
    except BackendError:  # One that cannot run here gets rows that say so.
        source = UNLOADABLE
    else:
        name, backends = selection.name, [selection.default, *selection.steps.values()]
        takes_hints = any(each.takes_hints for each in backends)
        if plug_ins := [type(each) for each in backends if is_third_party(each.name)]:
            files = (path.read_bytes() for kind in plug_ins for path in _source_files(kind))
            source = digest(sorted(hashlib.sha256(each).hexdigest() for each in files))
    settings = ", ".join(f"{key}={value}" for key, value in options.items())
    label = table.text("label", f"{name} ({settings})" if options else name)
    return Contender(label, name, options, source, takes_hints)


def select(name: str, options: dict[str, Any], tolerance: float | None = None) -> Selection:
    """Make the backends. Each that takes a tolerance gets this one, unless its options name one."""
    places = read_places(name)
    if any(len(names) > 1 for names in places.values()):
        raise InputError(f"{name!r} is a list to fall back along. A study names what it measures.")
    names = {place: each.strip() for place, [each] in places.items()}
    if len(names) == 1:
        options = {names["default"]: options}
    for key, own in options.items():
        if not isinstance(own, Mapping):
            raise InputError("With backends by step, options holds a table for each backend.")
        one_of("backend", key, names.values())

    def made(name: str) -> Backend:
        own = options.get(name, {})
        backend = get_backend(name, **own)
        if tolerance and "tolerance" in inspect.signature(type(backend)).parameters:
            return get_backend(name, **{"tolerance": tolerance, **own})
        return backend

    backends = {place: made(name) for place, name in names.items()}
    return Selection(backends.pop("default"), backends)


def _name(backend: object) -> object:
    """Return the name by which a run's process finds a backend, which may be given as a class."""
    if backend is None:
        raise InputError('A backend needs a name, such as name = "native".')
    if isinstance(backend, Backend):
        raise InputError(
            "Each run makes its own backend in its own process, so a study takes no instance. "
            'Give {"name": a name or a class, "options": {...}}.'
        )
    if not isinstance(backend, type):
        return backend
    if backend.__module__ == "__main__" or "." in backend.__qualname__:
        raise InputError(
            f"A run's process cannot import {backend.__qualname__}. Define it at the top level "
            "of a module other than the script that runs the study."
        )
    return f"{backend.__module__}:{backend.__qualname__}"


def _source_files(kind: type) -> Iterator[Path]:
    """Yield the code of a class's whole package, or its module and those beside it that it uses."""
    top = sys.modules[kind.__module__.partition(".")[0]]
    for folder in getattr(top, "__path__", ()):
        yield from (
            p for p in Path(folder).rglob("*") if p.suffix in set(all_suffixes()) - {".pyc"}
        )
    found = [] if hasattr(top, "__path__") else [Path(inspect.getfile(top))]
    for path in found:  # which grows meanwhile
        yield path
        for node in ast.walk(ast.parse(path.read_bytes())) if path.suffix == ".py" else ():
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [getattr(node, "module", None), *(each.name for each in node.names)]
                beside = {path.with_name(f"{n}{end}") for n in names for end in all_suffixes()}
                found += [each for each in beside if each.is_file() and each not in found]
