"""Which cases run: those whose capped P-step is expected to fit a budget of time."""

import math
import os
import time

from sparsefir import BackendError

from .workloads import CAPS, Chain, backend_labels, backend_of

SECONDS_PER_MASS = float(os.environ.get("SPARSEFIR_BENCH_BUDGET", "0.4"))
_LARGEST = int(os.environ.get("SPARSEFIR_BENCH_MASSES", "250"))
MASSES = [masses for masses in (2, 4, 8, 16, 24, 32, 50, 100, 250) if masses <= _LARGEST]


def largest_sizes() -> dict[str, int]:
    """Return the most masses that each backend takes on."""
    return {label: _largest_size(label) for label in backend_labels()}


def _largest_size(label: str) -> int:
    """Time the P-step at each size until the trend of the last two puts the next over budget."""
    backend, largest, seconds, exponent = backend_of(label), 0, 0.0, 3.0
    for masses in MASSES:
        if largest and seconds * (masses / largest) ** exponent > SECONDS_PER_MASS * masses:
            break
        if masses == MASSES[-1]:
            return masses
        program, began = Chain(masses).program("P"), time.perf_counter()
        try:
            backend.solve(program, iterations=CAPS["P"])
        except BackendError:
            break
        previous, seconds = seconds, time.perf_counter() - began
        if largest:
            exponent = min(max(math.log(seconds / previous, masses / largest), 3.0), 6.0)
        largest = masses
    return largest
