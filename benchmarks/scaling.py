"""Time and memory against the number of masses: the asv suite's cases, within a budget.

asv itself starts a process for each figure and cannot resume, so a study's workers run its classes.

A run is stopped at twice the budget's seconds, and --redo measures a backend again. The P-step's
gain is K = -[0 I], and the K-step's P is that loop's Gramian. The memory of CSDP and SDPA is
sampled, and so is too low in short runs. An exponent uses only solved sizes from 8 up. On long
chains the paper's cap of five iterations is too low for a certificate, and only the strategy lmi
raises it.
"""

import contextlib
import csv
import functools
import io
import math
import pkgutil
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import NamedTuple

from benchmarks.suite.workloads import (
    CAPS,
    MASSES,
    ROUNDS,
    SPARSE_MASSES,
    Chain,
    backend_of,
    warmed_up,
)
from sparsefir import BackendError, InputError, Result, testing
from sparsefir._io.atomic import write_atomically
from sparsefir._studies.machine import describe_machine, describe_software, describe_versions
from sparsefir._studies.processes import stopwatch
from sparsefir._studies.rows import Outcome
from sparsefir._studies.workers import Call, Fields, Workers
from sparsefir.lmi._registry import is_third_party


class Workload(NamedTuple):
    """An asv class with ``setup(backend, masses)`` and ``run()``, and the sizes to try."""

    title: str
    benchmark: str
    sizes: Sequence[int] = MASSES


WORKLOADS = {
    "F0": Workload(f"F\N{SUBSCRIPT ZERO} step, {CAPS['F0']} iterations", "chain:F0Step"),
    "P": Workload(f"P-step, {CAPS['P']} iterations", "chain:PStep"),
    "K": Workload(f"K-step, {CAPS['K']} iterations", "chain:KStep"),
    "paper": Workload(f"Algorithm 1 as printed, up to {ROUNDS} rounds", "chain:Algorithm1"),
    "lmi": Workload("Algorithm 1 with safeguards (lmi)", "chain:Safeguarded"),
    "sparse": Workload("The same on the sparse, grounded chain", "chain:Sparse", SPARSE_MASSES),
}

_PATIENCE = 2  # A run is killed at this multiple of the budget, so a poor prediction wastes less.


@dataclass(frozen=True)
class Measurement:
    """A line of the published table. `added_mb` is what the run added to its warm process."""

    workload: str
    backend: str
    masses: int
    outcome: str
    cpu_seconds: float
    seconds: float
    added_mb: float
    peak_mb: float
    iterations: int
    budget_seconds: float
    budget_mb: float
    machine: str
    versions: str
    message: str

    @property
    def ended(self) -> bool:
        return self.outcome in (Outcome.SOLVED, Outcome.UNSOLVED)


class Budget(NamedTuple):
    """What one run may take."""

    seconds: float
    memory_mb: float
    masses: float = math.inf


def read(path: Path) -> list[Measurement]:
    if not path.exists():
        return []
    with path.open(encoding="utf-8-sig", newline="") as file:
        try:
            kinds = {each.name: each.type for each in fields(Measurement)}
            return [
                Measurement(**{name: kind(line[name]) for name, kind in kinds.items()})  # type: ignore[operator]
                for line in csv.DictReader(file)
            ]
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is not a table of measurements ({error!r}).") from error


def save(path: Path, rows: Sequence[Measurement]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([[each.name for each in fields(Measurement)], *sorted(map(astuple, rows))])
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, text.getvalue())


def run(
    path: Path, backends: Sequence[str], workloads: Sequence[str], budget: Budget, redo: bool
) -> Iterator[Measurement]:
    """Add the runs that fit the budget to the table at `path`, the smallest sizes first."""
    rows = read(path)
    for label in backends:
        _admit(label, is_new=redo or all(row.backend != label for row in rows))
    if redo:
        rows = [row for row in rows if row.backend not in backends or row.workload not in workloads]
    cases = sorted((masses, name) for name in workloads for masses in WORKLOADS[name].sizes)
    with contextlib.closing(Workers()) as workers:
        for masses, name in cases:
            for label in backends:
                series = [row for row in rows if (row.workload, row.backend) == (name, label)]
                if is_next(series, WORKLOADS[name].sizes, masses, budget):
                    row = _measured(workers, name, label, masses, budget)
                    rows = [*(each for each in rows if astuple(each)[:3] != astuple(row)[:3]), row]
                    save(path, rows)
                    yield row


def is_next(
    series: Sequence[Measurement], sizes: Sequence[int], masses: int, budget: Budget
) -> bool:
    """Say whether this is the series' first missing size, and is predicted to fit the budget."""
    ended = sorted((row for row in series if row.ended), key=lambda row: row.masses)
    missing = [size for size in sizes if all(row.masses != size for row in ended)]
    if missing[:1] != [masses] or masses > budget.masses:
        return False
    for row in series:
        if row.masses == masses:  # Only a larger budget can mend a run that passed its own.
            more_time = row.outcome == Outcome.TIMEOUT and budget.seconds > row.budget_seconds
            more_memory = row.outcome == Outcome.OUT_OF_MEMORY and budget.memory_mb > row.budget_mb
            return more_time or more_memory
    if len(ended) < 2:
        return True
    before, last = ended[-2:]

    def predicted(earlier: float, later: float, highest: float) -> float:
        exponent = math.log(max(later, 1e-3) / max(earlier, 1e-3), last.masses / before.masses)
        return later * (masses / last.masses) ** min(max(exponent, 1), highest)

    # An interior-point step takes at most the sixth power in time, and the fourth in memory.
    memory = last.peak_mb - last.added_mb + predicted(before.added_mb, last.added_mb, 4)
    seconds = predicted(before.cpu_seconds, last.cpu_seconds, 6)
    return seconds <= budget.seconds and memory <= budget.memory_mb


def measure(_: bytes, benchmark: str, label: str, masses: int) -> Iterator[Fields]:
    """Run one case, in a worker."""
    kind = pkgutil.resolve_name(f"benchmarks.suite.{benchmark}")
    software, case, backend = _software(label), kind(), warmed_up(label)
    yield dict(software)
    case.setup(label, masses)
    with stopwatch() as elapsed:
        answer = case.run()
    if isinstance(answer, Result):
        iterations = sum(each.iterations for each in answer.history if each.backend == backend.name)
        fault = "" if answer.status == "certified" else "It ended without a certificate."
    else:
        iterations = answer.iterations
        fault = f"It left no point, and stopped with {answer.stop}." if answer.x is None else ""
    yield {
        "outcome": Outcome.UNSOLVED if fault else Outcome.SOLVED,
        "message": fault,
        "seconds": elapsed.wall,
        "cpu_seconds": elapsed.cpu,
        "iterations": int(iterations),
    }


@functools.cache
def _software(label: str) -> Fields:
    """Pay for a whole design's imports and compilation once, for all of a worker's forks."""
    for strategy in "paper", "lmi":
        Chain(2).synthesize(backend_of(label), strategy, rounds=1)
    return describe_software([backend_of(label)])


def _admit(label: str, is_new: bool) -> None:
    """Refuse a backend that cannot run, or that our tests do not cover and does not conform."""
    backend = backend_of(label)
    if reason := backend.unavailable():
        raise BackendError(f"Backend {label} cannot run: {reason}")
    if is_new and ("mosek" in label.lower() or is_third_party(label)):
        testing.check_backend(backend)


def _measured(workers: Workers, name: str, label: str, masses: int, budget: Budget) -> Measurement:
    seconds = _PATIENCE * budget.seconds + 2 + min(masses / 20, 30)  # and to build the case
    limits = {"seconds": seconds, "memory_mb": budget.memory_mb, "threads": 1}
    arguments = [WORKLOADS[name].benchmark, label, masses]
    found = workers.run(Call(f"{__name__}:measure", b"", arguments, label, limits))
    machine = describe_machine()
    versions = describe_versions(backend_of(label).name) | found.get("versions", {})
    return Measurement(
        workload=name,
        backend=label,
        masses=masses,
        outcome=str(found["outcome"]),
        cpu_seconds=round(found.get("cpu_seconds", 0.0), 5),
        seconds=round(found.get("seconds", 0.0), 5),
        added_mb=round(max(found["memory_mb"] - found.get("idle_memory_mb", 0), 0.0), 1),
        peak_mb=round(found["memory_mb"], 1),
        iterations=found.get("iterations", 0),
        budget_seconds=budget.seconds,
        budget_mb=budget.memory_mb,
        machine=f"{machine['processor']}, {machine['cores']} cores",
        versions=", ".join(f"{package} {number}" for package, number in versions.items()),
        message=found.get("message", ""),
    )
