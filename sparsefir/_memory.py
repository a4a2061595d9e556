"""How much more memory this process can get."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil

from sparsefir._errors import BackendError

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


class OutOfMemoryError(BackendError):
    """A backend cannot hold a program, or the checker a plant."""


def free_memory() -> tuple[float, str]:
    """Return the bytes left under the tightest limit that can be read, and whose limit that is."""
    process = psutil.Process()
    used = process.memory_info()
    limits = [(psutil.virtual_memory().available, "this machine")]
    limits += [(limit - used.rss, "this container") for limit in _container_limits()]
    if hasattr(process, "rlimit"):
        for kind, counted in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append((limit - counted, "this process's limit"))
    free, owner = min(limits)
    return max(free, 0), owner


def format_bytes(count: float) -> str:
    """Return a size such as ``3.2 GB``."""
    for unit, size in ("TB", 1e12), ("GB", 1e9):
        if count >= size:
            return f"{count / size:,.1f} {unit}"
    return f"{count / 1e6:.0f} MB"


def _container_limits() -> Iterator[int]:
    """Yield the limits of this process's control groups and their ancestors: psutil has none."""
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text(errors="replace").splitlines():
            controllers, _, group = line.partition(":")[2].partition(":/")
            name = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1 or 2
            for folder in Path(group), *Path(group).parents:
                with contextlib.suppress(OSError, ValueError):
                    yield int((_CGROUPS / controllers / folder / name).read_text())
