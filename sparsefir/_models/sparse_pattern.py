"""Checking a pattern against a sparse plant."""

import numpy as np
import scipy.sparse

from sparsefir._errors import InputError
from sparsefir._limits import MAX_SPARSE_SIZE, check_count
from sparsefir._models.pattern import checked_order, fit_pattern
from sparsefir._models.plant import Plant
from sparsefir._numerics.sparse import Stack, check_nonzeros, holds_sparse, sparse_stack


def sparse_tap_pattern(plant: Plant, pattern: object, order: int | None) -> Stack:
    """Return one sparse boolean matrix for each tap. None is dense, and so only for few signals.

    With no `order`, there are as many taps as the pattern has.
    """
    shape = plant.nu, plant.ny
    if pattern is None:
        check_nonzeros("a dense pattern, which pattern=None asks for,", plant.nu * plant.ny)
        pattern = np.ones(shape, dtype=bool)
    if not (scipy.sparse.issparse(pattern) or holds_sparse(pattern)):
        pattern = fit_pattern(plant, pattern)
    is_one = getattr(pattern, "ndim", 3) < 3
    taps = sparse_stack("pattern", [pattern] if is_one else pattern)  # type: ignore[arg-type]
    order = len(taps) - 1 if order is None else checked_order(order)
    if taps[0].shape != shape:
        slip = " It looks transposed." if taps[0].shape == shape[::-1] else ""
        raise InputError(
            f"The pattern has shape {taps[0].shape}, and must be {shape}: a row for each control "
            f"and a column for each measurement.{slip}"
        )
    if not is_one and len(taps) != order + 1:
        raise InputError(
            f"The pattern has {len(taps)} tap(s), and order {order} has {order + 1}. "
            f"Give order={len(taps) - 1}, or one pattern for all taps."
        )
    for tap in taps:
        if len(wrong := tap.data[tap.data != 1]):
            raise InputError(
                f"The pattern has an entry of {wrong[0]:g}, and must hold only 0 and 1. "
                "For the nonzero entries of a matrix K, give K != 0."
            )
    states = plant.nx + order * plant.ny
    check_count(f"At order {order}, the number of closed-loop states", states, MAX_SPARSE_SIZE)
    links = [tap.astype(bool) for tap in taps]
    return Stack(links * (order + 1) if is_one else links)
