"""Reading `tied`, `fixed` and `bounds` into a table of a structure's coefficients."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, Mask, real_array
from sparsefir._errors import InputError, one_of


class Table(NamedTuple):
    """Arrays of the coefficients' shape.

    Free coefficients with the same `group` share an unknown. The others have the group -1, and
    their value, which is zero outside the pattern, in `constants`.
    """

    groups: Array
    constants: Array
    lower: Array
    upper: Array

    @property
    def present(self) -> Mask:
        return np.asarray((self.groups >= 0) | (self.constants != 0))

    @property
    def is_generic(self) -> bool:
        """Whether every coefficient that is not zero is an unknown of its own."""
        free = self.groups[self.groups >= 0]
        return not self.constants.any() and len(np.unique(free)) == len(free)


class Layout(NamedTuple):
    """The coefficients' shape, where each named matrix lies, and where a (nu, ny) matrix goes."""

    shape: tuple[int, ...]
    named: Mapping[str, Any]
    links: Any

    def parts(self, option: str, value: object) -> list[tuple[Any, object]]:
        """Return the index and the value of each part of an option. An index of None is open."""
        if isinstance(value, Mapping):
            kind = f"gain in {option}"
            return [(self.named[one_of(kind, name, self.named)], v) for name, v in value.items()]
        return [] if value is None else [(None, value)]

    def write(self, target: Array, option: str, index: Any, value: object) -> None:
        """Write the numbers in `value` into their place, and leave the rest of `target` alone."""
        values = numbers(option, value)
        if index is None:
            index = ... if values.shape in ((), self.shape) else self.links
        place = target[index]
        if values.ndim == 1 and 1 in place.shape[-2:]:
            shapes = [s for s in (place.shape[-2:], place.shape) if math.prod(s) == values.size]
            values = values.reshape(shapes[0]) if shapes else values
        if values.shape not in ((), place.shape, place.shape[-2:]):
            shapes = sorted({self.shape, place.shape[-2:]}, key=len)
            raise InputError(
                f"{option} has shape {values.shape}. Give {' or '.join(map(str, shapes))}, or a "
                f"dict with the keys {', '.join(self.named)} and matrices of their shapes."
                + (" A list of two is read as (lower, upper)." if option == "bounds" else "")
            )
        target[index] = np.where(np.isnan(values), place, values)


def numbers(option: str, value: object) -> Array:
    """Return an array of doubles, with NaN for None or a masked entry. Infinities are allowed."""
    if scipy.sparse.issparse(value):
        return real_array(option, value)
    try:
        if np.asarray(value).dtype.kind not in "biufO":
            raise TypeError
        return np.array(np.ma.filled(np.ma.array(value, dtype=float), math.nan))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{option} must be real numbers, in rows of equal length.") from error


def tie_labels(layout: Layout, tied: object, of_links: Callable[[Array], Array]) -> Array:
    """Return a number for each coefficient, which is positive and equal where they are tied.

    `of_links` makes these from the numbers of the links, when that is all that was given.
    """
    labels = np.zeros(layout.shape)
    for index, value in layout.parts("tied", tied):
        layout.write(labels, "tied", index, value)
    if ((labels < 0) | (labels >= 2**31) | (labels != np.round(labels))).any():
        raise InputError(
            "tied must hold whole numbers, 0 or more. Coefficients with the same positive number "
            "share an unknown, and 0 leaves one to itself."
        )
    labels = labels.astype(int)
    if tied is None or isinstance(tied, Mapping) or np.asarray(tied).size in (1, labels.size):
        return labels
    return of_links(labels[layout.links])


def tabulate(
    layout: Layout, allowed: Mask, labels: Array, fixed: object, bounds: object, limit: float
) -> Table:
    """Return the table. What is said of one tied coefficient holds for all that it is tied to."""
    values = np.full(layout.shape, math.nan)
    for index, value in layout.parts("fixed", fixed):
        given = numbers("fixed", value)
        if not given.ndim:  # one number stands for those that the pattern allows
            given = np.where(allowed if index is None else allowed[index], given, math.nan)
        layout.write(values, "fixed", index, given)
    if np.isinf(values).any():
        raise InputError("fixed has an infinite value. Give NaN or None for a free coefficient.")
    if (outside := (np.nan_to_num(values) != 0) & ~allowed).any():
        raise InputError(
            f"fixed is not zero outside the pattern, first at {first_name(layout, outside)}. "
            "Allow that link, or give NaN there."
        )
    lower, upper = _bounds(layout, bounds)
    lower, upper = np.fmax(np.fmax(lower, -limit), values), np.fmin(np.fmin(upper, limit), values)
    keys = np.where(labels > 0, -labels, np.arange(labels.size).reshape(labels.shape))
    distinct, members = np.unique(keys[allowed], return_inverse=True)
    least, most = np.full(len(distinct), -math.inf), np.full(len(distinct), math.inf)
    np.maximum.at(least, members, lower[allowed])
    np.minimum.at(most, members, upper[allowed])
    groups = np.full(layout.shape, -1)
    groups[allowed], lower[allowed], upper[allowed] = members, least[members], most[members]
    if (empty := allowed & ~((lower <= upper) & (lower < math.inf) & (upper > -math.inf))).any():
        raise InputError(
            f"No value is left for {first_name(layout, empty)}: it must be at least "
            f"{lower[empty][0]:g} and at most {upper[empty][0]:g}. Check its bounds and fixed "
            "value, those of the coefficients tied to it, and max_gain."
        )
    settled = allowed & (lower == upper)
    return Table(np.where(settled, -1, groups), np.where(settled, lower, 0.0), lower, upper)


def _bounds(layout: Layout, bounds: object) -> tuple[Array, Array]:
    lower, upper = np.full(layout.shape, -math.inf), np.full(layout.shape, math.inf)
    for index, value in layout.parts("bounds", bounds):
        least, most = bound_pair(value)
        layout.write(lower, "bounds", index, least)
        layout.write(upper, "bounds", index, most)
    return lower, upper


def bound_pair(value: object) -> tuple[Array, Array]:
    """Return the lower and upper bounds, from a pair of them or from a bound on the modulus."""
    if isinstance(value, tuple | list) and len(value) == 2:
        return numbers("bounds", value[0]), numbers("bounds", value[1])
    modulus = numbers("bounds", value)
    return -modulus, modulus


def first_name(layout: Layout, marked: Mask) -> str:
    """Return the name of the first marked coefficient, such as ``Ki[0, 1]``."""
    name = next(name for name, index in layout.named.items() if marked[index].any())
    return f"{name}{np.argwhere(marked[layout.named[name]])[0].tolist()}"
