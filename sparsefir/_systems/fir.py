"""The FIR realization, and the augmented plant for which an FIR filter is a static gain."""

import numpy as np

from sparsefir._arrays import Array
from sparsefir._systems.plant import Plant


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


def augment(plant: Plant, order: int) -> Plant:
    """Return the plant of the paper's Lemma 2, whose state is x and then the delay line's."""
    if order == 0:
        return plant
    A_q, B_q = delay_line(plant.ny, order)
    nx, nq = plant.nx, len(A_q)
    return Plant(
        np.block([[plant.A, np.zeros((nx, nq))], [B_q @ plant.C2, A_q]]),
        np.vstack([plant.B1, B_q @ plant.D21]),
        np.vstack([plant.B2, np.zeros((nq, plant.nu))]),
        np.hstack([plant.C1, np.zeros((plant.nz, nq))]),
        np.block([[np.zeros((nq, nx)), np.eye(nq)], [plant.C2, np.zeros((plant.ny, nq))]]),
        plant.D11,
        plant.D12,
        np.vstack([np.zeros((nq, plant.nw)), plant.D21]),
        dt=plant.dt,
    )
