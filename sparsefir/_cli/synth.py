"""``sparsefir synth``: design a controller."""

import argparse
from typing import Any

import sparsefir as sf
from sparsefir._cli import arguments
from sparsefir._cli.console import Progress
from sparsefir._cli.report import deliver, describe


def add_parser(subparsers: Any) -> None:
    summary = "design a controller for a target, or with no target the best one"
    parser = arguments.add_command(subparsers, "synth", run, summary)
    arguments.add_plant(parser)
    arguments.add_pattern(parser)
    arguments.add_target(parser, required=False)
    parser.add_argument("--out", metavar="RESULT.json", help="save the result with its proof")
    arguments.add_options(parser)


def run(args: argparse.Namespace) -> int:
    arguments.check_output(args, args.out)
    plant, pattern = arguments.read_problem(args)
    options = arguments.read_options(args)
    with Progress(args.quiet) as progress:
        progress.say(describe(plant))
        if args.gamma is None and args.mu is None:
            result = sf.minimize(plant, pattern, progress=progress, **options)
        else:
            target = {"gamma": args.gamma, "mu": args.mu}
            result = sf.synthesize(plant, pattern, progress=progress, **target, **options)
    return deliver(args, result)
