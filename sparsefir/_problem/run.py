"""The clock, the random numbers, the solvers and the history of one design."""

from __future__ import annotations

import contextlib
import copy
import math
import time
from collections.abc import Iterator

import numpy as np

from sparsefir._arrays import Array
from sparsefir._configuration import select_backends
from sparsefir._problem.options import Options
from sparsefir._problem.result import StepRecord
from sparsefir.lmi import Program, Solution, Variable

CORE = "core"
NOTICE = "notice"
_LARGEST_ITERATE = 1e100  # so that the products in F stay finite
_UNNOTICED = 0.5, 0.1  # seconds, and a share of the limit: half of the overrun that is allowed


class Run:
    """What the steps of one design share. The clock starts when it is made.

    `solvers` names, in order, the backends that have been given a program.
    """

    def __init__(self, options: Options) -> None:
        self.options = options
        self.backends = select_backends(options.backend, options.config)
        self.random = np.random.default_rng(options.seed or 0)
        self.history: list[StepRecord] = []
        self.solvers: list[str] = []
        self._deadline = time.monotonic() + (options.time_limit or math.inf)
        self._root, self._interrupted = self, False

    def child(self, share: float) -> Run:
        """Return a run that has this share of the time that is left, and shares all else."""
        child = copy.copy(self)
        if self.time_left is not None:
            child._deadline -= (1 - share) * self.time_left
        return child

    @property
    def interrupted(self) -> bool:
        return self._root._interrupted

    @contextlib.contextmanager
    def interruptible(self) -> Iterator[None]:
        """Let Ctrl-C end the work in this context and use up the time. A second one is raised."""
        try:
            yield
        except KeyboardInterrupt:
            if self.interrupted:
                raise
            self._root._interrupted = True

    def rounds(self, default: int) -> int:
        """Return the most rounds of LMI steps."""
        return default if self.options.max_rounds is None else self.options.max_rounds

    @property
    def expired(self) -> bool:
        """Whether no further step may start."""
        return self.interrupted or time.monotonic() >= self._deadline

    @property
    def time_left(self) -> float | None:
        """A positive number of seconds, or None if there is no limit."""
        left = max(self._deadline - time.monotonic(), 1e-3)
        return left if math.isfinite(left) else None

    def needs_notice(self, seconds: float) -> bool:
        """Say whether work of this length, which cannot be cut short, is still to be announced."""
        limit = self.options.time_limit
        if limit is None or any(record.step == NOTICE for record in self.history):
            return False
        return seconds > max(_UNNOTICED[0], _UNNOTICED[1] * limit)

    def announce_overrun(self, cause: str) -> None:
        """Record the notice that the run may end late, after a clause that says by how much."""
        words = f"{cause}, so the run may end that much after its time limit."
        self.record(StepRecord(NOTICE, CORE, 0, math.nan, 0.0, stop=words))

    def solve(self, program: Program, iterations: int | None) -> Solution:
        """Hand a program to the backend for its step, with the time that is left."""
        backend = self.backends.for_step(program.name)
        if backend.name not in self.solvers:
            self.solvers.append(backend.name)
        if self.time_left is not None and self.needs_notice(seconds := backend.overrun(program)):
            self.announce_overrun(f"An iteration of {backend.name} may take {seconds:.1f} s")
        return backend.solve(program, iterations=iterations, time_limit=self.time_left)

    def solve_for_point(
        self, program: Program, iterations: int | None
    ) -> tuple[Solution, dict[Variable, Array] | None]:
        """Solve a step. One that leaves no point is recorded here; the caller records others."""
        solution = self.solve(program, iterations)
        if solution.x is None or np.abs(solution.x).max(initial=0.0) > _LARGEST_ITERATE:
            self.record_solve(program, solution, math.nan)
            return solution, None
        return solution, program.unpack(solution.x)

    def record_solve(
        self, program: Program, solution: Solution, margin: float, norm: float = math.nan
    ) -> None:
        """Add a backend's step to the history, with what the core measured at its iterate."""
        self.record(
            StepRecord(
                step=program.name,
                backend=self.backends.for_step(program.name).name,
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
        if self.options.progress is not None and not self.interrupted:
            self.options.progress(record)
