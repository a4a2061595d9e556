"""Showing and saving a result."""

import argparse
import math
from typing import Any

import numpy as np

from sparsefir._cli.console import Exit, cell, note, print_fields, print_json
from sparsefir._errors import SparseFIRError
from sparsefir._files.result import save_result
from sparsefir._synthesis.result import Result
from sparsefir._systems.plant import Plant

_MOST_COLUMNS = 8
_MOST_LINES = 40


def describe(plant: Plant) -> str:
    """Return a plant's sizes in a line."""
    return f"{plant.nx} states, {plant.nu} controls, {plant.ny} measurements, dt = {plant.dt:g}"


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


def deliver(args: argparse.Namespace, result: Result, **more: Any) -> int:
    """Save a result to --out and print it, with `more` keys in its JSON. Return the exit code.

    It is printed even if it cannot be saved, so that a full disk does not lose the design.
    """
    code = Exit.FAILURE if result.controller is None else Exit.SUCCESS
    saved = args.out
    if saved is not None:
        try:
            save_result(result, saved)
        except SparseFIRError as error:
            note(f"sparsefir: error: {error}")
            code, saved = Exit.BAD_INPUT, None
    if args.json:
        print_json(summary(result) | more)
    else:
        _print_result(result, saved, abridge=code != Exit.BAD_INPUT)
    return code


def _print_result(result: Result, saved: str | None, abridge: bool) -> None:
    facts, controller = summary(result), result.controller
    gap = "" if result.gap is None else f" (gap {result.gap:.2%})"
    print_fields(
        {
            "status": facts["status"],
            "message": result.message,
            "norm": result.norm if math.isfinite(result.norm) else None,
            "certified below" if controller else "target": facts["gamma"],
            "lower bound": result.lower_bound and cell(result.lower_bound) + gap,
            "H2 norm": result.h2 and f"{result.h2.norm:.6g}, certified below {result.h2.bound:.6g}",
            "controller": controller and f"order {result.order}, {facts['links']} links",
            "method": f"{result.strategy} on {result.backend}, {facts['steps']} steps",
            "saved to": saved,
        }
    )
    if controller is not None:
        lines = _tap_lines(controller.taps)
        if abridge and len(lines) > _MOST_LINES:
            lines = ["The taps are too many to show here. --json prints them and --out saves them."]
        print("", *lines, sep="\n")


def _tap_lines(taps: np.ndarray) -> list[str]:
    """Return each tap as a matrix, or its nonzero entries if the matrix is wide."""
    if taps.shape[2] > _MOST_COLUMNS:
        return [f"taps{at.tolist()} = {taps[tuple(at)]:.6g}" for at in np.argwhere(taps)]
    lines = []
    for delay, tap in enumerate(taps):
        lines.append(f"taps[{delay}] =")
        lines += ["".join(f" {entry + 0:12.6g}" for entry in row) for row in tap]
    return lines
