"""``sparsefir discover``: a sparse pattern that meets a target."""

import argparse
import functools
from typing import Any

import numpy as np

import sparsefir as sf
from sparsefir._cli import arguments, problem
from sparsefir._cli.console import Progress
from sparsefir._cli.report import Save, deliver, describe
from sparsefir._errors import InputError
from sparsefir._files.pattern import PATTERN_SUFFIXES
from sparsefir._io.paths import as_path
from sparsefir._numerics.sparse import is_sparse

_LARGEST_SHOWN = 100  # rows or columns


def add_parser(subparsers: Any) -> None:
    summary = "find a sparse pattern, with a certified controller, that meets a target"
    parser = arguments.add_command(subparsers, "discover", run, summary)
    problem.add_plant(parser, several=True)
    arguments.add_target(parser, required=False)
    problem.add_pattern(parser, own_pattern=False)
    problem.add_structure(parser)
    arguments.add_goals(parser)
    arguments.add_out(parser)
    parser.add_argument("--save-pattern", metavar="FILE", help="save the pattern, for --pattern")
    add = arguments.add_sparsity(parser).add_argument
    add("--threshold", type=float, metavar="SHARE", help="of the largest entry, to keep a link")
    add("--epsilon", type=float, metavar="SHARE", help="weights are cost / (size + epsilon)")
    add("--reweightings", type=int, metavar="N", help="the most solves of Algorithm 2")
    add("--no-prune", dest="prune", action="store_false", help="keep all that was proposed")
    steps = "strategy", "iterations", "max_rounds"
    arguments.add_options(parser, *arguments.SEARCH, *steps, "initial")


def run(args: argparse.Namespace) -> int:
    plants, structure, options = problem.read_design(args, own_pattern=False)
    arguments.check_output(args, args.out)
    arguments.check_output(args, args.save_pattern, *PATTERN_SUFFIXES)
    paths = [as_path(path).resolve() for path in (args.out, args.save_pattern) if path]
    if len(set(paths)) < len(paths):
        raise InputError("--out and --save-pattern name the same file. Give two names.")
    options |= arguments.read_sparsity(args)
    options |= arguments.given(args, "threshold", "epsilon", "reweightings", "prune")
    options |= {} if structure is None else {"structure": structure}
    problem.check_options(sf.discover_pattern, options)
    with Progress(args.quiet) as progress:
        progress.say(describe(plants))
        found = sf.discover_pattern(plants, progress=progress, **options)
    result, certified = found.result, found.result.controller is not None
    saves: list[Save] = []
    if certified:
        saves.append((functools.partial(sf.save_pattern, found.pattern), args.save_pattern))
    guess = None if found.guess is None else found.guess.astype(int)
    code = deliver(args, result, saves, message=found.message, cost=found.cost, guess=guess)
    if (
        certified
        and not args.json
        and not is_sparse(found.pattern)
        and max(found.pattern.shape) <= _LARGEST_SHOWN
    ):
        print("\npattern =", *map("".join, np.where(found.pattern, "1", ".")), sep="\n  ")
    return code
