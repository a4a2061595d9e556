"""The clock, the random numbers, the solvers and the history of one synthesis."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sparsefir._problem.result import StepRecord
from sparsefir.lmi import Backend, Program, Solution

CORE = "core"


@dataclass(eq=False)
class Run:
    """What the steps of one synthesis share. `deadline` is on the `time.monotonic` clock."""

    backend_for: Callable[[str], Backend]
    random: np.random.Generator
    deadline: float = math.inf
    progress: Callable[[StepRecord], object] | None = None
    history: list[StepRecord] = field(default_factory=list)
    interrupted: bool = False

    @property
    def expired(self) -> bool:
        return time.monotonic() >= self.deadline

    @property
    def time_left(self) -> float | None:
        """A positive number of seconds, or None if there is no limit."""
        left = max(self.deadline - time.monotonic(), 1e-3)
        return left if math.isfinite(left) else None

    def interrupt(self) -> None:
        """Note a Ctrl-C. What is still done after it is done in silence."""
        self.interrupted, self.deadline, self.progress = True, -math.inf, None

    def solve(self, program: Program, iterations: int | None) -> Solution:
        """Hand a program to the backend for its step, with the time that is left."""
        backend = self.backend_for(program.name)
        return backend.solve(program, iterations=iterations, time_limit=self.time_left)

    def record_solve(
        self, program: Program, solution: Solution, margin: float, norm: float = math.nan
    ) -> None:
        """Add a backend's step to the history, with what the core measured at its iterate."""
        self.record(
            StepRecord(
                step=program.name,
                backend=self.backend_for(program.name).name,
                iterations=solution.iterations,
                margin=margin,
                seconds=solution.setup_seconds + solution.solve_seconds,
                setup_seconds=solution.setup_seconds,
                stop=str(solution.stop),
                norm=norm,
            )
        )

    def record(self, record: StepRecord) -> None:
        self.history.append(record)
        if self.progress is not None:
            self.progress(record)
