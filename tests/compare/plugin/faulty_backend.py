"""A plug-in that solves as `native` does, but for the fault that it is told to have."""

import ctypes
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from sparsefir.lmi import Backend, Solution, Stop, get_backend

SEEN = []


class FaultyBackend(Backend):
    """Each process that solves leaves a file named after its pid in the folder `trace`."""

    name = "faulty"

    def __init__(self, *, fault="none", trace=None):
        self.fault, self.trace = fault, trace

    def unavailable(self):
        return "The licence has expired." if self.fault == "licence" else None

    def run(self, program, iterations, time_limit):
        if time_limit is not None:  # The warm-up has none.
            if self.trace:
                seen = [
                    os.getenv("OMP_NUM_THREADS"),
                    os.getenv("MALLOC_TRIM_THRESHOLD_"),
                    os.getppid(),
                ]
                Path(self.trace, str(os.getpid())).write_text(json.dumps(seen))
            if self.fault == "lie":
                x = np.zeros(program.size)
                x[-1] = -1e6
                return Solution(x, Stop.OPTIMAL, 1, 0.0, 0.0)
            self._misbehave(program)
        return get_backend("native").solve(program, iterations=iterations, time_limit=time_limit)

    def _misbehave(self, program):
        if self.fault == "crash" and program.name == "F0":
            print("my last words", flush=True)
            os.kill(os.getpid(), signal.SIGKILL)
        elif self.fault == "raise":
            raise ZeroDivisionError("a pivot vanished")
        elif self.fault == "hang" and program.name == "F0":
            time.sleep(120)
        elif self.fault == "hog":
            self.hoard = np.ones(40_000_000)
            time.sleep(120)
        elif self.fault == "delegate":
            script = "import time; hoard = b'x' * 300_000_000; time.sleep(120)"
            helper = subprocess.Popen([sys.executable, "-c", script], start_new_session=True)
            Path(self.trace, str(helper.pid)).touch()
            helper.wait()
        elif self.fault == "remember":
            assert not SEEN, "an earlier run shows"
            SEEN.append(program)
        elif self.fault == "hints" and (program.start is not None or program.goal is not None):
            raise ValueError("a hint came")
        elif self.fault == "gate":
            while Path(self.trace, "closed").exists():
                # Unlike time.sleep, this keeps the interpreter's lock, as some solvers do.
                ctypes.PyDLL(None).sleep(120 if Path(self.trace, "deaf").exists() else 1)
