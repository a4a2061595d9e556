"""From continuous to discrete time, and dead times in both."""

import functools
import math

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._limits import MAX_SPARSE_SIZE, MAX_STATES, check_count
from sparsefir._models.blocks import AXES, Blocks, check_block_shape
from sparsefir._numerics.connections import cascade, diagonal, static
from sparsefir._numerics.sparse import block, eye
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof.enclosure import zeros_like

_CLOSE = 1e-3


def zero_order_hold(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Return A_d and B_d: the exponential of ``[A B; 0 0] dt`` is ``[A_d B_d; 0 I]``."""
    nx = len(A)
    if nx == 0:
        return A.copy(), B.copy()
    with np.errstate(all="ignore"):
        # Inputs in small units would otherwise force squarings that cost A its accuracy.
        _, exponents = np.frexp(np.abs(B).max(axis=0) * dt)
        units = np.ldexp(1.0, np.maximum(exponents, 0))
        wide = B.shape[1] > nx
        inputs = np.eye(nx) / dt if wide else B / units
        generator = np.zeros((nx + inputs.shape[1],) * 2)
        generator[:nx] = dt * np.hstack([A, inputs])
        held = exponential(generator)[:nx] if np.isfinite(generator).all() else generator[:nx]
        # Pivoting leaves rounding where no path leads, which would couple a hidden mode.
        paths = _paths(generator)
        held = np.where(paths[:nx], held, 0.0)
        alone = np.flatnonzero((paths & paths.T)[:nx].sum(axis=1) == 1)
        held[alone, alone] = np.exp(generator[alone, alone])
        A, B = held[:, :nx], held[:, nx:] @ (dt * B) if wide else held[:, nx:] * units
    if not (np.isfinite(A).all() and np.isfinite(B).all()):
        raise InputError(
            f"Sampling at {dt:g} overflows: the plant grows by more than 1e308 in one sample. "
            "Choose a shorter sample time, and check the units of A."
        )
    return A, B


def exponential(M: Array) -> Array:
    """Return SciPy's exponential, kept from the two places where it loses digits.

    It pivots without balancing. For a triangular matrix it also divides by the differences of
    neighbours on the diagonal, so if those are close, a block is added that is not triangular.
    """
    n, gaps = len(M), np.abs(np.diff(M.diagonal()))
    d = scipy.linalg.lapack.dgebal(np.abs(M) + np.eye(n), scale=True)[3]
    M = M * d / d[:, None]
    if not all(scipy.linalg.bandwidth(M)) and np.any((gaps > 0) & (gaps < _CLOSE)):
        M = scipy.linalg.block_diag(M, [[0, _CLOSE], [_CLOSE, 0]])
    return np.asarray(scipy.linalg.expm(M)[:n, :n] * d[:, None] / d)


def _paths(M: Array) -> Array:
    """Return where the identity or any power of M has an entry that is not zero by structure."""
    paths = (M != 0) | np.eye(len(M), dtype=bool)
    for _ in range(len(M).bit_length()):
        counts = paths.astype(np.float32)
        shorter, paths = paths, counts @ counts > 0
        if np.array_equal(paths, shorter):
            break
    return paths


def in_samples(delays: Array, dt: float) -> tuple[Array, Array]:
    """Return the whole samples in each dead time, and the fraction of one that is left."""
    check_count("The longest dead time, in samples,", int(min(delays.max() / dt, 1e18)), MAX_STATES)
    samples = delays / dt
    samples = np.where(np.abs(samples - np.round(samples)) < 1e-9, np.round(samples), samples)
    return np.floor(samples).astype(int), samples % 1


def sampled_with_delays(
    system: StateSpace, sources: Array, delays: Array, dt: float, after: Array | None = None
) -> StateSpace:
    """Sample exactly a system whose input k is the held control ``sources[k]``, ``delays[k]`` late.

    An input that is late by a fraction f of a sample keeps its old value for the first f of each
    sample. Output i may be ``after[i]`` late, and is then read within a sample and stored. A system
    that is already discrete must have no such fractions.
    """
    A, B, C, D, _ = system
    whole, fractions = in_samples(delays, dt)
    stored, early = in_samples(np.zeros(len(C)) if after is None else after, dt)
    if not system.dt:
        late = np.flatnonzero(fractions)
        A_d, B_d = _within_a_sample(A, B, fractions, 1.0, dt)
        C_d, D_d = C.copy(), np.hstack([D * (fractions == 0), D[:, late]])
        for i in np.flatnonzero(early):
            moved, driven = _within_a_sample(A, B, fractions, 1 - early[i], dt)
            is_new = fractions <= 1 - early[i] + 1e-9
            C_d[i], D_d[i] = (
                C[i] @ moved,
                C[i] @ driven + np.r_[D[i] * is_new, (D[i] * ~is_new)[late]],
            )
        system = StateSpace(A_d, B_d, C_d, D_d, dt)
        sources, whole = np.r_[sources, sources[late]], np.r_[whole, whole[late] + 1]
    system, stored = cascade(_delay_lines(sources, whole, dt), system), stored + (early > 0)
    return cascade(system, _delay_lines(np.arange(len(C)), stored, dt)) if stored.any() else system


def _within_a_sample(
    A: Array, B: Array, fractions: Array, share: float, dt: float
) -> tuple[Array, Array]:
    """Return how the state, the new inputs and then the late ones' old values move the state."""
    late = np.flatnonzero(fractions)
    A_d, B_new = zero_order_hold(A, B, share * dt)
    B_old = B_new[:, late]
    for column, k in enumerate(late):
        if fractions[k] >= share:
            B_new[:, k] = 0.0
            continue
        A_rest, B_new[:, [k]] = zero_order_hold(A, B[:, [k]], (share - fractions[k]) * dt)
        B_old[:, [column]] = A_rest @ zero_order_hold(A, B[:, [k]], fractions[k] * dt)[1]
    return A_d, np.hstack([B_new, B_old])


def _delay_lines(sources: Array, samples: Array, dt: float) -> StateSpace:
    """Return the system whose output k is its input ``sources[k]``, ``samples[k]`` samples late."""
    lengths = [samples[sources == j].max() for j in range(sources.max() + 1)]
    check_count("The number of states of the dead times", sum(lengths), MAX_STATES)
    lines = []
    for j, n in enumerate(lengths):
        taps = (sources == j)[:, None] & (samples[:, None] == np.arange(n + 1))
        D, C = np.hsplit(taps.astype(float), [1])
        lines.append(StateSpace(np.eye(n, k=-1), np.eye(n, 1), C, D, dt))
    summed = np.tile(np.eye(len(sources)), len(lines))
    return cascade(diagonal(lines), static(summed, dt))


def pade(delay: float, order: int) -> StateSpace:
    """Return the all-pass Pade approximant of ``exp(-delay s)``, as a balanced ladder.

    The ladder is the continued fraction of ``tanh(delay s / 2)``, cut off after `order` terms.
    """
    if not delay:
        return static(1, 0.0)
    odd = 2 * np.arange(order) + 1.0
    # coth(x) = 1/x + 1/(3/x + 1/(5/x + ...)) is a ladder in 1/s, so this builds the inverse of A.
    coupling = 1 / np.sqrt(odd[:-1] * odd[1:])
    inverse = np.diag(coupling, 1) - np.diag(coupling, -1)
    inverse[0, 0] = -1
    A, b = np.linalg.inv(inverse), math.sqrt(2) * np.eye(order, 1)
    B, C, D = A @ b, b.T @ A, np.full((1, 1), (-1.0) ** order)
    rate = 2 / delay
    return StateSpace(rate * A, math.sqrt(rate) * B, math.sqrt(rate) * C, D, 0.0)


def held(blocks: Blocks, dt: float) -> Blocks:
    """Sample a plant's blocks by zero-order hold."""
    A, B = zero_order_hold(blocks["A"], np.hstack([blocks["B1"], blocks["B2"]]), dt)
    nw = blocks["B1"].shape[1]
    return {**blocks, "A": A, "B1": B[:, :nw], "B2": B[:, nw:]}


def hold_into(blocks: Blocks, A: Array, B1: Array, B2: Array, dt: float) -> None:
    """Overwrite the equations of a sampled plant's first states with the sample of these."""
    n, sample = len(A), held({"A": A, "B1": B1, "B2": B2}, dt)
    blocks["A"][:n, :n], blocks["B1"][:n], blocks["B2"][:n] = sample.values()


def delayed(blocks: Blocks, sparse: bool) -> Blocks:
    """Store y in new states, after x, and measure those."""
    A, B1, B2, C1, C2, _, _, D21, D22 = (blocks[name] for name in AXES)
    (ny, nx), nz, zeros = C2.shape, C1.shape[0], functools.partial(zeros_like, A)
    limit = MAX_SPARSE_SIZE if sparse else MAX_STATES
    check_count("With the delayed measurements, the number of states", nx + ny, limit)
    check_block_shape("C1", (nz, nx + ny), sparse)
    return {
        **blocks,
        "A": block([[A, zeros(nx, ny)], [C2, zeros(ny, ny)]]),
        "B1": block([[B1], [D21]]),
        "B2": block([[B2], [D22]]),
        "C1": block([[C1, zeros(nz, ny)]]),
        "C2": eye(ny, nx + ny, nx),
        "D21": zeros(*D21.shape),
        "D22": zeros(*D22.shape),
    }
