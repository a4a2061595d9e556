"""Running one job in a process of its own, within its limits, whatever becomes of it.

The process reads its job from a file, and appends to another a line of JSON for each thing that
it learns. What it had measured is therefore kept when it dies.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from sparsefir._studies.jobs import Job
from sparsefir._studies.machine import describe_machine, describe_versions
from sparsefir._studies.processes import ProcessTree
from sparsefir._studies.rows import Outcome, Row

JOB, INPUT, MESSAGES, RECORDING, LOG = "job.json", "input", "messages", "recording", "log"

_POLL_SECONDS = 0.05
_START_SECONDS = 300  # for imports, and for a solver that compiles itself on first use
_THREAD_VARIABLES = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS", "RAYON_NUM_THREADS"),
)


class Finished(NamedTuple):
    """A run's row, and the steps that it recorded if that was its purpose."""

    row: Row
    recording: bytes | None = None


class AbandonedError(Exception):
    """Nobody waits for this run any more."""


def execute(job: Job, data: bytes, abandoned: Callable[[], bool]) -> Finished:
    """Run a job on its input, and return its row however the run ends."""
    with tempfile.TemporaryDirectory(prefix="sparsefir-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        (folder / JOB).write_text(json.dumps([job.identity, job.settings]))
        (folder / INPUT).write_bytes(data)
        with _start(folder, job.settings["threads"]) as process:
            tree = ProcessTree(process.pid)
            try:
                verdict, peak = _watch(process, tree, folder, job.settings, abandoned)
            finally:
                _kill(process, tree)
        measured = _read_messages(folder / MESSAGES)
        measured["memory_mb"] = peak = max(peak, measured.get("memory_mb", 0))
        if peak > job.settings["memory_mb"]:
            message = f"Reached {peak:.0f} MB, past the limit of {job.settings['memory_mb']:g} MB."
            measured |= {"outcome": Outcome.OUT_OF_MEMORY, "message": message}
        elif "outcome" not in measured:
            measured |= verdict or _crash(process.returncode, folder / LOG)
        recording = (folder / RECORDING).read_bytes() if _has_recorded(job, measured) else None
    versions = describe_versions(job.settings["backend"])
    return Finished(job.row(measured, describe_machine(), versions), recording)


def _has_recorded(job: Job, measured: dict[str, Any]) -> bool:
    return job.identity["mode"] == "record" and bool(measured.get("programs"))


def _start(folder: Path, threads: int) -> subprocess.Popen[bytes]:
    """Start a fresh interpreter that finds the same packages as this one.

    It has its own session, so Ctrl-C reaches only the study. Nothing is sent to its input: when
    that closes, the study has died.
    """
    environment = {
        **os.environ,
        **dict.fromkeys(_THREAD_VARIABLES, str(threads)),
        "TMPDIR": str(folder),  # so that a solver that is killed leaves no files behind
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
    }
    with (folder / LOG).open("wb") as log:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "sparsefir._studies.child", str(folder), str(os.getpid())],
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            env=environment,
            start_new_session=True,
        )


def _watch(
    process: subprocess.Popen[bytes],
    tree: ProcessTree,
    folder: Path,
    limits: dict[str, Any],
    abandoned: Callable[[], bool],
) -> tuple[dict[str, Any] | None, float]:
    """Wait until the process ends or passes a limit. Return any timeout, and the peak memory.

    The clock starts at its first message, after the warm-up. A run stops itself at the limit if
    it can, so it gets a little longer before it is killed.
    """
    deadline, started, peak = time.monotonic() + _START_SECONDS, False, 0.0
    while process.poll() is None and peak <= limits["memory_mb"]:
        if abandoned():
            raise AbandonedError
        if not started and (folder / MESSAGES).exists():
            deadline, started = time.monotonic() + 1.1 * limits["seconds"] + 1, True
        if time.monotonic() > deadline:
            if started:
                message = f"Killed after passing the limit of {limits['seconds']:g} s."
            else:
                message = f"Killed, still warming up after {_START_SECONDS} s."
            return {"outcome": Outcome.TIMEOUT, "message": message}, peak
        peak = max(peak, tree.megabytes())
        time.sleep(_POLL_SECONDS)
    return None, peak


def _kill(process: subprocess.Popen[bytes], tree: ProcessTree) -> None:
    """End the process and any that its solver started, in its process group or out of it."""
    tree.kill()
    if sys.platform != "win32":
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)


def _read_messages(path: Path) -> dict[str, Any]:
    """Merge the complete lines, later ones over earlier ones."""
    measured: dict[str, Any] = {}
    if path.exists():
        for line in path.read_bytes().split(b"\n")[:-1]:
            measured |= json.loads(line)
    return measured


def _crash(code: int, log: Path) -> dict[str, Any]:
    if code < 0:
        message = f"The process died of signal {-code} ({signal.strsignal(-code)})."
    else:
        message = f"The process ended early, with exit code {code}."
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - 400, 0))
        last_words = " ".join(file.read().decode(errors="replace").split())
    if last_words:
        message += f" Its output ended: {last_words}"
    return {"outcome": Outcome.CRASH, "message": message}
