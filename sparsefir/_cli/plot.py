"""``sparsefir plot``: pictures of a saved result."""

import argparse
import io
from collections.abc import Callable
from typing import Any

import sparsefir as sf
from sparsefir import plots
from sparsefir._cli import arguments
from sparsefir._cli.console import Exit, Progress, print_fields, print_json
from sparsefir._files.result import verified_result
from sparsefir._io.atomic import write_atomically
from sparsefir._io.paths import suffix_among

PICTURES = (".png", ".svg", ".pdf")

_KINDS: dict[str, Callable[[sf.Result], Any]] = {
    "overview": plots.overview,
    "report": plots.report,
    "loop": plots.loop,
    "singular-values": plots.singular_values,
    "taps": plots.taps,
    "convergence": plots.convergence,
    "disturbance": plots.disturbance_response,
}


def add_parser(subparsers: Any) -> None:
    parser = arguments.add_command(subparsers, "plot", run, "draw a saved result")
    add = parser.add_argument
    add("result", metavar="RESULT.json", help="a file that --out wrote")
    add("--kind", choices=_KINDS, default="overview", help="what to draw (default: overview)")
    add("--out", required=True, metavar="PICTURE", help="a .png, .svg or .pdf file")


def run(args: argparse.Namespace) -> int:
    arguments.check_output(args, args.out, *PICTURES)
    with Progress(args.quiet):
        save_figure(_KINDS[args.kind](verified_result(args.result)), args.out)
    (print_json if args.json else print_fields)({"saved": args.out})
    return Exit.SUCCESS


def save_figure(figure: Any, path: str) -> None:
    """Write a picture, whole or not at all, in the format that its name says."""
    picture = io.BytesIO()
    figure.savefig(picture, format=suffix_among(path, *PICTURES)[1:], dpi=130)
    write_atomically(path, picture.getvalue())
