"""Checking a pattern against a plant."""

from typing import Any

import numpy as np

from sparsefir._arrays import Mask, real_array, whole_number
from sparsefir._errors import InputError
from sparsefir._limits import MAX_ORDER, MAX_SPARSE_SIZE, MAX_STATES, check_count, check_shape
from sparsefir._models.labels import (
    LabelledPattern,
    plant_order,
    shares_names,
    transposed_labels,
)
from sparsefir._models.plant import Plant
from sparsefir._numerics.sparse import Stack, check_nonzeros, is_sparse, sparse_stack

_ONLY_LINKS = "must hold only 0 and 1. For the nonzero entries of a matrix K, give K != 0."


def tap_pattern(plant: Plant, pattern: object, order: int | None) -> Any:
    """Return the pattern of each tap, as `layered` does. No `order` means the pattern's own."""
    links = links_for(plant, pattern)
    if order is None:
        order = len(links) - 1 if links.ndim == 3 else 0
    order = checked_order(order)
    check_count(
        f"With {plant.ny} measurements held for order {order}, the number of closed-loop states",
        plant.nx + order * plant.ny,
        MAX_SPARSE_SIZE if plant.sparse else MAX_STATES,
    )
    if links.ndim == 3 and len(links) != order + 1:
        raise InputError(
            f"The pattern has shape {links.shape}, which is {len(links)} tap(s), and order {order} "
            f"has {order + 1}. Give order={len(links) - 1}, or one pattern for all taps."
        )
    return layered(links, order + 1)


def layered(links: Any, count: int) -> Any:
    """Return booleans of shape (count, nu, ny), which are a `Stack` if the links are sparse."""
    if is_sparse(links):
        return Stack([links] * count) if links.ndim < 3 else links
    check_shape("The pattern", shape := (count, *links.shape[-2:]))
    return np.broadcast_to(links, shape).copy()


def union(pattern: Any) -> Any:
    """Return the links that any term of a pattern, dense or sparse, has."""
    return sum(pattern[1:], pattern[0])


def links_for(plant: Plant, pattern: object) -> Any:
    """Like `fit_pattern`, but sparse if the plant is. None is dense."""
    shape = plant.nu, plant.ny
    if pattern is None:
        if plant.sparse:
            check_nonzeros("a dense pattern, which pattern=None asks for,", plant.nu * plant.ny)
        pattern = np.ones(shape, dtype=bool)
    links: Any = sparse_links(pattern) if is_sparse(pattern) else pattern
    if not (plant.sparse and is_sparse(links)):
        links = fit_pattern(plant, links)
        return sparse_links(links) if plant.sparse else links
    if links.shape[-2:] != shape:
        raise _misfit(links.shape, *shape)
    return links


def sparse_links(pattern: Any) -> Any:
    """Return a matrix of 0 and 1, or several, as sparse booleans."""
    is_one = getattr(pattern, "ndim", 3) < 3
    layers = sparse_stack("pattern", [pattern] if is_one else pattern)
    for layer in layers:
        if len(wrong := layer.data[layer.data != 1]):
            raise InputError(f"The pattern has an entry of {wrong[0]:g}, and {_ONLY_LINKS}")
    links = Stack(layer.astype(bool) for layer in layers)
    return links[0] if is_one else links


def checked_order(order: object) -> int:
    """Return a filter's highest delay, if it is a whole number within the limit."""
    number = whole_number("order", order)
    check_count("The order", number, MAX_ORDER)
    return number


def zeros_and_ones(pattern: object, name: str = "pattern") -> Mask:
    """Return an array of 0 and 1 as booleans, or name an entry that is neither."""
    if isinstance(pattern, str):
        raise InputError(
            f"The {name} must be an array of 0 and 1, not text. Read a file with load_pattern, or "
            "build one with sparsefir.patterns."
        )
    check_shape(f"The {name}", getattr(pattern, "shape", ()))
    values = real_array(name, pattern)
    wrong = (values != 0) & (values != 1)
    if wrong.any():
        index = [int(i) for i in np.unravel_index(wrong.argmax(), wrong.shape)]
        raise InputError(
            f"{name}{index or ''} is {values[tuple(index)]:g}, and the {name} {_ONLY_LINKS}"
        )
    return np.asarray(values != 0)


def fit_pattern(plant: Plant, pattern: object) -> Mask:
    """Return booleans of shape (nu, ny) or (taps, nu, ny), in the order of the plant's signals."""
    links, shape = zeros_and_ones(pattern), (plant.nu, plant.ny)
    if links.ndim < 2 and 1 in shape and links.size == plant.nu * plant.ny:
        return links.reshape(shape)
    if links.ndim > 3 or links.shape[-2:] != shape or not links.size:
        raise _misfit(links.shape, *shape)
    if not isinstance(pattern, LabelledPattern):
        return links
    u, y = plant.names.get("u", ()), plant.names.get("y", ())
    rows, columns = pattern.controls, pattern.measurements
    crossed = shares_names(rows, y) or shares_names(columns, u)
    if crossed and not (shares_names(rows, u) or shares_names(columns, y)):
        raise transposed_labels()
    links = links[..., plant_order(rows, u, plant.nu, "controls"), :]
    return links[..., plant_order(columns, y, plant.ny, "measurements")]


def _misfit(shape: tuple[int, ...], nu: int, ny: int) -> InputError:
    return InputError(
        f"The pattern has shape {shape}, and must be {nu, ny}: a row for each control and a column "
        f"for each measurement. {_likely_slip(shape, nu, ny)}"
    )


def _likely_slip(shape: tuple[int, ...], nu: int, ny: int) -> str:
    if len(shape) == 3 and shape[:2] == (nu, ny):
        return (
            "The taps seem to be on the last axis. Put them first, with numpy.moveaxis(pattern, "
            "-1, 0) or MATLAB's permute(pattern, [3 1 2])."
        )
    if shape[-2:] == (ny, nu) and nu != ny:
        return "It looks transposed."
    if shape in ((nu + 1, ny), (nu, ny + 1), (nu + 1, ny + 1)):
        return "If its first row or column numbers the signals, remove it or write u1, y1, ..."
    return f"One pattern for each tap has shape (order + 1, {nu}, {ny})."
