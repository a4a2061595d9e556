"""How much more memory this process can get."""

from __future__ import annotations

import contextlib
import ctypes
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from sparsefir._errors import BackendError

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")


class OutOfMemoryError(BackendError):
    """A backend cannot hold a program."""


def free_memory() -> tuple[float, str]:
    """Return the bytes left under the tightest limit that can be read, and whose limit that is."""
    used = _sizes(_PROC / "self" / "status")
    limits = [(_machine(), "this machine")]
    limits += [(limit - used.get("VmRSS", 0), "this container") for limit in _container_limits()]
    if sys.platform != "win32":
        import resource

        for kind, counted in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
            limit, _ = resource.getrlimit(kind)
            if limit != resource.RLIM_INFINITY:
                limits.append((limit - used.get(counted, 0), "this process's limit"))
    free, owner = min(limits)
    return max(free, 0), owner


def format_bytes(count: float) -> str:
    """Return a size such as ``3.2 GB``."""
    for unit, size in ("TB", 1e12), ("GB", 1e9):
        if count >= size:
            return f"{count / size:,.1f} {unit}"
    return f"{count / 1e6:.0f} MB"


def _machine() -> float:
    if available := _sizes(_PROC / "meminfo").get("MemAvailable"):
        return available
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        known = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return 1024 * kilobytes.value if known else math.inf
    with contextlib.suppress(ValueError, OSError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def _container_limits() -> Iterator[float]:
    """Yield the limits of this process's control group and of its ancestors, version 1 or 2."""
    for line in _lines(_PROC / "self" / "cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:
            root, name = _CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = _CGROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        folder = Path(group.lstrip("/"))
        for each in (folder, *folder.parents):
            yield from (int(text) for text in _lines(root / each / name) if text.isdigit())


def _sizes(path: Path) -> dict[str, float]:
    """Read the lines of the form ``Name: 123 kB``, in bytes."""
    fields = (line.split() for line in _lines(path))
    return {each[0].rstrip(":"): 1024 * int(each[1]) for each in fields if each[2:] == ["kB"]}


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []
