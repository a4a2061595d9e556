"""``sparsefir verify``: check a saved result's proof."""

import argparse
import math
from typing import Any

import sparsefir as sf
from sparsefir._cli import arguments
from sparsefir._cli.console import Exit, Progress, print_fields, print_json
from sparsefir._cli.report import goal_rows
from sparsefir._files.result import stated_result
from sparsefir._problem.saturated import statement


def add_parser(subparsers: Any) -> None:
    summary = "check the proofs in a saved result, with no solver"
    parser = arguments.add_command(subparsers, "verify", run, summary)
    parser.add_argument("result", metavar="RESULT.json", help="a file that --out wrote")


def run(args: argparse.Namespace) -> int:
    with Progress(args.quiet):
        result = stated_result(args.result)
        check = sf.verify(result)
    status = str(result.status) if check.ok else "rejected"
    gamma = result.bound if check.ok else None
    saturated = None
    if check.ok and result.controller and result.saturation:
        saturated = statement(result.plants, result.controller, result.saturation, result.hull)
    if args.json:
        print_json(
            {
                "status": status,
                "reasons": check.reasons,
                "norm": check.norm,
                "gamma": gamma,
                "spectral_radius": check.spectral_radius,
                "margin": check.margin,
                "goals": goal_rows(result, check.reached),
                "hull": result.hull,
                "saturation": saturated,
                "model": check.model,
                "given_norm": result.given_norm if check.ok else None,
                "unchecked": check.unchecked,
                "taps": getattr(result.controller, "taps", None) if check.ok else None,
            }
        )
    else:
        print_fields(
            {
                "status": status,
                "reasons": " ".join(check.reasons),
                "norm": check.norm,
                "certified below": gamma,
                "spectral radius": None
                if math.isnan(check.spectral_radius)
                else check.spectral_radius,
                "margin of F": check.margin,
                "proofs": "; ".join(_proved(result)) if check.ok else None,
                "saturation": saturated,
                "proved for": check.model if check.ok else None,
                "estimate as given": result.given_norm if check.ok else None,
                "not checked": " ".join(check.unchecked),
            }
        )
    return Exit.SUCCESS if status == "certified" else Exit.FAILURE


def _proved(result: sf.Result) -> list[str]:
    if result.status == "infeasible" and (witness := result.witness):
        return [f"no controller meets {witness.goal!r} on plant {witness.plant}"]
    if len(result.plants) == 1:
        return list(map(repr, result.goals))
    every, where = range(len(result.plants)), "over the hull of" if result.hull else "on"
    return [
        f"{goal!r} {where} plants {', '.join(map(str, goal.plants or every))}"
        for goal in result.goals
    ]
