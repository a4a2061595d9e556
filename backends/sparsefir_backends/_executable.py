"""The base of backends whose solver is a program that reads SDPA files."""

from __future__ import annotations

import contextlib
import shutil
import subprocess
import tempfile
import time
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from sparsefir.lmi import (
    Array,
    BackendError,
    Duals,
    FlatBackend,
    FlatProgram,
    InputError,
    Program,
    Solution,
    Stop,
    one_of,
    positive_number,
    write_sdpa,
)
from sparsefir_backends._iterates import point_or_ray
from sparsefir_backends._options import solver_settings
from sparsefir_backends._signals import deferred_signals

DATA, RESULT = "program.dat-s", "result"
_MOST_ITERATIONS = 100
_LARGEST_CAP = 2**31 - 1


class ExecutableBackend(FlatBackend):
    """A solver that runs in a process and a temporary folder of its own.

    Writing and reading the files counts as set-up. These solvers have no time limit and write no
    iterate until they end. So at the limit the process is ended, and its starting point, which is
    zero, is returned.
    """

    gives_duals = True
    package: ClassVar[str]
    """Its name in Debian."""
    defaults: ClassVar[Mapping[str, float]]
    """The parameters that `settings` may change."""

    def __init__(self, tolerance: float, settings: object, executable: str | None) -> None:
        self.tolerance = positive_number("tolerance", tolerance)
        self.settings = solver_settings(settings)
        self.executable = str(executable or self.name)
        for name, value in self.settings.items():
            one_of(f"{self.name.upper()} setting", name, self.defaults)
            if not isinstance(value, int | float):
                raise InputError(f"The setting {name} must be a number, not {value!r}.")

    @abstractmethod
    def prepare(self, folder: Path, cap: int) -> list[str]:
        """Write the parameters into the folder, and return the program's arguments."""

    @abstractmethod
    def read(self, flat: FlatProgram, result: str, ended: Any, cap: int) -> Solution:
        """Return the solution, from the text of the result and the completed process."""

    def unavailable(self) -> str | None:
        if shutil.which(self.executable):
            return None
        return (
            f"the program {self.executable} is not found. Install it (on Debian: apt install "
            f"{self.package}), or give its path as the option executable."
        )

    def memory(self, program: Program) -> int:
        # The text of the files takes more than the solver's dozen or so copies of each block.
        entries = sum(lmi.order**2 for lmi in program.lmis)
        return 300 * self.nonzeros(program) + 200 * entries + 8 * program.size**2

    def overrun(self, program: Program) -> float:
        return 0.0  # the process is ended

    def run_flat(
        self, flat: FlatProgram, iterations: int | None, time_limit: float | None
    ) -> Solution:
        began, cap = time.perf_counter(), min(iterations or _MOST_ITERATIONS, _LARGEST_CAP)
        executable = Path(shutil.which(self.executable) or self.executable).absolute()
        try:
            with tempfile.TemporaryDirectory(prefix="sparsefir-") as name:
                folder = Path(name)
                write_sdpa(flat, folder / DATA)
                command = [str(executable), *self.prepare(folder, cap)]
                ready = time.perf_counter()
                left = None if time_limit is None else max(began + time_limit - ready, 0)
                ended = _run(command, folder, left)
                seconds = time.perf_counter() - ready
                if ended is None:
                    detail = "ended at the time limit, which loses its iterates"
                    solution = Solution(np.zeros(len(flat.c)), Stop.TIME, 0, 0.0, 0.0, detail)
                else:
                    solution = self._read(flat, folder / RESULT, ended, cap)
        except OSError as error:
            raise BackendError(f"Backend {self.name} failed to run: {error}") from error
        setup = time.perf_counter() - began - seconds
        return replace(solution, setup_seconds=setup, solve_seconds=seconds)

    def _read(self, flat: FlatProgram, path: Path, ended: Any, cap: int) -> Solution:
        try:
            return self.read(flat, path.read_text(errors="replace"), ended, cap)
        except (FileNotFoundError, ValueError, IndexError):
            said = " ".join(ended.stdout.split()[-30:])
            detail = f"it left no result, and exited with {ended.returncode}: {said}"
            return Solution(None, Stop.BREAKDOWN, 0, 0.0, 0.0, detail)


def answer(stop: Stop, x: Array, duals: Duals, iterations: int, detail: str) -> Solution:
    """Return an iterate as a solution, or as the ray that it tends to."""
    point, multipliers, ray = point_or_ray(stop, x, duals)
    return Solution(point, stop, iterations, 0.0, 0.0, detail, multipliers, ray)


def _run(command: list[str], folder: Path, seconds: float | None) -> Any:
    """Return the completed process, or None if it ran out of time. Ctrl-C ends it too."""
    with contextlib.ExitStack() as stack:
        with deferred_signals():  # or else a process that is just starting would be left running
            process = subprocess.Popen(
                command,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                errors="replace",
            )
            stack.enter_context(process)
            stack.callback(process.wait)
            stack.callback(process.kill)
        try:
            said, _ = process.communicate(timeout=seconds)
        except subprocess.TimeoutExpired:
            return None
        return subprocess.CompletedProcess(command, process.returncode, said)
