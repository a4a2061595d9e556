"""``sparsefir fit``: a continuous-time equivalent of a design."""

import argparse
from typing import Any

import numpy as np

import sparsefir as sf
from sparsefir._arrays import Array
from sparsefir._cli import arguments, problem
from sparsefir._cli.console import Exit, Progress, print_fields, print_json
from sparsefir._files.documents import format_json, stamp
from sparsefir._io.atomic import write_atomically


def add_parser(subparsers: Any) -> None:
    summary = "fit a continuous controller, and check it in the loop with the continuous plant"
    parser = arguments.add_command(subparsers, "fit", run, summary)
    parser.add_argument("controller", metavar="RESULT", help="a saved result or controller")
    problem.add_plant(parser, sampled=False)
    add = parser.add_argument
    add("--order", type=int, default=1, metavar="N", help="poles a link (default: 1)")
    add("--strictly-proper", action="store_true", help="give each link fewer zeros than poles")
    add("--out", metavar="FIT.json", help="save the polynomials and a realization")


def run(args: argparse.Namespace) -> int:
    arguments.check_output(args, args.out, ".json")
    controller = sf.load_controller(args.controller)
    plant = sf.load_plant(args.plant, **arguments.given(args, *problem.READING))
    with Progress(args.quiet):
        fit = sf.fit_continuous(
            controller, plant, order=args.order, strictly_proper=args.strictly_proper
        )
    document = _document(fit)
    if args.out is not None:
        write_atomically(args.out, format_json(stamp("continuous-controller") | document))
    if args.json:
        print_json(document)
    else:
        print_fields(
            {
                "continuous loop": document["status"],
                "norm": document["norm"],
                "misfit": f"{fit.error:.1%} of a link's peak gain, up to {fit.bandwidth:.4g} rad/s",
                "saved to": args.out,
            }
        )
        print()
        for i, j in np.argwhere(controller.links):
            numerator, denominator = fit.numerators[i][j], fit.denominators[i][j]
            over = f" / {_polynomial(denominator)}" if len(denominator) > 1 else ""
            print(f"K[{i}, {j}] = {_polynomial(numerator)}{over}")
    return Exit.SUCCESS if fit.stable else Exit.FAILURE


def _document(fit: sf.ContinuousFit) -> dict[str, Any]:
    return {
        "status": "stable" if fit.stable else "unstable",
        "norm": fit.norm if fit.stable else None,
        "error": fit.error,
        "bandwidth": fit.bandwidth,
        "hold": fit.hold,
        "numerators": fit.numerators,
        "denominators": fit.denominators,
        **fit.state_space()._asdict(),
    }


def _polynomial(coefficients: Array) -> str:
    terms = []
    for power, coefficient in enumerate(coefficients[::-1]):
        s = "" if power == 0 else "s" if power == 1 else f"s^{power}"
        terms.append(s if coefficient == 1 and s else f"{coefficient:.6g} {s}".rstrip())
    text = " + ".join(reversed(terms)).replace("+ -", "- ")
    return f"({text})" if len(terms) > 1 else text
