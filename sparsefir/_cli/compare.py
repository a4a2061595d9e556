"""``sparsefir compare``: run a study of backends, or resume it."""

import argparse
from collections import Counter, defaultdict
from typing import Any

from sparsefir._cli import arguments
from sparsefir._cli.console import Exit, Progress, note, print_fields, print_json, print_table
from sparsefir._studies.api import Comparison, compare
from sparsefir._studies.markup import duration
from sparsefir._studies.rows import Outcome, Row


def add_parser(subparsers: Any) -> None:
    summary = "run or resume a study of backends, and write its report"
    add = arguments.add_command(subparsers, "compare", run, summary).add_argument
    add("study", metavar="STUDY", help="a TOML file of problems, backends and settings")
    add("--out", metavar="FOLDER", help="where results go (default: STUDY.results, beside it)")
    add("--jobs", type=int, default=1, metavar="N", help="runs at a time here (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster of this scheduler")
    add(
        "--retry",
        action="append",
        default=[],
        metavar="OUTCOMES",
        help="make again the runs that ended so, such as crash,unavailable",
    )
    add("--max-runs", type=int, metavar="N", help="stop after N runs; 0 only checks and reports")


def run(args: argparse.Namespace) -> int:
    with Progress(args.quiet) as progress:
        try:
            comparison = compare(
                args.study,
                out=args.out,
                jobs=args.jobs,
                scheduler=args.scheduler,
                retry=[word.strip() for each in args.retry for word in each.split(",")],
                max_runs=args.max_runs,
                progress=lambda row, left: progress.say(_describe(row, left)),
            )
        except KeyboardInterrupt:
            note("The finished runs are saved. Give the same command to resume.")
            raise
    _show(comparison, args.json)
    return Exit.SUCCESS


def _describe(row: Row, left: int) -> str:
    took = "" if row.seconds is None else f" in {duration(row.seconds)}"
    caps = [f"caps {' '.join(map(str, row.caps))}"] if row.caps else []
    how = ", ".join([row.backend, row.strategy, *caps, f"seed {row.seed}"])
    return f"{row.mode} of {row.problem} ({how}): {row.outcome}{took}; {left} left"


def _show(comparison: Comparison, as_json: bool) -> None:
    tally: dict[tuple[str, str], Counter[Outcome]] = defaultdict(Counter)
    for row in comparison.rows:
        tally[row.mode, row.backend][row.outcome] += 1
    facts = {
        "rows": len(comparison.rows),
        "ran": comparison.ran,
        "pending": comparison.pending,
        "report": str(comparison.report),
        "csv": str(comparison.csv),
    }
    if as_json:
        outcomes = [{"mode": mode, "backend": name, **tally[mode, name]} for mode, name in tally]
        status = "unfinished" if comparison.pending else "finished"
        print_json({"status": status, **facts, "outcomes": outcomes})
        return
    seen = [each for each in Outcome if any(each in counts for counts in tally.values())]
    if tally:
        lines = ([*names, *(counts[each] for each in seen)] for names, counts in tally.items())
        print_table(["mode", "backend", *seen], lines)
        print()
    print_fields(facts)
