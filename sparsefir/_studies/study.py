"""A study, from a file or built in Python, checked as a whole before anything runs."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

from sparsefir._arrays import positive_number, whole_number
from sparsefir._errors import InputError, one_of
from sparsefir._extras import import_extra
from sparsefir._io.text import read_toml
from sparsefir._limits import check_count
from sparsefir._methods.strategies import STRATEGIES
from sparsefir._studies.contenders import Contender, read_contender, read_contenders
from sparsefir._studies.problems import Caps, StudyProblem, read_modes, read_problems
from sparsefir._studies.rows import Mode
from sparsefir._studies.table import Table, listed, require_distinct, within
from sparsefir._studies.tasks import GivenProgram

STUDY_VERSION = 3
"""Before it, designs and replays had hints by default, and short chains a lower target."""

MEASURES = {"seconds": "wall time", "cpu_seconds": "CPU time", "iterations": "iterations"}

_MAX_RUNS = 100_000
_FIGURE_FORMATS = ("pdf", "svg", "png")
_KEYS = (
    *("version", "title", "modes", "problems", "backends", "strategies", "caps", "seeds"),
    *("max_rounds", "repeats", "hints", "limits", "replay", "solve", "report"),
)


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

    `hints` says for each mode whether programs keep their starting point and their goal. Solvers
    are ranked by `measure`, and each chart is saved in the formats of `figures`.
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
    hints: dict[Mode, tuple[bool, ...]]
    limits: Limits
    replay: Replay
    accuracies: tuple[Accuracy, ...]
    measure: str
    shift: float
    figures: tuple[str, ...]


def load_study(path: Path, version: int = STUDY_VERSION) -> Study:
    """Read a study and every file that it names, or say what is wrong and where."""
    document = read_toml(path)
    with within(str(path)):
        return build_study(document, path.parent, path.stem, version)


def build_study(
    document: Mapping[str, Any], folder: Path, title: str, version: int = STUDY_VERSION
) -> Study:
    """Check the keys of a study. Its paths start from `folder`. `version` is for one without."""
    version = _version(document, version)
    table = Table(document, _KEYS)
    with within("[report]"):
        report = Table(table.get("report", {}), ["measure", "shift", "figures"])
        shift, figures = report.number("shift", 0.01), _figures(report)
        measure = one_of("measure", report.get("measure", "seconds"), MEASURES)
    problems, modes = _problems(table, folder, version)
    study = Study(
        title=table.text("title", title),
        modes=modes,
        problems=problems,
        backends=read_contenders(table.entries("backends", "available")),
        strategies=table.axis(
            "strategies", "lmi", lambda name: one_of("strategy", name, STRATEGIES)
        ),
        caps=_caps_axis(table),
        seeds=table.axis("seeds", 0, lambda seed: whole_number("A seed", seed)),
        max_rounds=table.count("max_rounds", None),
        repeats=table.count("repeats", 1),
        hints={mode: _hints(table, mode, version) for mode in modes},
        limits=_limits(table.get("limits", {})),
        replay=_replay(table.get("replay", {})),
        accuracies=_accuracies(table.get("solve", {})),
        measure=measure,
        shift=shift,
        figures=figures,
    )
    axes = modes, problems, study.backends, study.strategies, study.caps, study.seeds
    sweeps = study.repeats * len(study.accuracies) * len(study.hints[modes[0]])
    check_count("The number of runs", sweeps * math.prod(map(len, axes)), _MAX_RUNS)
    return study


def _version(document: Mapping[str, Any], default: int) -> int:
    version = whole_number("version", document.get("version", default), 1)
    if version > STUDY_VERSION:
        raise InputError(
            f"The study has version {version}, and this sparsefir reads up to {STUDY_VERSION}. "
            "Upgrade sparsefir."
        )
    return version


def _problems(
    table: Table, folder: Path, version: int
) -> tuple[tuple[StudyProblem, ...], tuple[Mode, ...]]:
    """Return the problems and the modes. Programs alone are solved, unless the study says else."""
    entries: list[list[StudyProblem]] = []
    for number, entry in enumerate(table.entries("problems"), 1):
        with within(f"problem {number}"):
            entries.append(list(read_problems(entry, folder, version)))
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


def _caps_axis(table: Table) -> tuple[Caps | None, ...]:
    entries = table.entries("caps", "default")
    if isinstance(table.get("caps"), Mapping):
        with within("caps"):
            grid = Table(table.get("caps"), ["k0", "k1", "k2"])
            lists = [grid.entries(key) for key in ("k0", "k1", "k2")]
        check_count("The number of caps", math.prod(map(len, lists)), _MAX_RUNS)
        entries = list(itertools.product(*lists))
    elif all(isinstance(entry, Real) for entry in entries):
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
            read_contender(table.get("recorder", "native")),
            table.count("steps", 4),
            table.count("iterations", 12),
        )


def _accuracies(value: object) -> tuple[Accuracy, ...]:
    with within("[solve]"):
        table = Table(value, ["tolerance", "accept"])
        tolerances = table.axis("tolerance", 1e-7, lambda each: positive_number("tolerance", each))
        # A solver stops by its own measures, which may fall a little short of those of DIMACS.
        return tuple(
            Accuracy(t, table.number("accept", float(f"{10 * t:.12g}"))) for t in tolerances
        )


def _hints(table: Table, mode: Mode, version: int) -> tuple[bool, ...]:
    default = version < 3 and mode is not Mode.SOLVE
    return table.axis("hints", default, lambda each: Table({"hints": each}, _KEYS).flag("hints"))


def _figures(report: Table) -> tuple[str, ...]:
    if report.get("figures") is None or not listed(report.get("figures")):
        return ()
    formats = report.axis("figures", None, lambda name: one_of("format", name, _FIGURE_FORMATS))
    import_extra("matplotlib", "plot")
    return formats
