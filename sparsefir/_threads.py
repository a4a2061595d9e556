"""How many BLAS threads a computation gets."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS before the libraries are listed)
from threadpoolctl import ThreadpoolController

_SMALLEST_THREADED_ORDER = 400

_lock = threading.RLock()
_limited: dict[tuple[str, int], tuple[int, int]] = {}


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
    libraries = (idle if order >= _SMALLEST_THREADED_ORDER else _libraries()).lib_controllers
    # OpenMP keeps a setting for each thread. Any other is the whole process's, so the first
    # computation to limit a library notes the user's setting, and the last to end restores it.
    keys = [(each.filepath, _is_per_thread(each) and threading.get_ident()) for each in libraries]
    with _lock:
        for key, library in zip(keys, libraries, strict=True):
            users, setting = _limited.get(key) or (0, library.num_threads)
            _limited[key] = users + 1, setting
            if not users and setting != 1:
                library.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            for key, library in zip(keys, libraries, strict=True):
                users, setting = _limited.pop(key)
                if users > 1:
                    _limited[key] = users - 1, setting
                elif setting not in (1, None):
                    library.set_num_threads(setting)


def _is_per_thread(library: object) -> bool:
    layer, api = getattr(library, "threading_layer", None), getattr(library, "internal_api", None)
    return api == "openblas" and layer == "openmp"
