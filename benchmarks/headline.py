"""The headline figures: `native` and its peers side by side, each case in a fresh process."""

import json
import multiprocessing
import resource
import statistics
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.suite.workloads import CAPS, STOCK, Chain, backend_of
from sparsefir.lmi import flatten

QICS = "QICS (direct)"
GROWTH_SIZES = (25, 50, 100, 250)
_REPEAT_FOR_SECONDS = 2.0
Row = dict[str, Any]


class Case(NamedTuple):
    """`work` is "capped" or "certificate" for the P-step, or the strategy of a synthesis."""

    work: str
    backend: str
    masses: int
    uneven: bool = False


class Setting(NamedTuple):
    """The most BLAS threads, or None for the default, and whether QICS gets a dense matrix."""

    threads: int | None = None
    dense: bool = False


def settings(backend: str) -> list[Setting]:
    """Return the settings of which the fastest counts. Our own backends get their defaults."""
    if backend == QICS:
        return [Setting(threads, dense) for threads in (1, None) for dense in (False, True)]
    return [Setting(1), Setting()] if backend == STOCK else [Setting()]


def cases(largest: int) -> Iterator[Case]:
    """Yield the cases, and syntheses at `largest` masses if that is above 250."""
    for uneven in (False, True):
        for masses in (4, 8, 32):
            yield Case("certificate", "native", masses, uneven)
            yield from (Case("capped", peer, masses, uneven) for peer in (STOCK, QICS, "cvxopt"))
        yield from (Case("lmi", "native", masses, uneven) for masses in (50, 100))
        yield Case("auto", "native", 250, uneven)
    yield from (Case("capped", "native", masses) for masses in GROWTH_SIZES)
    if largest > 250:
        yield from (Case(strategy, "native", largest) for strategy in ("auto", "lmi"))


def run(path: Path, largest: int) -> None:
    """Measure every case of up to `largest` masses, saving the rows as they come."""
    rows: list[Row] = []
    path.parent.mkdir(parents=True, exist_ok=True)
    for case in cases(largest):
        if case.masses <= largest:
            tried = [_in_a_fresh_process(case, setting) for setting in settings(case.backend)]
            rows.append({**case._asdict(), **min(tried, key=lambda row: row["seconds"])})
            path.write_text(json.dumps(rows))
            print(case, f"{rows[-1]['seconds']:.3g} s", flush=True)


def measure(case: Case, setting: Setting) -> Row:
    """Return the median of as many runs as fit in two seconds, and the process's memory."""
    work = _work(case, setting.dense)
    threadpool_limits(setting.threads)
    rows: list[Row] = []
    began = time.perf_counter()
    while not rows or time.perf_counter() - began < _REPEAT_FOR_SECONDS:
        rows.append(work())
    seconds = statistics.median(row["seconds"] for row in rows)
    row = {**rows[0], "seconds": seconds, "peak": _peak_bytes(), **setting._asdict()}
    if case[:2] == ("capped", "native"):
        tracemalloc.start()
        work()
        row["allocated"] = tracemalloc.get_traced_memory()[1]
    return row


def _in_a_fresh_process(case: Case, setting: Setting) -> Row:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure, (case, setting))


def _work(case: Case, dense: bool) -> Callable[[], Row]:
    """Return the work. A peer is charged for its solve alone, and `native` for everything."""
    chain = Chain(case.masses, uneven=case.uneven)
    if case.backend == QICS:
        _qics(Chain(2), dense)
        return lambda: _qics(chain, dense)
    backend = backend_of(case.backend)

    def work() -> Row:
        began = time.perf_counter()
        if case.work == "capped":
            solution = backend.solve(chain.program("P"), iterations=CAPS["P"])
            row: Row = {"iterations": solution.iterations}
            if case.backend != "native":
                row["x"] = np.asarray(solution.x).tolist()
            if case.backend == STOCK:
                return {**row, "seconds": solution.solve_seconds}
        elif case.work == "certificate":
            solution, certified = chain.certify(backend)
            row = {"iterations": solution.iterations, "certified": certified}
        else:
            result = chain.synthesize(backend, case.work)
            steps = [record.step for record in result.history]
            row = {"certified": result.status == "certified", "steps": steps}
        return {**row, "seconds": time.perf_counter() - began}

    return work


def _qics(chain: Chain, dense: bool) -> Row:
    """Run QICS with no modelling layer in between, which is its fastest."""
    import qics
    import scipy.sparse

    flat = flatten(chain.program("P"))
    cones = [qics.cones.PosSemidefinite(order) for order in flat.orders]
    G = flat.A.toarray() if dense else scipy.sparse.csr_matrix(flat.A)
    model = qics.Model(c=flat.c[:, None], G=G, h=flat.b[:, None], cones=cones)
    solver = qics.Solver(model, max_iter=CAPS["P"], verbose=0)
    began = time.perf_counter()
    iterations = solver.solve()["num_iter"]
    return {"seconds": time.perf_counter() - began, "iterations": int(iterations)}


def _peak_bytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
