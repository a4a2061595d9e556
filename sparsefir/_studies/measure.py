"""What a run does inside its process. Each function yields fields of the row as it learns them."""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import sparsefir
from sparsefir._configuration import Selection
from sparsefir._errors import SparseFIRError
from sparsefir._problem.result import Result, Status
from sparsefir._problem.run import CORE
from sparsefir._studies.check import check_step
from sparsefir._studies.jobs import Job
from sparsefir._studies.packing import unpack
from sparsefir._studies.recording import (
    RecordedStep,
    Recorder,
    describe,
    pack_steps,
    program_digest,
    programs_digest,
    unpack_steps,
)
from sparsefir._studies.rows import Mode, Outcome, Solve, Step
from sparsefir._systems.plant import Plant
from sparsefir.formulation import Formulation
from sparsefir.lmi import Backend, Stop, get_backend

Fields = dict[str, Any]


def measure(job: Job, data: bytes) -> Iterator[Fields]:
    """Run a job. The first fields come when the clock starts, and the last hold the outcome."""
    try:
        backend = get_backend(job.settings["backend"], **job.settings["options"])
        reason = backend.unavailable()
    except SparseFIRError as error:
        reason = str(error)
    if reason:
        yield {"outcome": Outcome.UNAVAILABLE, "message": str(reason)}
        return
    mode = Mode(job.identity["mode"])
    _warm_up(backend, job.identity["strategy"] if mode is Mode.SYNTHESIS else None)
    yield {}
    if mode is Mode.SYNTHESIS:
        yield _synthesize(job, data, backend)
    elif mode is Mode.RECORD:
        yield _record(job, data, backend)
    else:
        yield from _replay(job, unpack_steps(data), backend)


def _warm_up(backend: Backend, strategy: str | None) -> None:
    """Pay for imports and compilation on a tiny problem, before the clock starts."""
    I = [[1.0, 0.0], [0.0, 1.0]]
    plant = Plant([[1.1, 0.2], [0.0, 0.5]], I, I, I, I, D12=I, dt=1.0)
    steps = Formulation(plant, mu=25.0)
    with contextlib.suppress(SparseFIRError):
        for program in (steps.f0_step(), steps.p_step([[-1, 0], [0, 0]]), steps.k_step(I)):
            backend.solve(program, iterations=2)
        if strategy:
            sparsefir.synthesize(
                plant, None, mu=25.0, backend=Selection(backend), strategy=strategy, max_rounds=1
            )


def _synthesize(job: Job, data: bytes, backend: Backend) -> Fields:
    about, (pattern, *matrices) = unpack(data)
    plant, mu, limit = Plant(*matrices, dt=about["dt"]), about["mu"], job.settings["seconds"]
    options = {key: job.settings[key] for key in ("iterations", "max_rounds") if job.settings[key]}
    options |= {key: job.identity[key] for key in ("strategy", "seed")}
    options |= {"order": len(pattern) - 1, "backend": Selection(backend), "time_limit": limit}

    start, cpu_start = time.perf_counter(), time.process_time()
    if mu is None:
        result = sparsefir.minimize(plant, pattern, **options)
    else:
        result = sparsefir.synthesize(plant, pattern, mu=mu, **options)
    seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start

    solves = [record for record in result.history if record.backend != CORE]
    return {
        "seconds": seconds,
        "cpu_seconds": cpu_seconds,
        "setup_seconds": sum(record.setup_seconds for record in solves),
        "solve_seconds": sum(record.seconds - record.setup_seconds for record in solves),
        "iterations": sum(int(record.iterations) for record in solves),
        "norm": _finite(result.norm),
        **(_timeout(limit) if seconds > limit else _verdict(result)),
    }


def _verdict(result: Result) -> Fields:
    if result.status != Status.CERTIFIED:
        return {"outcome": Outcome.UNSOLVED, "message": f"{result.status}: {result.message}"}
    check = sparsefir.verify(result)
    if not check:
        return {
            "outcome": Outcome.UNSOLVED,
            "message": f"Failed verification: {' '.join(check.reasons)}",
        }
    return {"outcome": Outcome.SOLVED, "margin": _finite(check.margin)}


def _record(job: Job, data: bytes, backend: Backend) -> Fields:
    recorder = Recorder(backend, job.settings["steps"])
    fields = _synthesize(job, data, recorder)
    steps = [
        RecordedStep(
            call.position,
            call.cap,
            check_step(call.program, call.solution.x).holds,
            *describe(call.program),
        )
        for call in recorder.calls
    ]
    if not steps:
        return fields
    return fields | {"programs": programs_digest(steps), "recording": pack_steps(steps)}


def _replay(job: Job, recorded: list[RecordedStep], backend: Backend) -> Iterator[Fields]:
    """Solve every step at its recorded cap, and then at caps 1, 2, ... while there is time.

    The run is solved if it satisfies every step that the recorder did, or all if that did none.
    """
    limit, highest = job.settings["seconds"], job.settings["highest_cap"]
    steps = [_unsolved(each) for each in recorded]
    yield {"programs": programs_digest(recorded), "steps": [asdict(step) for step in steps]}
    deadline = time.monotonic() + limit
    for sweep in range(highest + 1):
        for index, source in enumerate(recorded):
            cap, done = sweep or source.cap, steps[index].solves
            if any(each.cap == cap or (each.cap < cap and each.ended_itself) for each in done):
                continue
            solve = _solve(backend, source, cap, deadline)
            if solve is None:
                yield _timeout(limit)
                return
            lower = [each for each in done if each.cap < cap]
            higher = [each for each in done if each.cap > cap and not solve.ended_itself]
            steps[index] = replace(steps[index], solves=(*lower, solve, *higher))
            yield {"steps": [asdict(step) for step in steps]}

    required = [step for step, source in zip(steps, recorded, strict=True) if source.holds]
    missed = [
        f"{step.position} ({step.name})" for step in required or steps if not step.certificate
    ]
    totals = [step.at_recorded_cap for step in steps]
    yield {
        "outcome": Outcome.UNSOLVED if missed else Outcome.SOLVED,
        "message": f"No point satisfied step {', '.join(missed)}." if missed else "",
        **{
            name: sum(getattr(solve, name) for solve in totals)
            for name in ("seconds", "setup_seconds", "solve_seconds", "iterations")
        },
    }


def _unsolved(source: RecordedStep) -> Step:
    program = source.program()
    return Step(
        position=source.position,
        name=program.name,
        cap=source.cap,
        unknowns=program.size,
        digest=program_digest(program),
    )


def _solve(backend: Backend, source: RecordedStep, cap: int, deadline: float) -> Solve | None:
    """Return the solve at this cap, or None if the time ran out."""
    program = source.program()
    left = deadline - time.monotonic()
    if left <= 0:
        return None
    solution = backend.solve(program, iterations=cap, time_limit=left)
    if solution.stop == Stop.TIME or time.monotonic() > deadline:
        return None
    holds, margin = check_step(source.program(), solution.x)
    return Solve(
        cap=cap,
        iterations=int(solution.iterations),
        stop=str(solution.stop),
        margin=_finite(margin),
        holds=bool(holds),
        setup_seconds=float(solution.setup_seconds),
        solve_seconds=float(solution.solve_seconds),
    )


def _timeout(limit: float) -> Fields:
    return {"outcome": Outcome.TIMEOUT, "message": f"Stopped at the limit of {limit:g} s."}


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
