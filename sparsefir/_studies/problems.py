"""The problems of a study: design problems, and semidefinite programs that are given whole."""

import glob
import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sparsefir import examples, patterns
from sparsefir._arrays import Array, Mask, real_array, whole_number
from sparsefir._errors import InputError, one_of, unknown_name
from sparsefir._files.job import JobReader, read_job
from sparsefir._files.pattern import load_pattern
from sparsefir._files.plant import load_plant_and_pattern
from sparsefir._io.paths import as_path
from sparsefir._io.text import read_bytes
from sparsefir._models.pattern import tap_pattern
from sparsefir._models.plant import Plant
from sparsefir._problem.options import checked_target
from sparsefir._studies.packing import digest
from sparsefir._studies.recording import program_digest
from sparsefir._studies.rows import Mode
from sparsefir._studies.table import Table, listed
from sparsefir._studies.tasks import Design, GivenProgram, describe_plant
from sparsefir.goals._goal import Goal
from sparsefir.lmi import Program
from sparsefir.lmi._formats import read_program
from sparsefir.structures._structure import Structure

Caps = tuple[int, ...]

MODES = ["synthesis", "replay", "solve"]

_COMMON_KEYS = ("label", "family", "modes")
_DESIGN_KEYS = ("order", "pattern", "structure", "goals", "gamma", "mu")
_READING_KEYS = ("sample_at", "dt", "nmeas", "ncon", "delay_measurement", "variable")
_OPTIONS_OF_A_PROBLEM = ("max_gain", "decay_rate", "h2", "objective", "initial")
_KEYS_BY_SOURCE = {
    "example": _DESIGN_KEYS,
    "chain": (*_DESIGN_KEYS, "uneven"),
    "plant": (*_DESIGN_KEYS, *_READING_KEYS),
    "design": (),
    "sdpa": (),
    "program": (),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyProblem:
    """A `task` under its label.

    The problems of one `family` make a scaling curve. `caps` are the paper's, where it has any.
    `modes` are those that it takes part in, if the study has them.
    `digest` is of the data as given, since a discretization's last bits differ by machine.
    """

    label: str
    family: str
    task: Design | GivenProgram
    digest: str
    modes: tuple[Mode, ...]
    caps: Caps | None = None
    masses: int | None = None


def read_modes(table: Table, default: list[str]) -> tuple[Mode, ...]:
    return table.axis("modes", default, lambda name: Mode(one_of("mode", name, MODES)))


def read_problems(entry: object, folder: Path, version: int) -> Iterator[StudyProblem]:
    """Yield the problems that one entry of a study stands for. Paths start from `folder`."""
    if isinstance(entry, str):
        entry = {"example": entry}
    elif isinstance(entry, Plant | Program):
        entry = {"plant" if isinstance(entry, Plant) else "program": entry}
    special = [key for keys in _KEYS_BY_SOURCE.values() for key in keys]
    table = Table(entry, [*_KEYS_BY_SOURCE, *special, *_COMMON_KEYS])
    sources = [source for source in _KEYS_BY_SOURCE if source in table]
    if len(sources) != 1:
        raise InputError(
            "Give exactly one of the keys example, chain, plant, design, sdpa and program."
        )
    [source] = sources
    for key in special:
        if key in table and key not in _KEYS_BY_SOURCE[source]:
            raise InputError(f"The key {key} does not go with {source}. Leave it out.")

    if isinstance(table.get("order"), Iterable) and not isinstance(table.get("order"), str):
        yield from _by_order(entry, table, folder, version)
    elif source == "plant":
        yield _from_plant(table, folder)
    elif source == "design":
        yield _from_design_file(table, folder)
    elif source == "program":
        yield _from_program(table)
    elif source == "sdpa":
        yield from _from_sdpa(table, folder)
    elif source == "example":
        names = examples.names() if table.get("example") == "all" else table.entries("example")
        for name in names:
            yield _from_example(table, folder, examples.get(name), "", len(names) > 1)
    else:
        sizes, uneven = table.entries("chain"), table.flag("uneven")
        for masses in sizes:
            chain = examples.chain(whole_number("chain", masses, 1), uneven)
            family = "uneven chain" if uneven else "chain"
            if version < 3 and chain.floor:
                chain = replace(chain, mu=1.2 * chain.floor**2)
            yield _from_example(table, folder, chain, family, len(sizes) > 1)


def _by_order(entry: Any, table: Table, folder: Path, version: int) -> Iterator[StudyProblem]:
    """Yield an entry's problems at each order. One problem alone makes a family of its orders."""
    for order in table.axis("order", None, lambda each: whole_number("order", each)):
        problems = list(read_problems({**entry, "order": order}, folder, version))
        for each in problems:
            several = len(problems) > 1 and each.family
            family = (
                f"{each.family}, order {order}" if several else table.text("family", each.label)
            )
            yield replace(each, label=f"{each.label}, order {order}", family=family)


def _from_example(
    table: Table, folder: Path, example: examples.Example, family: str, one_of_several: bool
) -> StudyProblem:
    label = table.text("label", example.name)
    if one_of_several and "label" in table:
        label += f" {example.name}"
    mu = _target(table) or (None if "goals" in table else example.mu)
    design = _design(table, folder, [example.plant], example.pattern, example.order, mu)
    source = [example.plant.dt, mu and f"{mu:.10e}"]
    problem = _designed(table, label, design, source, example.continuous.matrices, family)
    masses = example.plant.nu if family or example.name == "example3" else None
    return replace(problem, caps=example.iterations, masses=masses)


def _from_plant(table: Table, folder: Path) -> StudyProblem:
    """Return the problem for a plant, or for several plants under one controller."""
    options = {key: table.get(key) for key in _READING_KEYS if key in table}
    read = [_read_plant(each, folder, options) for each in table.entries("plant")]
    plants, carried, names, sources = zip(*read, strict=True)
    mu = _target(table)
    design = _design(table, folder, plants, carried[0], 0, mu)
    return _designed(table, table.text("label", names[0]), design, [*sources, options, mu])


def _read_plant(given: object, folder: Path, options: dict) -> tuple[Plant, Mask | None, str, str]:
    """Return a plant, the pattern that its file carries, its name and its digest."""
    if not isinstance(given, Plant):
        path = _path("plant", given, folder)
        return *load_plant_and_pattern(path, **options), path.stem, _file_digest(path)
    if options:
        raise InputError(
            f"The key {next(iter(options))} says how to read a file. Leave it out, and prepare "
            "the Plant itself, as with plant.discretize(dt)."
        )
    return given, None, "plant", digest(*describe_plant(given))


def _from_design_file(table: Table, folder: Path) -> StudyProblem:
    """The study chooses how to search, so only the file's options that pose the problem count."""
    path = _path("design", table.get("design"), folder)
    job = read_job(path)
    options = {key: job.options[key] for key in _OPTIONS_OF_A_PROBLEM if key in job.options}
    options |= {"hull": True} if job.hull else {}
    mu = _target(Table(job.target, ["gamma", "mu"]))
    design = Design(tuple(job.plants), job.structure, mu, tuple(job.goals), options).checked()
    sources = [_file_digest(each) for each in (path, *job.files)]
    return _designed(table, table.text("label", path.stem), design, sources)


def _design(
    table: Table,
    folder: Path,
    plants: Sequence[Plant],
    pattern: Mask | None,
    order: int,
    mu: float | None,
) -> Design:
    """Return the design that a table asks for. `pattern` and `order` are the defaults."""
    reader, plant = JobReader(folder), plants[0]
    goals = [
        each if isinstance(each, Goal) else reader.goals([each])[0]
        for each in listed(table.get("goals", []))
    ]
    structure = table.get("structure")
    if structure is None:
        structure = _pattern(table, folder, plant, pattern, order)
    elif "pattern" in table or "order" in table:
        raise InputError("A structure has its own pattern and order. Give them inside it.")
    elif not isinstance(structure, Structure):
        structure = reader.structure(structure, plant, pattern)
    return Design(tuple(plants), structure, mu, tuple(goals)).checked()


def _designed(
    table: Table,
    label: str,
    design: Design,
    source: list,
    matrices: Sequence[Array] = (),
    family: str = "",
) -> StudyProblem:
    """Return the problem. With no further demands, its digest is the one that version 1 gave it."""
    pattern = [] if isinstance(design.structure, Structure) else [design.structure]
    demands = design.demands()
    return StudyProblem(
        label=label,
        family=table.text("family", family),
        task=design,
        digest=digest([*source, demands] if demands else source, [*matrices, *pattern]),
        modes=read_modes(table, MODES),
    )


def _from_program(table: Table) -> StudyProblem:
    program = table.get("program")
    if not isinstance(program, Program):
        raise InputError(
            f"program must be an lmi.Program, not {program!r}. Name a file with the key sdpa."
        )
    return _given(table, table.text("label", program.name), program, program_digest(program))


def _from_sdpa(table: Table, folder: Path) -> Iterator[StudyProblem]:
    paths = []
    for entry in table.entries("sdpa"):
        path = _path("sdpa", entry, folder)
        matches = [] if path.exists() else glob.glob(os.fspath(entry), root_dir=folder)
        paths += [folder / each for each in sorted(matches)] or [path]
    for path in paths:
        label = table.text("label", path.stem)
        if len(paths) > 1 and "label" in table:
            label += f" {path.stem}"
        yield _given(table, label, read_program(path), _file_digest(path))


def _given(table: Table, label: str, program: Program, source: str) -> StudyProblem:
    modes = read_modes(table, ["solve"])
    if modes != (Mode.SOLVE,):
        raise InputError('A program takes part only in the mode "solve". Leave out its modes.')
    task = GivenProgram.of(program)
    return StudyProblem(
        label=label, family=table.text("family"), task=task, digest=source, modes=modes
    )


def _path(key: str, value: object, folder: Path) -> Path:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value).strip():
        raise InputError(f"{key} must be the path of a file, in quotes, not {value!r}.")
    return folder / as_path(value)


def _file_digest(path: Path) -> str:
    """Return the digest of a file, or of the files in a folder of matrices."""
    if path.is_dir():
        return digest({each.name: _file_digest(each) for each in path.iterdir() if each.is_file()})
    return hashlib.sha256(read_bytes(path)).hexdigest()


def _pattern(table: Table, folder: Path, plant: Plant, default: Mask | None, order: int) -> Mask:
    """Return the pattern of each tap: a word, a file's or the study's own rows, or the default."""
    given = table.get("pattern", default)
    if isinstance(given, str | os.PathLike):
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
