from pathlib import Path

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sparsefir._threads import blas_threads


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
