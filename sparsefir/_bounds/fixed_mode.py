"""Finding a mode that stays where it is under every controller."""

import numpy as np

from sparsefir._arrays import Mask
from sparsefir._models.interconnection import plant_data
from sparsefir._models.plant import Plant
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.triangular import triangularized
from sparsefir._proof.exact import Exact
from sparsefir._proof.stability import LARGEST_POLYNOMIAL
from sparsefir._proof.witnesses.fixed_mode import (
    FixedMode,
    beyond,
    decays,
    distance_to_a_pole,
    fixed_blocks,
    too_slow,
)


def find(plant: Plant, u: Mask, y: Mask, rate: float, near: complex | None) -> FixedMode | None:
    """Return a mode that is too slow and that these channels cannot act on, if one is proved.

    Without a suspect `near`, only the zeros of the matrices are looked at, which is quick.
    """
    domain = time_domain(plant.dt)
    channels = tuple(np.flatnonzero(u).tolist()), tuple(np.flatnonzero(y).tolist())
    for block in fixed_blocks(plant_data(plant), u, y, near or 0j, thorough=near is not None):
        n = block.shape[0]
        E, ports = block - Exact.of(domain.origin * np.eye(n)), Exact.of(np.zeros((n, 0)))
        if n > LARGEST_POLYNOMIAL or n == 1:
            offsets = np.linalg.eigvals(E.rounded())
        elif decays(block, plant.dt, rate):
            continue
        else:
            offsets = np.linalg.eigvals(triangularized(E, ports, ports.T).E)
        slowest = offsets[domain.exponents(offsets).real.argmax()]
        mode = complex(slowest.real + domain.origin, abs(slowest.imag))
        if n <= LARGEST_POLYNOMIAL or beyond(mode, 0.0, plant.dt, rate):
            radius = distance_to_a_pole(block, mode)
            if too_slow(block, mode, radius, plant.dt, rate):
                return FixedMode(mode, radius, *channels)
    return None
