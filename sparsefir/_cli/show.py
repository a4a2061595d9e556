"""``sparsefir report``: each goal of a saved result, reached against asked."""

import argparse
from typing import Any

from sparsefir._cli import arguments
from sparsefir._cli.console import Exit, Progress, print_json
from sparsefir._cli.report import goal_rows, summary
from sparsefir._files.result import verified_result
from sparsefir._io.atomic import write_atomically
from sparsefir._io.paths import suffix_among
from sparsefir._problem.result import Reached

_SUFFIXES = ".txt", ".html"


def add_parser(subparsers: Any) -> None:
    purpose = "print each goal of a saved result on each plant, with the margins and the controller"
    add = arguments.add_command(subparsers, "report", run, purpose).add_argument
    add("result", metavar="RESULT.json", help="a file that --out wrote")
    add("--out", metavar="FILE", help="save the report too, as .txt or .html")


def run(args: argparse.Namespace) -> int:
    arguments.check_output(args, args.out, *_SUFFIXES)
    with Progress(args.quiet):
        result = verified_result(args.result)
        report = result.report()
    text = "\n".join([str(report), "", *(result.controller._lines() if result.controller else [])])
    if args.out is not None:
        is_html = suffix_among(args.out, *_SUFFIXES) == ".html"
        page = f'<!DOCTYPE html>\n<meta charset="utf-8">\n{report.html()}' if is_html else text
        write_atomically(args.out, page + "\n")
    if args.json:
        margins = (Reached(*row[:3]) for row in report.rows if not row.requested)
        print_json(
            summary(result)
            | {"given_norm": result.given_norm, "margins": goal_rows(result, margins)}
        )
    else:
        print(text)
    return Exit.SUCCESS
