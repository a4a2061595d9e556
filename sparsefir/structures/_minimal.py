"""Wiring ``K = sum of Q[i] f_i`` with no mode that the loop could not move.

A filter can sit on a measurement, before a column of Q, or on a control, behind a row. The fewest
rows and columns that cover a pattern are as many as its generic rank (Konig's theorem), so filters
on those alone are minimal. Ties and fixed values can lower the rank further. So where a filter does
not decay, rows and columns that are fixed combinations of the others are merged first.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from sparsefir._arrays import EPSILON, Array, Mask
from sparsefir._errors import InputError
from sparsefir._limits import check_count, check_shape
from sparsefir._models.plant import Plant
from sparsefir._models.wiring import Slots, Wiring
from sparsefir._numerics.connections import is_hidden, lasting_poles, static
from sparsefir._numerics.sparse import Sparse, check_nonzeros, eye, frozen, joined, occupied, zeros
from sparsefir._numerics.statespace import StateSpace
from sparsefir.structures._coefficients import Table

_TRIALS = 12
_MOST_TESTED = 500  # states. A hidden pole among more ends the search as not found.
_ROUNDING = 16 * EPSILON  # of an entry that was realized and sampled

Bank: TypeAlias = Callable[[tuple[int, ...]], StateSpace]
"""Gives a minimal system with one input, and an output for each of these terms."""


def wire_sum(
    table: Table, families: Sequence[Sequence[int]], bank: Bank, most_states: int
) -> tuple[Wiring, Slots]:
    """Return the wiring and the gain's slots. The terms of a family can share states."""
    bank = functools.cache(bank)
    (_, nu, ny), index = table.places.shape, table.places.index
    before, behind = _Side(nu, ny), _Side(ny, nu)
    for family in families:
        if not len(own := np.flatnonzero(table.present & np.isin(index[0], family))):
            continue
        drives, reads = eye(nu), eye(ny)
        if not table.is_generic and lasting_poles(bank(tuple(np.unique(index[0, own])))).size:
            drives, reads = _combinations(table, own, 1), _combinations(table, own, 2)
            own = own[occupied(drives, 1)[index[1, own]] & occupied(reads, 1)[index[2, own]]]
        links = _graph(index[1, own], index[2, own], (nu, ny))
        columns = min(_covers(links), key=functools.partial(_states, index[:, own], bank))
        first, last = own[columns[index[2, own]]], own[~columns[index[2, own]]]
        before.add(first, index[:, first], drives, reads, bank)
        behind.add(last, index[[0, 2, 1]][:, last], reads, drives, bank)
    sizes = np.array([len(each.A) for each in before.filters + behind.filters])
    check_count("The controller's number of states", int(sizes.sum()), most_states)
    check_nonzeros("the controller's A", int(np.square(sizes).sum()))
    return _joined(before, behind)


def check_movable(wiring: Wiring, slots: Slots, table: Table, poles: Array, dt: float) -> None:
    """Refuse a realization that hides one of these poles, which do not decay, at every gain."""
    for pole in np.unique(poles) if 0 < wiring.A.shape[0] <= _MOST_TESTED else ():
        laws = (wiring.dense().realize(slots.filled(each), dt) for each in trials(table))
        if all(is_hidden(law, pole) for law in laws):
            raise InputError(
                f"The structure has a pole at {np.real_if_close(pole):.6g} that no gain could "
                "move: a zero of another filter cancels it, or the ties and fixed values make "
                "copies of it redundant. Remove the cancellation, or some of those coefficients."
            )


def is_pole_of_loop(pole: complex, plant: Plant, law: StateSpace) -> bool:
    """Whether the loop has this pole, or would after rounding errors in the plant's entries.

    The determinant of its equations in x, u, y and the law's state is then lost in the errors'
    first-order effect, which does not depend on any units.
    """
    n, m, nu, ny = plant.nx, len(law.A), plant.nu, plant.ny
    own = np.block([[plant.A, plant.B2], [plant.C2, plant.D22]])
    M = scipy.linalg.block_diag(own, np.block([[law.A, law.B], [law.C, law.D]])) + 0 * pole
    x, q = np.arange(n), np.arange(m)
    M[x, x] -= pole
    M[n + ny + q, n + nu + q] -= pole
    M[n : n + ny, n + nu + m :], M[n + ny + m :, n : n + nu] = -np.eye(ny), -np.eye(nu)
    try:
        slopes = np.linalg.inv(M).T[: n + ny, : n + nu]  # of the determinant's logarithm
    except np.linalg.LinAlgError:
        return True
    return not np.abs(slopes * own).sum() * _ROUNDING < 1


def trials(table: Table) -> Iterator[Array]:
    """Yield random coefficients that obey the ties and the fixed values.

    A random banded matrix can be singular to rounding, though its rank is full. So the first trial
    is dominated by a matching of rows with columns, and the others have entries of all sizes.
    """
    random, groups, shape = np.random.default_rng(0), table.groups, table.places.shape[-2:]
    terms, (rows, columns) = table.places.flat // math.prod(shape), table.places.index[-2:]
    sizes = np.ones(groups.max(initial=0) + 2)
    for term in np.unique(terms[groups >= 0]):
        own = np.flatnonzero((groups >= 0) & (terms == term))
        partner = _matching(_graph(rows[own], columns[own], shape))
        sizes[groups[own[partner[rows[own]] == columns[own]]]] = 3 * np.bincount(rows[own]).max()
    largest = np.abs(table.constants).max(initial=0.0) or 1.0
    for _ in range(_TRIALS):
        values = sizes * random.uniform(0.5, 1.5, len(sizes)) * largest
        yield np.where(groups >= 0, values[groups], table.constants)
        sizes = random.lognormal(0, 2, len(sizes))


class _Side:
    """The filters that lie before the gain. Those behind it are the same for the transpose."""

    def __init__(self, outputs: int, inputs: int) -> None:
        self.filters: list[StateSpace] = []
        self.reads = [zeros(0, inputs)]  # for each filter, the combination of inputs that drives it
        self.drives = [zeros(0, outputs)]  # for each row of the gain, the outputs that it drives
        self.rows: dict[bytes, int] = {}  # the gain's rows, by those outputs
        self.slots = [np.zeros((3, 0), dtype=int)]
        self.columns = 0

    def add(self, numbers: Array, index: Array, drives: Sparse, reads: Sparse, bank: Bank) -> None:
        """Take coefficients with these numbers, at these terms, outputs and inputs."""
        if not len(numbers):
            return
        terms, outputs, inputs = index
        rows, new = np.zeros(drives.shape[0], dtype=int), []
        for i in np.unique(outputs):
            own = slice(*drives.indptr[i : i + 2])
            key = drives.indices[own].astype(int).tobytes() + drives.data[own].tobytes()
            new += [] if key in self.rows else [i]
            rows[i] = self.rows.setdefault(key, len(self.rows))
        self.drives.append(drives[np.array(new, dtype=int)])
        self.reads.append(reads[np.unique(inputs)])
        self.filters += map(bank, _terms_by_line(terms, inputs))
        pairs, columns = np.unique(inputs * (terms.max() + 1) + terms, return_inverse=True)
        self.slots.append(np.array([numbers, rows[outputs], self.columns + columns]))
        self.columns += len(pairs)

    def parts(self) -> tuple[Sparse, ...]:
        """Return A, B, C and D from the inputs to the gain, and the map from it to the outputs."""
        filters = self.filters or [static(np.eye(0), 0)]
        A, B, C, D = (_block_diagonal([each[k] for each in filters]) for k in range(4))
        reads, drives = (scipy.sparse.vstack(each, "csr") for each in (self.reads, self.drives))
        return A, B @ reads, C, D @ reads, drives.T


def _joined(before: _Side, behind: _Side) -> tuple[Wiring, Slots]:
    first, last = np.hstack(before.slots), np.hstack(behind.slots)
    A1, B1, C1, D1, drives = before.parts()
    A2, C2, B2, D2, reads = (part.T for part in behind.parts())
    (nu, v1), (r2, ny), r1, v2 = drives.shape, reads.shape, before.columns, behind.columns
    if not first.size and not last.size:  # the gain needs one entry, to be a matrix
        return Wiring.free(0, nu, ny, sparse=True), Slots((nu, ny), *first)
    n1, n2 = A1.shape[0], A2.shape[0]
    wiring = Wiring(
        A=joined([[A1, None], [None, A2]]),
        By=joined([[B1], [zeros(n2, ny)]]),
        Bv=joined([[zeros(n1, v1), None], [None, B2]]),
        Cu=joined([[zeros(nu, n1), C2]]),
        Dv=joined([[drives, D2]]),
        Cr=joined([[C1, None], [None, zeros(r2, n2)]]),
        Dy=joined([[D1], [reads]]),
    )
    both = np.hstack([first, [last[0], v1 + last[2], r1 + last[1]]])
    return wiring, Slots((v1 + v2, r1 + r2), *both)


def _block_diagonal(blocks: Sequence[Any]) -> Sparse:
    return frozen(scipy.sparse.block_diag(blocks))


def _terms_by_line(terms: Array, lines: Array) -> list[tuple[int, ...]]:
    """Return the terms that each of the rows, or of the columns, in use has."""
    found: dict[int, set[int]] = {}
    for line, term in zip(lines.tolist(), terms.tolist(), strict=True):
        found.setdefault(line, set()).add(term)
    return [tuple(sorted(found[line])) for line in sorted(found)]


def _states(index: Array, bank: Bank, columns: Mask) -> int:
    """Count the states with filters before these columns, and behind the rows of what is left."""
    first, last = index[:, columns[index[2]]], index[:, ~columns[index[2]]]
    lines = _terms_by_line(first[0], first[2]) + _terms_by_line(last[0], last[1])
    return sum(len(bank(terms).A) for terms in lines)


def _graph(rows: Array, columns: Array, shape: tuple[int, ...]) -> Sparse:
    places = rows.astype(np.intc), columns.astype(np.intc)
    return scipy.sparse.csr_array((np.ones(len(rows), dtype=bool), places), shape)


def _covers(links: Sparse) -> Iterator[Mask]:
    """Yield sets of columns: all, none, and those of the two extreme minimum covers."""
    yield np.ones(links.shape[1], dtype=bool)
    yield np.zeros(links.shape[1], dtype=bool)
    yield _alternating(links)[1]
    yield ~_alternating(links.T.tocsr())[0]


def _matching(links: Sparse) -> Array:
    """Return each row's column in a maximum matching, or -1."""
    return np.asarray(scipy.sparse.csgraph.maximum_bipartite_matching(links, perm_type="column"))


def _alternating(links: Sparse) -> tuple[Mask, Mask]:
    """Return the rows and columns that alternating paths reach from the unmatched rows."""
    partner, transposed = _matching(links), links.T
    rows, columns = partner < 0, np.zeros(links.shape[1], dtype=bool)
    new = rows.copy()
    while new.any():  # each pass adds a row
        columns |= transposed @ new
        new = columns[partner] & ~rows
        rows |= new
    return rows, columns


def _combinations(table: Table, own: Array, axis: int) -> Sparse:
    """Return T for which each line j along this axis is the sum of ``T[k, j]`` times line k.

    That holds for all values of the unknowns, in the coefficients of the numbers `own`. T has as
    few nonzero rows as can be.
    """
    index, groups, count = table.places.index[:, own], table.groups[own], table.places.shape[axis]
    keys = np.column_stack([index[0], index[3 - axis], groups])
    distinct, rows = np.unique(keys, axis=0, return_inverse=True)
    if len(distinct) == len(own):  # no two lines have anything in common
        return eye(count)
    check_shape("The table of the tied or fixed coefficients", (max(len(distinct), count), count))
    lines = np.zeros((len(distinct), count))
    lines[rows.ravel(), index[axis]] = np.where(groups >= 0, 1.0, table.constants[own])
    lines /= np.abs(lines).max(axis=1, keepdims=True)
    sizes = np.abs(lines).max(axis=0)
    R, order = scipy.linalg.qr(lines / np.where(sizes > 0, sizes, 1), mode="r", pivoting=True)
    kept = order[: np.count_nonzero(np.abs(R.diagonal()) > 1e-12)]
    T = np.zeros((lines.shape[1],) * 2)
    T[kept] = scipy.linalg.pinv(lines[:, kept] / sizes[kept]) @ lines / sizes[kept, None]
    exact = np.abs(T - np.round(T)) * sizes[:, None] <= 1e-12 * sizes
    return frozen(np.where(exact, np.round(T), T))
