"""Rounding a controller's coefficients to a shorter format."""

import functools
import math
import numbers

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._models.controller import Controller
from sparsefir._numerics.sparse import Stack, joined
from sparsefir._numerics.statespace import StateSpace

_FLOATS = ("float16", "float32", "float64")


def format_name(precision: object) -> str:
    """Return the name of a number of bits, or of a format that is given as text or NumPy's type."""
    if isinstance(precision, numbers.Integral):
        return f"{precision} bits"
    return str(getattr(precision, "__name__", precision))


def rounded(controller: Controller, precision: object) -> Controller:
    """Return the controller with its taps, or each of its A, B, C and D, in this format."""
    if (name := format_name(precision)) in _FLOATS:
        convert = functools.partial(_floating, name)
    elif isinstance(precision, numbers.Integral) and 2 <= int(precision) <= 64:
        convert = functools.partial(_fixed, int(precision))
    else:
        raise InputError(
            f'The precision must be "float32", "float16", or a number of bits from 2 to 64, not '
            f"{precision!r:.40}."
        )
    if isinstance(taps := getattr(controller, "taps", None), Stack):
        entries = joined([list(taps)])
        entries.data = convert(entries.data)
        starts = range(0, entries.shape[1], controller.ny)
        return Controller([entries[:, at : at + controller.ny] for at in starts], controller.dt)
    if hasattr(controller, "taps"):
        return Controller(convert(controller.taps), controller.dt)
    A, B, C, D = map(convert, controller.state_space()[:4])
    short = Controller._realized(StateSpace(A, B, C, D, controller.dt))
    is_named = controller.gains.keys() != short.gains.keys()
    short._unrounded = controller._lines() if is_named else controller._unrounded
    return short


def _floating(name: str, values: Array) -> Array:
    with np.errstate(all="ignore"):
        short = values.astype(name)
    if not np.isfinite(short).all():
        raise InputError(
            f"A coefficient of {np.abs(values).max():.3g} is too large for {name}. Choose a wider "
            "format, or other units for the plant's signals."
        )
    return short.astype(float)


def _fixed(bits: int, values: Array) -> Array:
    """Round to signed integers of this many bits, times the least power of two that serves all."""
    exponent = math.frexp(np.abs(values).max(initial=0.0))[1] - (bits - 1)
    if np.abs(np.round(np.ldexp(values, -exponent))).max(initial=0.0) >= 2.0 ** (bits - 1):
        exponent += 1
    return np.ldexp(np.round(np.ldexp(values, -exponent)), exponent) + 0.0
