"""The conformance suite, which every backend passes. It needs no test framework.

Run it from a shell with ``python -m sparsefir.testing NAME``, or under pytest::

    @pytest.mark.parametrize("check", sparsefir.testing.CHECKS)
    def test_conformance(check):
        check(MyBackend())
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence

from sparsefir._configuration import select_backends
from sparsefir._conformance import checks
from sparsefir._conformance.checks import ConformanceError
from sparsefir._errors import SparseFIRError
from sparsefir.lmi import Backend

__all__ = ["CHECKS", "ConformanceError", "check_backend"]

CHECKS: tuple[Callable[[Backend], None], ...] = tuple(checks.ALL)
"""Each takes a backend, and raises `ConformanceError` if it breaks the contract."""


def check_backend(backend: Backend | str) -> None:
    """Run every check on a backend, and raise one `ConformanceError` that lists the failures."""
    backend = select_backends(backend).default
    failures = []
    for check in CHECKS:
        try:
            check(backend)
        except Exception as error:
            failures.append(f"  {check.__name__}: {type(error).__name__}: {error}")
    if failures:
        heading = f"Backend {backend.name} fails {len(failures)} of {len(CHECKS)} checks:"
        raise ConformanceError("\n".join([heading, *failures]))


def _main(names: Sequence[str]) -> int:
    if not names:
        sys.stderr.write("usage: python -m sparsefir.testing BACKEND [BACKEND ...]\n")
        return 2
    for name in names:
        try:
            check_backend(name)
        except SparseFIRError as error:
            sys.stderr.write(f"{error}\n")
            return 1 if isinstance(error, ConformanceError) else 2
        sys.stdout.write(f"Backend {name} passes all {len(CHECKS)} checks.\n")
    return 0


if __name__ == "__main__":
    sys.exit(_main(sys.argv[1:]))
