"""Showing and saving a result."""

import argparse
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np

from sparsefir._cli.console import Exit, cell, note, print_fields, print_json
from sparsefir._errors import SparseFIRError
from sparsefir._files.result import save_result
from sparsefir._problem.result import Result
from sparsefir._systems.plant import Plant

Save: TypeAlias = tuple[Callable[[str], object], str | None]
"""A function that writes a file, and the file's name if it was asked for."""

_MOST_COLUMNS = 8
_MOST_LINES = 40


def describe(plant: Plant) -> str:
    """Return a plant's sizes in a line."""
    sizes = map(_count, (plant.nx, plant.nu, plant.ny), ("state", "control", "measurement"))
    return f"{', '.join(sizes)}, dt = {plant.dt:g}"


def summary(result: Result) -> dict[str, Any]:
    """Return what --json says of a result, which is all but its plant, proof and history."""
    controller, h2 = result.controller, result.h2
    return {
        "status": str(result.status),
        "message": result.message,
        "norm": result.norm,
        "gamma": None if result.mu is None else math.sqrt(result.mu),
        "mu": result.mu,
        "lower_bound": result.lower_bound,
        "gap": result.gap,
        "h2": h2 and {"norm": h2.norm, "bound": h2.bound},
        "order": result.order,
        "dt": result.plant.dt,
        "links": None if controller is None else int(controller.links.sum()),
        "taps": None if controller is None else controller.taps,
        "pattern": result.pattern.any(axis=0).astype(int),
        "backend": result.backend,
        "strategy": result.strategy,
        "steps": len(result.history),
    }


def save_all(saves: Iterable[Save]) -> list[str] | None:
    """Write the files that were asked for and return their names, or None if any failed.

    A failure is noted and not raised, so that the answer of a long run is still printed.
    """
    saved, failed = [], False
    for write, path in saves:
        if path is not None:
            try:
                write(path)
                saved.append(path)
            except (SparseFIRError, OSError) as error:
                note(f"sparsefir: error: {error}")
                failed = True
    return None if failed else saved


def deliver(
    args: argparse.Namespace, result: Result, saves: Iterable[Save] = (), **more: Any
) -> int:
    """Save a result to --out, print it with `more` facts, and return the exit code."""
    saved = save_all([(functools.partial(save_result, result), args.out), *saves])
    facts = summary(result) | more
    if args.json:
        print_json(facts)
    else:
        _print_result(result, facts, saved)
    if saved is None:
        return Exit.BAD_INPUT
    return Exit.FAILURE if result.controller is None else Exit.SUCCESS


def _print_result(result: Result, facts: dict[str, Any], saved: list[str] | None) -> None:
    controller = result.controller
    gap = "" if result.gap is None else f" (gap {result.gap:.2%})"
    print_fields(
        {
            "status": facts["status"],
            "message": facts["message"],
            "norm": result.norm if math.isfinite(result.norm) else None,
            "certified below" if controller else "target": facts["gamma"],
            "lower bound": result.lower_bound and cell(result.lower_bound) + gap,
            "H2 norm": result.h2 and f"{result.h2.norm:.6g}, certified below {result.h2.bound:.6g}",
            "controller": controller and f"order {result.order}, {_count(facts['links'], 'link')}",
            "method": f"{result.strategy} on {result.backend}, {_count(facts['steps'], 'step')}",
            "saved to": ", ".join(saved or ()),
        }
    )
    if controller is not None:
        lines = _tap_lines(controller.taps)
        if saved is not None and len(lines) > _MOST_LINES:
            lines = ["The taps are too many to show here. --json prints them and --out saves them."]
        print("", *lines, sep="\n")


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _tap_lines(taps: np.ndarray) -> list[str]:
    """Return each tap as a matrix, or its nonzero entries if the matrix is wide."""
    if taps.shape[2] > _MOST_COLUMNS:
        return [f"taps{at.tolist()} = {taps[tuple(at)]:.6g}" for at in np.argwhere(taps)]
    lines = []
    for delay, tap in enumerate(taps):
        lines.append(f"taps[{delay}] =")
        lines += ["".join(f" {entry + 0:12.6g}" for entry in row) for row in tap]
    return lines
