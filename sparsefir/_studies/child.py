"""The program of a worker. See `workers` for how it is spoken to.

On Linux it warms up once, and each call runs in a fork of that state, so no call sees what another
did. Elsewhere, or if the solver keeps threads or processes, it makes one call itself and ends.
"""

import contextlib
import gc
import json
import os
import pkgutil
import shutil
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

import psutil

from sparsefir._errors import SparseFIRError
from sparsefir._memory import OutOfMemoryError
from sparsefir._studies.processes import ProcessTree, own_peak_megabytes
from sparsefir._studies.rows import Outcome
from sparsefir._studies.workers import CALL, EXIT_CODE, INPUT, MESSAGES, PID, RECORDING, Fields


def serve(folder: Path, study: int) -> None:
    mapped = None
    while os.read(0, 1):
        with _dying_with_the_study(folder, study):
            mapped = mapped or _warm_up_to_fork(folder)
            if not mapped or not (fork := os.fork()):
                _make_the_call(folder, mapped)
                if not mapped:
                    return
                os._exit(0)
            code = os.waitstatus_to_exitcode(os.waitpid(fork, 0)[1])
        (folder / EXIT_CODE).write_text(str(code))
    shutil.rmtree(folder, ignore_errors=True)


def _warm_up_to_fork(folder: Path) -> int | None:
    """Return the bytes of libraries that the warm worker holds, or None if it cannot be forked."""
    if sys.platform != "linux":
        return None
    with contextlib.suppress(Exception):  # The call will meet it again, and report it.
        next(_called(folder))
    own = psutil.Process()
    is_alone = own.num_threads() == 1 and len(own.children()) == 1  # the sentinel
    return own.memory_info().shared if is_alone else None


def _called(folder: Path) -> Iterator[Fields]:
    function, arguments = json.loads((folder / CALL).read_text())
    return pkgutil.resolve_name(function)((folder / INPUT).read_bytes(), *arguments)


def _make_the_call(folder: Path, mapped: int | None) -> None:
    (folder / PID).write_text(str(os.getpid()))
    tree, peak = ProcessTree(), 0.0

    def send(fields: Fields) -> None:
        nonlocal peak
        # A fork lacks the pages of libraries until it uses them, and copies others as it writes.
        if not peak:
            gc.collect()
        own = psutil.Process().memory_info()
        fields["unmapped_mb"] = unmapped = max(mapped - own.shared, 0) / 2**20 if mapped else 0.0
        if not peak:
            fields["idle_memory_mb"] = own.rss / 2**20 + unmapped
        if recording := fields.pop("recording", None):
            (folder / RECORDING).write_bytes(recording)
        fields["memory_mb"] = peak = max(peak, tree.megabytes(), own_peak_megabytes())
        with (folder / MESSAGES).open("a") as file:
            file.write(json.dumps(fields, allow_nan=False) + "\n")

    try:
        for fields in _called(folder):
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
    serve(Path(sys.argv[1]), int(sys.argv[2]))
    os._exit(0)  # Unloading solvers is slow, and some leave threads that never end.
