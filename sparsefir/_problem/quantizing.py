"""Rounding a result's controller, while the problem that it solved stays the same."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._models.controller import Controller
from sparsefir._models.rounding import format_name, modal_coordinates, realized_in, rounded
from sparsefir._problem.result import Result
from sparsefir.structures._data import as_pid
from sparsefir.structures._parametrization import Parametrization

_MOST_MOVES = 64
_NO_LOSS = 1e-4  # of the norm; a law that loses less keeps its realization
_FIXED_ACCURACY = 2.0**-22  # few values are numbers of a short format, so single precision will do


def quantized(result: Result, precision: object, certify: Callable[..., Result]) -> Result:
    """Return the result of the rounded controller, under the same goals, target and bounds."""
    if not isinstance(result, Result) or result.controller is None:
        found = f"is {result.status}" if isinstance(result, Result) else "is not a Result"
        raise InputError(
            f"quantize takes a certified result, and this {found}. For a controller of your own, "
            "give certify(plant, controller)."
        )
    law = result.controller
    is_fir = hasattr(law, "taps")
    law = law if is_fir else law._dense()
    own = _certified(result, law, precision, None, certify)
    if is_fir or (own.controller and own.norm <= (1 + _NO_LOSS) * result.norm):
        return own
    modal = _certified(result, law, precision, modal_coordinates(law.state_space()), certify)
    return min(own, modal, key=lambda each: (each.controller is None, each.norm))


def _certified(
    result: Result,
    law: Controller,
    precision: object,
    T: Array | None,
    certify: Callable[..., Result],
) -> Result:
    """Return the result of the law, rounded in the coordinates ``x = T x_new``."""
    controller, breach, structure = _rounded(law, precision, T), "", None
    if result.structure is not None:
        fitted = result.structure._settled(law)._fitted(result.plant).realizing(law)
        if np.isfinite([fitted.table.lower, fitted.table.upper]).any():
            controller, breach = _within_bounds(
                fitted if fitted.is_fir else fitted.dense(), law, precision, T
            )
        if fitted.is_fir:
            taps, fixed = fitted.table.places.take(controller.taps), fitted.table.constants
            is_exact = np.array_equal(taps[fixed != 0], fixed[fixed != 0])
            structure = result.structure if is_exact else None
    short = certify(result.plants, controller, result.goals or None, result.hull)
    if structure is not None or result.plant.sparse:
        short = dataclasses.replace(short, structure=structure, pattern=result.pattern)
    lead = f"Rounded to {format_name(precision)}{' in modal form' * (T is not None)}"
    if math.isfinite(short.norm):
        lead += f", which takes the norm from {result.norm:.6g} to {short.norm:.6g}"
    if result._has_target and result.bound is not None:
        if short.bound is not None and short.bound > result.bound:
            missed = f"The proved bound, {short.bound:.6g}, misses the target {result.bound:.6g}."
            breach = breach or missed
        short = dataclasses.replace(short, mu=result.mu, _has_target=True)
    pairs = zip(result.saturation, short.saturation, strict=False)
    if any(before.region is None and after.region is not None for before, after in pairs):
        breach = breach or "The saturated loop is then proved stable in a region only."
    if short.controller is None:
        return dataclasses.replace(short, message=f"{lead}. {short.message}", candidate=controller)
    if breach:
        return short._withdrawn(f"{lead}. {breach} Choose a wider format.")
    return dataclasses.replace(short, message=f"{lead}. {short.message}")


def _rounded(
    law: Controller, precision: object, T: Array | None, moved: Controller | None = None
) -> Controller:
    """Return the rounded law: a PID with gains of its own, or matrices that name their origin.

    What is rounded may be the law with its coefficients a little `moved`.
    """
    short = rounded(realized_in((moved or law)._limited(law._saturation), T), precision)
    if not hasattr(short, "taps") or law._structure is not None:
        if (pid := as_pid(short, law)) is not None:
            return pid
        is_named = law.gains.keys() != short.gains.keys() and not hasattr(short, "taps")
        short._unrounded = law._limited(None)._lines() if is_named else law._unrounded
    return short


def _within_bounds(
    fitted: Parametrization, controller: Controller, precision: object, T: Array | None
) -> tuple[Controller, str]:
    """Return a rounding within the bounds, or else the nearest with the bound that it breaks.

    A coefficient that rounds across a bound is moved inwards until it rounds the other way.
    """
    table, theta = fitted.table, fitted.parameters(controller, strict=False)
    is_free, nearest = table.groups >= 0, _rounded(controller, precision, T)
    short = nearest
    for move in range(_MOST_MOVES):
        if short._structure is not None:
            implied = table.places.take(np.array([x for x in short.gains.values() if x.ndim]))
        else:
            implied = fitted.implied(
                realized_in(short, None if T is None else np.linalg.inv(T)), theta
            )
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
        short = _rounded(controller, precision, T, fitted.controller(theta))
    name = fitted.structure._layout().first_name(table.places.index[:, broken])
    return nearest, f"The format has no value for {name} that keeps its bounds or its fixed value."
