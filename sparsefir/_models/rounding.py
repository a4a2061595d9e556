"""Rounding a controller's coefficients to a shorter format, in a realization that tolerates it."""

import functools
import math
import numbers
from collections.abc import Callable

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._models.controller import Controller
from sparsefir._models.saturation import Saturation
from sparsefir._numerics.sparse import Stack, joined
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof.stability import irreducible_blocks

_FLOATS = ("float16", "float32", "float64")
WORDS = {"int16": 16, "int32": 32}
_WORST_MODES = 1e6  # the condition number of a basis of eigenvectors that is still used


def format_name(precision: object) -> str:
    """Return the name of a number of bits, or of a format that is given as text or NumPy's type."""
    if isinstance(precision, numbers.Integral):
        return f"{precision} bits"
    return str(getattr(precision, "__name__", precision))


def rounded(controller: Controller, precision: object) -> Controller:
    """Return the controller with its taps, or each of its A, B, C and D, in this format."""
    convert: Callable[[Array], Array]
    if (name := format_name(precision)) in _FLOATS:
        convert = own_scales = functools.partial(_floating, name)
    elif name in WORDS:
        convert = own_scales = functools.partial(_shifted, WORDS[name])
    elif isinstance(precision, numbers.Integral) and 2 <= int(precision) <= 64:
        convert = functools.partial(_fixed, int(precision))
        own_scales = functools.partial(_shifted, int(precision))
    else:
        raise InputError(
            f'The precision must be "float32", "float16", "int16", "int32", or a number of bits '
            f"from 2 to 64, not {precision!r:.40}."
        )

    def dynamics(A: Array, convert: Callable[[Array], Array]) -> Array:
        """The integer code adds a slow state to its increment, so only that is rounded."""
        slow = np.diag(np.abs(A.diagonal() - 1) < 0.5) * (name in WORDS and bool(controller.dt))
        return slow + convert(A - slow)

    if isinstance(taps := getattr(controller, "taps", None), Stack):
        entries = joined([list(taps)])
        entries.data = convert(entries.data)
        starts = range(0, entries.shape[1], controller.ny)
        short = Controller([entries[:, at : at + controller.ny] for at in starts], controller.dt)
    elif hasattr(controller, "taps"):
        short = Controller(convert(controller.taps), controller.dt)
    else:
        A, B, C, D, dt = controller._dense().state_space()
        B, C, D = map(convert, (B, C, D))
        short = Controller._realized(StateSpace(dynamics(A, convert), B, C, D, dt))
    if (own := controller._saturation) is None:
        return short
    model, states = own_scales(own.model), slice(len(own.gain) - own.model.shape[1], len(own.gain))
    model[states] = dynamics(own.model[states], own_scales)
    low, high = _inside(name, own.low, own.high) if name in _FLOATS else own[:2]
    return short._limited(Saturation(low, high, own_scales(own.gain), model))


def is_rounded(controller: Controller, precision: object) -> bool:
    """Whether the format holds every coefficient as it is."""
    short = rounded(controller, precision)
    pairs = zip(short._saturation or (), controller._saturation or (), strict=True)
    gains = (
        each._gain if hasattr(each, "taps") else each._dense()._gain for each in (short, controller)
    )
    return not (next(gains) != next(gains)).sum() and all(np.array_equal(*x) for x in pairs)


def modal_coordinates(law: StateSpace) -> Array:
    """Return T, so that in ``x = T x_new`` each mode has a block, and is as much driven as seen.

    A pole of that form moves by no more than its entries do, which is far from so in a companion
    form. Only states that drive one another are mixed, so no link is added.
    """
    T = np.eye(len(law.A))
    for block in irreducible_blocks(law.A):
        T[np.ix_(block, block)] = _modes(law.A[np.ix_(block, block)])
    A, B, C = in_coordinates(law, T)[:3]
    for block in irreducible_blocks(A):
        if (driven := np.linalg.norm(B[block])) and (seen := np.linalg.norm(C[:, block])):
            T[:, block] *= 2.0 ** round(math.log2(driven / seen) / 2)
    return T


def _modes(A: Array) -> Array:
    """Return a real basis of eigenvectors or, if they nearly align, Schur's."""
    poles, V = np.linalg.eig(A)
    parts = [
        [v.real, v.imag] if pole.imag else [v.real]
        for pole, v in zip(poles, V.T, strict=True)
        if pole.imag >= 0
    ]
    T = np.column_stack([column for part in parts for column in part])
    return T if np.linalg.cond(T) < _WORST_MODES else scipy.linalg.schur(A)[1]


def in_coordinates(law: StateSpace, T: Array) -> StateSpace:
    """Return the law in ``x = T x_new``, with zeros where A would hold only rounding errors."""
    back = np.linalg.inv(T)
    A = back @ law.A @ T
    A[np.abs(A) < 1e-14 * (np.abs(back) @ np.abs(law.A) @ np.abs(T))] = 0.0
    return StateSpace(A, back @ law.B, law.C @ T, law.D, law.dt)


def realized_in(controller: Controller, T: Array | None) -> Controller:
    """Return the same law, and any saturation, in ``x = T x_new``. None changes nothing."""
    if T is None:
        return controller
    own, other = controller._saturation, in_coordinates(controller.state_space(), T)
    return Controller._realized(other)._limited(own and own.transformed(T))


def _floating(name: str, values: Array) -> Array:
    with np.errstate(all="ignore"):
        short = values.astype(name)
    if not np.isfinite(short).all():
        raise InputError(
            f"A coefficient of {np.abs(values).max():.3g} is too large for {name}. Choose a wider "
            "format, or other units for the plant's signals."
        )
    return short.astype(float)


def _inside(name: str, low: Array, high: Array) -> tuple[Array, Array]:
    """Round limits towards each other."""
    with np.errstate(all="ignore"):
        bottom, top = low.astype(name), high.astype(name)
        bottom = np.where(bottom < low, np.nextafter(bottom, top), bottom)
        top = np.where(top > high, np.nextafter(top, bottom), top)
    if not (bottom < top).all():
        raise InputError(f"{name} cannot tell a control's limits apart. Choose a wider format.")
    return bottom.astype(float), top.astype(float)


def _fixed(bits: int, values: Array) -> Array:
    """Round to signed integers of this many bits, times the least power of two that serves all."""
    exponent = math.frexp(np.abs(values).max(initial=0.0))[1] - (bits - 1)
    if np.abs(np.round(np.ldexp(values, -exponent))).max(initial=0.0) >= 2.0 ** (bits - 1):
        exponent += 1
    return np.ldexp(np.round(np.ldexp(values, -exponent)), exponent) + 0.0


def _shifted(bits: int, values: Array) -> Array:
    """Round to signed integers of this many bits, each times a power of two of its own."""
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.round(np.ldexp(fractions, bits - 1)), exponents - (bits - 1)) + 0.0
