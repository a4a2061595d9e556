"""What a run does inside its process. Each function yields fields of the row as it learns them."""

import contextlib
import copy
import inspect
import math
import pickle
import time
from collections.abc import Iterator
from dataclasses import asdict, replace

from sparsefir._api import synthesize
from sparsefir._configuration import STEPS, Selection
from sparsefir._errors import SparseFIRError
from sparsefir._files.result import verify
from sparsefir._models.plant import Plant
from sparsefir._problem.result import Result, Status, StepRecord
from sparsefir._studies.check import check_accuracy, check_step
from sparsefir._studies.contenders import select
from sparsefir._studies.machine import describe_software
from sparsefir._studies.processes import stopwatch
from sparsefir._studies.recording import (
    RecordedStep,
    describe,
    pack_steps,
    programs_digest,
    unpack_steps,
)
from sparsefir._studies.rows import Mode, Outcome, Solve, Step
from sparsefir._studies.tasks import Design
from sparsefir._studies.workers import Fields
from sparsefir.formulation import Formulation
from sparsefir.lmi import Backend, Program, Solution, Stop

_HINTS = ("start", "goal", "gap")


def measure(data: bytes, identity: Fields, settings: Fields, index: int) -> Iterator[Fields]:
    """Make a job's design, or solve the program at this `index` of its recording."""
    try:
        chosen = select(settings["backend"], settings["options"], settings.get("tolerance"))
        backends = [chosen.default, *chosen.steps.values()]
        reason = next(filter(None, (each.unavailable() for each in backends)), None)
    except SparseFIRError as error:
        reason = str(error)
    if reason:
        yield {"outcome": Outcome.UNAVAILABLE, "message": str(reason)}
        return
    mode, hints = Mode(identity["mode"]), identity.get("hints", True)
    _warm_up(Log(hints).relayed(chosen), mode, identity["strategy"])
    yield {"tolerance": _tolerance(chosen.default, settings), **describe_software(backends)}
    if mode in (Mode.SYNTHESIS, Mode.RECORD):
        log = Log(hints, settings.get("steps", 0))
        yield _synthesize(pickle.loads(data), identity, settings, chosen, log)
    else:
        step = unpack_steps(data)[index]
        backend = chosen.for_step(step.layout["name"])
        if not hints:
            step = replace(step, layout=step.layout | dict.fromkeys(_HINTS))
        yield from (_replay if mode is Mode.REPLAY else _solve)(step, backend, settings)


class Log:
    """The solves of a synthesis. It keeps so many programs: the first steps and the last."""

    def __init__(self, hints: bool, kept: int = 0) -> None:
        self.hints, self._kept = hints, kept
        self.steps: list[Step] = []
        self.programs: list[tuple[int, int, Program, Solution]] = []

    def relayed(self, chosen: Selection) -> Selection:
        steps = {step: _Relay(backend, self) for step, backend in chosen.steps.items()}
        return Selection(_Relay(chosen.default, self), steps)

    def add(self, program: Program, cap: int, solution: Solution) -> None:
        solve = _record_of(solution, cap, solution.setup_seconds + solution.solve_seconds)
        about: Fields = {"name": program.name, "cap": cap, "unknowns": program.size, "digest": ""}
        self.steps.append(Step(position=len(self.steps) + 1, solves=(solve,), **about))
        if self._kept and program.name in STEPS:
            position = self.programs[-1][0] + 1 if self.programs else 1
            cap = cap or max(solution.iterations, 1)
            self.programs[self._kept - 1 :] = [(position, cap, program, solution)]

    def judge(self, record: StepRecord) -> None:
        """Note the margin that the core measured at the point of the last solve."""
        if self.steps and (last := self.steps[-1]).name == record.step:
            margin, holds = _finite(record.margin), bool(record.margin > 0)
            solve = replace(last.solves[0], margin=margin, holds=holds)
            self.steps[-1] = replace(last, solves=(solve,))


class _Relay(Backend):
    """Pass programs on to a backend, whole, so that it alone decides what to convert."""

    def __init__(self, backend: Backend, log: Log) -> None:
        self._backend, self._log = backend, log
        for name in "name", "tolerance", "gives_duals", "takes_sparse", "takes_equalities":
            setattr(self, name, getattr(backend, name, None))

    def memory(self, program: Program) -> int:
        return self._backend.memory(program)

    def solve(
        self, program: Program, *, iterations: int | None = None, time_limit: float | None = None
    ) -> Solution:
        return self.run(program, iterations, time_limit)

    def run(self, program: Program, iterations: int | None, time_limit: float | None) -> Solution:
        if not self._log.hints:
            program = copy.copy(program)
            vars(program).update(dict.fromkeys(_HINTS))
        solution = self._backend.solve(program, iterations=iterations, time_limit=time_limit)
        self._log.add(program, iterations or 0, solution)
        return solution


def _tolerance(backend: Backend, settings: Fields) -> float | None:
    """Return the tolerance that a backend states, or else the one that it was given."""
    given = None
    if parameter := inspect.signature(type(backend)).parameters.get("tolerance"):
        given = {"tolerance": parameter.default, **settings, **settings["options"]}["tolerance"]
    known = getattr(backend, "tolerance", None), given
    return next((_finite(each) for each in known if isinstance(each, int | float)), None)


def _warm_up(chosen: Selection, mode: Mode, strategy: str) -> None:
    """Pay for imports and compilation on a tiny problem, before the clock starts."""
    I = [[1.0, 0.0], [0.0, 1.0]]
    plant = Plant([[1.1, 0.2], [0.0, 0.5]], I, I, I, I, D12=I, dt=1.0)
    steps = Formulation(plant, mu=25.0)
    with contextlib.suppress(SparseFIRError):
        for program in (steps.f0_step(), steps.p_step([[-1, 0], [0, 0]]), steps.k_step(I)):
            for backend in chosen.default, *chosen.steps.values():
                backend.solve(program, iterations=30 if mode is Mode.SOLVE else 2)
        if mode is Mode.SYNTHESIS:
            synthesize(plant, mu=25.0, backend=chosen, strategy=strategy, max_rounds=1)


def _synthesize(
    design: Design, identity: Fields, settings: Fields, chosen: Selection, log: Log
) -> Fields:
    limit, backend = settings["seconds"], log.relayed(chosen)
    options = {key: settings[key] for key in ("iterations", "max_rounds") if settings[key]}
    options |= {key: identity[key] for key in ("strategy", "seed")}
    with stopwatch() as elapsed:
        result = design.run(backend=backend, time_limit=limit, progress=log.judge, **options)

    solves = [step.solves[0] for step in log.steps]
    fields: Fields = {
        "seconds": elapsed.wall,
        "cpu_seconds": elapsed.cpu,
        "setup_seconds": sum(solve.setup_seconds for solve in solves),
        "solve_seconds": sum(solve.solve_seconds for solve in solves),
        "iterations": sum(solve.iterations for solve in solves),
        "norm": _finite(result.norm),
        "steps": [asdict(step) for step in log.steps],
        **(_timeout(limit) if elapsed.wall > limit else _verdict(result)),
    }
    if recorded := [
        RecordedStep(position, cap, check_step(program, solution.x).holds, *describe(program))
        for position, cap, program, solution in log.programs
    ]:
        fields |= {"programs": programs_digest(recorded), "recording": pack_steps(recorded)}
    return fields


def _verdict(result: Result) -> Fields:
    message = f"{result.status}: {result.message}"
    if result.status == Status.NOT_FOUND:
        return {"outcome": Outcome.UNSOLVED, "message": message}
    if not (check := verify(result)):
        message = f"Failed verification: {' '.join(check.reasons)}"
        return {"outcome": Outcome.UNSOLVED, "message": message}
    if result.status == Status.INFEASIBLE:
        return {"outcome": Outcome.INFEASIBLE, "message": message}
    return {"outcome": Outcome.SOLVED, "margin": _finite(check.margin)}


def _replay(step: RecordedStep, backend: Backend, settings: Fields) -> Iterator[Fields]:
    """Solve a step at its recorded cap, and then at caps 1, 2, ... while there is time."""
    deadline = time.monotonic() + settings["seconds"]
    done: list[Solve] = []
    for cap in step.cap, *range(1, settings["highest_cap"] + 1):
        if any(each.cap == cap or (each.cap < cap and each.ended_itself) for each in done):
            continue
        if not (timed := _timed_solve(backend, step, cap, deadline - time.monotonic())):
            yield _timeout(settings["seconds"])
            return
        holds, margin = check_step(step.program(), timed[0].x)
        solve = replace(timed[1], holds=bool(holds), margin=_finite(margin))
        higher = [each for each in done if each.cap > cap and not solve.ended_itself]
        done = [*(each for each in done if each.cap < cap), solve, *higher]
        yield {"solves": [asdict(each) for each in done]}
    if any(each.holds for each in done):
        yield {"outcome": Outcome.SOLVED}
    else:
        yield {"outcome": Outcome.UNSOLVED, "message": "No point satisfied it."}


def _solve(step: RecordedStep, backend: Backend, settings: Fields) -> Iterator[Fields]:
    """Solve a program with no cap. It is solved if the answer is accurate enough."""
    if not (timed := _timed_solve(backend, step, 0, settings["seconds"])):
        yield _timeout(settings["seconds"])
        return
    objective, errors, fault = check_accuracy(step.program(), timed[0], settings["accept"])
    finite = tuple(map(_finite, errors))
    solve = replace(timed[1], holds=not fault, objective=_finite(objective), errors=finite)
    outcome = Outcome.UNSOLVED if fault else Outcome.SOLVED
    yield {"outcome": outcome, "message": fault, "solves": [asdict(solve)]}


def _timed_solve(
    backend: Backend, step: RecordedStep, cap: int, limit: float
) -> tuple[Solution, Solve] | None:
    """Return a solution and its unchecked record, or None if the time ran out."""
    if limit <= 0:
        return None
    program = step.program()
    with stopwatch() as elapsed:
        solution = backend.solve(program, iterations=cap or None, time_limit=limit)
    if solution.stop == Stop.TIME or elapsed.wall > limit:
        return None
    return solution, replace(_record_of(solution, cap, elapsed.wall), cpu_seconds=elapsed.cpu)


def _record_of(solution: Solution, cap: int, seconds: float) -> Solve:
    """Of the whole time, what the backend does not call its solve is set-up."""
    solve_seconds = float(min(solution.solve_seconds, seconds))
    return Solve(
        cap=cap,
        iterations=int(solution.iterations),
        stop=str(solution.stop),
        margin=None,
        holds=False,
        setup_seconds=float(seconds) - solve_seconds,
        solve_seconds=solve_seconds,
    )


def _timeout(limit: float) -> Fields:
    return {"outcome": Outcome.TIMEOUT, "message": f"Stopped at the limit of {limit:g} s."}


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
