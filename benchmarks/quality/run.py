"""How often sparsefir finds a controller, and how good it is, on a folder of problems.

The folder holds ``problems.json``, a list of objects with the keys `plant` (the name of a JSON
plant anywhere in the folder), `dt`, `order`, `pattern` and `best_known`. If `pattern` is left out
it is the plant file's own, and a problem with no `best_known` is only minimized.
"""

import argparse
import json
import multiprocessing
import os
import platform
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import sparsefir as sf
from benchmarks.markdown import write_section
from benchmarks.quality.check import fault
from benchmarks.quality.report import (
    MODES,
    TARGET,
    Row,
    has_error,
    has_fault,
    report,
    solved,
)
from sparsefir._studies import machine

FORMAT_VERSION = 1
PAGE = Path(__file__).resolve().parents[2] / "docs" / "results" / "quality.md"

Problem = dict[str, Any]


def solve(job: tuple[Problem, str, dict[str, Any]]) -> Row:
    """Run one problem in one mode, and return its row. An error is a row too."""
    problem, mode, options = job
    row = {key: problem.get(key) for key in ("index", "plant", "states", "order", "best_known")}
    row |= {"mode": mode, "status": "error", "norm": None, "fault": None}
    plant = read_plant(problem)
    pattern = problem.get("pattern") or json.loads(problem["path"].read_text()).get("pattern")
    options = {"order": problem["order"], **options}
    started = time.process_time()
    try:
        if mode == "minimize":
            result = sf.minimize(plant, pattern, **options)
        elif mode == "minimize-lmi":
            result = sf.minimize(plant, pattern, strategy="lmi", **options)
        else:
            gamma = TARGET * problem["best_known"]
            result = sf.synthesize(plant, pattern, gamma=gamma, strategy=mode, **options)
    except Exception as error:
        return row | {"seconds": time.process_time() - started, "message": repr(error)}
    row |= {"seconds": time.process_time() - started, "status": str(result.status)}
    row |= {"message": result.message, "links": int(result.pattern[0].sum())}
    if result.status == "certified" and result.mu is not None:
        row |= {"norm": result.norm, "bound": result.mu**0.5, "fault": fault(result)}
    return row


def read_plant(problem: Problem) -> sf.Plant:
    plant = sf.load_plant(problem["path"])
    return plant if plant.dt else plant.discretize(problem["dt"])


def read_problems(folder: Path, listing: Path | None) -> list[Problem]:
    problems = json.loads((listing or folder / "problems.json").read_text())
    for index, problem in enumerate(problems):
        path = next(folder.rglob(f"{problem['plant']}.json"), None)
        if path is None:
            raise FileNotFoundError(f"{problem['plant']}.json is nowhere in {folder}")
        problem |= {"index": index, "path": path, "order": problem.get("order", 0)}
        problem["states"] = problem.get("states") or read_plant(problem).nx
    return problems


def describe_machine() -> str:
    versions = f"Python {platform.python_version()} and NumPy {np.__version__}"
    return f"{machine.describe_machine()['processor']}, one thread a run, with {versions}"


def read_rows(path: Path) -> list[Row]:
    rows = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    if any(row.get("version") != FORMAT_VERSION for row in rows):
        raise ValueError(f"{path} is not in version {FORMAT_VERSION} of this format")
    return rows


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality", description=__doc__)
    add = parser.add_argument
    add("folder", type=Path)
    add("--problems", type=Path, help="a list to use in place of the folder's problems.json")
    add("--modes", nargs="+", choices=MODES, default=MODES)
    add("--jobs", type=int, default=1, help="how many problems run at once")
    add("--plants", nargs="+", help="only these plants")
    add("--order", type=int, help="only this order")
    add("--max-states", type=int, default=sys.maxsize)
    add("--every", type=int, default=1, help="only every n-th problem")
    add("--backend")
    add("--seed", type=int, default=0)
    add(
        "--rows", type=Path, help="a JSON Lines file to add rows to; those it has are not run again"
    )
    add("--docs", metavar="SECTION", help="write the figures into this section of the results page")
    return parser.parse_args()


def main() -> int:
    args = parse()
    problems = [
        problem
        for problem in read_problems(args.folder, args.problems)[:: args.every]
        if problem["plant"] in (args.plants or [problem["plant"]])
        and args.order in (None, problem["order"])
        and problem["states"] <= args.max_states
    ]
    options = {"backend": args.backend, "seed": args.seed}
    saved = read_rows(args.rows) if args.rows else []
    done = {(r["plant"], r["index"], r["mode"]): r for r in saved if r["options"] == options}
    rows, jobs = [], []
    for mode in args.modes:
        for problem in problems:
            if row := done.get((problem["plant"], problem["index"], mode)):
                rows.append(row)
            elif mode == "minimize" or problem.get("best_known"):
                jobs.append((problem, mode, options))

    stamp = {"version": FORMAT_VERSION, "options": options, "machine": describe_machine()}
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn")) as pool:
        for row in pool.map(solve, jobs):
            rows.append(row | stamp)
            if args.rows:
                with args.rows.open("a") as file:
                    print(json.dumps(rows[-1]), file=file)
            outcome = f"norm {row['norm']:.6g}" if solved(row) else row["fault"] or row["message"]
            name = f"{row['index']:3} {row['plant']} {row['mode']}"
            print(f"{name}: {outcome} ({row['seconds']:.1f} s)", file=sys.stderr)

    text = report(rows, "; ".join(sorted({row["machine"] for row in rows})))
    print(text)
    if args.docs:
        write_section(PAGE, args.docs, text)
    return int(any(has_fault(row) or has_error(row) for row in rows))
