"""``sparsefir tradeoff``: the norm against the number of links."""

import argparse
import functools
import os
from typing import Any

import sparsefir as sf
from sparsefir import plots
from sparsefir._cli import arguments, problem
from sparsefir._cli.console import Exit, Progress, print_json
from sparsefir._cli.plot import PICTURES, save_figure
from sparsefir._cli.report import describe, save_all, summary
from sparsefir._errors import InputError
from sparsefir._extras import import_extra
from sparsefir._io.atomic import write_atomically
from sparsefir._io.paths import as_path


def add_parser(subparsers: Any) -> None:
    purpose = "find the lowest certified norm for fewer and fewer links"
    parser = arguments.add_command(subparsers, "tradeoff", run, purpose)
    problem.add_plant(parser, several=True)
    problem.add_pattern(parser, own_pattern=False)
    problem.add_structure(parser)
    arguments.add_goals(parser)
    add = parser.add_argument
    add("--out", metavar="FOLDER", help="a new folder for curve.csv and each point's result")
    add("--plot", metavar="PICTURE", help="draw the curve in a .png, .svg or .pdf file")
    sparsity = arguments.add_sparsity(parser).add_argument
    sparsity("--min-links", type=int, metavar="N", help="stop at this many links")
    sparsity("--max-norm", type=float, metavar="G", help="stop above this norm")
    steps = "strategy", "iterations", "max_rounds"
    arguments.add_options(parser, *arguments.SEARCH, *steps, "initial")


def run(args: argparse.Namespace) -> int:
    plants, structure, options = problem.read_design(args, own_pattern=False)
    arguments.check_output(args, args.plot, *PICTURES)
    if args.plot is not None:
        import_extra("matplotlib", "plot")
    if args.out is not None:
        _check_folder(args)
    options |= arguments.read_sparsity(args) | arguments.given(args, "min_links", "max_norm")
    problem.check_options(sf.tradeoff, options)
    with Progress(args.quiet) as progress:
        progress.say(describe(plants))
        curve = sf.tradeoff(plants, structure, progress=progress, **options)
    if not curve.points:
        code = Exit.FAILURE
    else:
        draw = functools.partial(_draw, curve)
        saved = save_all([(functools.partial(_save, curve), args.out), (draw, args.plot)])
        code = Exit.BAD_INPUT if saved is None else Exit.SUCCESS
    if args.json:
        print_json(
            {
                "status": "certified" if curve.points else "not_found",
                "message": curve.message,
                "lower_bound": curve.lower_bound,
                "points": [_point(each) for each in curve.points],
            }
        )
    else:
        print(f"{curve.table()}\n\n{curve.message}" if curve.points else curve.message)
    return code


def _point(point: sf.TradeoffPoint) -> dict[str, Any]:
    return summary(point.result) | {"links": point.links, "cost": point.cost}


def _check_folder(args: argparse.Namespace) -> None:
    """The names of the files depend on the curve, so they may not mix with any others."""
    folder = as_path(args.out)
    if not folder.exists():
        arguments.check_output(args, str(folder))
    elif folder.is_dir() and not any(folder.iterdir()):
        arguments.check_output(args, str(folder / "curve.csv"))
    else:
        raise InputError(f"{args.out} exists, and is not an empty folder. Give a new name.")


def _save(curve: sf.Tradeoff, path: str) -> None:
    folder = as_path(path)
    os.makedirs(folder, exist_ok=True)
    lines = ["links,cost,norm,file"]
    for number, point in enumerate(curve.points, 1):
        name = f"{number:02}-links-{point.links}.json"
        sf.save_result(point.result, folder / name)
        lines.append(f"{point.links},{point.cost},{point.norm},{name}")
    write_atomically(folder / "curve.csv", "\n".join(lines) + "\n")


def _draw(curve: sf.Tradeoff, path: str) -> None:
    save_figure(plots.tradeoff(curve), path)
