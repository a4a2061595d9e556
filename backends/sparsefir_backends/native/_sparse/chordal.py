"""A chordal extension of a sparsity pattern, as a tree of supernodes.

A symmetric matrix on the extension is one vector of `Chordal.size` numbers. It holds a dense panel
for each supernode, row by row: the supernode's whole diagonal block, and the rows below it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import NDArray

from sparsefir_backends.native._sparse.clock import UNLIMITED, Clock

Indices = NDArray[np.intp]

# The time that Python spends on a supernode, in the units of `_work`. Supernodes are merged until
# the arithmetic on their explicit zeros costs as much.
_OVERHEAD = 60_000
_LARGEST_INDEXED = 128  # rows; the places of a larger update are not kept, to save memory
_MOVING = 16  # the time to pass one entry of an update to the parent, in the same units


@dataclass(eq=False)
class Supernode:
    """Consecutive columns with one pattern. Its front is the square matrix on its `rows`."""

    width: int
    rows: Indices
    panel: slice
    children: list[int] = field(default_factory=list)
    place: Any = None
    """Where the rows below the diagonal block lie among the parent's rows."""
    entries: Any = None
    """Where each entry on those rows lies in the parent's front, if they are few."""

    def take(self, front: NDArray[Any]) -> NDArray[Any]:
        """Return this supernode's part of its parent's front."""
        return front.take(self.located(len(front)))

    def add(self, front: NDArray[Any], update: NDArray[Any]) -> None:
        """Add a matrix to this supernode's part of its parent's front."""
        np.add.at(front.ravel(), self.located(len(front)).ravel(), update.ravel())

    def located(self, order: int) -> Indices:
        if self.entries is not None:
            return self.entries
        entries = (self.place * order)[:, None] + self.place
        self.entries = entries.astype(np.intc) if len(entries) <= _LARGEST_INDEXED else None
        return entries


class Chordal:
    """An extension of a symmetric `pattern`, in which each of `cliques` lies within one front.

    Row i is eliminated at step ``position[i]``, and `supernodes` lists children before parents.
    """

    def __init__(
        self,
        pattern: scipy.sparse.csr_array,
        cliques: Sequence[Indices] = (),
        clock: Clock = UNLIMITED,
    ) -> None:
        self.order, self._clock = pattern.shape[0], clock
        classes, graph = _quotient(pattern, cliques)
        clock.check()
        step = _minimum_degree(graph)
        sequence = np.argsort(step)
        graph, classes = graph[sequence][:, sequence], step[classes]
        groups = _amalgamate(*_elimination_tree(graph, np.bincount(classes), clock))
        self._build(graph, classes, groups)

    def sweep(self, *, parents_first: bool = False) -> Iterator[tuple[int, Supernode]]:
        """Yield each supernode and its number, for as long as the clock allows."""
        numbers = range(len(self.supernodes))
        for index in reversed(numbers) if parents_first else numbers:
            self._clock.check()
            yield index, self.supernodes[index]

    def locate(self, rows: Indices, columns: Indices) -> Indices:
        """Return where these entries are stored, or -1 for those stored only as their mirror."""
        i, j = self.position[rows], self.position[columns]
        owner = self._owner[j]
        height = np.searchsorted(self._keys, owner * self.order + i) - self._first_key[owner]
        places = self._start[owner] + height * self._width[owner] + j - self._first[owner]
        return np.where(i >= self._first[owner], places, -1)

    def front_of(self, clique: Indices) -> tuple[int, Indices]:
        """Return the supernode whose front holds a clique, and the clique's rows in that front."""
        steps = self.position[clique]
        owner = int(self._owner[steps.min()])
        return owner, np.searchsorted(self.supernodes[owner].rows, steps)

    def matrix(self, values: NDArray[Any]) -> scipy.sparse.csr_array:
        """Return the symmetric matrix with these stored entries, keeping those that are zero."""
        nodes, row_at = self.supernodes, np.argsort(self.position)
        i = np.concatenate([np.repeat(node.rows, node.width) for node in nodes])
        j = np.concatenate([np.tile(node.rows[: node.width], len(node.rows)) for node in nodes])
        lower, below = i >= j, i > j
        rows, columns = row_at[np.r_[i[lower], j[below]]], row_at[np.r_[j[lower], i[below]]]
        entries = np.r_[values[lower], values[below]]
        return scipy.sparse.csr_array((entries, (rows, columns)), (self.order, self.order))

    def multiplicities(self) -> NDArray[np.uint8]:
        """Return how many entries of the matrix each stored number stands for."""
        counts = np.full(self.size, 2, dtype=np.uint8)
        for node in self.supernodes:
            counts[node.panel][: node.width**2] = 1
        return counts

    def _build(self, graph: scipy.sparse.csr_array, classes: Indices, groups: Indices) -> None:
        sequence = np.argsort(groups[classes], kind="stable")
        self.position = np.argsort(sequence)
        self._owner = groups[classes][sequence]
        self._width = np.bincount(self._owner)
        self._first = self._width.cumsum() - self._width
        touched = _indicator(groups).T @ graph @ _indicator(classes[sequence]).T
        touched = scipy.sparse.csr_array(touched)
        self.supernodes: list[Supernode] = []
        waiting: dict[int, list[int]] = {}
        self.size = 0
        for index, (first, width) in enumerate(zip(self._first, self._width.tolist(), strict=True)):
            self._clock.check()
            children = waiting.pop(index, [])
            below = [self.supernodes[c].rows[self.supernodes[c].width :] for c in children]
            own = touched.indices[touched.indptr[index] : touched.indptr[index + 1]]
            rows = np.unique(np.concatenate([own[own >= first].astype(np.intp), *below]))
            for child, part in zip(children, below, strict=True):
                self.supernodes[child].place = np.searchsorted(rows, part)
            if len(rows) > width:
                waiting.setdefault(int(self._owner[rows[width]]), []).append(index)
            panel = slice(self.size, self.size + width * len(rows))
            self.supernodes.append(Supernode(width, rows, panel, children))
            self.size = panel.stop
        heights = np.array([len(node.rows) for node in self.supernodes])
        self._start = np.array([node.panel.start for node in self.supernodes])
        self._first_key = heights.cumsum() - heights
        self._keys = np.concatenate(
            [index * self.order + node.rows for index, node in enumerate(self.supernodes)]
        )


def _indicator(labels: Indices) -> scipy.sparse.csr_array:
    """Return the matrix with a one in row i at column ``labels[i]``."""
    count = len(labels)
    return scipy.sparse.csr_array((np.ones(count, dtype=bool), labels, np.arange(count + 1)))


def _quotient(
    pattern: scipy.sparse.csr_array, cliques: Sequence[Indices]
) -> tuple[Indices, scipy.sparse.csr_array]:
    """Put rows that lie in the same cliques in one class, and return the graph of the classes."""
    order = pattern.shape[0]
    graph = pattern.astype(bool) + scipy.sparse.eye_array(order, dtype=bool, format="csr")
    if not cliques:
        return np.arange(order), graph
    members = np.concatenate(cliques)
    edges = np.cumsum([0, *map(len, cliques)])
    E = scipy.sparse.csr_array((np.ones(len(members), bool), members, edges), (len(cliques), order))
    hashes = E.T @ np.random.default_rng(0).uniform(1, 2, len(cliques))
    _, classes = np.unique(np.where(hashes > 0, hashes, -np.arange(order)), return_inverse=True)
    Z = _indicator(classes)
    return classes, scipy.sparse.csr_array(Z.T @ graph @ Z + (E @ Z).T @ (E @ Z))


def _minimum_degree(graph: scipy.sparse.csr_array) -> Indices:
    """Return the step at which SuperLU's multiple minimum degree ordering takes each vertex.

    SciPy offers the ordering only with a factorization, so ask for one that drops everything.
    """
    matrix = scipy.sparse.csc_array(scipy.sparse.tril(graph), dtype=float)
    matrix.data[:] = 1e-9
    matrix.setdiag(1.0)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    factors = scipy.sparse.linalg.spilu(
        matrix,
        drop_tol=0.5,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"},
    )
    return np.asarray(factors.perm_c, dtype=np.intp)


def _elimination_tree(
    graph: scipy.sparse.csr_array, sizes: Indices, clock: Clock
) -> tuple[list[int], list[int], list[int]]:
    """Return each class's parent, its own rows, and the rows below it in the Cholesky factor."""
    upper = scipy.sparse.triu(graph, 1, format="csr")
    count, edges, widths = len(sizes), upper.indptr.tolist(), sizes.tolist()
    weighted = max(widths) > 1
    inherited: dict[int, set[int]] = {}
    parents, heights = [], []
    for j in range(count):
        clock.check()
        below = inherited.pop(j, set())
        below.discard(j)
        below.update(upper.indices[edges[j] : edges[j + 1]].tolist())
        parent = min(below, default=count)
        parents.append(parent)
        heights.append(sum(map(widths.__getitem__, below)) if weighted else len(below))
        smaller, larger = sorted([below, inherited.get(parent, set())], key=len)
        larger |= smaller
        inherited[parent] = larger
    return parents, widths, heights


def _work(width: int, height: int) -> float:
    """Return the multiplications that eliminate a dense panel with `height` rows below it."""
    return ((width + height) ** 3 - height**3) / 3


def _amalgamate(parents: list[int], widths: list[int], heights: list[int]) -> Indices:
    """Merge classes with their parents or siblings, and return the supernode of each."""
    count = len(parents)
    widths, heights = [*widths, 0], [*heights, 0]  # the roots have a parent with no rows
    needed = [_work(*shape) for shape in zip(widths, heights, strict=True)]
    children: list[list[int]] = [[] for _ in widths]
    for child, parent in enumerate(parents):
        children[parent].append(child)
    merged_into = list(range(count + 1))

    def merge(first: int, second: int, height: int) -> bool:
        width, work = widths[first] + widths[second], needed[first] + needed[second]
        spared = heights[first] ** 2 + heights[second] ** 2 - height**2
        if _work(width, height) - work > _OVERHEAD + _MOVING * spared:
            return False
        merged_into[first] = second
        widths[second], heights[second], needed[second] = width, height, work
        return True

    for parent, own in enumerate(children[:-1]):
        for child in sorted(own, key=lambda child: -heights[child]):
            merge(child, parent, heights[parent])
    # Then from the roots down, so that the children of merged supernodes become siblings.
    youngest: dict[int, int] = {}
    for j in reversed(range(count)):
        if merged_into[j] == j:
            parent = merged_into[parents[j]]
            sibling, front = youngest.get(parent), widths[parent] + heights[parent]
            if sibling is None or not merge(j, sibling, min(heights[j] + heights[sibling], front)):
                youngest[parent] = j
        merged_into[j] = merged_into[merged_into[j]]
    return np.unique(merged_into[:-1], return_inverse=True)[1]
