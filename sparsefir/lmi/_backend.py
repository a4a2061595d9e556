"""The contract between the core and a solver."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from sparsefir._arrays import EPSILON, Array, positive_number, whole_number
from sparsefir._errors import BackendError, InputError
from sparsefir.lmi._memory import OutOfMemoryError, format_bytes, free_memory
from sparsefir.lmi._program import Program

_ALWAYS_FITS = 2**24  # bytes; it spares small steps the cost of reading the limits


class Stop(StrEnum):
    """Why a solver stopped, in its own opinion. None of these is a certificate."""

    OPTIMAL = "optimal"
    GOAL = "goal"
    ITERATIONS = "iterations"
    TIME = "time"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    BREAKDOWN = "breakdown"


@dataclass(frozen=True, eq=False)
class Solution:
    """What a solve returned.

    `x` is the last iterate, for `Program.unpack`, or None if the solver left no finite point.
    `detail` is the solver's own account of why it stopped.
    """

    x: Array | None
    stop: Stop
    iterations: int
    setup_seconds: float
    solve_seconds: float
    detail: str = ""


class Backend(ABC):
    """A solver of programs. A subclass sets `name` and implements `run`.

    Its options are the keyword arguments of its constructor, which does not import the solver.
    """

    name: str

    @classmethod
    def variants(cls) -> tuple[str, ...]:
        """Return the variants to list, if the name has a colon and a variant, as ``picos:qics``.

        The constructor then takes the variant as its first argument, and refuses an unknown one.
        """
        return ()

    def unavailable(self) -> str | None:
        """Return why this backend cannot run here and what to do about it, or None if it can."""
        return None

    def memory(self, program: Program) -> int:
        """Return an estimate of the bytes that solving this program takes, or 0 if unknown."""
        return 0

    @abstractmethod
    def run(self, program: Program, iterations: int | None, time_limit: float | None) -> Solution:
        """Solve the program. `solve` calls this, with arguments that it has checked."""

    def solve(
        self, program: Program, *, iterations: int | None = None, time_limit: float | None = None
    ) -> Solution:
        """Solve the program, within a cap on iterations and a limit in seconds if given.

        A solver looks at the clock between iterations, so it may overrun by one. A program that
        will not fit in memory is refused before any work is done.
        """
        if not isinstance(program, Program):
            raise InputError(f"solve takes a Program, such as Program([lmi]), not {type(program)}.")
        if iterations is not None:
            iterations = whole_number("iterations", iterations, minimum=1)
        if time_limit is not None:
            time_limit = positive_number("time_limit", time_limit)
        if reason := self.unavailable():
            raise BackendError(f"Backend {self.name} cannot run: {reason}")
        if not program.size or not (program.lmis or len(program.h)):
            return solve_without_unknowns(program)
        self._check_memory(program)
        try:
            solution = self.run(program, iterations, time_limit)
        except MemoryError as error:
            remedy = self._remedy(program, free_memory()[0])
            raise OutOfMemoryError(
                f"Backend {self.name} ran out of memory on {program!r}. {remedy}"
            ) from error
        if solution.x is not None and not np.isfinite(solution.x).all():
            return replace(solution, x=None, stop=Stop.BREAKDOWN)
        return solution

    def _check_memory(self, program: Program) -> None:
        needed = self.memory(program)
        if needed < _ALWAYS_FITS:
            return
        free, owner = free_memory()
        if needed > free:
            raise OutOfMemoryError(
                f"Backend {self.name} needs about {format_bytes(needed)} of memory for "
                f"{program!r}, and {owner} leaves {format_bytes(free)}. "
                + self._remedy(program, free)
            )

    def _remedy(self, program: Program, free: float) -> str:
        from sparsefir.lmi._registry import usable_backends  # which imports this module

        for other in usable_backends():
            needed = other.memory(program)
            if 0 < needed <= free and (other.name != self.name or needed < self.memory(program)):
                how = " with its default options" if other.name == self.name else ""
                return f"Use backend {other.name}{how}, which needs about {format_bytes(needed)}."
        return "No backend here can hold it. Use more memory, fewer states or a lower order."


def solve_without_unknowns(program: Program) -> Solution:
    """Solve a program in whose constraints no unknown appears."""
    x = np.zeros(program.size)
    if not (all(is_semidefinite(lmi.constant) for lmi in program.lmis) and np.all(program.h >= 0)):
        return Solution(None, Stop.INFEASIBLE, 0, 0.0, 0.0, "a constant constraint fails")
    stop = Stop.UNBOUNDED if program.c.any() else Stop.OPTIMAL
    return Solution(x, stop, 0, 0.0, 0.0, "no unknown appears in a constraint")


def is_semidefinite(M: Array) -> bool:
    """Whether a symmetric matrix is positive semidefinite, up to rounding."""
    spectrum = np.linalg.eigvalsh(M)
    return bool(spectrum[0] >= -len(M) * EPSILON * spectrum[-1])
