"""The filters of dynamic multipliers. Only their poles matter, since a program finds the rest.

The poles of real blocks lie where the response is high and changes. A dynamic block's are those
of a rational fit to its best scaling at each frequency, as in D-K iteration.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.optimize

from sparsefir._arrays import Array
from sparsefir._numerics import mu
from sparsefir._proof.sets.ports import DYNAMIC
from sparsefir._provers.box.frame import Frame

_POWER = 16  # of the singular values that a scaling lowers
_ROOM = 0.01  # the share of the gain that an error in a scaling may always cost
_DAMPINGS = 0.02, 30.0


def filters_for(frame: Frame, orders: Sequence[int]) -> list[Array]:
    """Return ``[E B]`` for each block. The order of a dynamic block must be even."""
    loop, M = frame.loop, frame.M[1:-1]  # without the ends of the axis
    rates = np.tan(frame.frequencies[1:-1] / 2) * 2 if loop.discrete else frame.frequencies[1:-1]
    dynamic = [i for i, x in enumerate(loop.blocks) if x.kind == DYNAMIC and orders[i]]
    scalings = dict(zip(dynamic, _scalings(frame, dynamic), strict=True)) if dynamic else {}
    gains = np.linalg.norm(M, axis=(1, 2))
    changes = (
        np.linalg.norm(np.diff(M, axis=0), axis=(1, 2)) * (gains[1:] / (gains.max() or 1)) ** 4
    )
    filters = []
    for i, order in enumerate(orders):
        if i in scalings:
            poles = _fitted(np.log(rates), *scalings[i], order // 2)
        else:
            poles = -np.exp(_quantiles(np.log(rates), changes, order)) + 0j
        F = _realized(poles)
        if loop.discrete:  # Tustin's rule, less its feedthrough
            F = np.linalg.solve(np.eye(len(F)) - F[:, :-1] / 2, F)
        filters.append(F)
    return filters


def _realized(poles: Array) -> Array:
    """Chain all-pass sections, from the slowest. Their states are orthogonal, with gains near 1."""
    sections = []
    for pole in sorted(poles[poles.imag >= 0], key=abs):
        a, b = abs(pole), -2 * pole.real
        sections.append(([[0, a], [-a, -b]], [0, b], [0, 2]) if pole.imag else ([[-a]], [a], [2]))
    if not sections:
        return np.zeros((0, 1))
    A, B, C = zip(*sections, strict=True)
    into, out = np.concatenate(B), np.concatenate(C)
    section = np.repeat(np.arange(len(B)), [len(each) for each in B])
    E = scipy.linalg.block_diag(*A) - np.outer(into, out) * (section[:, None] > section)
    return np.column_stack([E, into])


def _quantiles(axis: Array, changes: Array, count: int) -> Array:
    """Return points that divide the total of the changes between neighbours evenly."""
    totals = np.cumsum([0.0, *(changes + 1e-12)])
    return np.asarray(np.interp((np.arange(count) + 0.5) / count * totals[-1], totals, axis))


def _scalings(frame: Frame, dynamic: Sequence[int]) -> list[tuple[Array, Array]]:
    """Return the logarithms of each of these blocks' best scaling, and the weights on their errors.

    The other blocks are left out. An error matters where the block is coupled, and the gain high.
    """
    loop = frame.loop
    ports = [*(loop.ports[i] for i in dynamic), (slice(loop.reads, None), slice(loop.drives, None))]
    rows, columns = (np.full(size, -1) for size in frame.M.shape[1:])
    for group, (q, p) in enumerate(ports):
        rows[q] = columns[p] = group
    M = frame.M[1:-1, rows >= 0][:, :, columns >= 0]
    blocks = mu.Blocks(tuple(rows[rows >= 0]), tuple(columns[columns >= 0]), len(dynamic))
    I = np.eye(len(ports))
    scales = mu.best_scales(M, mu.balancing_scales(blocks.squares(M) + 1e4 * I), blocks, _POWER)
    couplings, gains = blocks.squares(M * blocks.factors(scales)) * (1 - I), blocks.gains(M, scales)
    top = gains.max() or 1.0
    weights = np.sqrt(couplings.sum(axis=2) / (1 + _ROOM - gains[:, None] / top)) / top
    return [(scales[:, i] - scales[:, -1], weights[:, i]) for i in range(len(dynamic))]


def _fitted(axis: Array, values: Array, weights: Array, sections: int) -> Array:
    """Return the poles of a least-squares fit to a logarithmic modulus by second-order sections.

    The unknowns are the logarithms of a gain, of each pair's frequency, and of its damping.
    """
    signs = np.repeat([1.0, -1.0], sections)

    def errors(x: Array) -> Array:
        corners, dampings = x[1:].reshape(2, -1)
        distance = axis[:, None] - corners
        moduli = distance + np.log(np.sinh(distance) ** 2 + np.exp(2 * dampings)) / 2
        return np.asarray(weights * (x[0] + moduli @ signs - values))

    changes = np.abs(np.diff(values)) * np.minimum(weights[1:], 1.0)
    corners = np.tile(_quantiles(axis, changes, sections), 2)
    start = np.r_[np.average(values, weights=weights + 1e-12), corners, 0 * corners]
    ranges = np.array([(-np.inf, np.inf), (axis[0] - 1, axis[-1] + 1), np.log(_DAMPINGS)])
    bounds = np.repeat(ranges, [1, 2 * sections, 2 * sections], axis=0).T
    x = scipy.optimize.least_squares(errors, start, bounds=tuple(bounds), max_nfev=50, ftol=1e-4).x
    corners, dampings = np.exp(x[1:].reshape(2, -1)[:, sections:])
    spread = np.sqrt(dampings**2 - 1 + 0j)
    return np.asarray(-np.r_[corners * (dampings + spread), corners / (dampings + spread)])
