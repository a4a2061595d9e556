"""Wiring ``K = sum of Q[i] f_i`` with no mode that the loop could not move.

A filter can sit on a measurement, before a column of Q, or on a control, behind a row. The fewest
rows and columns that cover a pattern are as many as its generic rank (Konig's theorem), so filters
on those alone are minimal. Ties and fixed values can lower the rank further. So where a filter does
not decay, rows and columns that are fixed combinations of the others are merged first.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from sparsefir._arrays import EPSILON, Array, Mask
from sparsefir._errors import InputError
from sparsefir._limits import MAX_STATES, check_count
from sparsefir._models.plant import Plant
from sparsefir._models.wiring import Wiring
from sparsefir._numerics.connections import diagonal, is_hidden, lasting_poles, static
from sparsefir._numerics.statespace import StateSpace
from sparsefir.structures._coefficients import Table

_TRIALS = 12
_MOST_TESTED = 500  # states. A hidden pole among more ends the search as not found.
_ROUNDING = 16 * EPSILON  # of an entry that was realized and sampled

Bank: TypeAlias = Callable[[tuple[int, ...]], StateSpace]
"""Gives a minimal system with one input, and an output for each of these terms."""


def wire_sum(table: Table, families: Sequence[Sequence[int]], bank: Bank) -> tuple[Wiring, Array]:
    """Return the wiring and the gain's slots. The terms of a family can share states."""
    bank = functools.cache(bank)
    _, nu, ny = table.groups.shape
    flat = np.arange(table.groups.size).reshape(table.groups.shape)
    before, behind = _Side(nu, ny), _Side(ny, nu)
    for family in families:
        present = table.present & np.isin(np.arange(len(flat)), family)[:, None, None]
        if not present.any():
            continue
        left, right = np.eye(nu), np.eye(ny)
        if not table.is_generic and lasting_poles(bank(_terms(present))).size:
            left, right = _combinations(table, present, 1).T, _combinations(table, present, 2)
            present &= np.outer(left.any(axis=0), right.any(axis=1))
        columns = min(
            _covers(np.asarray(present.any(axis=0))), key=lambda c: _states(present, c, bank)
        )
        before.add(present & columns, flat, left.T, right, bank)
        behind.add((present & ~columns).swapaxes(1, 2), flat.swapaxes(1, 2), right, left.T, bank)
    return _joined(before, behind)


def check_movable(wiring: Wiring, slots: Array, table: Table, poles: Array, dt: float) -> None:
    """Refuse a realization that hides one of these poles, which do not decay, at every gain."""
    for pole in np.unique(poles) if 0 < len(wiring.A) <= _MOST_TESTED else ():
        gains = (np.where(slots >= 0, each.ravel()[slots], 0) for each in trials(table))
        if all(is_hidden(wiring.realize(K, dt), pole) for K in gains):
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
    random, groups = np.random.default_rng(0), table.groups
    sizes = np.ones(groups.max(initial=0) + 2)
    for term in groups.reshape(-1, *groups.shape[-2:]):
        partner = _matching(term >= 0)
        sizes[term[partner >= 0, partner[partner >= 0]]] = 3 * (term >= 0).sum(axis=1).max()
    for _ in range(_TRIALS):
        values = sizes * random.uniform(0.5, 1.5, len(sizes)) * (abs(table.constants).max() or 1)
        yield np.where(groups >= 0, values[groups], table.constants)
        sizes = random.lognormal(0, 2, len(sizes))


class _Side:
    """The filters that lie before the gain. Those behind it are the same for the transpose."""

    def __init__(self, outputs: int, inputs: int) -> None:
        self.sizes = outputs, inputs
        self.filters: list[StateSpace] = []
        self.reads: list[Array] = []  # for each filter, the combination of inputs that drives it
        self.rows: dict[bytes, int] = {}  # the gain's rows, by the outputs that each drives
        self.slots: list[tuple[int, int, int]] = []
        self.columns = 0

    def add(self, present: Mask, flat: Array, drives: Array, reads: Array, bank: Bank) -> None:
        for i in np.flatnonzero(present.any(axis=(0, 2))):
            self.rows.setdefault(drives[i].tobytes(), len(self.rows))
        for j in np.flatnonzero(present.any(axis=(0, 1))):
            terms = _terms(present[:, :, j])
            self.filters.append(bank(terms))
            self.reads.append(reads[j])
            for term in terms:
                for i in np.flatnonzero(present[term, :, j]):
                    row = self.rows[drives[i].tobytes()]
                    self.slots.append((row, self.columns, flat[term, i, j]))
                self.columns += 1

    def parts(self) -> tuple[Array, ...]:
        """Return A, B, C and D from the inputs to the gain, the map from it, and its slots."""
        check_count(
            "The controller's number of states", sum(len(f.A) for f in self.filters), MAX_STATES
        )
        outputs, inputs = self.sizes
        A, B, C, D, _ = diagonal(self.filters or [static(np.eye(0), 0)])
        reads = np.reshape(self.reads, (-1, inputs))
        drives = np.reshape([np.frombuffer(row) for row in self.rows], (-1, outputs))
        slots = np.full((len(self.rows), self.columns), -1)
        for row, column, index in self.slots:
            slots[row, column] = index
        B, D = (scipy.sparse.csr_array(M) if len(reads) > _MOST_TESTED else M for M in (B, D))
        return A, B @ reads, C, D @ reads, drives.T, slots


def _joined(before: _Side, behind: _Side) -> tuple[Wiring, Array]:
    nu, ny = before.sizes
    if not before.slots and not behind.slots:  # the gain needs one entry, to be a matrix
        empty = Wiring.free(0, nu, ny)
        return empty, np.full((nu, ny), -1)
    A1, B1, C1, D1, drives, slots1 = before.parts()
    A2, C2, B2, D2, reads, slots2 = (part.T for part in behind.parts())
    n1, n2, (v1, r1), (v2, r2) = len(A1), len(A2), slots1.shape, slots2.shape
    wiring = Wiring(
        A=scipy.linalg.block_diag(A1, A2),
        By=np.pad(B1, [(0, n2), (0, 0)]),
        Bv=np.pad(B2, [(n1, 0), (v1, 0)]),
        Cu=np.pad(C2, [(0, 0), (n1, 0)]),
        Dv=np.hstack([drives, D2]),
        Cr=np.pad(C1, [(0, r2), (0, n2)]),
        Dy=np.vstack([D1, reads]),
    )
    return wiring, np.block([[slots1, np.full((v1, r2), -1)], [np.full((v2, r1), -1), slots2]])


def _terms(present: Mask) -> tuple[int, ...]:
    return tuple(np.flatnonzero(present.reshape(len(present), -1).any(axis=1)).tolist())


def _states(present: Mask, columns: Mask, bank: Bank) -> int:
    """Count the states with filters before these columns, and behind the rows of what is left."""
    lines = [*present.transpose(2, 0, 1)[columns], *(present & ~columns).swapaxes(0, 1)]
    return sum(len(bank(_terms(line)).A) for line in lines if line.any())


def _covers(links: Mask) -> Iterator[Mask]:
    """Yield sets of columns: all, none, and those of the two extreme minimum covers."""
    yield np.ones(links.shape[1], dtype=bool)
    yield np.zeros(links.shape[1], dtype=bool)
    yield _alternating(links)[1]
    yield ~_alternating(links.T)[0]


def _matching(links: Mask) -> Array:
    """Return each row's column in a maximum matching, or -1."""
    graph = scipy.sparse.csr_array(links)
    return np.asarray(scipy.sparse.csgraph.maximum_bipartite_matching(graph, perm_type="column"))


def _alternating(links: Mask) -> tuple[Mask, Mask]:
    """Return the rows and columns that alternating paths reach from the unmatched rows."""
    partner = _matching(links)
    rows, columns = partner < 0, np.zeros(links.shape[1], dtype=bool)
    new = rows.copy()
    for _ in range(len(links) + 1):
        columns |= links[new].any(axis=0)
        new = columns[partner] & ~rows
        rows |= new
    return rows, columns


def _combinations(table: Table, present: Mask, axis: int) -> Array:
    """Return T for which each line j along this axis is the sum of ``T[k, j]`` times line k.

    That holds for all values of the unknowns. T has as few nonzero rows as can be.
    """
    index = np.nonzero(present)
    groups = table.groups[index]
    keys = np.column_stack([index[0], index[3 - axis], groups])
    distinct, rows = np.unique(keys, axis=0, return_inverse=True)
    lines = np.zeros((len(distinct), present.shape[axis]))
    lines[rows.ravel(), index[axis]] = np.where(groups >= 0, 1.0, table.constants[index])
    lines /= np.abs(lines).max(axis=1, keepdims=True)
    sizes = np.abs(lines).max(axis=0)
    R, order = scipy.linalg.qr(lines / np.where(sizes > 0, sizes, 1), mode="r", pivoting=True)
    kept = order[: np.count_nonzero(np.abs(R.diagonal()) > 1e-12)]
    T = np.zeros((lines.shape[1],) * 2)
    T[kept] = scipy.linalg.pinv(lines[:, kept] / sizes[kept]) @ lines / sizes[kept, None]
    exact = np.abs(T - np.round(T)) * sizes[:, None] <= 1e-12 * sizes
    return np.where(exact, np.round(T) + 0.0, T)
