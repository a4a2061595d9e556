"""``sparsefir synth``: design a controller."""

import argparse
from typing import Any

import sparsefir as sf
from sparsefir._cli import arguments, problem
from sparsefir._cli.console import Progress
from sparsefir._cli.report import deliver, describe


def add_parser(subparsers: Any) -> None:
    summary = "design a controller for a target, or with no target the best one"
    parser = arguments.add_command(subparsers, "synth", run, summary)
    problem.add_plant(parser, several=True)
    problem.add_pattern(parser)
    arguments.add_target(parser, required=False)
    arguments.add_out(parser)
    problem.add_structure(parser)
    arguments.add_goals(parser)
    arguments.add_options(parser)


def run(args: argparse.Namespace) -> int:
    arguments.check_output(args, args.out)
    plants, pattern = problem.read_problem(args)
    options = arguments.read_options(args) | arguments.read_goals(args)
    structure = problem.read_structure(args, pattern, options)
    with Progress(args.quiet) as progress:
        progress.say(describe(plants))
        if args.gamma is None and args.mu is None:
            result = sf.minimize(plants, structure, progress=progress, **options)
        else:
            target = {"gamma": args.gamma, "mu": args.mu}
            result = sf.synthesize(plants, structure, progress=progress, **target, **options)
    return deliver(args, result)
