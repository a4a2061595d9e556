"""Run the speed benchmarks, and write their tables to docs/results."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

from benchmarks import headline, page
from sparsefir import SparseFIRError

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


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parts = parser.add_subparsers(dest="part", required=True)
    curve = parts.add_parser("curve", help="plot the P-step's time against masses, in two minutes")
    p_steps = parts.add_parser("headline", help="time the P-step on native and its peers")
    designs = parts.add_parser("designs", help="time whole designs for long chains")
    suite = parts.add_parser("suite", help="run the asv suite; other options go to asv run")
    pages = parts.add_parser("page", help="write docs/results from what has been measured")

    for each in curve, p_steps:
        solvers = [name for name in headline.SOLVERS if each is p_steps or name != "qics-dense"]
        summary = f"any backends, by default {' '.join(solvers)}"
        each.add_argument("--backends", nargs="+", default=solvers, metavar="NAME", help=summary)
    for each, sizes in (p_steps, headline.P_STEP_MASSES), (designs, headline.DESIGN_MASSES):
        add = each.add_argument
        add("--masses", nargs="+", type=_count, default=sizes, help="default: %(default)s")
        add("--repeats", type=_count, default=5, help="the most runs of a case (default: 5)")
        add("--redo", action="store_true", help="discard the saved runs of these cases")
    for each in curve, p_steps, designs, pages:
        each.add_argument("--results", type=Path, default=ROOT / ".asv", help="default: .asv")
    p_steps.add_argument("--seconds", type=_count, default=300, help="for a run (default: 300)")
    curve.add_argument("--plot", type=Path, default=Path("curve.png"), help="default: curve.png")
    suite.add_argument("--masses", type=_count, default=250, help="the largest size to run")
    pages.add_argument("--docs", type=Path, default=ROOT / "docs", help="default: docs")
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
        elif args.part == "curve":
            figure = page.new_figure()  # so that a missing matplotlib is found before the runs
            headline.curve(args.results / "curve", args.backends)
            page.plot(figure, headline.saved(args.results / "curve"), args.plot)
            print(f"Wrote {args.plot}")
        else:
            print(*page.write(args.results, args.docs), sep="\n")
    except (SparseFIRError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


if __name__ == "__main__":
    sys.exit(main())
