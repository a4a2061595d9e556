"""The FIR realization, and the augmented plant for which an FIR filter is a static gain."""

from typing import Any

import numpy as np

from sparsefir._arrays import Array
from sparsefir._limits import MAX_SPARSE_SIZE, check_count
from sparsefir._models.plant import Plant
from sparsefir._models.wiring import Wiring
from sparsefir._numerics.sparse import Stack, eye, joined


def delay_line(inputs: int, order: int, sparse: bool = False) -> tuple[Array, Array]:
    """Return A_q and B_q, whose state is ``y[k - order], ..., y[k - 1]``, oldest first."""
    states = inputs * order
    ones: Any = eye if sparse else np.eye
    return ones(states, k=inputs), ones(states, inputs, k=inputs - states)


def taps_to_gain(taps: Array | Stack) -> Array:
    """Return ``K_o = [Q_order ... Q_1 Q_0]`` from taps, or a pattern, of shape (taps, nu, ny)."""
    return joined([list(taps[::-1])]) if isinstance(taps, Stack) else np.hstack(list(taps[::-1]))


def fir_wiring(nu: int, ny: int, order: int, sparse: bool = False) -> Wiring:
    """Return the delay line on every measurement, under which the gain is `taps_to_gain`."""
    A_q, B_q = delay_line(ny, order, sparse)
    free, nq = Wiring.free(order * ny, nu, ny, sparse), order * ny
    return free._replace(A=A_q, By=B_q, Bv=free.Bv[:, nq:], Dv=free.Dv[:, nq:])


def augment(plant: Plant, order: int) -> Plant:
    """Return the plant of the paper's Lemma 2, whose state is x and then the delay line's."""
    states = plant.nx + order * plant.ny
    check_count("With the delay line, the number of states", states, MAX_SPARSE_SIZE)
    return fir_wiring(plant.nu, plant.ny, order, plant.sparse).augment(plant) if order else plant
