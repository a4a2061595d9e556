"""``sparsefir quantize``: round a controller, and certify the rounded one."""

import argparse
from typing import Any

import sparsefir as sf
from sparsefir._cli import arguments
from sparsefir._cli.console import Progress
from sparsefir._cli.report import deliver
from sparsefir._files.result import verified_result


def add_parser(subparsers: Any) -> None:
    summary = "round the controller of a saved result, and certify exactly the rounded one"
    parser = arguments.add_command(subparsers, "quantize", run, summary)
    parser.add_argument("result", metavar="RESULT.json", help="a file that --out wrote")
    parser.add_argument(
        "--to",
        default="float32",
        metavar="FORMAT",
        help="float32 (the default), float16, int16, int32, or a number of bits",
    )
    arguments.add_out(parser)


def run(args: argparse.Namespace) -> int:
    arguments.check_output(args, args.out)
    precision = int(args.to) if args.to.isdecimal() else args.to
    with Progress(args.quiet):
        result = sf.quantize(verified_result(args.result), precision)
    return deliver(args, result, table=True)
