"""Run the speed benchmarks, and write their tables to docs/results."""

import argparse
import math
import os
import subprocess
import sys
from pathlib import Path

from benchmarks import headline, page, scaling, scaling_page
from benchmarks.suite.workloads import backend_labels
from sparsefir import SparseFIRError
from sparsefir._extras import import_extra

ROOT = Path(__file__).resolve().parents[1]


def run_suite(largest: int, extra: list[str]) -> int:
    """Run asv in this Python environment, which needs no network, and save its results."""
    asv = [sys.executable, "-m", "asv"]
    environment = {**os.environ, "SPARSEFIR_BENCH_MASSES": str(largest)}
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True).strip()
    subprocess.run([*asv, "machine", "--yes"], cwd=ROOT, check=True, stdout=subprocess.DEVNULL)
    command = [*asv, "run", "--python=same", "--set-commit-hash", commit]
    if sys.platform == "linux":
        command += ["--launch-method", "forkserver"]  # else each case imports everything anew
    return subprocess.run(command + extra, cwd=ROOT, env=environment).returncode


def run_scaling(args: argparse.Namespace) -> None:
    """Add to the published rows, and write their page however the run ends."""
    import_extra("matplotlib", "plot")
    path, backends = args.docs / "results" / "scaling.csv", args.backends or backend_labels()
    budget = scaling.Budget(args.seconds, 1024 * args.memory, args.masses)
    try:
        for row in scaling.run(path, backends, args.workloads, budget, args.redo):
            took = f"{row.cpu_seconds:.3g} s, {row.added_mb:.0f} MiB" if row.ended else row.message
            print(f"{row.masses} masses, {row.workload}, {row.backend}: {row.outcome}; {took}")
            sys.stdout.flush()
    finally:
        if rows := scaling.read(path):
            print(f"Wrote {scaling_page.write(rows, args.docs)}")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parts = parser.add_subparsers(dest="part", required=True)
    sweep = parts.add_parser("scaling", help="time and memory against masses, on every backend")
    p_steps = parts.add_parser("headline", help="time the P-step on native and its peers")
    designs = parts.add_parser("designs", help="time whole designs for long chains")
    suite = parts.add_parser("suite", help="run the asv suite; other options go to asv run")
    pages = parts.add_parser("page", help="write docs/results from what has been measured")

    add = sweep.add_argument
    add("--backends", nargs="+", metavar="NAME", help="default: all that can run here")
    add("--workloads", nargs="+", choices=scaling.WORKLOADS, default=list(scaling.WORKLOADS))
    add("--seconds", type=_positive, default=5.0, help="the budget of a run (default: 5)")
    add("--memory", type=_positive, default=4.0, help="its budget in GiB (default: 4)")
    add("--masses", type=_count, default=math.inf, help="the largest size to run")
    add("--redo", action="store_true", help="discard the rows of these backends and workloads")
    summary = f"any backends, by default {' '.join(headline.SOLVERS)}"
    p_steps.add_argument("--backends", nargs="+", default=list(headline.SOLVERS), help=summary)
    for each, sizes in (p_steps, headline.P_STEP_MASSES), (designs, headline.DESIGN_MASSES):
        add = each.add_argument
        add("--masses", nargs="+", type=_count, default=sizes, help="default: %(default)s")
        add("--repeats", type=_count, default=5, help="the most runs of a case (default: 5)")
        add("--redo", action="store_true", help="discard the saved runs of these cases")
    for each in p_steps, designs, pages:
        each.add_argument("--results", type=Path, default=ROOT / ".asv", help="default: .asv")
    p_steps.add_argument("--seconds", type=_count, default=300, help="for a run (default: 300)")
    suite.add_argument("--masses", type=_count, default=16, help="the largest size to run")
    for each in sweep, pages:
        each.add_argument("--docs", type=Path, default=ROOT / "docs", help="default: docs")
    return parser


def main(words: list[str] | None = None) -> int:
    parser = build_parser()
    args, for_asv = parser.parse_known_args(words)
    if args.part == "suite":
        return run_suite(args.masses, for_asv)
    if for_asv:
        parser.error(f"only the suite passes options on to asv: {' '.join(for_asv)}")
    try:
        if args.part == "headline":
            folder = args.results / "headline"
            headline.p_steps(
                folder, args.backends, args.masses, args.repeats, args.redo, args.seconds
            )
        elif args.part == "designs":
            headline.designs(args.results / "designs", args.masses, args.repeats, args.redo)
        elif args.part == "scaling":
            run_scaling(args)
        else:
            print(*page.write(args.results, args.docs), sep="\n")
    except (SparseFIRError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("The finished runs are saved. Resume without --redo.", file=sys.stderr)
        return 130
    return 0


def _positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above zero")
    return float(text)


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


if __name__ == "__main__":
    sys.exit(main())
