"""Facts about the machine and the processes that a run has."""

import contextlib
import functools
import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any


@functools.cache
def describe_machine() -> dict[str, Any]:
    return {
        "host": platform.node(),
        "system": f"{platform.system()} {platform.machine()}",
        "processor": _proc_entry("cpuinfo", "model name") or platform.processor(),
        "cores": os.cpu_count(),
    }


@functools.cache
def describe_versions(backend: str) -> dict[str, Any]:
    """Return the versions of Python, the core, and the packages that a backend's name points to."""
    parts = backend.split(":")
    entries = metadata.entry_points(group="sparsefir.backends", name=parts[0])
    plugins = [entry.dist.name for entry in entries if entry.dist]
    versions = {"python": platform.python_version()}
    for name in ("sparsefir", "numpy", "scipy", *plugins, *parts):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def resident_megabytes(pid: int) -> float | None:
    """Return a process's peak resident memory on Linux, and elsewhere what psutil reads now."""
    if peak := _proc_entry(f"{pid}/status", "VmHWM"):
        return int(peak.split()[0]) / 2**10
    try:
        import psutil
    except ImportError:
        return None
    try:
        return psutil.Process(pid).memory_info().rss / 2**20
    except psutil.Error:
        return None


def _proc_entry(file: str, name: str) -> str | None:
    with contextlib.suppress(OSError):
        for line in Path("/proc", file).read_text(errors="replace").splitlines():
            if line.startswith(name):
                return line.partition(":")[2].strip()
    return None
