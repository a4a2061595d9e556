"""The program that a run's process executes. See `process` for how it is spoken to."""

import contextlib
import ctypes
import json
import os
import shutil
import signal
import sys
import threading
from pathlib import Path
from typing import Any

from sparsefir._compare.jobs import Job
from sparsefir._compare.machine import resident_megabytes
from sparsefir._compare.measure import measure
from sparsefir._compare.process import INPUT, JOB, MESSAGES, RECORDING
from sparsefir._compare.rows import Outcome
from sparsefir._errors import SparseFIRError

_PR_SET_PDEATHSIG = 1


def main(folder: Path) -> None:
    job = Job(*json.loads((folder / JOB).read_text()))
    data = (folder / INPUT).read_bytes()
    _die_with_the_study(folder)

    def send(fields: dict[str, Any]) -> None:
        if recording := fields.pop("recording", None):
            (folder / RECORDING).write_bytes(recording)
        fields["memory_mb"] = resident_megabytes(os.getpid())
        with (folder / MESSAGES).open("a") as file:
            file.write(json.dumps(fields, allow_nan=False) + "\n")

    try:
        for fields in measure(job, data):
            send(fields)
    except Exception as error:
        full = isinstance(error, MemoryError) or isinstance(error.__cause__, MemoryError)
        kind = "" if isinstance(error, SparseFIRError) else f"{type(error).__name__}: "
        send(
            {
                "outcome": Outcome.OUT_OF_MEMORY if full else Outcome.ERROR,
                "message": f"{kind}{error}",
            }
        )


def _die_with_the_study(folder: Path) -> None:
    """See to it that this process ends when the study does, even if that is killed.

    A thread waits for the study's end of the input to close. A solver that holds the interpreter's
    lock keeps that thread from running, so Linux is asked for a signal too.
    """

    def wait() -> None:
        os.read(0, 1)
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)

    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    threading.Thread(target=wait, daemon=True).start()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
    os._exit(0)  # Unloading solvers is slow, and some leave threads that never end.
