"""How a plant stands to the system ``E x' = A x + B u`` that it was reduced from.

The two must have the same transfer matrix, and the same poles: their characteristic polynomials may
differ only by a constant factor. Both are compared at a few points, to six digits.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._proof.claims import Doubles, PlantData

_AGREEMENT = 1e-6
_DIRECTION = 0.6 + 0.8j  # of the points, where no pole is likely


def confirm(plant: PlantData) -> None:
    """Raise InputError if the plant is not the reduction of the descriptor system that it names."""
    given = plant.descriptor
    if given is not None and not _agree(plant, given):
        raise InputError(
            "The plant does not agree with the descriptor system that it was reduced from, whose E "
            "may be too nearly singular. Write its algebraic equations with rows of zeros in E."
        )


def _agree(plant: PlantData, given: PlantData) -> bool:
    shapes = [(each.dt, each.D11.shape, each.D22.shape) for each in (plant, given)]
    if shapes[0] != shapes[1]:
        return False
    speeds, masses = abs(plant.A).sum(axis=1), abs(_mass(plant)).sum(axis=1)
    rates = (speeds / masses)[speeds > 0]
    sizes = np.quantile(rates, [0.1, 0.5, 1.0]) * [0.7, 1.3, 2.1] if rates.size else [0.7, 2.1]
    factors = []
    for size in sizes:
        try:
            own, wanted = (_probe(each, size * _DIRECTION) for each in (plant, given))
        except RuntimeError:  # a singular pencil
            return False
        if not np.all(np.abs(own[0] - wanted[0]) <= _AGREEMENT * (own[1] + wanted[1])):
            return False
        factors.append(own[2] - wanted[2])
    return bool(np.ptp(factors) <= _AGREEMENT * (1 + given.nx / 100))


def _probe(plant: PlantData, s: complex) -> tuple[Array, Array, float]:
    """Return the response to one input, the size of its terms, and ``log |det(s E - A)|``."""
    A, B1, B2, C1, C2, D11, D12, D21, D22 = map(scipy.sparse.csr_array, plant.matrices)
    B, C = scipy.sparse.hstack([B1, B2]), scipy.sparse.vstack([C1, C2])
    D = scipy.sparse.block_array([[D11, D12], [D21, D22]])
    v = np.random.default_rng(0).uniform(1, 2, D.shape[1])
    x, logarithm = np.zeros(0), 0.0
    if plant.nx:
        factors = scipy.sparse.linalg.splu(scipy.sparse.csc_array(s * _mass(plant) - A))
        x, logarithm = factors.solve(B @ v + 0j), np.log(np.abs(factors.U.diagonal())).sum()
    rounded = np.abs(x) + _AGREEMENT * np.abs(x).max(initial=0.0)
    return C @ x + D @ v, abs(C) @ rounded + abs(D) @ v, float(logarithm)


def _mass(plant: PlantData) -> Doubles:
    own = scipy.sparse.eye_array(plant.nx) if plant.mass is None else plant.mass
    return scipy.sparse.csr_array(own)
