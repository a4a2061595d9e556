"""How many BLAS threads a computation gets."""

import contextlib
import functools
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS before the libraries are listed)
from threadpoolctl import ThreadpoolController

_SMALLEST_THREADED_ORDER = 400


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def blas_threads(order: int) -> Iterator[None]:
    """Use one thread on matrices of a small order, where waking a second costs more than it saves.

    Large ones keep the user's setting, which is never raised.
    """
    if order >= _SMALLEST_THREADED_ORDER:
        yield
    else:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
