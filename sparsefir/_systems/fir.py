"""The FIR realization, and the augmented plant for which an FIR filter is a static gain."""

import numpy as np

from sparsefir._arrays import Array
from sparsefir._systems.plant import Plant
from sparsefir._systems.wiring import Wiring


def delay_line(inputs: int, order: int) -> tuple[Array, Array]:
    """Return A_q and B_q, whose state is ``y[k - order], ..., y[k - 1]``, oldest first."""
    states = inputs * order
    return np.eye(states, k=inputs), np.eye(states, inputs, k=inputs - states)


def taps_to_gain(taps: Array) -> Array:
    """Return ``K_o = [Q_order ... Q_1 Q_0]`` from taps, or a pattern, of shape (taps, nu, ny)."""
    return np.hstack(list(taps[::-1]))


def gain_to_taps(K: Array, order: int) -> Array:
    """Invert `taps_to_gain`."""
    return np.stack(np.hsplit(K, order + 1)[::-1])


def fir_wiring(nu: int, ny: int, order: int) -> Wiring:
    """Return the delay line on every measurement, under which the gain is `taps_to_gain`."""
    A_q, B_q = delay_line(ny, order)
    nq = len(A_q)
    Cr, Dy = np.hsplit(np.eye(nq + ny), [nq])
    return Wiring(A_q, B_q, np.zeros((nq, nu)), np.zeros((nu, nq)), np.eye(nu), Cr, Dy)


def augment(plant: Plant, order: int) -> Plant:
    """Return the plant of the paper's Lemma 2, whose state is x and then the delay line's."""
    return fir_wiring(plant.nu, plant.ny, order).augment(plant) if order else plant
