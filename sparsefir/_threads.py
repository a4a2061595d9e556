"""How many BLAS threads a computation gets."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS before the libraries are listed)
from threadpoolctl import LibController, ThreadpoolController

_SMALLEST_THREADED_ORDER = 400

_lock = threading.RLock()
_limited: dict[tuple[str, int], tuple[int, set[object]]] = {}
"""For each library in use, the user's setting and the computations that hold it to one thread."""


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
def blas_threads(
    order: int, busiest: Literal["numpy", "scipy"] = "numpy", *, inner: bool = False
) -> Iterator[None]:
    """Use one thread on matrices of a small order, where waking a second costs more than it saves.

    Large ones keep the user's setting, which is never raised, in the `busiest` package. The wheels
    of NumPy and SciPy each have a BLAS, and the idle threads of one spin on the other's cores.
    An `inner` computation, such as one large factorization, also gets the threads that the
    computation around it has given up.
    """
    idle = _bundled_with("scipy" if busiest == "numpy" else "numpy")
    libraries = (idle if order >= _SMALLEST_THREADED_ORDER else _libraries()).lib_controllers
    with contextlib.ExitStack() as stack:
        for library in libraries:
            stack.callback(_release, library, stack)  # first, since Ctrl-C can come at any moment
            _hold(library, stack)
        if inner and order >= _SMALLEST_THREADED_ORDER:
            for library in _bundled_with(busiest).lib_controllers or _libraries().lib_controllers:
                stack.callback(_lend, library, back=True)
                _lend(library, back=False)
        yield


def _lend(library: LibController, back: bool) -> None:
    """Give a library that is held to one thread the user's setting, or take that back."""
    with _lock:
        setting, holders = _limited.get(_key(library), (1, set()))
        if holders and setting not in (1, None):
            library.set_num_threads(1 if back else setting)


def _hold(library: LibController, holder: object) -> None:
    """The first computation to limit a library notes the user's setting."""
    key = _key(library)
    with _lock:
        setting, holders = _limited.get(key) or (library.num_threads, set())
        _limited[key] = setting, holders | {holder}
        if not holders and setting != 1:
            library.set_num_threads(1)


def _release(library: LibController, holder: object) -> None:
    """The last one to end restores it."""
    key = _key(library)
    with _lock:
        setting, holders = _limited.pop(key, (1, set()))
        if others := holders - {holder}:
            _limited[key] = setting, others
        elif setting not in (1, None):
            library.set_num_threads(setting)


def _key(library: LibController) -> tuple[str, int]:
    """OpenMP keeps a setting for each thread. Any other setting is the whole process's."""
    layer = getattr(library, "threading_layer", None)
    per_thread = library.internal_api == "openblas" and layer == "openmp"
    return library.filepath, per_thread and threading.get_ident()
