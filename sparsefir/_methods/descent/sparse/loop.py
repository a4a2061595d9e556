"""A sparse closed loop, with what a change of its gain would do."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._models.loop import close_loop, effective_gain
from sparsefir._models.plant import Plant
from sparsefir._numerics import sparse
from sparsefir._numerics.balance import state_scales
from sparsefir._numerics.domain import time_domain
from sparsefir._numerics.response import Response
from sparsefir._numerics.sparse import Sparse

_OVERHEAD, _A_FACTORIZATION = 2000, 40  # in nonzeros, and in solves
_EFFECT_PROBES = 8


@dataclass
class Work:
    """The number of solves so far, times the nonzeros of their matrices."""

    done: float = 0.0


class Signals(NamedTuple):
    """The response to some inputs. For the adjoint, w and u take the places of z and y."""

    z: Array
    y: Array
    x: Array


class SparseLoop:
    """A plant under the gain K, of which the `entries` may change.

    `B2`, `D12`, `C2` and `D21` are the loop's own, for a signal that is added to u, and for y.
    """

    def __init__(self, plant: Plant, K: Sparse, entries: tuple[Array, Array], work: Work) -> None:
        self.plant, self.K, self.entries, self.work = plant, K, entries, work
        self.system, self.mass, self.domain = close_loop(plant, K), plant.E, time_domain(plant.dt)
        self.B2, self.D12, self.C2, self.D21 = plant.B2, plant.D12, plant.C2, plant.D21
        if plant.D22.size:
            K = effective_gain(plant, K)
            on_u, on_y = sparse.eye(plant.nu) + K @ plant.D22, sparse.eye(plant.ny) + plant.D22 @ K
            self.B2, self.D12 = self.B2 @ on_u, self.D12 @ on_u
            self.C2, self.D21 = on_y @ self.C2, on_y @ self.D21

    def changed(self, change: Array) -> SparseLoop:
        if not change.any():
            return self
        K = self.K + scipy.sparse.csr_array((change, self.entries), self.K.shape)
        return SparseLoop(self.plant, K, self.entries, self.work)

    def on_states(self) -> SparseLoop:
        """Return the loop whose transfer matrix is this one's resolvent, in balanced states."""
        plant, n, x = self.plant, self.plant.nx, state_scales(self.system.A)
        ported = plant._with(
            B1=sparse.scaled(sparse.eye(n) if plant.E is None else plant.E, 1.0, x),
            C1=sparse.scaled(sparse.eye(n), 1 / x),
            D11=sparse.zeros(n, n),
            D12=sparse.zeros(n, plant.nu),
            D21=sparse.zeros(plant.ny, n),
        )
        return SparseLoop(ported, self.K, self.entries, self.work)

    def count(self, factorizations: int, solves: int) -> None:
        size = self.system.A.size + _OVERHEAD
        self.work.done += size * (_A_FACTORIZATION * factorizations + solves)

    def at(self, offset: complex) -> Callable[[Array, bool], Signals]:
        """Return the response at a point, to inputs V or to those of the adjoint."""
        resolvent = copy.copy(self._response.resolvent)  # which keeps this point's factors
        self.count(1, 0)

        def respond(V: Array, adjoint: bool) -> Signals:
            B, C, D, outputs = self._ports[adjoint]
            self.count(0, V[0].size)
            X = resolvent.solve(offset, (B @ V).conj() if adjoint else B @ V, adjoint)
            signals = C @ (X := X.conj() if adjoint else X) + D @ V
            return Signals(signals[:outputs], signals[outputs:], X)

        return respond

    def slope(self, u: Array, y: Array) -> Array:
        """Return the gradient of the real part of ``trace(u' K y)`` in the entries."""
        rows, columns = self.entries
        return np.asarray(np.einsum("ij,ij->i", u[rows], y[columns]).real)

    def effects(self, offsets: Sequence[complex], random: Any) -> Array:
        """Return the mean square of each entry's effect on the transfer matrix at these points."""
        (rows, columns), effects = self.entries, np.zeros(len(self.entries[0]))
        for respond in map(self.at, offsets):
            y = respond(probes(random, self.plant.nw, _EFFECT_PROBES), False).y
            u = respond(probes(random, self.plant.nz, _EFFECT_PROBES), True).y
            effects += (np.abs(u) ** 2).sum(axis=1)[rows] * (np.abs(y) ** 2).sum(axis=1)[columns]
        return effects / max(len(offsets), 1)

    @functools.cached_property
    def _response(self) -> Response:
        return Response.of(self.system, self.mass)

    @functools.cached_property
    def _ports(self) -> dict[bool, tuple[Sparse, Sparse, Sparse, int]]:
        (_, B, C, D, _), join = self.system, sparse.joined
        adjoint = join([[C.T]]), join([[B.T], [self.B2.T]]), join([[D.T], [self.D12.T]])
        return {
            False: (B, join([[C], [self.C2]]), join([[D], [self.D21]]), self.plant.nz),
            True: (*adjoint, self.plant.nw),
        }


def probes(random: Any, rows: int, columns: int) -> Array:
    """Return probes Z for which ``Z Z*`` is the identity on its diagonal, and on average.

    With no more rows than columns, it is so exactly.
    """
    if rows <= columns:
        return np.eye(rows, dtype=complex)
    return np.asarray(np.exp(2j * math.pi * random.random((rows, columns))) / math.sqrt(columns))
