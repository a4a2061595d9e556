"""A process together with those that it starts: their memory, their CPU time and their end.

A solver may be a program of its own. On Windows even Python is one, because the interpreter of a
virtual environment is a launcher that starts the real one.
"""

import contextlib
import re
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import psutil

_SECONDS_BETWEEN_LISTINGS = 0.25  # Listing descendants reads every process of the machine.


class ProcessTree:
    """A process and its descendants. One that was once seen stays in it when its parent ends."""

    def __init__(self, pid: int | None = None) -> None:
        self._root = psutil.Process(pid)
        self._descendants: set[psutil.Process] = set()
        self._listed = -float("inf")

    def descendants(self, max_age: float = 0.0) -> set[psutil.Process]:
        """Return those that still run, from a listing that is at most `max_age` seconds old."""
        if time.monotonic() - self._listed >= max_age:
            self._listed = time.monotonic()
            with contextlib.suppress(psutil.Error):
                self._descendants.update(self._root.children(recursive=True))
        self._descendants = {each for each in self._descendants if each.is_running()}
        return self._descendants

    def megabytes(self) -> float:
        """Return the resident memory of them all."""
        total = 0
        for process in (self._root, *self.descendants(_SECONDS_BETWEEN_LISTINGS)):
            with contextlib.suppress(psutil.Error):
                total += process.memory_info().rss
        return total / 2**20

    def kill(self) -> None:
        """End them all. The root goes last, since it may be the caller."""
        for process in (*self.descendants(), self._root):
            with contextlib.suppress(psutil.Error):
                process.kill()


def own_peak_megabytes() -> float:
    """Return the most resident memory that this process has had, where Linux tells it, or 0."""
    with contextlib.suppress(OSError):
        if peak := re.search(rb"VmHWM:\s*(\d+)", Path("/proc/self/status").read_bytes()):
            return int(peak[1]) / 1024
    return 0.0


@dataclass
class Elapsed:
    """Wall time and CPU time, in seconds."""

    wall: float = 0.0
    cpu: float = 0.0


@contextlib.contextmanager
def stopwatch() -> Iterator[Elapsed]:
    """Time a block. The CPU time includes this process's threads and child processes."""
    elapsed, children = Elapsed(), _cpu_of_children()
    cpu, wall = time.process_time(), time.perf_counter()
    yield elapsed
    elapsed.wall, elapsed.cpu = time.perf_counter() - wall, time.process_time() - cpu
    elapsed.cpu += max(_cpu_of_children() - children, 0.0)


def _cpu_of_children() -> float:
    """Return the CPU time of live descendants, and of ended ones where the system keeps it."""
    seconds = 0.0
    for process in ProcessTree().descendants():
        with contextlib.suppress(psutil.Error):
            seconds += sum(process.cpu_times()[:4])  # user and system, with its ended children's
    if sys.platform != "win32":
        import resource

        ended = resource.getrusage(resource.RUSAGE_CHILDREN)
        seconds += ended.ru_utime + ended.ru_stime
    return seconds
