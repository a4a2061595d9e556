"""Common patterns, as boolean arrays with a row for each control and a column for each measurement.

They combine with ``|`` and ``&``, and stack with NumPy: ``np.hstack([diagonal(n), diagonal(n)])``
gives each of n controls its own position and velocity.

With ``sparse=True`` a pattern is a SciPy sparse array, for a sparse plant of any size. Those
combine with ``+`` and ``*``, and stack with `scipy.sparse.hstack`.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse.csgraph

from sparsefir._arrays import Array, Mask, whole_number
from sparsefir._errors import InputError
from sparsefir._limits import MAX_SIGNALS, MAX_SPARSE_SIZE, check_count, check_shape
from sparsefir._models.pattern import checked_order
from sparsefir._numerics.sparse import Sparse, Stack, check_nonzeros, eye, sparse_matrix

__all__ = ["banded", "block", "diagonal", "graph"]


def diagonal(nu: int, ny: int | None = None, *, sparse: bool = False) -> Mask:
    """Let control i use measurement i alone. `ny` is `nu` unless given.

    >>> diagonal(2, 3).astype(int)
    array([[1, 0, 0],
           [0, 1, 0]])
    """
    return banded(nu, ny, below=0, above=0, sparse=sparse)


def banded(
    nu: int, ny: int | None = None, *, below: int = 1, above: int = 1, sparse: bool = False
) -> Mask:
    """Let control i use the measurements from ``i - below`` to ``i + above``."""
    rows, columns = (
        _signal_count("nu", nu, sparse),
        _signal_count("ny", nu if ny is None else ny, sparse),
    )
    below = min(whole_number("below", below), rows)
    above = min(whole_number("above", above), columns)
    if sparse:
        offsets = range(max(-below, 1 - rows), min(above, columns - 1) + 1)
        check_nonzeros("the pattern", len(offsets) * min(rows, columns))
        ones = [1.0] * len(offsets)
        return scipy.sparse.diags_array(ones, offsets=offsets, shape=(rows, columns)).tocsr() != 0
    return np.tri(rows, columns, above, dtype=bool) & ~np.tri(rows, columns, -below - 1, dtype=bool)


def block(
    controls: Iterable[int], measurements: Iterable[int] | None = None, *, sparse: bool = False
) -> Mask:
    """Let each station's controls use that station's measurements alone.

    Station i has the next ``controls[i]`` controls and the next ``measurements[i]`` measurements.
    Without `measurements` the blocks are square.

    >>> block([1, 1], [2, 1]).astype(int)
    array([[1, 1, 0],
           [0, 0, 1]])
    """
    rows = _counts("controls", controls)
    columns = rows if measurements is None else _counts("measurements", measurements)
    u = _owners("controls", rows, len(rows), sparse)
    y = _owners("measurements", columns, len(rows), sparse)
    return _links(eye(len(rows)), u, y) if sparse else u[:, None] == y


def graph(
    adjacency: object,
    order: int = 0,
    *,
    delay: int = 1,
    hops: int | None = None,
    controls: Iterable[int] | None = None,
    measurements: Iterable[int] | None = None,
    sparse: bool = False,
) -> Any:
    """Return one pattern for each tap, for stations that pass measurements along a network.

    Station i hears station j directly where ``adjacency[i, j]`` is not zero. Each hop takes `delay`
    samples, so tap k links two stations if a path of at most ``k / delay`` hops joins them. `hops`
    bounds the length of a path. `controls` and `measurements` count each station's signals, as in
    `block`, and are one each unless given. The shape is (order + 1, nu, ny). With `sparse`, the
    result is a tuple of one sparse array for each tap.

    >>> graph([[0, 1, 0], [1, 0, 1], [0, 1, 0]], order=1)[:, 0].astype(int)
    array([[1, 0, 0],
           [1, 1, 0]])
    """
    if not sparse:
        check_shape("adjacency", getattr(adjacency, "shape", ()))
    edges = sparse_matrix("adjacency", adjacency) != 0
    stations = edges.shape[0]
    if edges.shape != (stations, stations):
        raise InputError(f"adjacency has shape {edges.shape}, and must be square.")
    taps, delay = checked_order(order) + 1, whole_number("delay", delay)
    longest = stations if hops is None else min(whole_number("hops", hops), stations)
    rows, columns = (
        _owners(name, [1] * stations if counts is None else _counts(name, counts), stations, sparse)
        for name, counts in (("controls", controls), ("measurements", measurements))
    )
    reach = [min(tap // delay, longest) if delay else longest for tap in range(taps)]
    if sparse:
        within = _neighbourhoods(edges, set(reach))
        return Stack(_links(within[hops], rows, columns) for hops in reach)
    check_shape("The pattern", (taps, len(rows), len(columns)))
    distance = scipy.sparse.csgraph.dijkstra(
        scipy.sparse.csr_matrix(edges), unweighted=True, limit=longest
    )
    return distance[np.ix_(rows, columns)] <= np.reshape(reach, (-1, 1, 1))


def _neighbourhoods(edges: Sparse, reaches: set[int]) -> dict[int, Sparse]:
    """Return, for each of these numbers of hops, the stations within as many of each station."""
    near = newest = eye(edges.shape[0]).astype(bool)
    found = {}
    for hops in range(max(reaches) + 1):
        if hops and newest.nnz:
            check_nonzeros("the pattern", near.nnz + np.diff(edges.indptr)[newest.indices].sum())
            newest = (newest @ edges) > near
            near = near + newest
        if hops in reaches:
            found[hops] = near
    return found


def _links(stations: Sparse, controls: Array, measurements: Array) -> Sparse:
    """Return the pattern in which linked stations share all their signals."""
    u, y = (np.bincount(each, minlength=stations.shape[0]) for each in (controls, measurements))
    check_nonzeros("the pattern", int(u @ (stations @ y)))
    return stations.astype(bool)[controls][:, measurements]


def _signal_count(name: str, value: object, sparse: bool) -> int:
    count = whole_number(name, value, 1)
    check_count(name, count, MAX_SPARSE_SIZE if sparse else MAX_SIGNALS)
    return count


def _counts(name: str, counts: object) -> list[int]:
    if not isinstance(counts, Iterable):
        raise InputError(f"{name} must list how many each station has, as in [2, 1].")
    return [whole_number(f"Each of {name}", count) for count in counts]


def _owners(name: str, counts: list[int], stations: int, sparse: bool) -> Array:
    """Return the station of each signal."""
    if len(counts) != stations:
        raise InputError(f"{name} lists {len(counts)} station(s), and there are {stations}.")
    _signal_count(f"The number of {name}", sum(counts), sparse)
    return np.repeat(np.arange(stations), counts)
