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
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import sparsefir as sf

MODES = ("auto", "lmi", "paper", "minimize")
TARGET = 1.5
FORMAT_VERSION = 1
PAGE = Path(__file__).resolve().parents[1] / "docs" / "quality.md"


def closed_loop(plant, taps):
    """Close the loop in extended precision, with none of the library's code."""
    A, B1, B2, C1, C2, D11, D12, D21 = (M.astype(np.longdouble) for M in plant.matrices)
    delayed, direct = (len(taps) - 1) * plant.ny, taps[0]
    A_k = np.eye(delayed, k=plant.ny)
    B_k = np.eye(delayed, plant.ny, k=plant.ny - delayed)
    C_k = np.hstack([np.zeros((plant.nu, 0)), *taps[:0:-1]])
    return (
        np.block([[A + B2 @ direct @ C2, B2 @ C_k], [B_k @ C2, A_k]]),
        np.vstack([B1 + B2 @ direct @ D21, B_k @ D21]),
        np.hstack([C1 + D12 @ direct @ C2, D12 @ C_k]),
        D11 + D12 @ direct @ D21,
    )


def is_positive_definite(M):
    """Eliminate without pivoting, in the precision of M."""
    while len(M):
        if not M[0, 0] > 0:
            return False
        M = M[1:, 1:] - np.outer(M[1:, 0], M[1:, 0]) / M[0, 0]
    return True


def reference_norm(A, B, C, D):
    """Return SLICOT's norm, or None if slycot is not installed."""
    try:
        from slycot import ab13dd
    except ImportError:
        return None
    n, (p, m) = len(A), D.shape
    return ab13dd("D", "I", "S", "D", n, m, p, A, np.eye(n), B, C, D, 1e-10)[0] if n else None


def fault(result):
    """Return what is false in a certified result, or None."""
    taps, P = result.controller.taps, result.P.astype(np.longdouble)
    A, B, C, D = loop = closed_loop(result.plant, taps)
    (n, m), p = B.shape, len(C)
    F = np.block([
        [P,                A @ P,            B,                np.zeros((n, p))     ],
        [P @ A.T,          P,                np.zeros((n, m)), P @ C.T              ],
        [B.T,              np.zeros((m, n)), np.eye(m),        D.T                  ],
        [np.zeros((p, n)), C @ P,            D,                result.mu * np.eye(p)],
    ])  # fmt: skip
    if taps[~result.pattern].any():
        return "a tap is outside the pattern"
    if not is_positive_definite(F):
        return "F is not positive definite"
    loop = [M.astype(float) for M in loop]
    if np.abs(np.linalg.eigvals(loop[0])).max(initial=0.0) >= 1:
        return "the loop is unstable"
    norm = reference_norm(*loop)
    # SLICOT's figure is a gain that is attained, so only a higher one contradicts ours.
    if norm is not None and (norm**2 >= result.mu or norm > result.norm * (1 + 1e-5)):
        return f"SLICOT finds a norm of {norm:.8g}"
    return None


def solve(job):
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
        else:
            gamma = TARGET * problem["best_known"]
            result = sf.synthesize(plant, pattern, gamma=gamma, strategy=mode, **options)
    except Exception as error:
        return row | {"seconds": time.process_time() - started, "message": repr(error)}
    row |= {"seconds": time.process_time() - started, "status": str(result.status)}
    row |= {"message": result.message, "links": int(result.pattern[0].sum())}
    if result.status == "certified":
        row |= {"norm": result.norm, "bound": result.mu**0.5, "fault": fault(result)}
    return row


def read_plant(problem):
    plant = sf.load_plant(problem["path"])
    return plant if plant.dt else plant.discretize(problem["dt"])


def read_problems(folder, listing):
    problems = json.loads((listing or folder / "problems.json").read_text())
    for index, problem in enumerate(problems):
        path = next(folder.rglob(f"{problem['plant']}.json"), None)
        if path is None:
            raise FileNotFoundError(f"{problem['plant']}.json is nowhere in {folder}")
        problem |= {"index": index, "path": path, "order": problem.get("order", 0)}
        problem["states"] = problem.get("states") or read_plant(problem).nx
    return problems


def solved(row):
    return row["status"] == "certified" and not row["fault"]


def ratio(row):
    return row["norm"] / row["best_known"] if solved(row) and row["best_known"] else float("inf")


def share(rows, test):
    count = sum(map(test, rows))
    return f"{count} of {len(rows)} ({count / len(rows):.0%})" if rows else "none"


def table(heading, lines):
    lines = [heading, ["---"] * len(heading), *lines]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def seconds(rows, summary=statistics.median):
    return f"{summary(row['seconds'] for row in rows):.2f}" if rows else "none"


def one_by_one(rows):
    heading = ["Plant", "States", "Order", "Links", "Reference", "Certified norm", "CPU seconds"]
    lines = [
        [
            *(row.get(key) for key in ("plant", "states", "order", "links")),
            row["best_known"] or "none",
            f"{row['norm']:.6g}" if solved(row) else row["fault"] or row["status"],
            f"{row['seconds']:.1f}",
        ]
        for row in rows
    ]
    return table(heading, lines)


def report(rows, machine):
    """Return the figures as Markdown."""
    by_mode = {mode: [row for row in rows if row["mode"] == mode] for mode in MODES}
    parts, lines, best = [], [], by_mode.pop("minimize")
    for mode, runs in by_mode.items():
        small = [row for row in runs if row["order"] == 0 and row["states"] <= 6]
        if runs:
            lines.append([f"`{mode}`", share(runs, solved), share(small, solved), seconds(runs)])
    if lines:
        heading = ["Strategy", "Certified", "Static, up to 6 states", "Median CPU seconds"]
        parts += [f"`synthesize` at {TARGET} times the best known norm:", table(heading, lines)]
    if len(best) > 10:
        small = [row for row in best if row["states"] <= 10]
        known = [row for row in best if row["best_known"]]
        lines = [
            ["Certified", share(best, solved)],
            ["Within 1% of the best known", share(known, lambda row: ratio(row) <= 1.01)],
            ["Within 10%", share(known, lambda row: ratio(row) <= 1.1)],
            ["Better by more than 1%", share(known, lambda row: ratio(row) < 0.99)],
            ["Median CPU seconds, up to 10 states", seconds(small)],
            ["Most CPU seconds", seconds(best, max)],
        ]
        parts.append(table(["`minimize`", "Result"], lines))
        apart = sorted((row for row in known if not 0.99 <= ratio(row) <= 1.01), key=ratio)
        if apart:
            parts += ["Where `minimize` is more than 1% from the best known:", one_by_one(apart)]
    elif best:
        parts.append(one_by_one(best))
    certified = [row for row in rows if row["status"] == "certified"]
    false, errors = (sum(map(test, rows)) for test in (has_fault, has_error))
    parts.append(
        f"The independent check rejected {false} of {len(certified)} certificates, and {errors} "
        f"runs raised an error. Measured on {machine}."
    )
    return "\n\n".join(parts)


def has_fault(row):
    return row["fault"] is not None


def has_error(row):
    return row["status"] == "error"


def describe_machine():
    processor, listing = platform.machine(), Path("/proc/cpuinfo")
    for line in listing.read_text().splitlines() if listing.exists() else ():
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    versions = f"Python {platform.python_version()} and NumPy {np.__version__}"
    return f"{processor}, one thread a run, with {versions}"


def write_section(page, name, text):
    start, end = f"<!-- {name}: start -->", f"<!-- {name}: end -->"
    before, found, rest = page.read_text().partition(start)
    if not found or end not in rest:
        raise ValueError(f"{page} has no markers {start} and {end}")
    page.write_text(f"{before}{start}\n{text}\n{end}{rest.partition(end)[2]}")


def read_rows(path):
    rows = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    if any(row.get("version") != FORMAT_VERSION for row in rows):
        raise ValueError(f"{path} is not in version {FORMAT_VERSION} of this format")
    return rows


def parse(arguments):
    parser = argparse.ArgumentParser(description=__doc__)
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
    add("--docs", metavar="SECTION", help="write the figures into this section of docs/quality.md")
    return parser.parse_args(arguments)


def main(arguments=None):
    args = parse(arguments)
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
            outcome = f"{ratio(row):.4f}" if solved(row) else row["fault"] or row["message"]
            name = f"{row['index']:3} {row['plant']} {row['mode']}"
            print(f"{name}: {outcome} ({row['seconds']:.1f} s)", file=sys.stderr)

    text = report(rows, "; ".join(sorted({row["machine"] for row in rows})))
    print(text)
    if args.docs:
        write_section(PAGE, args.docs, text)
    return int(any(has_fault(row) or has_error(row) for row in rows))


if __name__ == "__main__":
    sys.exit(main())
