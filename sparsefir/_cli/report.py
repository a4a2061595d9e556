"""Showing and saving a result."""

import argparse
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

from sparsefir._cli.console import Exit, cell, note, print_fields, print_json
from sparsefir._errors import SparseFIRError
from sparsefir._files.controller import controller_variables
from sparsefir._files.fields import goal_document
from sparsefir._files.result import save_result
from sparsefir._io.atomic import check_writable
from sparsefir._io.keeping import DesignKept
from sparsefir._io.paths import as_path
from sparsefir._models.plant import Plant
from sparsefir._problem.given import model_name
from sparsefir._problem.result import Reached, Result
from sparsefir.goals import H2

Save: TypeAlias = tuple[Callable[[str], str | None], str | None]
"""A function that writes a file, and the file's name if it was asked for.

The function returns a name only if it wrote to another.
"""

_MOST_LINES = 60


def describe(plants: Sequence[Plant]) -> str:
    """Return the sizes of the largest plant in a line."""
    plant = max(plants, key=lambda each: each.nx)
    sizes = map(_count, (plant.nx, plant.nu, plant.ny), ("state", "control", "measurement"))
    several = f"{len(plants)} plants of up to " if len(plants) > 1 else ""
    time = f"dt = {plant.dt:g}" if plant.dt else "continuous"
    uncertain = ", uncertain" * any(each._uncertainty is not None for each in plants)
    return f"{several}{', '.join(sizes)}, {time}{uncertain}"


def summary(result: Result) -> dict[str, Any]:
    """Return what --json says of a result, which is all but its plants, proofs and history."""
    controller, pattern = result.controller, result.pattern
    bounded = (each for each in result.reached if isinstance(each.goal, H2) and each.goal.below)
    h2 = next(bounded, None) if controller else None
    has_gains = controller is not None and not hasattr(controller, "taps")
    return {
        "status": str(result.status),
        "message": result.message,
        "norm": result.norm,
        "gamma": None if result.mu is None else math.sqrt(result.mu),
        "mu": result.mu,
        "bound": result.bound,
        **({"worst_case": result.worst_case} if result._points else {}),
        "model": model_name(result.plants),
        "lower_bound": result.lower_bound,
        "gap": result.gap,
        "h2": h2 and {"norm": h2.value, "bound": h2.goal.below},
        "goals": goal_rows(result, result.reached),
        "hull": result.hull,
        "limits": controller and controller.limits,
        "order": result.order,
        "dt": result.plant.dt,
        "links": None if controller is None else int(controller.links.sum()),
        "taps": getattr(controller, "taps", None),
        "controller": controller_variables(controller) if controller and has_gains else None,
        "pattern": sum(pattern[1:], pattern[0]).astype(bool).astype(int),
        "backend": result.backend,
        "solvers": result.solvers,
        "strategy": result.strategy,
        "steps": len(result.history),
    }


def goal_rows(result: Result, reached: Iterable[Reached]) -> list[dict[str, Any]]:
    """Return each goal on each plant, with its value and the bound of its certificate."""
    proved = {(each.goal, each.plant): each.bound for each in result.certificates}
    return [
        {
            "goal": goal_document(goal),
            "plant": plant,
            "value": value,
            "below": goal.below,
            "proved": proved.get((goal, plant)),
        }
        for goal, plant, value in reached
    ]


def save_all(saves: Iterable[Save]) -> list[str] | None:
    """Write the files that were asked for and return their names, or None if any failed.

    A failure is noted and not raised, so that the answer of a long run is still printed.
    """
    saved, failed = [], False
    for write, path in saves:
        if path is not None:
            try:
                saved.append(write(path) or path)
            except (SparseFIRError, OSError) as error:
                note(f"sparsefir: error: {error}")
                failed = True
    return None if failed else saved


def save_outcome(result: Result, path: str) -> str:
    """Save a result and return its file's name. A failure goes beside a design, never over it."""
    try:
        save_result(result, path)
    except DesignKept:
        beside = as_path(path).with_suffix(".failed.json")
        note(f"sparsefir: {path} keeps its design. This run's result goes to {beside}.")
        check_writable(beside, signature="sparsefir-result")
        save_result(result, beside)
        return str(beside)
    return path


def deliver(
    args: argparse.Namespace,
    result: Result,
    saves: Iterable[Save] = (),
    *,
    table: bool = False,
    **more: Any,
) -> int:
    """Save a result to --out, print it with `more` facts, and return the exit code.

    The table of goals is printed if it is asked for, or if there are several goals or plants.
    """
    saved = save_all([(functools.partial(save_outcome, result), args.out), *saves])
    if args.json:
        print_json(summary(result) | more)
    else:
        print_result(result, saved, more.get("message"), table or len(result.reached) > 1)
    if saved is None:
        return Exit.BAD_INPUT
    return Exit.FAILURE if result.controller is None else Exit.SUCCESS


def print_result(
    result: Result, saved: list[str] | None, message: str | None = None, table: bool = False
) -> None:
    """Print a result and its controller. `saved` names its files, or is None if a write failed."""
    controller = result.controller
    gap = "" if result.gap is None else f" (gap {result.gap:.2%})"
    work = f"with SDPs on {', '.join(result.solvers)}" if result.solvers else "with no SDP solver"
    print_fields(
        {
            "status": str(result.status),
            "message": message or result.message,
            "norm": result.norm if math.isfinite(result.norm) else None,
            "certified below" if controller else "target": result.mu and math.sqrt(result.mu),
            "lower bound": result.lower_bound and cell(result.lower_bound) + gap,
            "controller": controller and repr(controller).strip("<>").partition(": ")[2],
            "method": f"{result.strategy}, {_count(len(result.history), 'step')}, {work}",
        }
    )
    if table and result.reached:
        print("", dataclasses.replace(result.report(), summary=()), sep="\n")
    if controller is not None:
        lines = controller._lines()
        if saved is not None and len(lines) > _MOST_LINES:
            lines = [
                "The gains are too many to show here. --json prints them and --out saves them."
            ]
        print("", *lines, sep="\n")
    if saved:
        print(f"\nSaved to {' and '.join(saved)}.")
    elif saved is not None and controller is not None:
        print("\nNot saved. Add --out result.json to keep the controller with its proof.")


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
