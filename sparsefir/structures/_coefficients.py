"""Reading `tied`, `fixed` and `bounds` into a table of a structure's coefficients.

Only the coefficients that the pattern allows are listed, so the absent links take no room.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, Mask
from sparsefir._errors import InputError, one_of
from sparsefir._limits import check_shape
from sparsefir._numerics.sparse import Stack, holds_sparse, is_sparse, sparse_matrix, sparse_stack


@dataclass(frozen=True, eq=False)
class Places:
    """Some entries of an array of this shape, by their `flat` indices in rising order."""

    shape: tuple[int, ...]
    flat: Array

    @classmethod
    def of(cls, array: Any) -> Places:
        """Return the entries that are neither zero nor NaN, of an array that may be sparse."""
        if not is_sparse(array):
            return cls(array.shape, np.flatnonzero(np.abs(array) > 0))
        rows, columns = _one_above_another(array).nonzero()
        return cls(array.shape, np.sort(rows.astype(np.int64) * array.shape[-1] + columns))

    @functools.cached_property
    def index(self) -> Array:
        """The positions, with a row for each axis."""
        return np.array(np.unravel_index(self.flat, self.shape))

    def find(self, index: Array) -> Array:
        """Return the number of the entry at each position, or -1 for one that is not listed."""
        flat = np.ravel_multi_index(tuple(index), self.shape)
        found = np.searchsorted(self.flat, flat)
        return np.where(np.append(self.flat, -1)[found] == flat, found, -1)

    def take(self, array: Any) -> Array:
        """Return an array's values at these entries."""
        return _values_at(array, self.index)

    def put(self, values: Array, sparse: bool = False) -> Any:
        """Invert `take`, with zeros elsewhere. Only a matrix for each term is ever `sparse`."""
        if sparse and len(self.shape) == 3:
            ends = np.searchsorted(self.index[0], np.arange(1, self.shape[0]))
            terms = zip(np.split(values, ends), np.hsplit(self.index[1:], ends), strict=True)
            return Stack(
                scipy.sparse.csr_array((own[own != 0], tuple(at[:, own != 0])), self.shape[1:])
                for own, at in terms
            )
        check_shape("The table of coefficients", self.shape)
        array = np.zeros(self.shape, values.dtype)
        array.flat[self.flat] = values
        return array


class Table(NamedTuple):
    """A value for each of the coefficients at these `places`.

    Free coefficients with the same `group` share an unknown. The others have the group -1, and
    their value in `constants`.
    """

    groups: Array
    constants: Array
    lower: Array
    upper: Array
    places: Places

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

    def shape_of(self, part: Any) -> tuple[int, ...]:
        return np.broadcast_to(0, self.shape)[part].shape

    def corner(self, part: Any) -> Array:
        """Return the position of a part's first entry, as a column."""
        starts = [getattr(each, "start", each) or 0 for each in np.index_exp[part] if each != ...]
        return np.array(starts + [0] * (len(self.shape) - len(starts)))[:, None]

    def within(self, part: Any, index: Array) -> tuple[Mask, Array]:
        """Return which of some positions lie in a part, and where in it those are."""
        shape, own = self.shape_of(part), index - self.corner(part)
        sizes = np.array((1,) * (len(self.shape) - len(shape)) + shape)[:, None]
        inside = np.asarray(((own >= 0) & (own < sizes)).all(axis=0))
        return inside, own[len(own) - len(shape) :, inside]

    def first_name(self, index: Array) -> str:
        """Return the name of the first of the coefficients at some positions, as ``Ki[0, 1]``."""
        found = ((name, *self.within(part, index)) for name, part in self.named.items())
        return next(f"{name}{own[:, 0].tolist()}" for name, inside, own in found if inside.any())


class Reading:
    """The `values` of the allowed coefficients, as the parts of an option set them."""

    def __init__(self, option: str, layout: Layout, places: Places, default: float) -> None:
        self.option, self.layout, self.places = option, layout, places
        self.values = np.full(len(places.flat), default)
        self._written: list[tuple[Any, Any]] = []

    def write(self, part: Any, value: object) -> None:
        """Set a part from a number or an array, except where that is NaN."""
        option, layout, values = self.option, self.layout, numbers(self.option, value)
        if part is None:
            part = ... if values.shape in ((), layout.shape) else layout.links
        shape = layout.shape_of(part)
        if values.ndim == 1 and 1 in shape[-2:]:
            shapes = [s for s in (shape[-2:], shape) if math.prod(s) == values.size]
            values = values.reshape(shapes[0]) if shapes else values
        if values.shape not in ((), shape, shape[-2:]):
            shapes = sorted({layout.shape, shape[-2:]}, key=len)
            raise InputError(
                f"{option} has shape {values.shape}. Give {' or '.join(map(str, shapes))}, or a "
                f"dict with the keys {', '.join(layout.named)} and matrices of their shapes."
                + (" A list of two is read as (lower, upper)." if option == "bounds" else "")
            )
        inside, own = layout.within(part, self.places.index)
        found = _values_at(values, own)
        self.values[inside] = np.where(np.isnan(found), self.values[inside], found)
        if values.ndim:  # one number stands for those that the pattern allows
            self._written.append((part, values))

    def outside(self) -> Array:
        """Return the positions of the nonzeros that were given outside the pattern."""
        found = [np.zeros((len(self.layout.shape), 0), dtype=int)]
        for part, values in self._written:
            own, shape = Places.of(values).index, self.layout.shape_of(part)
            own = np.pad(own, [(len(self.layout.shape) - len(own), 0), (0, 0)])
            for term in range(shape[0] if len(shape) > values.ndim else 1):
                index = own + self.layout.corner(part) + self.layout.corner(term)
                found.append(index[:, self.places.find(index) < 0])
        return np.hstack(found)


def numbers(option: str, value: Any) -> Any:
    """Return doubles, with NaN for None or a masked entry. A sparse value stays so."""
    if is_sparse(value):
        return (sparse_stack if holds_sparse(value) else sparse_matrix)(option, value)
    try:
        if np.asarray(value).dtype.kind not in "biufO":
            raise TypeError
        return np.array(np.ma.filled(np.ma.array(value, dtype=float), math.nan))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{option} must be real numbers, in rows of equal length.") from error


def tie_labels(
    layout: Layout, places: Places, tied: object, of_links: Callable[[Places, Array], Array]
) -> Array:
    """Return a number for each coefficient, which is positive and equal where they are tied.

    `of_links` makes these from the numbers of the links, when that is all that was given.
    """
    labels = _read("tied", tied, layout, places, 0.0).values
    if ((labels < 0) | (labels >= 2**31) | (labels != np.round(labels))).any():
        raise InputError(
            "tied must hold whole numbers, 0 or more. Coefficients with the same positive number "
            "share an unknown, and 0 leaves one to itself."
        )
    if tied is None or isinstance(tied, Mapping):
        return labels.astype(int)
    is_whole = math.prod(numbers("tied", tied).shape) in (1, math.prod(layout.shape))
    return labels.astype(int) if is_whole else of_links(places, labels.astype(int))


def tabulate(
    layout: Layout, places: Places, labels: Array, fixed: object, bounds: object, limit: float
) -> Table:
    """Return the table. What is said of one tied coefficient holds for all that it is tied to."""
    given = _read("fixed", fixed, layout, places, math.nan)
    if np.isinf(values := given.values).any():
        raise InputError("fixed has an infinite value. Give NaN or None for a free coefficient.")
    if (outside := given.outside()).size:
        raise InputError(
            f"fixed is not zero outside the pattern, first at {layout.first_name(outside)}. "
            "Allow that link, or give NaN there."
        )
    lower, upper = _bounds(layout, places, bounds)
    lower, upper = np.fmax(np.fmax(lower, -limit), values), np.fmin(np.fmin(upper, limit), values)
    distinct, groups = np.unique(np.where(labels > 0, -labels, places.flat), return_inverse=True)
    least, most = np.full(len(distinct), -math.inf), np.full(len(distinct), math.inf)
    np.maximum.at(least, groups, lower)
    np.minimum.at(most, groups, upper)
    lower, upper = least[groups], most[groups]
    if (empty := ~((lower <= upper) & (lower < math.inf) & (upper > -math.inf))).any():
        raise InputError(
            f"No value is left for {layout.first_name(places.index[:, empty])}: it must be at "
            f"least {lower[empty][0]:g} and at most {upper[empty][0]:g}. Check its bounds and "
            "fixed value, those of the coefficients tied to it, and max_gain."
        )
    settled = lower == upper
    return Table(np.where(settled, -1, groups), np.where(settled, lower, 0.0), lower, upper, places)


def _read(option: str, value: object, layout: Layout, places: Places, default: float) -> Reading:
    reading = Reading(option, layout, places, default)
    for part, given in layout.parts(option, value):
        reading.write(part, given)
    return reading


def _bounds(layout: Layout, places: Places, bounds: object) -> tuple[Array, Array]:
    lower, upper = (Reading("bounds", layout, places, end) for end in (-math.inf, math.inf))
    for part, value in layout.parts("bounds", bounds):
        least, most = bound_pair(value)
        lower.write(part, least)
        upper.write(part, most)
    return lower.values, upper.values


def bound_pair(value: object) -> tuple[Any, Any]:
    """Return the lower and upper bounds, from a pair of them or from a bound on the modulus."""
    if isinstance(value, tuple | list) and len(value) == 2:
        return numbers("bounds", value[0]), numbers("bounds", value[1])
    modulus = numbers("bounds", value)
    return Stack(-each for each in modulus) if isinstance(modulus, Stack) else -modulus, modulus


def _one_above_another(array: Any) -> Any:
    return scipy.sparse.vstack(list(array), "csr") if isinstance(array, Stack) else array


def _values_at(array: Any, index: Array) -> Array:
    """Return an array's values at positions, of which any further first axes are ignored."""
    own = index[len(index) - array.ndim :]
    if not is_sparse(array):
        return np.asarray(array[tuple(own)])
    rows = own[-2] + array.shape[-2] * (own[0] if array.ndim == 3 else 0)
    return np.ravel(_one_above_another(array)[rows, own[-1]]) if len(rows) else np.zeros(0)
