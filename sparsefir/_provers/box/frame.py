"""Units, coordinates and filters in which the inequality of one box is well scaled."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from sparsefir._arrays import Array
from sparsefir._numerics import mu
from sparsefir._numerics.balance import evened, in_signal_units
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.gramians import balancing_in_any_units, gramian
from sparsefir._numerics.response import Response
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof.enclosure import Enclosure
from sparsefir._proof.sets.ports import DYNAMIC, REAL, REMAINDER, Opened

_FLOOR = 1e-10  # of the Gramians that give the balanced coordinates
_NEGLIGIBLE = 1e-2  # a gain between blocks that their units need not lower further


class UnstableCentre(Exception):
    """The loop at the centre of a box is unstable, so that no proof exists."""


@dataclass(frozen=True, eq=False)
class Frame:
    """A `loop` whose states and ports all have gains of about 1.

    The given loop's states are these times the `basis`, and likewise for its `outputs` and
    `inputs`, whose units are powers of two. `speeds` are the states' rates of decay, and M holds
    the responses at the `frequencies`.
    """

    loop: Opened
    basis: Array
    outputs: Array
    inputs: Array
    speeds: Array
    frequencies: Array
    M: Array

    @classmethod
    def of(cls, loop: Opened, level: float) -> "Frame":
        """Return the frame in which z is measured against its peak gain, or against this level."""
        frequencies, M = _responses(system := centre(loop))
        peaks = np.abs(M).max(axis=0)
        unit = max(peaks[loop.reads :, loop.drives :].max(initial=0.0), level) or 1.0
        outputs, inputs = _units(loop, peaks, 2.0 ** round(math.log2(unit)))
        basis, speeds = _coordinates(in_signal_units(system, inputs, outputs))
        own, blocks = loop.in_basis(basis), []
        for block, (q, p) in zip(loop.blocks, loop.ports, strict=True):
            if block.kind == REMAINDER:
                block = block._replace(bound=block.bound * outputs[q] / inputs[p, None])
            blocks.append(block)
        into, out = Enclosure.of(np.diag(inputs)), Enclosure.of(np.diag(1 / outputs))
        own = own._replace(B=own.B @ into, C=out @ own.C, D=out @ own.D @ into, blocks=(*blocks,))
        return cls(own, basis, outputs, inputs, speeds, frequencies, M * inputs / outputs[:, None])

    @functools.cached_property
    def influences(self) -> dict[int, float]:
        """Each parameter's share in the gain of the whole, where that is high."""
        U, values, Vh = np.linalg.svd(self.M, full_matrices=False)
        weights = (values / (values.max() or 1.0)) ** 4
        rows = np.einsum("fik,fk->i", np.abs(U) ** 2, weights)
        columns = np.einsum("fki,fk->i", np.abs(Vh) ** 2, weights)
        found: dict[int, float] = {}
        for block, (q, p) in zip(self.loop.blocks, self.loop.ports, strict=True):
            if block.kind == REAL:
                share = np.sqrt(rows[q] * columns[p]).sum()
                found[block.parameter] = found.get(block.parameter, 0.0) + share
        return found


def centre(loop: Opened) -> StateSpace:
    """Return the loop with no uncertainty, in double precision. Raise unless it is stable."""
    E, dt = loop.E.middle, float(loop.discrete)
    if time_domain(dt).exponents(np.linalg.eigvals(E)).real.max(initial=-1.0) >= 0:
        raise UnstableCentre
    return StateSpace(E + dt * np.eye(len(E)), loop.B.middle, loop.C.middle, loop.D.middle, dt)


def speeds_of(A: Array, dt: float) -> Array:
    """Return the rate at which each state of a stable system forgets a disturbance."""
    return np.asarray(0.5 / gramian(A, np.eye(len(A)), dt).diagonal())


def _responses(system: StateSpace) -> tuple[Array, Array]:
    response = Response.of(evened(system))
    frequencies = np.unique(mu.first_frequencies(response))
    return frequencies, response.matrices(frequencies)


def _grouped(loop: Opened, gains: Array) -> tuple[Array, Array, Array]:
    """Return the group of each output and input, and the squared gains between the groups.

    The ports in a group must share a unit. Group 0 is z and w.
    """
    down, along = (np.zeros(size, dtype=int) for size in gains.shape)
    count = 1
    for block, (q, p) in zip(loop.blocks, loop.ports, strict=True):
        down[q] = count + np.arange(block.reads) * (block.kind != DYNAMIC)
        along[p] = count + np.arange(block.drives) * (block.kind != DYNAMIC)
        along[p] += block.reads * (block.kind == REMAINDER)
        count = along.max() + 1
    I = np.eye(count)
    squares = I[down].T @ gains**2 @ I[along]
    for block, (q, p) in zip(loop.blocks, loop.ports, strict=True):
        if block.kind == REMAINDER:
            squares[along[p, None], down[q]] = block.bound**2
    np.fill_diagonal(squares, 1e10 * _NEGLIGIBLE**2)  # the balancing's floor
    return down, along, squares


def _units(loop: Opened, peaks: Array, unit: float) -> tuple[Array, Array]:
    """Return the units of the outputs and the inputs that balance the peak gains."""
    own = np.where(np.arange(len(peaks)) < loop.reads, 1.0, unit)
    down, along, squares = _grouped(loop, peaks / own[:, None])
    scales = mu.balancing_scales(squares[None])[0]
    units = np.exp2(np.round((scales[0] - scales) / math.log(2)))
    return units[down] * own, units[along]


def _coordinates(system: StateSpace) -> tuple[Array, Array]:
    """Return a balanced basis, each of whose states is scaled by its speed, and those speeds."""
    if not len(A := system.A):
        return A, np.zeros(0)
    T, T_inverse = balancing_in_any_units(system, _FLOOR)
    speeds = speeds_of(T_inverse @ A @ T, system.dt)
    return T / np.sqrt(speeds), speeds
