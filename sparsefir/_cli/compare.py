"""``sparsefir compare``: run a study of backends, or resume it."""

import argparse
import itertools
from dataclasses import asdict
from typing import Any

from sparsefir._cli import arguments
from sparsefir._cli.console import Exit, Progress, print_fields, print_json, print_table
from sparsefir._studies.api import Comparison, compare
from sparsefir._studies.markup import duration
from sparsefir._studies.rows import Row
from sparsefir._studies.sheets import ranking_sheet, runs_sheet
from sparsefir._studies.standings import count_runs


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
    args.if_interrupted += " The finished runs are saved. Give the same command to resume."
    with Progress(args.quiet) as progress:
        comparison = compare(
            args.study,
            out=args.out,
            jobs=args.jobs,
            scheduler=args.scheduler,
            retry=[word.strip() for each in args.retry for word in each.split(",")],
            max_runs=args.max_runs,
            progress=lambda row, left: progress.say(_describe(row, left)),
        )
    _show(comparison, args.json)
    return Exit.SUCCESS


def _describe(row: Row, left: int) -> str:
    took = "" if row.seconds is None else f" in {duration(row.seconds)}"
    caps = [f"caps {' '.join(map(str, row.caps))}"] if row.caps else []
    design = [row.strategy, *caps, f"seed {row.seed}"] if row.strategy else []
    repeat = [f"repeat {row.repeat}"] if row.repeat > 1 else []
    tolerance = [f"tolerance {row.settings['tolerance']:g}"] if row.mode == "solve" else []
    how = ", ".join([row.backend, *design, *tolerance, *["hints"] * row.hints, *repeat])
    return f"{row.mode} of {row.problem} ({how}): {row.outcome}{took}; {left} left"


def _show(comparison: Comparison, as_json: bool) -> None:
    facts = {
        "rows": len(comparison.rows),
        "ran": comparison.ran,
        "pending": comparison.pending,
        "report": str(comparison.report),
        "csv": str(comparison.csv),
    }
    if as_json:
        tally = count_runs(comparison.rows)
        outcomes = [{"mode": mode, "backend": name, **tally[mode, name]} for mode, name in tally]
        ranking = [asdict(rank) for rank in comparison.ranking]
        status = "unfinished" if comparison.pending else "finished"
        print_json({"status": status, **facts, "outcomes": outcomes, "ranking": ranking})
        return
    sheets = [runs_sheet(comparison.rows)] if comparison.rows else []
    for _, ranks in itertools.groupby(comparison.ranking, key=lambda rank: rank.mode):
        sheets.append(ranking_sheet(list(ranks)))
    for sheet in sheets:
        print(sheet.caption)
        print_table(sheet.header, sheet.lines)
        print()
    print_fields(facts)
