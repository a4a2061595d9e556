"""The program that a run's process executes. See `execution` for how it is spoken to."""

import contextlib
import json
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from sparsefir._errors import SparseFIRError
from sparsefir._memory import OutOfMemoryError
from sparsefir._studies.execution import INPUT, JOB, MESSAGES, RECORDING
from sparsefir._studies.jobs import Job
from sparsefir._studies.measure import measure
from sparsefir._studies.processes import ProcessTree
from sparsefir._studies.rows import Outcome


def main(folder: Path) -> None:
    job = Job(*json.loads((folder / JOB).read_text()))
    data = (folder / INPUT).read_bytes()
    tree, peak = ProcessTree(), 0.0

    def send(fields: dict[str, Any]) -> None:
        nonlocal peak
        if recording := fields.pop("recording", None):
            (folder / RECORDING).write_bytes(recording)
        fields["memory_mb"] = peak = max(peak, tree.megabytes())
        with (folder / MESSAGES).open("a") as file:
            file.write(json.dumps(fields, allow_nan=False) + "\n")

    try:
        for fields in measure(job, data):
            send(fields)
    except Exception as error:
        full = isinstance(error, MemoryError | OutOfMemoryError)
        message = str(error) if isinstance(error, SparseFIRError) else repr(error)
        send({"outcome": Outcome.OUT_OF_MEMORY if full else Outcome.ERROR, "message": message})


def end_after(study: int) -> None:
    """Wait for the study's process to end, and then end this one and any that it started."""
    with contextlib.suppress(psutil.NoSuchProcess):
        psutil.Process(study).wait()
    ProcessTree().kill()


@contextlib.contextmanager
def _dying_with_the_study(folder: Path, study: int) -> Iterator[None]:
    """End this process, and any that it starts, if the study dies.

    A solver that holds the interpreter's lock would keep a thread from noticing, so a shell waits
    instead where there is one. When the study's end of its input closes, it clears the folder away
    and kills the run's process group. On Windows nothing may wait on that input, because a pending
    read blocks the loading of DLLs that touch it, such as those of a BLAS.
    """
    if sys.platform == "win32":
        threading.Thread(target=end_after, args=[study], daemon=True).start()
        yield
    else:
        script = 'read line; rm -rf -- "$0"; kill -s KILL 0'
        with subprocess.Popen(["/bin/sh", "-c", script, folder]) as sentinel:
            try:
                yield
            finally:
                sentinel.kill()


if __name__ == "__main__":
    with _dying_with_the_study(Path(sys.argv[1]), int(sys.argv[2])):
        main(Path(sys.argv[1]))
    os._exit(0)  # Unloading solvers is slow, and some leave threads that never end.
