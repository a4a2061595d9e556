"""``sparsefir verify``: check a saved result's proof."""

import argparse
import math
from typing import Any

import sparsefir as sf
from sparsefir._cli import arguments
from sparsefir._cli.console import Exit, Progress, print_fields, print_json


def add_parser(subparsers: Any) -> None:
    summary = "check the proof in a saved result, with no solver"
    parser = arguments.add_command(subparsers, "verify", run, summary)
    parser.add_argument("result", metavar="RESULT.json", help="a file that --out wrote")


def run(args: argparse.Namespace) -> int:
    with Progress(args.quiet):
        result = sf.load_result(args.result)
        check = sf.verify(result)
    status = "certified" if check.ok else "rejected"
    gamma = math.sqrt(result.mu) if check.ok and result.mu else None
    if args.json:
        print_json(
            {
                "status": status,
                "reasons": check.reasons,
                "norm": check.norm,
                "gamma": gamma,
                "spectral_radius": check.spectral_radius,
                "margin": check.margin,
                "taps": result.controller.taps if check.ok and result.controller else None,
            }
        )
    else:
        print_fields(
            {
                "status": status,
                "reasons": " ".join(check.reasons),
                "norm": check.norm,
                "certified below": gamma,
                "spectral radius": check.spectral_radius,
                "margin of F": check.margin,
            }
        )
    return Exit.SUCCESS if check.ok else Exit.FAILURE
