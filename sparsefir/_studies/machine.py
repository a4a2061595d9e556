"""Facts about the machine and the software that a run has."""

import contextlib
import functools
import os
import platform
import re
import shutil
import subprocess
from collections.abc import Iterable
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
    parts = re.findall(r"[\w-]+", backend)
    entries = metadata.entry_points(group="sparsefir.backends")
    plugins = [entry.dist.name for entry in entries if entry.dist and entry.name in parts]
    versions = {"python": platform.python_version()}
    for name in ("numpy", "scipy", *plugins, *parts):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions | {"sparsefir": __version__}


def describe_software(backends: Iterable[object]) -> dict[str, Any]:
    """Return a row's BLAS, and the versions of the external programs that these backends run.

    A library's folder tells a wheel's own copy from the system's.
    """
    blas, versions = set(), {}
    for backend in backends:
        if executable := getattr(backend, "executable", None):
            program = shutil.which(executable) or str(executable)
            blas.update(_linked_blas(program))
            versions[Path(program).name] = _program_version(program)
        else:
            blas.update(
                f"{each['internal_api']} {each['version']} in {Path(each['filepath']).parent.name}"
                for each in threadpoolctl.threadpool_info()
                if each["user_api"] == "blas"
            )
    return {"blas": sorted(blas), "versions": versions}


@functools.cache
def _program_version(program: str) -> str:
    number = re.search(r"\d+(\.\d+)+", _output(program, "--version") + _output(program))
    return number[0] if number else "unknown"


def _output(*command: str) -> str:
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        done = subprocess.run(command, input=b"", capture_output=True, timeout=30)
        return (done.stdout + done.stderr).decode(errors="replace")
    return ""


@functools.cache
def _linked_blas(program: str) -> list[str]:
    """Return the shared BLAS that ldd finds for a program, or an OpenBLAS that is built into it."""
    listing = _output("ldd", program)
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
