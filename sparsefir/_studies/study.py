"""A study, from a file or built in Python, checked as a whole before anything runs."""

import contextlib
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real
from pathlib import Path
from typing import Any

from sparsefir._arrays import whole_number
from sparsefir._errors import BackendError, InputError, one_of, unknown_name
from sparsefir._extras import import_extra
from sparsefir._io.text import read_toml
from sparsefir._limits import check_count
from sparsefir._methods.strategies import STRATEGIES
from sparsefir._studies.problems import Caps, StudyProblem, read_modes, read_problems
from sparsefir._studies.rows import Mode
from sparsefir._studies.table import Table, listed, require_distinct, within
from sparsefir._studies.tasks import GivenProgram
from sparsefir.lmi import Backend, backend_status, get_backend
from sparsefir.lmi._registry import backend_names

STUDY_VERSION = 2

_MAX_RUNS = 100_000
_FIGURE_FORMATS = ("pdf", "svg", "png")
_KEYS = (
    *("version", "title", "modes", "problems", "backends", "strategies", "caps", "seeds"),
    *("max_rounds", "repeats", "hints", "limits", "replay", "solve", "report"),
)


@dataclass(frozen=True)
class Contender:
    """A backend with its options, under the label that rows and report give it."""

    label: str
    name: str
    options: dict[str, Any]


@dataclass(frozen=True)
class Limits:
    """What each run may use."""

    seconds: float
    memory_mb: float
    threads: int


@dataclass(frozen=True)
class Replay:
    """Who records, how many of the steps are kept, and the highest cap that they are tried at."""

    recorder: Contender
    steps: int
    iterations: int


@dataclass(frozen=True)
class Accuracy:
    """The tolerance that every backend is given, and the largest DIMACS error that is accepted."""

    tolerance: float
    accept: float


@dataclass(frozen=True, kw_only=True)
class Study:
    """What to run. In `caps`, None stands for each problem's own.

    `hinted` are the modes in which programs keep their starting point and their goal, and
    `figures` the formats in which each chart is saved.
    """

    title: str
    modes: tuple[Mode, ...]
    problems: tuple[StudyProblem, ...]
    backends: tuple[Contender, ...]
    strategies: tuple[str, ...]
    caps: tuple[Caps | None, ...]
    seeds: tuple[int, ...]
    max_rounds: int | None
    repeats: int
    hinted: frozenset[Mode]
    limits: Limits
    replay: Replay
    accuracy: Accuracy
    shift: float
    figures: tuple[str, ...]


def load_study(path: Path) -> Study:
    """Read a study and every file that it names, or say what is wrong and where."""
    document = read_toml(path)
    with within(str(path)):
        return build_study(document, path.parent, path.stem)


def build_study(document: Mapping[str, Any], folder: Path, title: str) -> Study:
    """Check the keys of a study. Its paths start from `folder`."""
    _check_version(document.get("version", STUDY_VERSION))
    table = Table(document, _KEYS)
    with within("[report]"):
        report = Table(table.get("report", {}), ["shift", "figures"])
        shift, figures = report.number("shift", 0.01), _figures(report)
    problems, modes = _problems(table, folder)
    study = Study(
        title=table.text("title", title),
        modes=modes,
        problems=problems,
        backends=_backends(table.entries("backends", "available")),
        strategies=table.axis(
            "strategies", "lmi", lambda name: one_of("strategy", name, STRATEGIES)
        ),
        caps=_caps_axis(table),
        seeds=table.axis("seeds", 0, lambda seed: whole_number("A seed", seed)),
        max_rounds=table.count("max_rounds", None),
        repeats=table.count("repeats", 1),
        hinted=frozenset(mode for mode in modes if table.flag("hints", mode is not Mode.SOLVE)),
        limits=_limits(table.get("limits", {})),
        replay=_replay(table.get("replay", {})),
        accuracy=_accuracy(table.get("solve", {})),
        shift=shift,
        figures=figures,
    )
    axes = modes, problems, study.backends, study.strategies, study.caps, study.seeds
    check_count("The number of runs", study.repeats * math.prod(map(len, axes)), _MAX_RUNS)
    return study


def _check_version(version: object) -> None:
    if whole_number("version", version, 1) > STUDY_VERSION:
        raise InputError(
            f"The study has version {version}, and this sparsefir reads up to {STUDY_VERSION}. "
            "Upgrade sparsefir."
        )


def _problems(table: Table, folder: Path) -> tuple[tuple[StudyProblem, ...], tuple[Mode, ...]]:
    """Return the problems and the modes. Programs alone are solved, unless the study says else."""
    entries: list[list[StudyProblem]] = []
    for number, entry in enumerate(table.entries("problems"), 1):
        with within(f"problem {number}"):
            entries.append(list(read_problems(entry, folder)))
    problems = tuple(problem for entry in entries for problem in entry)
    programs_only = all(isinstance(problem.task, GivenProgram) for problem in problems)
    modes = read_modes(table, ["solve" if programs_only else "synthesis"])
    for number, (first, *_) in enumerate(entries, 1):
        if not set(first.modes) & set(modes):
            raise InputError(
                f"problem {number}: None of its modes is the study's. "
                f"Add {' or '.join(first.modes)} to the study's modes."
            )
    require_distinct((each.label for each in problems), "problems holds", "Give one a label.")
    return problems, modes


def _backends(entries: list[object]) -> tuple[Contender, ...]:
    def expanded() -> Iterator[Contender]:
        for number, entry in enumerate(entries, 1):
            if entry == "available":
                usable = (name for name, reason in backend_status().items() if reason is None)
                yield from (Contender(name, name, {}) for name in usable if name not in entries)
            else:
                with within(f"backend {number}"):
                    if isinstance(entry, str) and get_close_matches(
                        entry, ["available"], cutoff=0.8
                    ):
                        raise unknown_name("backend", entry, ["available", *backend_names()])
                    yield _contender(entry)

    backends = tuple(expanded())
    require_distinct((each.label for each in backends), "backends holds", "Give one a label.")
    return backends


def _contender(entry: object) -> Contender:
    given = entry if isinstance(entry, Mapping) else {"name": entry}
    table = Table({**given, "name": _name(given.get("name"))}, ["name", "label", "options"])
    name, options = table.text("name"), table.get("options", {})
    try:
        options = json.loads(json.dumps(dict(**options), allow_nan=False))
    except (TypeError, ValueError) as error:
        raise InputError(
            "options must be a table of finite numbers, text, true or false, and lists of them."
        ) from error
    with contextlib.suppress(BackendError):  # One that cannot run here gets rows that say so.
        name = get_backend(name, **options).name
    settings = ", ".join(f"{key}={value}" for key, value in options.items())
    return Contender(
        table.text("label", f"{name} ({settings})" if options else name), name, options
    )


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


def _caps_axis(table: Table) -> tuple[Caps | None, ...]:
    entries = table.entries("caps", "default")
    if all(isinstance(entry, Real) for entry in entries):
        entries = [entries]
    return Table({"caps": entries}, ["caps"]).axis("caps", None, _caps)


def _caps(entry: object) -> Caps | None:
    if isinstance(entry, str) and entry == "default":
        return None
    if len(listed(entry)) != 3:
        raise InputError(
            f'caps holds {entry!r}. Give "default", or the caps of the three steps: [10, 5, 2].'
        )
    return tuple(whole_number("A cap", cap, 1) for cap in listed(entry))


def _limits(value: object) -> Limits:
    with within("[limits]"):
        table = Table(value, ["seconds", "memory_mb", "threads"])
        return Limits(
            table.number("seconds", 60.0),
            table.number("memory_mb", 4096.0),
            table.count("threads", 1),
        )


def _replay(value: object) -> Replay:
    with within("[replay]"):
        table = Table(value, ["recorder", "steps", "iterations"])
        return Replay(
            _contender(table.get("recorder", "native")),
            table.count("steps", 4),
            table.count("iterations", 12),
        )


def _accuracy(value: object) -> Accuracy:
    with within("[solve]"):
        table = Table(value, ["tolerance", "accept"])
        tolerance = table.number("tolerance", 1e-7)
        # A solver stops by its own measures, which may fall a little short of those of DIMACS.
        return Accuracy(tolerance, table.number("accept", float(f"{10 * tolerance:.12g}")))


def _figures(report: Table) -> tuple[str, ...]:
    if report.get("figures") is None or not listed(report.get("figures")):
        return ()
    formats = report.axis("figures", None, lambda name: one_of("format", name, _FIGURE_FORMATS))
    import_extra("matplotlib", "plot")
    return formats
