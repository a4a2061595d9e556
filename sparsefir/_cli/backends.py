"""``sparsefir backends``: which solvers can run here."""

import argparse
from typing import Any

from sparsefir._cli import arguments
from sparsefir._cli.console import Exit, print_fields, print_json
from sparsefir.lmi import backend_status


def add_parser(subparsers: Any) -> None:
    summary = "list the SDP solvers, and why any cannot run here"
    arguments.add_command(subparsers, "backends", run, summary)


def run(args: argparse.Namespace) -> int:
    reasons = backend_status()
    if args.json:
        available = [name for name, reason in reasons.items() if reason is None]
        unavailable = {name: reason for name, reason in reasons.items() if reason is not None}
        print_json({"available": available, "unavailable": unavailable})
    else:
        print_fields(
            {
                name: "available" if why is None else f"cannot run: {why}"
                for name, why in reasons.items()
            }
        )
    return Exit.SUCCESS
