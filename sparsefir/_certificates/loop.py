"""A closed loop as exact data, and what a proof about it consists of."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._certificates.enclosure import Enclosure
from sparsefir._models.plant import Plant, close_loop
from sparsefir._numerics.connections import cascade, transposed
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof.exact import Exact

Arithmetic = type[Enclosure] | type[Exact]

Matrix = Any
"""An `Enclosure` or an `Exact` matrix. One formula serves both, but never a mixture."""

_LARGEST_EXACT_WORK = 4e6  # multiplications in one product of matrices: about half a second
_LARGEST_EXACT_INVERSE = 30


class Proof(NamedTuple):
    """The Lyapunov matrix is P or, with a basis T, the exact product ``T P T'``."""

    P: Array
    basis: Array | None
    margin: float


class Closed(NamedTuple):
    """A closed loop. E is A in continuous time, and in discrete time the increment ``A - I``."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    E: Matrix


@dataclass(frozen=True, eq=False)
class Interconnection:
    """A plant under ``u = K y``, with a weight on z and a square prefilter on w, none rounded.

    The weight's states follow the plant's, and the prefilter's come last.
    """

    plant: Plant
    K: Array
    weight: StateSpace | None = None
    prefilter: StateSpace | None = None
    _known: dict[object, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def dt(self) -> float:
        return self.plant.dt

    @property
    def order(self) -> int:
        return self.plant.nx + sum(len(each.A) for each in (self.weight, self.prefilter) if each)

    @property
    def fits_exact_arithmetic(self) -> bool:
        """Whether the loop is small enough for exact work on it to take about a second or less."""
        plant = self.plant
        nz = max(plant.nz, 0 if self.weight is None else len(self.weight.D))
        short, long = sorted([self.order + plant.nw, self.order + nz])
        inner = max(short, plant.nu, plant.ny)
        invertible = min(plant.nu, plant.ny) <= _LARGEST_EXACT_INVERSE or not plant.D22.any()
        return invertible and max(self.order, 1) * inner * max(long, inner) <= _LARGEST_EXACT_WORK

    def closed(self) -> StateSpace:
        """Return the loop from w to the weighted z, in double precision."""
        loop = close_loop(self.plant, self.K)
        if self.weight is not None:
            loop = cascade(loop, self.weight)
        if self.prefilter is not None:
            loop = transposed(cascade(transposed(loop), transposed(self.prefilter)))
        return loop

    def closed_in(self, arithmetic: Arithmetic) -> Closed:
        """Return the loop in this arithmetic. Raise LinAlgError unless it is proved well posed."""
        return self.remembered(arithmetic, lambda: self._close(arithmetic))

    def exact_source(self) -> tuple[Exact, Exact, Exact]:
        """Return E, B and C exactly. Raise OverflowError if that would take too long."""
        if not self.fits_exact_arithmetic:
            raise OverflowError("The loop is too large for exact arithmetic.")
        closed = self.closed_in(Exact)
        return closed.E, closed.B, closed.C

    def remembered(self, key: object, compute: Callable[[], Any]) -> Any:
        """Return what `compute` gave for this key, so that several bounds can share the work."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def _close(self, arithmetic: Any) -> Closed:
        plant, of = self.plant, arithmetic.of
        A, B1, B2, C1, C2, D11, D12, D21 = map(of, plant.matrices)
        K = of(self.K)
        if plant.D22.any() and plant.nu <= plant.ny:
            K = (of(np.eye(plant.nu)) - K @ of(plant.D22)).solve(K)
        elif plant.D22.any():
            K = (of(np.eye(plant.ny)) - of(plant.D22) @ K).T.solve(K.T).T

        def increment(A: Matrix) -> Matrix:
            return A - of(np.eye(A.shape[0])) if self.dt else A

        KC, KD = K @ C2, K @ D21
        feedback, B, C, D = B2 @ KC, B1 + B2 @ KD, C1 + D12 @ KC, D11 + D12 @ KD
        A, E = A + feedback, increment(A) + feedback

        def followed(loop: Closed, system: StateSpace) -> Closed:
            (A, B, C, D, E), (A_w, B_w, C_w, D_w) = loop, map(of, system[:4])
            if not len(system.A):
                return Closed(A, B, D_w @ C, D_w @ D, E)
            zero, coupling = of(np.zeros((A.shape[0], len(system.A)))), B_w @ C
            return Closed(
                arithmetic.block([[A, zero], [coupling, A_w]]),
                arithmetic.block([[B], [B_w @ D]]),
                arithmetic.block([[D_w @ C, C_w]]),
                D_w @ D,
                arithmetic.block([[E, zero], [coupling, increment(A_w)]]),
            )

        loop = Closed(A, B, C, D, E)
        if self.weight is not None:
            loop = followed(loop, self.weight)
        if self.prefilter is not None:
            loop = _dual(followed(_dual(loop), transposed(self.prefilter)))
        return loop


def _dual(loop: Closed) -> Closed:
    return Closed(loop.A.T, loop.C.T, loop.B.T, loop.D.T, loop.E.T)
