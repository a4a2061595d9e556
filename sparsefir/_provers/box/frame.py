"""Units, coordinates and filters in which the inequality of one box is well scaled."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from sparsefir._arrays import Array
from sparsefir._numerics import mu
from sparsefir._numerics.balance import state_scales
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.gramians import balancing, gramian
from sparsefir._numerics.response import Response
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof.enclosure import Enclosure
from sparsefir._proof.sets.ports import DYNAMIC, REAL, Opened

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
        A, B, C, D, dt = system
        scaled = StateSpace(A, B * inputs, C / outputs[:, None], D * inputs / outputs[:, None], dt)
        basis, speeds = _coordinates(scaled)
        E, B, C, D = (each.middle for each in loop.in_basis(basis)[:4])
        matrices = E, B * inputs, C / outputs[:, None], scaled.D
        blocks, q, p = [], 0, 0
        for block in loop.blocks:
            if block.bound.size:
                bound = block.bound * outputs[q : q + block.reads]
                block = block._replace(bound=bound / inputs[p : p + block.drives, None])
            blocks.append(block)
            q, p = q + block.reads, p + block.drives
        E, B, C, D = map(Enclosure.of, matrices)
        own = Opened(E, B, C, D, loop.discrete, tuple(blocks))
        return cls(own, basis, outputs, inputs, speeds, frequencies, M * inputs / outputs[:, None])

    def filter(self, order: int) -> Array:
        """Return lags of gain 1 after all-pass sections, with poles where the response changes."""
        changes = np.linalg.norm(np.diff(self.M, axis=0), axis=(1, 2)) + 1e-300
        rates = np.tan(self.frequencies / 2) * 2 if self.loop.discrete else self.frequencies
        logarithms = np.log(rates[1:-1])
        shares = np.cumsum(changes[:-1]) / changes.sum()
        a = np.exp(np.interp((np.arange(order) + 0.5) / order, shares, logarithms))
        F = np.hstack([-2 * np.tri(order, k=-1) - np.eye(order), np.ones((order, 1))]) * a[:, None]
        if self.loop.discrete:  # Tustin's rule, less its feedthrough
            F = np.linalg.solve(np.eye(order) - F[:, :order] / 2, F)
        return F

    @functools.cached_property
    def influences(self) -> dict[int, float]:
        """Each parameter's share in the gain of the whole, over the frequencies where that peaks."""
        U, values, Vh = np.linalg.svd(self.M, full_matrices=False)
        weights = (values / (values.max() or 1.0)) ** 4
        rows = np.einsum("fik,fk->i", np.abs(U) ** 2, weights)
        columns = np.einsum("fki,fk->i", np.abs(Vh) ** 2, weights)
        found: dict[int, float] = {}
        q = p = 0
        for block in self.loop.blocks:
            if block.kind == REAL:
                share = np.sqrt(rows[q : q + block.reads] * columns[p : p + block.drives]).sum()
                found[block.parameter] = found.get(block.parameter, 0.0) + share
            q, p = q + block.reads, p + block.drives
        return found


def centre(loop: Opened) -> StateSpace:
    """Return the loop with no uncertainty, in double precision. Raise unless it is stable."""
    E, dt = loop.E.middle, float(loop.discrete)
    if time_domain(dt).exponents(np.linalg.eigvals(E)).real.max(initial=-1.0) >= 0:
        raise UnstableCentre
    return StateSpace(E + dt * np.eye(len(E)), loop.B.middle, loop.C.middle, loop.D.middle, dt)


def _responses(system: StateSpace) -> tuple[Array, Array]:
    A, B, C, D, dt = system
    t = state_scales(A, B, C)
    response = Response.of(StateSpace(A * t / t[:, None], B / t[:, None], C * t, D, dt))
    frequencies = np.unique(mu.first_frequencies(response))
    return frequencies, response.matrices(frequencies)


def _units(loop: Opened, peaks: Array, unit: float) -> tuple[Array, Array]:
    """Balance the peak gains among groups of ports that must share a unit. Group 0 is w and z."""
    rows: list[int] = []
    columns: list[int] = []
    links = []
    for block in loop.blocks:
        first = max([0, *rows, *columns]) + 1
        q, p = (first + np.arange(k) * (block.kind != DYNAMIC) for k in block[1:3])
        if block.bound.size:
            links.append((p := p + block.reads, q, block.bound))
        rows, columns = [*rows, *q], [*columns, *p]
    down, along = (
        np.pad(x, (0, k - len(x))).astype(int)
        for x, k in zip((rows, columns), peaks.shape, strict=True)
    )
    squares = np.zeros((max([0, *rows, *columns]) + 1,) * 2)
    own = np.where(down == 0, unit, 1.0)
    np.add.at(squares, np.ix_(down, along), (peaks / own[:, None]) ** 2)
    for p, q, bound in links:
        squares[np.ix_(p, q)] = bound**2
    np.fill_diagonal(squares, 1e10 * _NEGLIGIBLE**2)  # which sets the floor of the balancing
    scales = mu.balancing_scales(squares[None])[0]
    units = np.exp2(np.round((scales[0] - scales) / math.log(2)))
    return units[down] * own, units[along]


def _coordinates(system: StateSpace) -> tuple[Array, Array]:
    """Return a balanced basis, each of whose states is scaled by its speed, and those speeds."""
    A, B, C, D, dt = system
    if not len(A):
        return A, np.zeros(0)
    t = state_scales(A, B, C)
    A, B, C = A * t / t[:, None], B / t[:, None], C * t
    T, T_inverse = balancing(StateSpace(A, B, C, D, dt), _FLOOR)
    speeds = 0.5 / gramian(T_inverse @ A @ T, np.eye(len(A)), dt).diagonal()
    return t[:, None] * T / np.sqrt(speeds), speeds
