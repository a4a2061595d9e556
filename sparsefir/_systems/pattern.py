"""Checking a pattern against a plant."""

import numpy as np

from sparsefir._arrays import Mask, real_array
from sparsefir._errors import InputError
from sparsefir._systems.plant import Plant


def tap_pattern(plant: Plant, pattern: object, order: int) -> Mask:
    """Return the pattern as booleans of shape (order + 1, nu, ny). None is dense."""
    shape = (order + 1, plant.nu, plant.ny)
    values = np.ones(shape) if pattern is None else real_array("pattern", pattern)
    if values.shape not in (shape, shape[1:]):
        raise InputError(f"The pattern has shape {values.shape}; give {shape[1:]} or {shape}.")
    if not np.isin(values, (0, 1)).all():
        raise InputError("The pattern must hold only 0 and 1.")
    return np.broadcast_to(values != 0, shape).copy()
