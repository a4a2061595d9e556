"""Common patterns, as boolean arrays with a row for each control and a column for each measurement.

They combine with ``|`` and ``&``, and stack with NumPy: ``np.hstack([diagonal(n), diagonal(n)])``
gives each of n controls its own position and velocity.
"""

from collections.abc import Iterable

import numpy as np
import scipy.sparse.csgraph

from sparsefir._arrays import Array, Mask, real_matrix, whole_number
from sparsefir._errors import InputError
from sparsefir._limits import MAX_SIGNALS, check_count, check_shape
from sparsefir._systems.pattern import checked_order

__all__ = ["banded", "block", "diagonal", "graph"]


def diagonal(nu: int, ny: int | None = None) -> Mask:
    """Let control i use measurement i alone. `ny` is `nu` unless given.

    >>> diagonal(2, 3).astype(int)
    array([[1, 0, 0],
           [0, 1, 0]])
    """
    return banded(nu, ny, below=0, above=0)


def banded(nu: int, ny: int | None = None, *, below: int = 1, above: int = 1) -> Mask:
    """Let control i use the measurements from ``i - below`` to ``i + above``."""
    rows, columns = _signal_count("nu", nu), _signal_count("ny", nu if ny is None else ny)
    below = min(whole_number("below", below), rows)
    above = min(whole_number("above", above), columns)
    return np.tri(rows, columns, above, dtype=bool) & ~np.tri(rows, columns, -below - 1, dtype=bool)


def block(controls: Iterable[int], measurements: Iterable[int] | None = None) -> Mask:
    """Let each station's controls use that station's measurements alone.

    Station i has the next ``controls[i]`` controls and the next ``measurements[i]`` measurements.
    Without `measurements` the blocks are square.

    >>> block([1, 1], [2, 1]).astype(int)
    array([[1, 1, 0],
           [0, 0, 1]])
    """
    rows = _counts("controls", controls)
    columns = rows if measurements is None else _counts("measurements", measurements)
    return _owners("controls", rows, len(rows))[:, None] == _owners(
        "measurements", columns, len(rows)
    )


def graph(
    adjacency: object,
    order: int = 0,
    *,
    delay: int = 1,
    hops: int | None = None,
    controls: Iterable[int] | None = None,
    measurements: Iterable[int] | None = None,
) -> Mask:
    """Return one pattern for each tap, for stations that pass measurements along a network.

    Station i hears station j directly where ``adjacency[i, j]`` is not zero. Each hop takes `delay`
    samples, so tap k links two stations if a path of at most ``k / delay`` hops joins them. `hops`
    bounds the length of a path. `controls` and `measurements` count each station's signals, as in
    `block`, and are one each unless given. The shape is (order + 1, nu, ny).

    >>> graph([[0, 1, 0], [1, 0, 1], [0, 1, 0]], order=1)[:, 0].astype(int)
    array([[1, 0, 0],
           [1, 1, 0]])
    """
    check_shape("adjacency", getattr(adjacency, "shape", ()))
    edges = real_matrix("adjacency", adjacency) != 0
    stations = len(edges)
    if edges.shape != (stations, stations):
        raise InputError(f"adjacency has shape {edges.shape}, and must be square.")
    taps, delay = checked_order(order) + 1, whole_number("delay", delay)
    longest = stations if hops is None else min(whole_number("hops", hops), stations)
    rows, columns = (
        _owners(name, [1] * stations if counts is None else _counts(name, counts), stations)
        for name, counts in (("controls", controls), ("measurements", measurements))
    )
    check_shape("The pattern", (taps, len(rows), len(columns)))
    distance = scipy.sparse.csgraph.dijkstra(
        scipy.sparse.csr_matrix(edges), unweighted=True, limit=longest
    )
    reach = [min(tap // delay, longest) if delay else longest for tap in range(taps)]
    return distance[np.ix_(rows, columns)] <= np.reshape(reach, (-1, 1, 1))


def _signal_count(name: str, value: object) -> int:
    count = whole_number(name, value, 1)
    check_count(name, count, MAX_SIGNALS)
    return count


def _counts(name: str, counts: object) -> list[int]:
    if not isinstance(counts, Iterable):
        raise InputError(f"{name} must list how many each station has, as in [2, 1].")
    return [whole_number(f"Each of {name}", count) for count in counts]


def _owners(name: str, counts: list[int], stations: int) -> Array:
    """Return the station of each signal."""
    if len(counts) != stations:
        raise InputError(f"{name} lists {len(counts)} station(s), and there are {stations}.")
    _signal_count(f"The number of {name}", sum(counts))
    return np.repeat(np.arange(stations), counts)
