"""Facts about the machine and the software that a run has."""

import contextlib
import functools
import os
import platform
import re
import shutil
import subprocess
from importlib import metadata
from pathlib import Path
from typing import Any

import threadpoolctl

from sparsefir._version import __version__


@functools.cache
def describe_machine() -> dict[str, Any]:
    return {
        "host": platform.node(),
        "system": f"{platform.system()} {platform.machine()}",
        "processor": _processor(),
        "cores": os.cpu_count(),
    }


@functools.cache
def describe_versions(backend: str) -> dict[str, Any]:
    """Return the versions of Python, the core, and the packages that a backend's name points to."""
    parts = backend.split(":")
    entries = metadata.entry_points(group="sparsefir.backends", name=parts[0])
    plugins = [entry.dist.name for entry in entries if entry.dist]
    versions = {"python": platform.python_version()}
    for name in ("numpy", "scipy", *plugins, *parts):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions | {"sparsefir": __version__}


def describe_blas(backend: str) -> list[str]:
    """Name each BLAS that this process has loaded, and any that a backend's program links."""
    loaded = [
        f"{each['internal_api']} {each['version']} ({_short(each['filepath'])})"
        for each in threadpoolctl.threadpool_info()
        if each["user_api"] == "blas"
    ]
    return [*sorted(loaded), *(f"{backend} links {each}" for each in _linked_blas(backend))]


def _linked_blas(name: str) -> list[str]:
    """Return the BLAS libraries of the program of this name, where ldd can tell."""
    program, ldd = shutil.which(name), shutil.which("ldd")
    if not (program and ldd):
        return []
    try:
        listing = subprocess.run([ldd, program], capture_output=True, text=True, timeout=30).stdout
    except (OSError, subprocess.SubprocessError):
        return []
    paths = map(os.path.realpath, re.findall(r"(?:blas|blis|mkl)\S* => (/\S+)", listing))
    return sorted({"/".join(Path(path).parts[-2:]) for path in paths})


def _short(library: str) -> str:
    """Return a library's folder, which tells a wheel's own copy from the system's."""
    return Path(library).parent.name


def _processor() -> str:
    with contextlib.suppress(OSError):  # On Linux, `platform` gives only the architecture.
        if model := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return model[1].strip()
    return platform.processor()
