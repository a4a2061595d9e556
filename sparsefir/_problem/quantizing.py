"""Rounding a result's controller, while the problem that it solved stays the same."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from sparsefir._errors import InputError
from sparsefir._models.controller import Controller
from sparsefir._models.rounding import format_name, rounded
from sparsefir._problem.result import Result
from sparsefir.structures._coefficients import first_name
from sparsefir.structures._parametrization import Parametrization

_MOST_MOVES = 64
_FIXED_ACCURACY = 2.0**-22  # few values are numbers of a short format, so single precision will do


def quantized(result: Result, precision: object, certify: Callable[..., Result]) -> Result:
    """Return the result of the rounded controller, under the same goals, target and bounds."""
    if not isinstance(result, Result) or result.controller is None:
        found = f"is {result.status}" if isinstance(result, Result) else "is not a Result"
        raise InputError(
            f"quantize takes a certified result, and this {found}. For a controller of your own, "
            "give certify(plant, controller)."
        )
    law = result.controller if result.structure is None else result.controller._dense()
    controller, breach, structure = rounded(law, precision), "", None
    if result.structure is not None:
        fitted = result.structure._settled(law)._fitted(result.plant).realizing(law)
        if np.isfinite([fitted.table.lower, fitted.table.upper]).any():
            controller, breach = _within_bounds(fitted.dense(), law, precision)
        if fitted.is_fir:
            fixed = np.where(fitted.table.constants != 0, controller.taps, math.nan)
            is_exact = np.array_equal(np.nan_to_num(fixed), fitted.table.constants)
            structure = result.structure if is_exact else None
    short = certify(result.plants, controller, result.goals or None, result.hull)
    if structure is not None or result.plant.sparse:
        short = dataclasses.replace(short, structure=structure, pattern=result.pattern)
    lead = f"Rounded to {format_name(precision)}"
    if math.isfinite(short.norm):
        lead += f", which takes the norm from {result.norm:.6g} to {short.norm:.6g}"
    if result._has_target and result.bound is not None:
        if short.bound is not None and short.bound > result.bound:
            missed = f"The proved bound, {short.bound:.6g}, misses the target {result.bound:.6g}."
            breach = breach or missed
        short = dataclasses.replace(short, mu=result.mu, _has_target=True)
    if short.controller is None:
        return dataclasses.replace(short, message=f"{lead}. {short.message}", candidate=controller)
    if breach:
        return short._withdrawn(f"{lead}. {breach} Choose a wider format.")
    return dataclasses.replace(short, message=f"{lead}. {short.message}")


def _within_bounds(
    fitted: Parametrization, controller: Controller, precision: object
) -> tuple[Controller, str]:
    """Return a rounding within the bounds, or else the nearest with the bound that it breaks.

    A coefficient that rounds across a bound is moved inwards until it rounds the other way.
    """
    table, theta = fitted.table, fitted.parameters(controller, strict=False)
    is_free, nearest = table.groups >= 0, rounded(controller, precision)
    short = nearest
    for move in range(_MOST_MOVES):
        implied = fitted.implied(short, theta)
        excess = np.where(table.present, implied - np.clip(implied, table.lower, table.upper), 0)
        size = np.abs(implied) if fitted.is_fir else np.abs(implied).max()
        accuracy = np.where(is_free, 0.0 if fitted.is_fir else 1e-13, _FIXED_ACCURACY)
        broken = np.abs(excess) > accuracy * size
        if not broken.any():
            return short, ""
        if (broken & ~is_free).any():
            break
        shift = 2.0**move * fitted.largest(np.where(broken, excess, 0))
        theta = np.clip(theta - shift, fitted.lower, fitted.upper)
        short = rounded(fitted.controller(theta), precision)
    name = first_name(fitted.structure._layout(), broken)
    return nearest, f"The format has no value for {name} that keeps its bounds or its fixed value."
