"""What a run does inside its process. Each function yields fields of the row as it learns them."""

import contextlib
import inspect
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

from sparsefir._api import synthesize
from sparsefir._configuration import Selection
from sparsefir._errors import SparseFIRError
from sparsefir._files.result import verify
from sparsefir._models.plant import Plant
from sparsefir._problem.result import Result, Status
from sparsefir._problem.run import CORE
from sparsefir._studies.check import check_accuracy, check_step
from sparsefir._studies.jobs import Job
from sparsefir._studies.machine import describe_blas
from sparsefir._studies.processes import stopwatch
from sparsefir._studies.recording import (
    RecordedStep,
    Recorder,
    Unhinted,
    describe,
    pack_steps,
    program_digest,
    programs_digest,
    unpack_steps,
)
from sparsefir._studies.rows import Mode, Outcome, Solve, Step
from sparsefir._studies.tasks import Design
from sparsefir.formulation import Formulation
from sparsefir.lmi import Backend, Solution, Stop, get_backend

Fields = dict[str, Any]


def measure(job: Job, data: bytes) -> Iterator[Fields]:
    """Run a job. The first fields come when the clock starts, and the last hold the outcome."""
    try:
        backend, tolerance = _backend(job.settings)
        reason = backend.unavailable()
    except SparseFIRError as error:
        reason = str(error)
    if reason:
        yield {"outcome": Outcome.UNAVAILABLE, "message": str(reason)}
        return
    executable = getattr(backend, "executable", None)
    if not job.identity.get("hints", True):
        backend = Unhinted(backend)
    mode = Mode(job.identity["mode"])
    _warm_up(backend, mode, job.identity["strategy"])
    yield {"tolerance": tolerance, "blas": describe_blas(executable)}
    if mode is Mode.SYNTHESIS:
        yield _synthesize(job, data, backend)
    elif mode is Mode.RECORD:
        yield _record(job, data, backend)
    else:
        yield from (_replay if mode is Mode.REPLAY else _solve_all)(
            job, unpack_steps(data), backend
        )


def _backend(settings: Fields) -> tuple[Backend, float | None]:
    """Return the backend and its tolerance: its own option's, or the study's if it takes one."""
    name, options = settings["backend"], settings["options"]
    backend = get_backend(name, **options)
    parameter = inspect.signature(type(backend)).parameters.get("tolerance")
    if parameter and "tolerance" in settings:
        options = {"tolerance": settings["tolerance"], **options}
        backend = get_backend(name, **options)
    sources = options.get("tolerance"), getattr(backend, "tolerance", None)
    known = (*sources, parameter and parameter.default)
    return backend, next((_finite(each) for each in known if isinstance(each, int | float)), None)


def _warm_up(backend: Backend, mode: Mode, strategy: str) -> None:
    """Pay for imports and compilation on a tiny problem, before the clock starts."""
    I = [[1.0, 0.0], [0.0, 1.0]]
    plant = Plant([[1.1, 0.2], [0.0, 0.5]], I, I, I, I, D12=I, dt=1.0)
    steps = Formulation(plant, mu=25.0)
    with contextlib.suppress(SparseFIRError):
        for program in (steps.f0_step(), steps.p_step([[-1, 0], [0, 0]]), steps.k_step(I)):
            backend.solve(program, iterations=30 if mode is Mode.SOLVE else 2)
        if mode is Mode.SYNTHESIS:
            synthesize(plant, mu=25.0, backend=Selection(backend), strategy=strategy, max_rounds=1)


def _synthesize(job: Job, data: bytes, backend: Backend) -> Fields:
    design, limit = Design.unpacked(data), job.settings["seconds"]
    options = {key: job.settings[key] for key in ("iterations", "max_rounds") if job.settings[key]}
    options |= {key: job.identity[key] for key in ("strategy", "seed")}
    with stopwatch() as elapsed:
        result = design.run(backend=Selection(backend), time_limit=limit, **options)

    solves = [record for record in result.history if record.backend != CORE]
    return {
        "seconds": elapsed.wall,
        "cpu_seconds": elapsed.cpu,
        "setup_seconds": sum(record.setup_seconds for record in solves),
        "solve_seconds": sum(record.seconds - record.setup_seconds for record in solves),
        "iterations": sum(int(record.iterations) for record in solves),
        "norm": _finite(result.norm),
        **(_timeout(limit) if elapsed.wall > limit else _verdict(result)),
    }


def _verdict(result: Result) -> Fields:
    if result.status != Status.CERTIFIED:
        return {"outcome": Outcome.UNSOLVED, "message": f"{result.status}: {result.message}"}
    check = verify(result)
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
            timed = _timed_solve(backend, source, cap, deadline)
            if timed is None:
                yield _timeout(limit)
                return
            holds, margin = check_step(source.program(), timed[0].x)
            solve = replace(timed[1], holds=bool(holds), margin=_finite(margin))
            lower = [each for each in done if each.cap < cap]
            higher = [each for each in done if each.cap > cap and not solve.ended_itself]
            steps[index] = replace(steps[index], solves=(*lower, solve, *higher))
            yield {"steps": [asdict(step) for step in steps]}

    required = [step for step, source in zip(steps, recorded, strict=True) if source.holds]
    missed = [
        f"{step.position} ({step.name})" for step in required or steps if not step.certificate
    ]
    yield {
        "outcome": Outcome.UNSOLVED if missed else Outcome.SOLVED,
        "message": f"No point satisfied step {', '.join(missed)}." if missed else "",
        **_totals([capped for step in steps if (capped := step.at_recorded_cap)]),
    }


def _solve_all(job: Job, recorded: list[RecordedStep], backend: Backend) -> Iterator[Fields]:
    """Solve each program with no cap. The run is solved if every answer is accurate enough."""
    limit, steps = job.settings["seconds"], [_unsolved(each) for each in recorded]
    yield {"programs": programs_digest(recorded), "steps": [asdict(step) for step in steps]}
    solves: list[Solve] = []
    faults = []
    for index, source in enumerate(recorded):
        left = limit - sum(solve.seconds for solve in solves)
        timed = _timed_solve(backend, source, 0, time.monotonic() + left)
        if timed is None:
            yield _timeout(limit)
            return
        objective, errors, fault = check_accuracy(
            source.program(), timed[0], job.settings["accept"]
        )
        finite = tuple(map(_finite, errors))
        solves.append(
            replace(timed[1], holds=not fault, objective=_finite(objective), errors=finite)
        )
        steps[index] = replace(steps[index], solves=(solves[-1],))
        if fault:
            faults.append(f"Step {source.position}: {fault}" if len(steps) > 1 else fault)
        yield {"steps": [asdict(step) for step in steps]}

    columns = zip(*(solve.errors for solve in solves if solve.errors), strict=True)
    yield {
        "outcome": Outcome.UNSOLVED if faults else Outcome.SOLVED,
        "message": " ".join(faults),
        "objective": solves[0].objective if len(solves) == 1 else None,
        "errors": [None if None in each else max(each, key=abs) for each in columns],
        **_totals(solves),
    }


def _totals(solves: Sequence[Solve]) -> Fields:
    names = "seconds", "setup_seconds", "solve_seconds", "cpu_seconds", "iterations"
    return {name: sum(getattr(solve, name) for solve in solves) for name in names}


def _unsolved(source: RecordedStep) -> Step:
    program = source.program()
    return Step(
        position=source.position,
        name=program.name,
        cap=source.cap,
        unknowns=program.size,
        digest=program_digest(program),
    )


def _timed_solve(
    backend: Backend, source: RecordedStep, cap: int, deadline: float
) -> tuple[Solution, Solve] | None:
    """Return a solution and its unchecked record, or None if the time ran out.

    The whole time is from our own clock. What the backend does not call its solve is set-up.
    """
    program = source.program()
    left = deadline - time.monotonic()
    if left <= 0:
        return None
    with stopwatch() as elapsed:
        solution = backend.solve(program, iterations=cap or None, time_limit=left)
    if solution.stop == Stop.TIME or elapsed.wall > left:
        return None
    solve_seconds = min(float(solution.solve_seconds), elapsed.wall)
    return solution, Solve(
        cap=cap,
        iterations=int(solution.iterations),
        stop=str(solution.stop),
        margin=None,
        holds=False,
        setup_seconds=elapsed.wall - solve_seconds,
        solve_seconds=solve_seconds,
        cpu_seconds=elapsed.cpu,
    )


def _timeout(limit: float) -> Fields:
    return {"outcome": Outcome.TIMEOUT, "message": f"Stopped at the limit of {limit:g} s."}


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
