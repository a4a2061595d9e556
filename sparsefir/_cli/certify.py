"""``sparsefir certify``: the proofs for a controller that exists already."""

import argparse
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

import sparsefir as sf
from sparsefir._cli import arguments, problem
from sparsefir._cli.console import Progress
from sparsefir._cli.report import deliver, describe
from sparsefir._errors import InputError
from sparsefir._problem.options import Options, checked_target
from sparsefir._problem.posing import checked_goals
from sparsefir.goals._goal import Goal


def add_parser(subparsers: Any) -> None:
    summary = "find the norm and the proofs of a controller that you have, and never change it"
    parser = arguments.add_command(subparsers, "certify", run, summary)
    problem.add_plant(parser, several=True)
    parser.add_argument("controller", metavar="CONTROLLER", help="a saved controller or result")
    arguments.add_target(parser, required=False)
    arguments.add_out(parser)
    arguments.add_goals(parser)
    arguments.add_options(parser, "decay_rate", "h2")


def run(args: argparse.Namespace) -> int:
    plants, _, asked = problem.read_design(args, takes_limits=True)
    arguments.check_output(args, args.out)
    controller = sf.load_controller(args.controller)
    if (limits := getattr(args, "limits", None)) and not np.allclose(
        controller.limits or np.nan, limits, 1e-4, 0
    ):
        raise InputError(
            "The controller does not have the design file's limits. Certify it without them, and "
            "then run `sparsefir anti-windup` on the result."
        )
    hull: dict[str, Any] = {"hull": True} if asked.get("hull") else {}
    with Progress(args.quiet) as progress:
        progress.say(describe(plants))
        result = sf.certify(plants, controller, _goals(asked, len(plants)), **hull)
    return deliver(args, result, table=True)


def _goals(asked: Mapping[str, Any], plants: int) -> list[Goal]:
    """Return the goals, in which a target is the bound of each that has none."""
    options = Options(
        goals=asked.get("goals"), h2=asked.get("h2"), decay_rate=asked.get("decay_rate")
    )
    goals: list[Any] = list(checked_goals(options, plants))
    if "gamma" not in asked and "mu" not in asked:
        return goals
    gamma = checked_target(asked.get("gamma"), asked.get("mu")) ** 0.5
    for index, goal in enumerate(goals):
        if goal.below is None and "below" not in {f.name for f in dataclasses.fields(goal)}:
            raise InputError(f"A target cannot stand for the bound of {goal!r}. Give it its own.")
        goals[index] = goal if goal.below else dataclasses.replace(goal, below=gamma)
    return goals
