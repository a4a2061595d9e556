"""The design problems of a study: the paper's examples, chains and plant files."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from sparsefir import examples, patterns
from sparsefir._arrays import Mask, real_array, whole_number
from sparsefir._errors import InputError, one_of, unknown_name
from sparsefir._files.pattern import load_pattern
from sparsefir._files.plant import load_plant_and_pattern
from sparsefir._io.paths import as_path
from sparsefir._io.text import read_bytes
from sparsefir._problem.request import checked_target
from sparsefir._studies.packing import digest
from sparsefir._studies.rows import Mode
from sparsefir._studies.table import Table
from sparsefir._systems.pattern import tap_pattern
from sparsefir._systems.plant import Plant

Caps = tuple[int, ...]

MODES = ["synthesis", "replay"]

_COMMON_KEYS = ("label", "family", "order", "pattern", "gamma", "mu", "modes")
_KEYS_BY_SOURCE = {
    "example": (),
    "chain": ("uneven",),
    "plant": ("sample_at", "dt", "nmeas", "ncon", "delay_measurement"),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyProblem:
    """A discrete plant, a pattern for each tap, and a target `mu`, or None to minimize.

    The problems of one `family` make a scaling curve. `caps` are the paper's, where it has any.
    `modes` are those that it takes part in, if the study has them.
    `digest` is of the data as given, since a discretization's last bits differ by machine.
    """

    label: str
    family: str
    plant: Plant
    pattern: Mask
    mu: float | None
    caps: Caps | None
    digest: str
    modes: tuple[Mode, ...]

    @property
    def states(self) -> int:
        """The number of states of the closed loop."""
        return self.plant.nx + (len(self.pattern) - 1) * self.plant.ny


def read_modes(table: Table, default: list[str]) -> tuple[Mode, ...]:
    return table.axis("modes", default, lambda name: Mode(one_of("mode", name, MODES)))


def read_problems(entry: object, folder: Path) -> Iterator[StudyProblem]:
    """Yield the problems that one entry of a study stands for. Paths start from `folder`."""
    if isinstance(entry, str):
        entry = {"example": entry}
    special = [key for keys in _KEYS_BY_SOURCE.values() for key in keys]
    table = Table(entry, [*_KEYS_BY_SOURCE, *special, *_COMMON_KEYS])
    sources = [source for source in _KEYS_BY_SOURCE if source in table]
    if len(sources) != 1:
        raise InputError("Give exactly one of the keys example, chain and plant.")
    [source] = sources
    for key in special:
        if key in table and key not in _KEYS_BY_SOURCE[source]:
            raise InputError(f"The key {key} does not go with {source}. Leave it out.")

    if source == "plant":
        yield _from_file(table, folder)
    elif source == "example":
        names = examples.names() if table.get("example") == "all" else table.entries("example")
        for name in names:
            yield _from_example(table, folder, examples.get(name), "", len(names) > 1)
    else:
        sizes, uneven = table.entries("chain"), table.flag("uneven")
        for masses in sizes:
            chain = examples.chain(whole_number("chain", masses, 1), uneven)
            family = "uneven chain" if uneven else "chain"
            yield _from_example(table, folder, chain, family, len(sizes) > 1)


def _from_example(
    table: Table, folder: Path, example: examples.Example, family: str, one_of_several: bool
) -> StudyProblem:
    label = table.text("label", example.name)
    if one_of_several and "label" in table:
        label += f" {example.name}"
    plant = example.plant
    pattern = _pattern(table, folder, plant, example.pattern, example.order)
    mu = _target(table) or example.mu
    return StudyProblem(
        label=label,
        family=table.text("family", family),
        plant=plant,
        pattern=pattern,
        mu=mu,
        caps=example.iterations,
        modes=read_modes(table, MODES),
        digest=digest([plant.dt, f"{mu:.10e}"], [*example.continuous.matrices, pattern]),
    )


def _from_file(table: Table, folder: Path) -> StudyProblem:
    path = folder / as_path(table.text("plant"))
    options = {key: table.get(key) for key in _KEYS_BY_SOURCE["plant"] if key in table}
    plant, carried = load_plant_and_pattern(path, **options)
    if not plant.dt:
        raise InputError(f"The plant in {path} is continuous. Give a sample time as sample_at.")
    pattern, mu = _pattern(table, folder, plant, carried, 0), _target(table)
    return StudyProblem(
        label=table.text("label", path.stem),
        family=table.text("family"),
        plant=plant,
        pattern=pattern,
        mu=mu,
        caps=None,
        modes=read_modes(table, MODES),
        digest=digest([hashlib.sha256(read_bytes(path)).hexdigest(), options, mu], [pattern]),
    )


def _pattern(table: Table, folder: Path, plant: Plant, default: Mask | None, order: int) -> Mask:
    """Return the pattern of each tap: a word, a file's or the study's own rows, or the default."""
    given = table.get("pattern", default)
    if isinstance(given, str):
        if given == "dense":
            given = None
        elif given == "diagonal":
            given = patterns.diagonal(plant.nu, plant.ny)
        elif (path := folder / as_path(given)).exists() or path.suffix:
            given = load_pattern(path)
        else:
            raise unknown_name("pattern", given, ["dense", "diagonal"])
    if given is not None and (values := real_array("pattern", given)).ndim == 3:
        order = len(values) - 1
    return tap_pattern(plant, given, table.count("order", order, minimum=0))


def _target(table: Table) -> float | None:
    if "gamma" not in table and "mu" not in table:
        return None
    return checked_target(table.get("gamma"), table.get("mu"))
