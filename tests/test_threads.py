import contextlib
import itertools
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sparsefir._threads import _libraries, blas_threads


def threads():
    folders = ((Path(each["filepath"]).parent.name, each) for each in threadpool_info())
    return {name: each["num_threads"] for name, each in folders if name[:5] in ("numpy", "scipy")}


@pytest.mark.parametrize(
    ("allowed", "order", "busiest", "expected"),
    [
        (2, 10, "numpy", (1, 1)),
        (2, 1000, "numpy", (2, 1)),
        (2, 1000, "scipy", (1, 2)),
        (1, 1000, "numpy", (1, 1)),
    ],
)
def test_only_the_busiest_library_keeps_the_users_threads(allowed, order, busiest, expected):
    if threads().keys() != {"numpy.libs", "scipy.libs"}:
        pytest.skip("NumPy and SciPy do not each have a BLAS of their own")
    with threadpool_limits(allowed):
        with blas_threads(order, busiest):
            assert (threads()["numpy.libs"], threads()["scipy.libs"]) == expected
        assert set(threads().values()) == {allowed}


def test_overlapping_calls_restore_the_users_threads():
    """Two threads can enter and leave in this order."""
    with threadpool_limits(2):
        before = threads()
        first, second = blas_threads(10), blas_threads(10)
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert set(threads().values()) <= {1}
        second.__exit__(None, None, None)
        assert threads() == before


@pytest.mark.parametrize("interrupted", range(4))
def test_ctrl_c_while_the_threads_are_set_leaves_the_users_setting(monkeypatch, interrupted):
    """Python raises it when the call into the library returns."""
    calls = itertools.count()

    def interrupting(set_num_threads):
        def call(threads):
            set_num_threads(threads)
            if next(calls) == interrupted:
                raise KeyboardInterrupt

        return call

    with threadpool_limits(2):
        before = threads()
        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            for each in _libraries().lib_controllers:
                patch.setattr(each, "set_num_threads", interrupting(each.set_num_threads))
            with blas_threads(10):
                pass
        assert threads() == before
        with blas_threads(10):
            assert set(threads().values()) <= {1}


def test_an_inner_computation_gets_the_threads_and_gives_them_back():
    with threadpool_limits(2), blas_threads(10):
        with blas_threads(1000, "scipy", inner=True):
            assert threads().get("scipy.libs", 2) == 2
        assert set(threads().values()) <= {1}
