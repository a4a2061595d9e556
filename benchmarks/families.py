"""Solve ten families of LMIs with `native` and its peers, to one tolerance, on one thread.

python -m benchmarks.families [FAMILY[:SIZE] ...] [--peers NAME ...] [--seed N] [--redo]

Each run is kept as it ends, so the same command resumes. `native` is always run afresh.
"""

import argparse
import json
import math
import multiprocessing
import os
import statistics
import time
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import threadpool_limits

from benchmarks.lmis import FAMILIES, bounded_real
from benchmarks.markdown import table, write_section
from sparsefir.lmi import Backend, FlatBackend, Program, Solution, get_backend

PEERS: dict[str, dict[str, Any]] = {
    "csdp": {},
    "scs": {},
    "sdpa": {},
    "clarabel": {},
    "cvxopt": {"kkt": "chol"},
}
"""The backends and their options. CVXOPT has the fastest of its own KKT solvers, and not ours."""
_ROOT = Path(__file__).parent.parent
_LIBRARIES = ("scs", "clarabel")  # whose set-up is their own work, such as a factorization
_REPEATS, _SECONDS_OF_REPEATS = 5, 5.0  # of `native`
_SECONDS_TO_SET_UP = 1.0  # that a peer has beyond its limit, and as many again before it is killed
Run = dict[str, Any]


def measure(name: str, program: Program, tolerance: float, limit: float) -> Run:
    """Return the outcome and the seconds of a solve in a process of its own, within a limit."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    arguments = sender, name, program, tolerance, limit + _SECONDS_TO_SET_UP
    worker = multiprocessing.Process(target=_solve, args=arguments)
    worker.start()
    sender.close()
    run, patience = {"stop": "time", "seconds": limit}, limit + 2 * _SECONDS_TO_SET_UP
    try:
        receiver.recv()  # Its libraries are loaded.
        while receiver.poll(patience):
            run = receiver.recv()
    except EOFError:
        pass
    finally:
        if worker.is_alive():
            for process in psutil.Process(worker.pid).children(recursive=True):
                process.kill()
            worker.kill()
        worker.join()
    return run if worker.exitcode in (0, -9) else run | {"stop": "crash"}


def _solve(sender: Connection, name: str, program: Program, tolerance: float, limit: float) -> None:
    backend = get_backend(name, tolerance=tolerance, **PEERS.get(name, {}))
    backend.solve(bounded_real(2))
    sender.send(None)
    with threadpool_limits(1):
        solution, seconds = _timed(backend, program, limit)
        if name == "native" and _REPEATS * seconds < _SECONDS_OF_REPEATS:
            seconds = statistics.median(_timed(backend, program, limit)[1] for _ in range(_REPEATS))
    value = math.nan if solution.x is None else program.objective(solution.x)
    sender.send({"stop": str(solution.stop), "seconds": seconds, "objective": value})


def _timed(backend: Backend, program: Program, limit: float) -> tuple[Solution, float]:
    """`native` is charged its whole time. A peer is not charged for our translation or check."""
    if backend.name in _LIBRARIES and isinstance(backend, FlatBackend):
        own: list[Solution] = []
        run_flat = backend.run_flat

        def recorded(*arguments: Any) -> Solution:
            own.append(run_flat(*arguments))
            return own[-1]

        vars(backend)["run_flat"] = recorded
        solution = backend.solve(program, time_limit=limit)
        return solution, sum(each.setup_seconds + each.solve_seconds for each in own)
    began = time.perf_counter()
    solution = backend.solve(program, time_limit=limit)
    whole = time.perf_counter() - began
    return solution, whole if backend.name == "native" else solution.solve_seconds


def fastest(runs: dict[str, Run]) -> float:
    """Return the time of the fastest peer whose answer was accurate."""
    solved = (run for name, run in runs.items() if name != "native" and run["stop"] == "optimal")
    return min((run["seconds"] for run in solved), default=math.inf)


def report(cases: dict[str, dict[str, Run]], names: list[str]) -> str:
    """Return the table of seconds, and the geometric mean of the leads."""

    def cell(run: Run) -> str:
        seconds = f"{run['seconds']:.3g}"
        if run["stop"] == "time":
            return f"over {seconds}"
        return seconds if run["stop"] == "optimal" else f"{seconds}, {run['stop']}"

    rows, leads = [], []
    for case, runs in cases.items():
        lead = fastest(runs) / runs["native"]["seconds"]
        known = runs["native"]["stop"] == "optimal" and lead < math.inf
        leads += [lead] * known
        rows.append([case, *(cell(runs[name]) for name in names), f"{lead:.1f}" if known else ""])
    text = table(["Family and size", *(f"`{name}`" for name in names), "Lead"], rows)
    if leads:
        mean = statistics.geometric_mean(leads)
        text += f"\n\nThe geometric mean of these {len(leads)} leads is **{mean:.1f}**."
    return text


def main() -> None:
    families = {family.__name__: family for family in FAMILIES}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(families)}")
    parser.add_argument("--peers", nargs="*", default=list(PEERS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tolerance", type=float, default=1e-6)
    parser.add_argument("--seconds", type=float, default=300, help="the limit of a run")
    parser.add_argument("--redo", action="store_true", help="forget the peers' kept runs")
    parser.add_argument("--write", action="store_true", help="update docs/results/native.md")
    arguments = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # for the peers' programs
    names = ["native", *(name for name in arguments.peers if not get_backend(name).unavailable())]
    path = _ROOT / ".asv" / f"families-{arguments.seed}-{arguments.tolerance:g}.json"
    path.parent.mkdir(exist_ok=True)
    kept = json.loads(path.read_text()) if path.exists() and not arguments.redo else {}
    cases = {}
    for case in arguments.cases or families:
        name, _, size = case.partition(":")
        if name not in families:
            parser.error(f"There is no family {name}. Choose from {', '.join(families)}.")
        n = int(size or FAMILIES[families[name]])
        program, label = families[name](n, arguments.seed), f"{name.replace('_', ' ')}, {n}"
        runs = cases[label] = kept.setdefault(label, {})
        for solver in names:
            if solver == "native" or solver not in runs:
                # A peer may stop once it is slower than another peer, and than `native`.
                enough = (
                    math.inf
                    if solver == "native"
                    else max(fastest(runs), runs["native"]["seconds"])
                )
                runs[solver] = measure(
                    solver, program, arguments.tolerance, min(enough, arguments.seconds)
                )
                path.write_text(json.dumps(kept, indent=1))
                print(f"{label}, {solver}: {runs[solver]}", flush=True)
    print(text := report(cases, names))
    if arguments.write:
        write_section(_ROOT / "docs" / "results" / "native.md", "families", text)


if __name__ == "__main__":
    main()
