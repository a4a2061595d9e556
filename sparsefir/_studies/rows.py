"""What one run leaves behind, and its form as a line of JSON."""

import json
import math
import types
import typing
from dataclasses import asdict, dataclass, field, fields, is_dataclass, replace
from enum import StrEnum
from typing import Any

from sparsefir._errors import InputError

ROW_VERSION = 3
"""Earlier versions lack some fields, whose defaults say what their runs did."""


class Mode(StrEnum):
    """What a run does. A recording is the synthesis whose steps the other modes get."""

    SYNTHESIS = "synthesis"
    REPLAY = "replay"
    SOLVE = "solve"
    RECORD = "record"


class Outcome(StrEnum):
    """How a run ended. Only the core's own check makes it solved, or infeasible."""

    SOLVED = "solved"
    UNSOLVED = "unsolved"
    INFEASIBLE = "infeasible"
    TIMEOUT = "timeout"
    OUT_OF_MEMORY = "out_of_memory"
    CRASH = "crash"
    ERROR = "error"
    UNAVAILABLE = "unavailable"


@dataclass(frozen=True, kw_only=True)
class Solve:
    """One solve, whose `cap` is 0 if it had none. `holds` is the core's verdict on its answer.

    A replay measures the `margin` of the step's inequality. A solve to a tolerance measures the
    `objective` and the six DIMACS `errors`, of which those that need duals may be None.
    """

    cap: int
    iterations: int
    stop: str
    margin: float | None
    holds: bool
    setup_seconds: float
    solve_seconds: float
    cpu_seconds: float | None = None
    objective: float | None = None
    errors: tuple[float | None, ...] = ()

    @property
    def seconds(self) -> float:
        return self.setup_seconds + self.solve_seconds

    @property
    def ended_itself(self) -> bool:
        """Whether the solver stopped before its cap did, so that a higher cap changes nothing."""
        return self.stop != "iterations"


@dataclass(frozen=True, kw_only=True)
class Step:
    """A program, the `position`-th of its synthesis, and its solves by rising cap.

    `cap` is the one that the synthesis gave it, and `digest` names the program's data. A program
    that no synthesis made has position 1 and cap 0. The steps of a run in the mode "synthesis"
    have no digest, and neither they nor an untried step have an `outcome`.
    """

    position: int
    name: str
    cap: int
    unknowns: int
    digest: str
    solves: tuple[Solve, ...] = ()
    outcome: Outcome | None = None

    @property
    def certificate(self) -> Solve | None:
        """The solve with the lowest cap whose answer passed the core's check."""
        return next((solve for solve in self.solves if solve.holds), None)

    @property
    def at_recorded_cap(self) -> Solve | None:
        """The solve that the synthesis asked for. One that stopped by itself sooner is the same."""
        same = (s for s in self.solves if s.cap == self.cap or s.ended_itself)
        return next(same, None)


@dataclass(frozen=True, kw_only=True)
class Row:
    """One run: what it was, how it ended, what it measured, and where it ran.

    `key` is a digest of all that defines the run. `tolerance` is the one that the backend had. A
    figure that was not measured is None. `idle_memory_mb` is the part of `memory_mb` that the
    process held before the run. `former_key` is the key that an earlier version gave the run.
    """

    key: str
    mode: Mode
    problem: str
    family: str
    states: int
    backend: str
    strategy: str
    caps: tuple[int, ...] | None
    seed: int
    repeat: int = 1
    hints: bool = True
    masses: int | None = None

    outcome: Outcome
    message: str = ""
    seconds: float | None = None
    setup_seconds: float | None = None
    solve_seconds: float | None = None
    cpu_seconds: float | None = None
    memory_mb: float | None = None
    idle_memory_mb: float | None = None
    iterations: int | None = None
    norm: float | None = None
    margin: float | None = None
    objective: float | None = None
    errors: tuple[float | None, ...] = ()
    tolerance: float | None = None
    programs: str | None = None
    steps: tuple[Step, ...] = field(default=(), repr=False)

    finished: str = field(repr=False)
    settings: dict[str, Any] = field(repr=False)
    machine: dict[str, Any] = field(repr=False)
    versions: dict[str, Any] = field(repr=False)
    blas: tuple[str, ...] = field(default=(), repr=False)
    former_key: str | None = field(default=None, repr=False)


class NewerRowError(InputError):
    """A row comes from a later version of the format."""


def row_to_line(row: Row) -> str:
    return json.dumps({"version": ROW_VERSION, **asdict(row)}, allow_nan=False) + "\n"


def row_from_line(line: bytes) -> Row:
    """Return the row on this line. Raise ValueError if it is damaged."""
    data = json.loads(line)
    version = data.get("version") if isinstance(data, dict) else None
    if not isinstance(version, int):
        raise ValueError("it has no version")
    if version > ROW_VERSION:
        raise NewerRowError(
            f"The rows have version {version}, and this sparsefir reads up to {ROW_VERSION}. "
            "Upgrade sparsefir."
        )
    row = typed(Row, data)
    return row if version == ROW_VERSION else _migrated(row)


def _migrated(row: Row) -> Row:
    """Before version 3 a run had one outcome, and gave up its later programs when it failed."""
    if row.outcome is Outcome.UNSOLVED and row.message.startswith("infeasible: "):
        return replace(row, outcome=Outcome.INFEASIBLE)
    steps, ended = [], row.outcome in (Outcome.SOLVED, Outcome.UNSOLVED)
    for index, step in enumerate(row.steps):
        outcome: Outcome | None = None
        if step.certificate:
            outcome = Outcome.SOLVED
        elif ended or any(solve.ended_itself or not solve.cap for solve in step.solves):
            outcome = Outcome.UNSOLVED
        elif all(earlier.solves for earlier in row.steps[:index]):
            outcome = row.outcome
        steps.append(replace(step, outcome=outcome))
    return replace(row, steps=tuple(steps))


def typed(kind: Any, value: Any) -> Any:
    """Convert JSON data to an annotated type. Raise ValueError if they do not fit."""
    origin, arguments = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin is types.UnionType:
        return None if value is None else typed(arguments[0], value)
    if is_dataclass(kind) and isinstance(value, dict):
        given = [each for each in fields(kind) if each.name in value]
        try:
            return origin(**{each.name: typed(each.type, value[each.name]) for each in given})
        except TypeError as error:
            raise ValueError("a field is missing") from error
    if origin is tuple and isinstance(value, list | tuple):
        return tuple(typed(arguments[0], each) for each in value)
    if issubclass(origin, StrEnum):
        return origin(value)
    if origin is float and isinstance(value, int | float) and abs(value) < math.inf:
        return float(value)
    if origin is not float and isinstance(value, origin):
        return value
    raise ValueError(f"{value!r:.40} is not of type {origin.__name__}")
