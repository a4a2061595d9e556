"""Making the row of a job. Each program has its own process, limits and outcome."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import NamedTuple

from sparsefir._studies.jobs import Job
from sparsefir._studies.machine import describe_machine, describe_versions
from sparsefir._studies.recording import RecordedStep, program_digest, programs_digest, unpack_steps
from sparsefir._studies.rows import Mode, Outcome, Row, Step, typed
from sparsefir._studies.workers import Call, Fields


class Finished(NamedTuple):
    """A run's row, and the steps that it recorded if that was its purpose."""

    row: Row
    recording: bytes | None = None


def execute(run: Callable[[Call], Fields], job: Job, data: bytes) -> Finished:
    """Run a job on its input, and return its row however the run ends."""
    mode, settings = Mode(job.identity["mode"]), job.settings
    kind = json.dumps([mode, job.identity["strategy"], settings["backend"], settings["options"]])

    def part(index: int) -> Fields:
        arguments = [job.identity, settings, index]
        return run(Call("sparsefir._studies.measure:measure", data, arguments, kind, settings))

    fields = part(0)
    if mode in (Mode.REPLAY, Mode.SOLVE) and fields["outcome"] != Outcome.UNAVAILABLE:
        recorded = unpack_steps(data)
        fields = _joined(mode, recorded, [fields, *map(part, range(1, len(recorded)))])
    versions = describe_versions(settings["backend"]) | fields.get("versions", {})
    return Finished(job.row(fields, describe_machine(), versions), fields.get("recording"))


def _joined(mode: Mode, recorded: Sequence[RecordedStep], parts: Sequence[Fields]) -> Fields:
    """Return a run's fields from those of its programs. The worst outcome is the run's.

    A replay need not satisfy a step that the recorder did not, unless that satisfied none.
    """
    steps = [_step(source, part) for source, part in zip(recorded, parts, strict=True)]
    is_lenient = mode is Mode.REPLAY and any(source.holds for source in recorded)
    faults = {
        f"Step {step.position} ({step.name}): " * (len(steps) > 1) + part["message"]: part[
            "outcome"
        ]
        for source, step, part in zip(recorded, steps, parts, strict=True)
        if part["outcome"] != Outcome.SOLVED
        and not (part["outcome"] == Outcome.UNSOLVED and is_lenient and not source.holds)
    }
    fields = max(parts, key=lambda part: part.get("memory_mb", 0)) | {
        "outcome": max(faults.values(), key=list(Outcome).index, default=Outcome.SOLVED),
        "message": " ".join(faults),
        "programs": programs_digest(recorded),
        "steps": [asdict(step) for step in steps],
    }
    solves = [solve for step in steps if (solve := step.at_recorded_cap)]
    if len(solves) == len(steps):
        for name in "seconds", "setup_seconds", "solve_seconds", "cpu_seconds", "iterations":
            fields[name] = sum(getattr(solve, name) for solve in solves)
        columns = zip(*(solve.errors for solve in solves if solve.errors), strict=True)
        fields["errors"] = [None if None in each else max(each, key=abs) for each in columns]
        fields["objective"] = solves[0].objective if len(solves) == 1 else None
    return fields


def _step(source: RecordedStep, part: Fields) -> Step:
    program = source.program()
    about = {"position": source.position, "cap": source.cap, "digest": program_digest(program)}
    return typed(Step, part | about | {"name": program.name, "unknowns": program.size})
