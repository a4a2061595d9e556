"""The design file: plants, a structure and goals in TOML, to review and repeat without Python."""

import contextlib
import dataclasses
import difflib
import inspect
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from sparsefir._arrays import Mask, whole_number
from sparsefir._errors import InputError, one_of, unknown_name
from sparsefir._files.fields import call_with, goal_from
from sparsefir._files.pattern import NAMED_PATTERNS, pattern_for
from sparsefir._files.plant import load_plant, load_plant_and_pattern
from sparsefir._files.result import load_initial
from sparsefir._files.uncertainty import parameters_in, with_formulas
from sparsefir._io.paths import PathLike, as_path, naming
from sparsefir._io.text import read_toml
from sparsefir._models.blocks import AXES
from sparsefir._models.plant import Plant
from sparsefir._models.saturation import checked_limits
from sparsefir._problem.options import Options
from sparsefir.goals._goal import Goal
from sparsefir.structures._data import structure_from_data
from sparsefir.uncertain import Dynamic

JOB_VERSION = 1

_KEYS = (
    "version",
    "gamma",
    "mu",
    "hull",
    "limits",
    "parameters",
    "plants",
    "structure",
    "goals",
    "options",
)
_TIMING = "delays", "pade", "sample_at", "delay_measurement"
_OPTIONS = {each.name for each in dataclasses.fields(Options)} - {
    "order",
    "goals",
    "progress",
    "hull",
}


class Job(NamedTuple):
    """The arguments of a design. It has a `target`, gamma or mu, or else it is a minimization."""

    plants: list[Plant]
    structure: Any
    goals: list[Goal]
    hull: bool
    target: dict[str, float]
    options: dict[str, Any]
    files: list[Path]
    """The other files that it names."""
    limits: Any = None
    """Those of `anti_windup`, which follows the design."""


def read_job(path: PathLike) -> Job:
    """Read a design file. The names of files in it count from its own folder."""
    with naming(path):
        document, reader = read_toml(path), JobReader(as_path(path).parent)
        if "version" in document:  # a later one may have other keys
            _check_version(document["version"])
        for key in document:
            one_of("key", key, _KEYS)
        if "version" not in document:
            raise InputError(f"The file lacks its version. Begin it with: version = {JOB_VERSION}")
        if not isinstance(hull := document.get("hull", False), bool):
            raise InputError(f"hull must be true or false, not {hull!r:.40}.")
        with _within("parameters"):
            reader.parameters = parameters_in(_table(document.get("parameters", {})))
        plants, pattern = reader.plants(document.get("plants"))
        return Job(
            plants,
            reader.structure(document.get("structure", {}), plants[0], pattern),
            reader.goals(document.get("goals", [])),
            hull,
            {key: document[key] for key in ("gamma", "mu") if key in document},
            reader.options(document.get("options", {})),
            reader.files,
            checked_limits(document["limits"], plants[0].nu) if "limits" in document else None,
        )


def _check_version(version: object) -> None:
    if whole_number("version", version, 1) > JOB_VERSION:
        raise InputError(
            f"The file has version {version}, and this sparsefir reads up to version "
            f"{JOB_VERSION}. Upgrade sparsefir."
        )


class JobReader:
    """Reads the tables of a design file that lies in `folder`, and lists the files they name."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.files: list[Path] = []
        self.parameters: dict[str, Any] = {}

    def file(self, name: object) -> Path:
        self.files.append(self.folder / as_path(name))
        return self.files[-1]

    def plants(self, entries: object) -> tuple[list[Plant], Mask | None]:
        """Return the plants, and the pattern that the first one's file carries, if any."""
        if not entries:
            raise InputError('There is no plant. Add one, as in: plants = ["plant.json"]')
        read = []
        for index, entry in enumerate(_listed(entries)):
            with _within(f"plants[{index}]"):
                read.append(self._plant({"file": entry} if isinstance(entry, str) else entry))
        return [plant for plant, _ in read], read[0][1]

    def _plant(self, entry: object) -> tuple[Plant, Mask | None]:
        table = _table(entry)
        blocks = [
            call_with(Dynamic, _table(each), "a dynamic block")
            for each in _listed(table.pop("dynamic", []))
        ]
        for key in ("G", "Gd", *AXES) if self.parameters else ():
            table |= {key: with_formulas(table[key], self.parameters)} if key in table else {}
        plant, pattern = self._model(table)
        return plant.with_uncertainty(*blocks) if blocks else plant, pattern

    def _model(self, table: dict[str, Any]) -> tuple[Plant, Mask | None]:
        if "delays" in table and "G" not in table:
            timing = {key: table.pop(key) for key in _TIMING if key in table}
            plant, pattern = self._model(table)
            return plant._delayed(**timing), pattern
        if "file" in table:
            path = self.file(table.pop("file"))
            for key in table:
                one_of(
                    "key of a plant file", key, list(inspect.signature(load_plant).parameters)[1:]
                )
            return load_plant_and_pattern(path, **table)
        if "G" in table:
            return call_with(Plant.mixed_sensitivity, table, "a mixed-sensitivity plant"), None
        if "A" not in table:
            for key in table:
                one_of("key", key, {"file", "G", *inspect.signature(Plant).parameters})
            raise InputError("Give a file, the matrices A, B1, B2, C1 and C2, or a process G.")
        return call_with(Plant, table, "a plant"), None

    def structure(self, entry: object, plant: Plant, pattern: Any) -> Any:
        """Return the structure. `pattern` serves if the table has none of its own."""
        with _within("structure"):
            table = {"kind": "fir", "pattern": pattern, **_with_kind(entry)}
            table["kind"] = str(table["kind"]).lower().replace("-", "_")
            if table["kind"] in ("p", "pi", "pd") and "terms" not in table:  # as in --structure
                table |= {"kind": "pid", "terms": table["kind"]}
            if isinstance(name := table["pattern"], str):
                is_file = name.lower() not in NAMED_PATTERNS
                table["pattern"] = pattern_for(plant, self.file(name) if is_file else name)
            return structure_from_data(table)

    def goals(self, entries: object) -> list[Goal]:
        goals = []
        for index, entry in enumerate(_listed(entries)):
            with _within(f"goals[{index}]"):
                goals.append(goal_from(_with_kind(entry)))
        return goals

    def options(self, entry: object) -> dict[str, Any]:
        with _within("options"):
            options = _table(entry)
            for key in options:
                if key in _KEYS:
                    raise InputError(f"{key} belongs at the top of the file, before any table.")
                one_of("option", key, _OPTIONS)
            if "config" in options:
                options["config"] = self.file(options["config"])
            if isinstance(options.get("initial"), str):
                options["initial"] = load_initial(self.file(options["initial"]))
            return options


def _listed(entries: object) -> list[Any]:
    """Let ``[goals]`` stand for a single ``[[goals]]``."""
    return entries if isinstance(entries, list) else [entries]


def _table(entry: object) -> dict[str, Any]:
    if not isinstance(entry, Mapping):
        raise InputError(f"Give a table of keys and values, not {entry!r:.40}.")
    return dict(entry)


def _with_kind(entry: object) -> dict[str, Any]:
    """Return a table whose other keys depend on its kind, unless that key itself is misspelt."""
    table = _table(entry)
    if "kind" not in table:
        for key in difflib.get_close_matches("kind", table):
            raise unknown_name("key", key, ["kind"])
    return table


@contextlib.contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In {place}: {error}") from error
