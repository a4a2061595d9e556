"""Array types, and the checked conversion of users' values to them."""

import datetime
import math
import numbers
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from sparsefir._errors import InputError
from sparsefir._limits import check_shape

Array: TypeAlias = NDArray[Any]
"""An array of doubles, unless its name says otherwise."""

Mask: TypeAlias = NDArray[np.bool_]

EPSILON = float(np.finfo(float).eps)


def real_array(name: str, value: object) -> Array:
    """Return a read-only copy of `value` as finite doubles, or say what is wrong with it."""
    if scipy.sparse.issparse(value):
        check_shape(name, getattr(value, "shape", ()))
        value = scipy.sparse.coo_array(value).toarray()
    if _has_mask(value):
        raise InputError(f"{name} has masked entries. Give their values, as .filled(0) does.")
    try:
        array = np.asarray(value)
        if array.dtype.kind == "c":
            if np.any(array.imag != 0):
                raise InputError(f"{name} has complex entries. Give a real matrix.")
            array = array.real
        if array.dtype.kind not in "biufO":
            raise TypeError(array.dtype)
        array = np.array(array, dtype=float, order="C")
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{name} is not an array of numbers. Give numbers only, in rows of equal length."
        ) from error
    if not np.isfinite(array).all():
        index = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        kind = "NaN" if np.isnan(array[index]) else "infinite"
        where = f"{name}{list(index)}" if index else name
        raise InputError(f"{where} is {kind}. Every entry must be a finite number.")
    array.flags.writeable = False
    return array


def _has_mask(value: object, depth: int = 3) -> bool:
    """Whether an array, or a row in a list, has entries whose mask `np.asarray` would drop."""
    if not isinstance(value, list | tuple):
        return bool(np.ma.is_masked(value))
    rows = depth > 0 and len(value) > 0 and not isinstance(value[0], numbers.Number)
    return rows and any(_has_mask(row, depth - 1) for row in value)


def refuse_duration(name: str, value: object) -> None:
    """Refuse a time with a unit of its own, which NumPy would pass for a count of that unit."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind == "m" or isinstance(value, datetime.timedelta):
        raise InputError(
            f"{name} is {value!r:.60}. Give a plain number. For a time in seconds, divide it by "
            "numpy.timedelta64(1, 's')."
        )


def real_matrix(name: str, value: object, shape: tuple[int, int] | None = None) -> Array:
    """Like `real_array`, for a matrix, and of this shape if one is given."""
    matrix = real_array(name, value)
    if matrix.ndim != 2 or (shape is not None and matrix.shape != shape):
        wanted = "a matrix" if shape is None else f"{shape[0]} by {shape[1]}"
        raise InputError(f"{name} has shape {matrix.shape}, and must be {wanted}.")
    return matrix


def positive_number(name: str, value: object) -> float:
    """Return `value` as a finite float above zero, or say what is wrong with it."""
    refuse_duration(name, value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if 0 < number < math.inf:
            return number
    raise InputError(f"{name} must be a finite number above zero, not {value!r}.")


def whole_number(name: str, value: object, minimum: int = 0) -> int:
    """Return `value` as an int of at least `minimum`, or say what is wrong with it."""
    refuse_duration(name, value)
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= minimum:
            return number
    raise InputError(f"{name} must be a whole number, {minimum} or more, not {value!r}.")
