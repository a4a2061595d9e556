"""Solve a folder of SDPA files with `native` and its peers, to one tolerance, on one thread.

python -m benchmarks.sdplib FOLDER [--rows FILE] [--write]

A file ``optima.json`` in the folder may give the published values by name.
"""

import argparse
import itertools
import json
import math
import os
import resource
import statistics
import time
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from benchmarks.markdown import table, write_section
from sparsefir.lmi import Backend, Program, get_backend, read_sdpa

SOLVERS: dict[str, dict[str, Any]] = {"native": {}, "cvxopt": {"kkt": "qr"}, "csdp": {}}
"""The backends and their options. CVXOPT has the KKT solver that it chooses for itself."""
_SECONDS_OF_REPEATS = 1.0
_LONG = 0.1  # seconds
_ANSWERS = ("optimal", "infeasible", "unbounded")


def measure(backend: Backend, program: Program, repeats: int) -> dict[str, Any]:
    """Return the outcome, with the median CPU time.

    A solver that is a program is charged only for its own process. The others are charged for all
    of `Backend.solve`, and so for the core's check of their claims.
    """
    times, began = [], time.monotonic()
    for _ in range(repeats):
        own, child = time.process_time(), _child_seconds()
        solution = backend.solve(program)
        times.append(_child_seconds() - child or time.process_time() - own)
        if time.monotonic() - began > _SECONDS_OF_REPEATS:
            break
    x = solution.x if solution.ray is None else None
    return {
        "stop": str(solution.stop),
        "iterations": solution.iterations,
        "objective": math.nan if x is None else program.objective(x),
        "error": math.nan if x is None else program.errors(solution).worst,
        "seconds": statistics.median(times),
    }


def report(rows: dict[str, dict[str, Any]], optima: dict[str, str]) -> str:
    """Return the table of all the problems."""
    head = ["Problem", "Published", "Objective", "Iterations"]
    head += [f"{name}: stop, worst error, ms" for name in SOLVERS]
    lines = []
    for problem, row in rows.items():
        ours = row["native"]
        cells = [
            f"{each['stop']}, {each['error']:.0e}, {1e3 * each['seconds']:.0f}" if each else ""
            for each in map(row.get, SOLVERS)
        ]
        value = f"{ours['objective']:.7e}"
        lines.append([problem, optima.get(problem, ""), value, ours["iterations"], *cells])
    return table(head, lines)


def summary(rows: dict[str, dict[str, Any]]) -> str:
    """Return the table of native's time over each peer's, on the peer's long and short solves."""
    lines = []
    for name, is_long in itertools.product(list(SOLVERS)[1:], (True, False)):
        pairs = [(row["native"], row[name]) for row in rows.values() if name in row]
        pairs = [pair for pair in pairs if (pair[1]["seconds"] > _LONG) == is_long]
        if ratios := [ours["seconds"] / theirs["seconds"] for ours, theirs in pairs]:
            solved = [sum(pair[k]["stop"] in _ANSWERS for pair in pairs) for k in (0, 1)]
            kind = f"`{name}` takes {'over' if is_long else 'under'} {_LONG} s"
            mean = statistics.geometric_mean(ratios)
            lines.append([kind, len(pairs), *solved, f"{mean:.2f}", f"{max(ratios):.2f}"])
    head = ["Problems where", "Count", "`native` solves", "The peer solves"]
    return table([*head, "Time over the peer's: geometric mean", "Worst"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tolerance", type=float, default=1e-7)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument(
        "--rows", type=Path, help="a JSON file that keeps the peers' rows for reuse"
    )
    parser.add_argument("--write", action="store_true", help="update docs/results/native.md")
    arguments = parser.parse_args()
    files = sorted(arguments.folder.glob("*.dat-s"))
    if not files:
        parser.error(f"{arguments.folder} holds no file named *.dat-s")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # for CSDP's process
    kept = _read(arguments.rows) if arguments.rows else {}
    rows = kept.setdefault(f"tolerance {arguments.tolerance:g}", {})
    programs = [read_sdpa(file) for file in files]
    for name, options in SOLVERS.items():
        backend = get_backend(name, tolerance=arguments.tolerance, **options)
        if reason := backend.unavailable():
            print(f"{name} is left out: {reason}")
            continue
        backend.solve(min(programs, key=lambda program: program.size))  # loads its libraries
        with threadpool_limits(1):
            for program in programs:
                row = rows.setdefault(program.name, {})
                if name == "native" or name not in row:
                    row[name] = measure(backend, program, arguments.repeats)
    if arguments.rows:
        arguments.rows.write_text(json.dumps(kept, indent=1), encoding="utf-8")
    present = {program.name: rows[program.name] for program in programs}
    print(report(present, _read(arguments.folder / "optima.json")), summary(present), sep="\n\n")
    if arguments.write:
        write_section(
            Path(__file__).parent.parent / "docs/results/native.md", "sdplib", summary(present)
        )


def _child_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _read(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


if __name__ == "__main__":
    main()
