"""The conformance suite, which every backend passes. It needs no test framework.

Run it from a shell with ``python -m sparsefir.testing NAME``, or under pytest::

    @pytest.mark.parametrize("check", sparsefir.testing.CHECKS)
    def test_conformance(check):
        check(MyBackend())
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Sequence

from sparsefir._configuration import select_backends
from sparsefir._conformance import checks
from sparsefir._conformance.checks import ConformanceError
from sparsefir._errors import InputError, SparseFIRError
from sparsefir._io.atomic import check_writable
from sparsefir._io.paths import PathLike, as_path
from sparsefir.lmi import Backend, Program, write_cbf, write_sdpa
from sparsefir.lmi._formats.export import SIGNATURE

__all__ = ["CHECKS", "ConformanceError", "check_backend"]

CHECKS: tuple[Callable[[Backend], None], ...] = tuple(checks.ALL)
"""Each takes a backend, and raises `ConformanceError` if it breaks the contract."""


def check_backend(backend: Backend | str, *, export: PathLike | None = None) -> None:
    """Run every check on a backend, and raise one `ConformanceError` that lists the failures.

    Into the folder `export`, it writes the program of each failed check as SDPA and CBF files.
    """
    backend = select_backends(backend).default
    failures = []
    for check in CHECKS:
        try:
            check(backend)
        except ConformanceError as error:
            failures.append(f"  {check.__name__}: {error}")
            if export is not None and error.program is not None and error.program.size:
                failures[-1] += f", written to {_export(error.program, export, check.__name__)}"
    if failures:
        heading = f"Backend {backend.name} fails {len(failures)} of {len(CHECKS)} checks:"
        raise ConformanceError("\n".join([heading, *failures]))


def _export(program: Program, folder: PathLike, name: str) -> str:
    try:
        as_path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from error
    paths = [as_path(folder) / f"{name}{suffix}" for suffix in (".dat-s", ".cbf")]
    for path, write in zip(paths, (write_sdpa, write_cbf), strict=True):
        check_writable(path, signature=SIGNATURE)
        write(program, path)
    return f"{paths[0]} and .cbf"


def _main(words: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(
        "python -m sparsefir.testing", description="Check that backends keep the contract."
    )
    parser.add_argument("backends", nargs="+", metavar="BACKEND", help="a name, or module:Class")
    parser.add_argument("--export", metavar="FOLDER", help="write the programs that fail there")
    args = parser.parse_args(words)
    for name in args.backends:
        try:
            check_backend(name, export=args.export)
        except SparseFIRError as error:
            sys.stderr.write(f"{error}\n")
            return 1 if isinstance(error, ConformanceError) else 2
        sys.stdout.write(f"Backend {name} passes all {len(CHECKS)} checks.\n")
    return 0


if __name__ == "__main__":
    sys.exit(_main(sys.argv[1:]))
