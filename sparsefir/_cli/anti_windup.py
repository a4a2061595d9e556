"""``sparsefir anti-windup``: give a controller limits, and prove the saturated loop stable."""

import argparse
from typing import Any

import sparsefir as sf
from sparsefir._cli import arguments
from sparsefir._cli.console import Progress
from sparsefir._cli.report import deliver
from sparsefir._files.result import verified_result


def add_parser(subparsers: Any) -> None:
    summary = "give the controller of a saved result limits, and prove it stable under them"
    parser = arguments.add_command(subparsers, "anti-windup", run, summary)
    parser.add_argument("result", metavar="RESULT.json", help="a file that --out wrote")
    for side in "low", "high":
        words = f"the {side}est value of every control, or of each (default: no limit)"
        parser.add_argument(f"--{side}", type=float, nargs="+", metavar="U", help=words)
    arguments.add_out(parser)
    arguments.add_options(parser, "backend", "config", "time_limit")


def run(args: argparse.Namespace) -> int:
    arguments.check_output(args, args.out)
    with Progress(args.quiet):
        result = verified_result(args.result)
        result = sf.anti_windup(result, (args.low, args.high), **arguments.read_options(args))
    return deliver(args, result)
