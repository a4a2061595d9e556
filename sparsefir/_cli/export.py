"""``sparsefir export``: a controller or a step's program, for other software."""

import argparse
from typing import Any

import sparsefir as sf
from sparsefir import lmi
from sparsefir._arrays import Array
from sparsefir._cli import arguments
from sparsefir._cli.console import Exit, Progress, print_fields, print_json
from sparsefir._configuration import STEPS
from sparsefir._errors import BackendError
from sparsefir._files.controller import CONTROLLER_SUFFIXES
from sparsefir._io.paths import suffix_among
from sparsefir._problem.request import Request, checked_request, checked_target
from sparsefir._search.paper import PAPER_CAPS
from sparsefir.formulation import Formulation

_PROGRAM_SUFFIXES = (".dat-s", ".cbf")


def add_parser(subparsers: Any) -> None:
    summary = "write a controller as JSON, MAT, NPZ or C, or a step as SDPA or CBF"
    parser = subparsers.add_parser("export", help=summary, description=f"W{summary[1:]}.")
    kinds = parser.add_subparsers(title="what to export", metavar="KIND", required=True)

    summary = "write the controller of a saved result"
    controller = arguments.add_command(kinds, "controller", run_controller, summary)
    controller.add_argument("result", metavar="RESULT.json", help="a file that --out wrote")
    controller.add_argument(
        "--out", required=True, metavar="FILE", help="a .json, .mat, .npz or .c file"
    )

    step = arguments.add_command(kinds, "step", run_step, "write the program of one step")
    arguments.add_plant(step)
    arguments.add_pattern(step)
    arguments.add_target(step, required=True)
    add = step.add_argument
    add("--step", type=str.upper, choices=STEPS, default="F0", help="which (default: F0)")
    add("--no-margin", action="store_true", help="the paper's zero objective, not a margin")
    add("--out", required=True, metavar="FILE", help="a .dat-s or .cbf file")
    arguments.add_options(
        step,
        *("order", "initial", "backend", "config", "iterations"),
        *("max_gain", "decay_rate", "h2", "objective"),
    )


def run_controller(args: argparse.Namespace) -> int:
    arguments.check_output(args, args.out, *CONTROLLER_SUFFIXES)
    sf.save_controller(sf.load_controller(args.result), args.out)
    (print_json if args.json else print_fields)({"saved": args.out})
    return Exit.SUCCESS


def run_step(args: argparse.Namespace) -> int:
    arguments.check_output(args, args.out, *_PROGRAM_SUFFIXES)
    request = checked_request(*arguments.read_problem(args), **arguments.read_options(args))
    problem = request.problem
    formulation = Formulation(
        problem.plant,
        problem.pattern,
        order=problem.order,
        mu=checked_target(args.gamma, args.mu),
        margin=not args.no_margin,
        objective=args.objective,
        h2=problem.h2,
        radius=problem.radius if problem.radius < 1 else None,
        max_gain=problem.max_gain,
    )
    write = (
        lmi.write_cbf if suffix_among(args.out, *_PROGRAM_SUFFIXES) == ".cbf" else lmi.write_sdpa
    )
    with Progress(args.quiet):
        write(_program(formulation, request, args.step), args.out)
    (print_json if args.json else print_fields)({"step": args.step, "saved": args.out})
    return Exit.SUCCESS


def _program(formulation: Formulation, request: Request, step: str) -> lmi.Program:
    """Return a step of the first round, after solving those before it to their caps."""
    if step == "F0":
        return formulation.f0_step()
    caps, K = request.caps or PAPER_CAPS, request.initial
    if K is None:
        K = _solve(request, formulation.f0_step(), caps[0])[formulation.K]
    if step == "P":
        return formulation.p_step(K)
    point = _solve(request, formulation.p_step(K), caps[1])
    X, Y = point.get(formulation.X), point.get(formulation.Y)
    return formulation.k_step(point[formulation.P], X=X, Y=Y, start=K)


def _solve(request: Request, program: lmi.Program, cap: int) -> dict[lmi.Variable, Array]:
    solution = request.run.solve(program, cap)
    if solution.x is None:
        raise BackendError(
            f"The {program.name} step gave no point to go on from ({solution.stop}). "
            "Loosen the target, or give a gain with --initial."
        )
    return program.unpack(solution.x)
