"""Systems whose first inputs p are ``Delta q``, for their first outputs q."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse.csgraph

from sparsefir._arrays import Array
from sparsefir._proof.enclosure import Enclosure

REAL, DYNAMIC, REMAINDER = "real", "dynamic", "remainder"


class Block(NamedTuple):
    """A diagonal block of Delta, which reads so many q and drives so many p.

    A real block is the `parameter` of this index, scaled to lie between -1 and 1, times I. A
    dynamic one is any stable system with a gain of at most 1. A remainder is a constant matrix
    whose entries are within `bound`.
    """

    kind: str
    reads: int
    drives: int
    parameter: int = -1
    bound: Array = np.zeros((0, 0))


class Opened(NamedTuple):
    """A loop from p and w to q and z. E is A, or the increment ``A - I`` if time is `discrete`."""

    E: Enclosure
    B: Enclosure
    C: Enclosure
    D: Enclosure
    discrete: bool
    blocks: tuple[Block, ...]

    @property
    def reads(self) -> int:
        return sum(block.reads for block in self.blocks)

    @property
    def drives(self) -> int:
        return sum(block.drives for block in self.blocks)

    @property
    def ports(self) -> list[tuple[slice, slice]]:
        """Where each block's q are among the outputs, and its p among the inputs."""
        edges = np.cumsum([(0, 0), *((x.reads, x.drives) for x in self.blocks)], axis=0)
        return [(slice(a[0], b[0]), slice(a[1], b[1])) for a, b in itertools.pairwise(edges)]

    def in_basis(self, T: Array) -> Opened:
        """Return the loop in the states ``T^-1 x``. Raise LinAlgError unless T is invertible."""
        basis, n = Enclosure.of(T), len(T)
        both = basis.solve(Enclosure.block([[self.E @ basis, self.B]]))
        return self._replace(E=both[:, :n], B=both[:, n:], C=self.C @ basis)


def paths(M: Array) -> Array:
    """Return where some power of a square matrix, the zeroth included, may have an entry."""
    return np.isfinite(scipy.sparse.csgraph.shortest_path(M != 0, unweighted=True))


def resolvent(M: Enclosure) -> Enclosure:
    """Return the inverse of ``I - M``, in which the zeros that its pattern implies are exact."""
    I = Enclosure.eye(M.shape[0])
    inverse, pattern = (I - M).solve(I), paths(M.modulus())
    return Enclosure(inverse.middle * pattern, inverse.radius * pattern)


def repeated(M: Enclosure, times: int) -> Enclosure:
    """Return the Kronecker product of M and an identity."""
    return Enclosure(np.kron(M.middle, np.eye(times)), np.kron(M.radius, np.eye(times)))
