"""``sparsefir bound``: a norm that no controller can beat."""

import argparse
import math
from typing import Any

import sparsefir as sf
from sparsefir._cli import arguments, problem
from sparsefir._cli.console import Exit, Progress, print_fields, print_json


def add_parser(subparsers: Any) -> None:
    summary = "estimate a lower bound on the norm, over controllers of every order and pattern"
    parser = arguments.add_command(subparsers, "bound", run, summary)
    problem.add_plant(parser)
    arguments.add_options(parser, "backend", "config", "time_limit")


def run(args: argparse.Namespace) -> int:
    (plant,), _ = problem.read_plants(args)
    with Progress(args.quiet):
        bound = sf.lower_bound(plant, **arguments.read_options(args))
    stabilizable = math.isfinite(bound)
    if args.json:
        print_json({"status": "bounded" if stabilizable else "infeasible", "lower_bound": bound})
    else:
        kind = "an estimate, and no proof" if stabilizable else "no controller stabilizes the plant"
        print_fields({"lower bound": bound, "note": kind})
    return Exit.SUCCESS if stabilizable else Exit.FAILURE
