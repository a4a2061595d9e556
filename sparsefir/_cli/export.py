"""``sparsefir export``: a controller or a step's program, for other software."""

import argparse
from typing import Any

from sparsefir import lmi
from sparsefir._arrays import Array
from sparsefir._cli import arguments
from sparsefir._cli import problem as flags
from sparsefir._cli.console import Exit, Progress, print_fields, print_json
from sparsefir._configuration import STEPS
from sparsefir._errors import BackendError, InputError
from sparsefir._explain.outcome import conclude
from sparsefir._files.code import CTYPES
from sparsefir._files.containers import our_format, read_scope
from sparsefir._files.controller import CONTROLLER_SUFFIXES, load_controller, save_controller
from sparsefir._files.result import verified_result
from sparsefir._io.paths import as_path, naming, suffix_among
from sparsefir._methods.strategies import solve
from sparsefir._methods.tuning import PAPER_CAPS
from sparsefir._models.plant import refuse_uncertain
from sparsefir._problem.options import Options
from sparsefir._problem.posing import pose, target_of
from sparsefir._problem.problem import Problem
from sparsefir._problem.run import Run
from sparsefir.formulation import Formulation
from sparsefir.structures import Structure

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

    controller.add_argument(
        "--ctype", choices=CTYPES, default="double", help="of a .c file (default: double)"
    )
    controller.add_argument(
        "--input-range",
        type=float,
        nargs="+",
        metavar="Y",
        help="for integers, the largest modulus of y, or of each y (default: 1)",
    )

    step = arguments.add_command(kinds, "step", run_step, "write the program of one step")
    flags.add_plant(step, several=True)
    flags.add_pattern(step)
    flags.add_structure(step)
    arguments.add_target(step, required=False)
    add = step.add_argument
    add("--step", type=str.upper, choices=STEPS, default="F0", help="which (default: F0)")
    add("--no-margin", action="store_true", help="the paper's zero objective, not a margin")
    add(
        "--strategy",
        choices=["lmi", "paper"],
        help="the first such step exactly as this strategy poses it, in its own coordinates",
    )
    add("--out", required=True, metavar="FILE", help="a .dat-s or .cbf file")
    arguments.add_options(
        step,
        *("order", "initial", "backend", "config", "iterations"),
        *("max_gain", "decay_rate", "h2", "objective"),
    )


def run_controller(args: argparse.Namespace) -> int:
    arguments.check_output(args, args.out, *CONTROLLER_SUFFIXES)
    with naming(args.result):
        is_result = our_format(read_scope(args.result)) == "sparsefir-result"
    design = (verified_result if is_result else load_controller)(args.result)
    written = {"saved": args.out}
    if as_path(args.out).suffix.lower() == ".c":
        written["header"] = str(as_path(args.out).with_suffix(".h"))
        arguments.check_output(args, written["header"], ".h")
    ranges = args.input_range and (
        args.input_range if args.input_range[1:] else args.input_range[0]
    )
    save_controller(design, args.out, ctype=args.ctype, input_range=ranges)
    (print_json if args.json else print_fields)(written)
    return Exit.SUCCESS


def run_step(args: argparse.Namespace) -> int:
    plants, structure, stated = flags.read_design(args)
    arguments.check_output(args, args.out, *_PROGRAM_SUFFIXES)
    if args.step == "PK" and not args.strategy:
        raise InputError("The paper's algorithm has no PK step. Add --strategy lmi.")
    gamma, mu = stated.pop("gamma", None), stated.pop("mu", None)
    options = Options(**stated)
    for plant in plants:
        refuse_uncertain(plant, "A step's program")
    problem, initial = pose(plants, structure, options)
    mu, first = target_of(problem, gamma, mu), problem.plants[0]
    is_plain = len(plants) == 1 and not isinstance(structure, Structure)
    is_plain &= not any((options.max_gain, options.decay_rate, options.h2, options.objective))
    if not args.strategy and not (is_plain and first.dt and not first.D22.any()):
        raise InputError(
            "The paper's steps are for a bare pattern on one discrete plant with no D22, and for "
            "the norm alone. For this problem, add --strategy lmi."
        )
    write = (
        lmi.write_cbf if suffix_among(args.out, *_PROGRAM_SUFFIXES) == ".cbf" else lmi.write_sdpa
    )
    with Progress(args.quiet):
        if args.strategy:
            program = _first_posed(problem, mu, _StoppingRun(options, args.step), initial)
        else:
            program = _unscaled(problem, mu, Run(options), initial, args)
        write(program, args.out)
    (print_json if args.json else print_fields)({"step": args.step, "saved": args.out})
    return Exit.SUCCESS


class _Posed(Exception):
    """Carries the program that was waited for out of the strategy."""


class _StoppingRun(Run):
    def __init__(self, options: Options, step: str) -> None:
        super().__init__(options)
        self.step = step

    def solve(self, program: lmi.Program, iterations: int | None) -> lmi.Solution:
        if program.name == self.step:
            raise _Posed(program)
        return super().solve(program, iterations)


def _first_posed(
    problem: Problem, mu: float, run: _StoppingRun, initial: Array | None
) -> lmi.Program:
    try:
        result = conclude(solve(problem, run, mu, initial))
    except _Posed as posed:
        return posed.args[0]
    raise InputError(
        f"The strategy ended with no {run.step} step. {result.message} Choose another step, "
        "target or initial controller."
    )


def _unscaled(
    problem: Problem, mu: float, run: Run, initial: Array | None, args: argparse.Namespace
) -> lmi.Program:
    """Return a step of the first round, after solving those before it to their caps."""
    options, plant, pattern = run.options, problem.plants[0], problem.structure.pattern
    order, margin = len(pattern) - 1, not args.no_margin
    formulation = Formulation(plant, pattern, order=order, mu=mu, margin=margin)
    if args.step == "F0":
        return formulation.f0_step()
    caps = options.iterations or PAPER_CAPS
    if initial is None:
        K = _solve(run, formulation.f0_step(), caps[0])[formulation.K]
    else:
        K = problem.structure.gain(initial)
    if args.step == "P":
        return formulation.p_step(K)
    point = _solve(run, formulation.p_step(K), caps[1])
    return formulation.k_step(point[formulation.P], start=K)


def _solve(run: Run, program: lmi.Program, cap: int) -> dict[lmi.Variable, Array]:
    solution = run.solve(program, cap)
    if solution.x is None:
        raise BackendError(
            f"The {program.name} step gave no point to go on from ({solution.stop}). "
            "Loosen the target, or give a gain with --initial."
        )
    return program.unpack(solution.x)
