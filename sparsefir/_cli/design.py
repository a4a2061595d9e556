"""``sparsefir design``: the design that a TOML file states."""

import argparse
from typing import Any

import sparsefir as sf
from sparsefir._cli import arguments
from sparsefir._cli.console import Progress
from sparsefir._cli.report import deliver, describe
from sparsefir._files.job import read_job
from sparsefir._io.paths import naming


def add_parser(subparsers: Any) -> None:
    summary = "design a controller for the plants, structure and goals in a design file"
    parser = arguments.add_command(subparsers, "design", run, summary)
    parser.add_argument("job", metavar="JOB.toml", help="the design file")
    arguments.add_out(parser)
    arguments.add_options(parser, "backend", "config", "strategy", "time_limit", "seed", "initial")


def run(args: argparse.Namespace) -> int:
    job = read_job(args.job)
    args.named_files = job.files
    arguments.check_output(args, args.out)
    options = job.options | arguments.read_options(args) | ({"hull": True} if job.hull else {})
    # Where every goal has a bound, there is nothing to minimize.
    is_bounded = job.target or (job.goals and all(goal.below for goal in job.goals))
    design: Any = sf.synthesize if is_bounded else sf.minimize
    with Progress(args.quiet) as progress, naming(args.job):
        progress.say(describe(job.plants))
        result = design(
            job.plants, job.structure, goals=job.goals, progress=progress, **job.target, **options
        )
    return deliver(args, result, table=True)
