"""The study file, checked as a whole before anything runs."""

import contextlib
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from sparsefir._arrays import whole_number
from sparsefir._errors import BackendError, InputError, one_of, unknown_name
from sparsefir._io.text import read_toml
from sparsefir._limits import check_count
from sparsefir._problem.request import STRATEGIES
from sparsefir._studies.problems import Caps, StudyProblem, read_modes, read_problems
from sparsefir._studies.rows import Mode
from sparsefir._studies.table import Table, require_distinct, within
from sparsefir.lmi import backend_status, get_backend
from sparsefir.lmi._registry import backend_names

STUDY_VERSION = 1

_MAX_RUNS = 100_000
_KEYS = (
    *("version", "title", "modes", "problems", "backends", "strategies", "caps", "seeds"),
    *("max_rounds", "limits", "replay", "report"),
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


@dataclass(frozen=True, kw_only=True)
class Study:
    """What to run. In `caps`, None stands for each problem's own."""

    title: str
    modes: tuple[Mode, ...]
    problems: tuple[StudyProblem, ...]
    backends: tuple[Contender, ...]
    strategies: tuple[str, ...]
    caps: tuple[Caps | None, ...]
    seeds: tuple[int, ...]
    max_rounds: int | None
    limits: Limits
    replay: Replay
    shift: float


def load_study(path: Path) -> Study:
    """Read a study and every file that it names, or say what is wrong and where."""
    document = read_toml(path)
    with within(str(path)):
        _check_version(document.get("version", STUDY_VERSION))
        table = Table(document, _KEYS)
        modes = read_modes(table, ["synthesis"])
        with within("[report]"):
            shift = Table(table.get("report", {}), ["shift"]).number("shift", 0.01)
        study = Study(
            title=table.text("title", path.stem),
            modes=modes,
            strategies=table.axis(
                "strategies", "lmi", lambda name: one_of("strategy", name, STRATEGIES)
            ),
            caps=_caps_axis(table),
            seeds=table.axis("seeds", 0, lambda seed: whole_number("A seed", seed)),
            max_rounds=table.count("max_rounds", None),
            limits=_limits(table.get("limits", {})),
            replay=_replay(table.get("replay", {})),
            shift=shift,
            backends=_backends(table.entries("backends", "available")),
            problems=_problems(table.entries("problems"), path.parent, modes),
        )
        axes = (
            study.modes,
            study.problems,
            study.backends,
            study.strategies,
            study.caps,
            study.seeds,
        )
        check_count("The number of runs", math.prod(map(len, axes)), _MAX_RUNS)
        return study


def _check_version(version: object) -> None:
    if whole_number("version", version, 1) > STUDY_VERSION:
        raise InputError(
            f"The study has version {version}, and this sparsefir reads up to {STUDY_VERSION}. "
            "Upgrade sparsefir."
        )


def _problems(
    entries: list[object], folder: Path, modes: tuple[Mode, ...]
) -> tuple[StudyProblem, ...]:
    problems: list[StudyProblem] = []
    for number, entry in enumerate(entries, 1):
        with within(f"problem {number}"):
            problems += read_problems(entry, folder)
            if not set(problems[-1].modes) & set(modes):
                raise InputError("None of its modes is the study's. Add one to the study's modes.")
    require_distinct((each.label for each in problems), "problems holds", "Give one a label.")
    return tuple(problems)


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
    table = Table(
        {"name": entry} if isinstance(entry, str) else entry, ["name", "label", "options"]
    )
    if "name" not in table:
        raise InputError('A backend needs a name, such as name = "native".')
    name, options = table.text("name"), table.get("options", {})
    try:
        json.dumps(dict(**options), allow_nan=False)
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


def _caps_axis(table: Table) -> tuple[Caps | None, ...]:
    entries = table.entries("caps", "default")
    if all(isinstance(entry, int | float) for entry in entries):
        entries = [entries]
    return Table({"caps": entries}, ["caps"]).axis("caps", None, _caps)


def _caps(entry: object) -> Caps | None:
    if entry == "default":
        return None
    if not isinstance(entry, list) or len(entry) != 3:
        raise InputError(
            f'caps holds {entry!r}. Give "default", or the caps of the three steps: [10, 5, 2].'
        )
    return tuple(whole_number("A cap", cap, 1) for cap in entry)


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
