"""``sparsefir synth`` and ``sparsefir design``: design a controller, from flags or from a file."""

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

    summary = "design a controller for the plants, structure and goals in a design file"
    parser = arguments.add_command(subparsers, "design", run, summary)
    parser.add_argument("job", metavar="JOB.toml", help="the design file")
    arguments.add_out(parser)
    arguments.add_options(parser, "backend", "config", "strategy", "time_limit", "seed", "initial")


def run(args: argparse.Namespace) -> int:
    plants, structure, options = problem.read_design(args, takes_limits=True)
    arguments.check_output(args, args.out)
    goals = options.get("goals")
    is_bounded = "gamma" in options or "mu" in options or (goals and all(g.below for g in goals))
    design = sf.synthesize if is_bounded else sf.minimize
    with Progress(args.quiet) as progress:
        progress.say(describe(plants))
        result = design(plants, structure, progress=progress, **options)
        if getattr(args, "limits", None) and result.controller:
            solver = {key: options[key] for key in ("backend", "config") if key in options}
            try:
                result = sf.anti_windup(result, args.limits, **solver)
            except sf.SparseFIRError as error:  # the design is kept, as a candidate
                result = result._withdrawn(f"The limits were not applied. {error}")
    return deliver(args, result, table=goals is not None)
