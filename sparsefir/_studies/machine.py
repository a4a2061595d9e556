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
    parts = re.findall(r"[^:.]+", backend)
    entries = metadata.entry_points(group="sparsefir.backends", name=parts[0])
    plugins = [entry.dist.name for entry in entries if entry.dist]
    versions = {"python": platform.python_version()}
    for name in ("numpy", "scipy", *plugins, *parts):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions | {"sparsefir": __version__}


def describe_blas(executable: str | None) -> list[str]:
    """Name the BLAS of a backend's program, or else each that this process has loaded.

    A library's folder tells a wheel's own copy from the system's.
    """
    if executable:
        return _linked_blas(executable)
    return sorted(
        f"{each['internal_api']} {each['version']} in {Path(each['filepath']).parent.name}"
        for each in threadpoolctl.threadpool_info()
        if each["user_api"] == "blas"
    )


def _linked_blas(executable: str) -> list[str]:
    """Return the shared BLAS that ldd finds for a program, or an OpenBLAS that is built into it."""
    program, listing = shutil.which(executable) or executable, ""
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        listing = subprocess.run(
            ["ldd", program], capture_output=True, text=True, timeout=30
        ).stdout
    paths = map(os.path.realpath, re.findall(r"(?:blas|blis|mkl)\S* => (/\S+)", listing))
    if shared := sorted({"/".join(Path(path).parts[-2:]) for path in paths}):
        return shared
    with contextlib.suppress(OSError), open(program, "rb") as file:
        if any(b"OpenBLAS" in line for line in file):
            return ["openblas, linked statically"]
    return []


def _processor() -> str:
    with contextlib.suppress(OSError):  # On Linux, `platform` gives only the architecture.
        if model := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return model[1].strip()
    return platform.processor()
