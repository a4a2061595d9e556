"""Calling a function in a process of its own, within limits, whatever becomes of it.

A worker reads each call from a file, and appends to another a line of JSON for each thing that the
function yields. What it had measured is therefore kept when it dies. `child` is the worker's side.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from sparsefir._studies.processes import ProcessTree
from sparsefir._studies.rows import Outcome

Fields = dict[str, Any]

CALL, INPUT, LOG = "call", "input", "log"
PID, MESSAGES, RECORDING, EXIT_CODE = "pid", "messages", "recording", "exit-code"

_POLL_SECONDS = 0.05
_START_SECONDS = 300  # for imports, and for a solver that compiles itself on first use
_MOST_IDLE = 16
_THREAD_VARIABLES = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS", "RAYON_NUM_THREADS"),
)


class Call(NamedTuple):
    """A generator function, as ``module:name``, that takes `data` and then the `arguments`.

    It warms up before it yields its first fields, which start the clock, and yields an outcome
    last. Calls of one `kind` warm up alike. `limits` has seconds, memory_mb and threads.
    """

    function: str
    data: bytes
    arguments: list[Any]
    kind: str
    limits: dict[str, Any]


class AbandonedError(Exception):
    """Nobody waits for this run any more."""


class Workers:
    """The warm workers of this machine, for any number of threads to call on."""

    def __init__(self) -> None:
        self._idle: list[_Worker] = []
        self._lock = threading.Lock()

    def run(self, call: Call, abandoned: Callable[[], bool] = lambda: False) -> Fields:
        """Return all the fields that the call yielded, with an outcome however it ended."""
        with self._lock:
            worker = next((each for each in self._idle if each.serves(call)), None)
            self._idle = [each for each in self._idle if each is not worker]
        worker = worker or _Worker(call)
        try:
            return worker.run(call, abandoned)
        finally:
            if worker.serves(call):
                with self._lock:
                    self._idle.append(worker)
                self.close(keep=_MOST_IDLE)
            else:
                worker.close()

    def close(self, keep: int = 0) -> None:
        """End the idle workers, but for the latest few."""
        with self._lock:
            while len(self._idle) > keep:
                self._idle.pop(0).close()


class _Worker:
    """An interpreter with a session of its own, so that Ctrl-C reaches only the study.

    A line on its input starts a call. When the input closes, the study has died.
    """

    def __init__(self, call: Call) -> None:
        self._kind, self._ready = (call.kind, call.limits["threads"]), True
        self._temporary = tempfile.TemporaryDirectory("", "sparsefir-", ignore_cleanup_errors=True)
        self._folder = folder = Path(self._temporary.name)
        command = [sys.executable, "-P", "-m", "sparsefir._studies.child"]
        with (folder / LOG).open("ab") as log:
            self._process = subprocess.Popen(
                [*command, str(folder), str(os.getpid())],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                bufsize=0,
                env=_environment(folder, call.limits["threads"]),
                start_new_session=True,
            )
        self._tree = ProcessTree(self._process.pid)

    def serves(self, call: Call) -> bool:
        same = self._kind == (call.kind, call.limits["threads"])
        return same and self._ready and self._process.poll() is None

    def run(self, call: Call, abandoned: Callable[[], bool]) -> Fields:
        folder, self._ready = self._folder, False
        for name in PID, MESSAGES, RECORDING, EXIT_CODE, LOG:
            (folder / name).write_bytes(b"")
        (folder / CALL).write_text(json.dumps([call.function, call.arguments]))
        (folder / INPUT).write_bytes(call.data)
        with contextlib.suppress(BrokenPipeError):
            self._process.stdin.write(b"\n")  # type: ignore[union-attr]
        timeout, peak = self._watch(call.limits, abandoned)

        fields: Fields = {}
        for line in (folder / MESSAGES).read_bytes().split(b"\n")[:-1]:
            fields |= json.loads(line)
        peak = max(peak, fields.get("memory_mb", 0)) + fields.pop("unmapped_mb", 0)
        fields |= {"memory_mb": peak, "recording": (folder / RECORDING).read_bytes() or None}
        if peak > (limit := call.limits["memory_mb"]):
            message = f"Reached {peak:.0f} MB, past the limit of {limit:g} MB."
            fields |= {"outcome": Outcome.OUT_OF_MEMORY, "message": message}
        elif "outcome" not in fields:
            fields |= timeout or self._crash()
        self._ready = self._exit_code() == 0
        return fields

    def close(self) -> None:
        """End the worker and all that its solvers started, in its process group or out of it."""
        with self._temporary, self._process:
            self._tree.kill()
            if sys.platform != "win32":
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.killpg(self._process.pid, signal.SIGKILL)

    def _exit_code(self) -> int | None:
        """Return how the call's process ended, be it a fork of the worker or the worker itself."""
        written = (self._folder / EXIT_CODE).read_text()
        return int(written) if written else self._process.poll()

    def _watch(self, limits: Fields, abandoned: Callable[[], bool]) -> tuple[Fields | None, float]:
        """Wait until the call ends or passes a limit. Return any timeout, and the peak memory.

        A run stops itself at the limit if it can, so it gets a little longer before it is killed.
        """
        deadline, pause = time.monotonic() + _START_SECONDS, _POLL_SECONDS / 10
        message = f"Killed, still warming up after {_START_SECONDS} s."
        tree, started, peak = None, False, 0.0
        try:
            while self._exit_code() is None and peak <= limits["memory_mb"]:
                if abandoned():
                    raise AbandonedError
                if not tree and (pid := (self._folder / PID).read_text()):
                    with contextlib.suppress(psutil.NoSuchProcess):
                        tree = ProcessTree(int(pid))
                if not started and (self._folder / MESSAGES).stat().st_size:
                    deadline, started = time.monotonic() + 1.1 * limits["seconds"] + 1, True
                    message = f"Killed after passing the limit of {limits['seconds']:g} s."
                if time.monotonic() > deadline:
                    return {"outcome": Outcome.TIMEOUT, "message": message}, peak
                peak = max(peak, tree.megabytes() if tree else 0)
                time.sleep(pause := min(1.3 * pause, _POLL_SECONDS))
            return None, peak
        finally:
            if tree:
                tree.kill()

    def _crash(self) -> Fields:
        if (code := self._exit_code() or 0) < 0:
            message = f"The process died of signal {-code} ({signal.strsignal(-code)})."
        else:
            message = f"The process ended early, with exit code {code}."
        with (self._folder / LOG).open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - 400, 0))
            if last_words := " ".join(file.read().decode(errors="replace").split()):
                message += f" Its output ended: {last_words}"
        return {"outcome": Outcome.CRASH, "message": message}


def _environment(folder: Path, threads: int) -> dict[str, str]:
    """Return an environment that finds the same packages, and is as fast wherever it is made.

    Dask tunes the allocator of its workers, which slows some solvers by 40%.
    """
    tuning = ("MALLOC_", "GLIBC_TUNABLES")
    return {
        **{name: value for name, value in os.environ.items() if not name.startswith(tuning)},
        **dict.fromkeys(_THREAD_VARIABLES, str(threads)),
        "PYTHONHASHSEED": "0",
        "TMPDIR": str(folder),  # so that a solver that is killed leaves no files behind
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
    }
