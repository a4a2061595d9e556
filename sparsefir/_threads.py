"""How many BLAS threads a computation gets."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS before the libraries are listed)
from threadpoolctl import ThreadpoolController

_SMALLEST_THREADED_ORDER = 400


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@functools.cache
def _bundled_with(package: str) -> ThreadpoolController:
    """Return the BLAS that a package's wheel brought with it, which may be none."""
    paths = [
        library.filepath
        for library in _libraries().lib_controllers
        if Path(library.filepath).parent.match(f"{package}.libs")
        or Path(library.filepath).parent.match(f"{package}/.dylibs")
    ]
    return _libraries().select(filepath=paths)


@contextlib.contextmanager
def blas_threads(order: int, busiest: Literal["numpy", "scipy"] = "numpy") -> Iterator[None]:
    """Use one thread on matrices of a small order, where waking a second costs more than it saves.

    Large ones keep the user's setting, which is never raised, in the `busiest` package. The wheels
    of NumPy and SciPy each have a BLAS, and the idle threads of one spin on the other's cores.
    """
    idle = _bundled_with("scipy" if busiest == "numpy" else "numpy")
    with (idle if order >= _SMALLEST_THREADED_ORDER else _libraries()).limit(limits=1):
        yield
