"""The parts that a step's program is put together from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, Mask
from sparsefir._certificates.inequalities import G, H
from sparsefir._systems.plant import Plant
from sparsefir.lmi import (
    BlockLMI,
    Constant,
    Expression,
    Linear,
    Patterned,
    Program,
    Scalar,
    Symmetric,
    Variable,
    identity,
)
from sparsefir.lmi._expression import Point


@dataclass(frozen=True, eq=False)
class Conditions:
    """LMIs, vectors that must be nonnegative, and a cost to minimize. Join them with ``+``."""

    lmis: tuple[BlockLMI, ...] = ()
    nonnegative: tuple[Linear, ...] = ()
    cost: Linear = field(default_factory=lambda: Linear({}, np.zeros(1)))

    def __add__(self, other: Conditions) -> Conditions:
        return Conditions(
            self.lmis + other.lmis, self.nonnegative + other.nonnegative, self.cost + other.cost
        )

    def fix(self, point: Point) -> Conditions:
        """Return the conditions with these variables replaced by constants in the LMIs."""
        return Conditions(tuple(lmi.fix(point) for lmi in self.lmis), self.nonnegative, self.cost)

    def program(
        self,
        name: str,
        variables: Sequence[Variable],
        start: Point | None = None,
        goal: float | None = None,
    ) -> Program:
        """Return the program. It may stop once the margin, which is minus the cost, is `goal`."""
        return Program(
            self.lmis,
            minimize=self.cost,
            nonnegative=self.nonnegative,
            variables=variables,
            name=name,
            start=start,
            goal=None if goal is None else -goal,
        )


class Gain:
    """The gain in the user's units, ``origin + diag(u) K diag(y)``, for the variable K."""

    def __init__(
        self,
        mask: Mask,
        origin: Array | None = None,
        u: Array | None = None,
        y: Array | None = None,
    ) -> None:
        self.K = Patterned("K", mask)
        self.origin = np.zeros(mask.shape) if origin is None else origin
        self.u = np.ones(len(mask)) if u is None else u
        self.y = np.ones(mask.shape[1]) if y is None else y

    @property
    def matrix(self) -> Expression:
        """The gain, for LMIs."""
        return self.origin + np.diag(self.u) @ self.K @ np.diag(self.y)

    @property
    def entries(self) -> Linear:
        """The gain's free entries, for linear inequalities."""
        rows, columns = self.K.rows, self.K.columns
        units = scipy.sparse.diags_array(self.u[rows] * self.y[columns], format="csr")
        return Linear({self.K: units}, self.origin[rows, columns])

    def value(self, point: Point) -> Array:
        """Return the gain at this point."""
        return self.origin + self.u[:, None] * point[self.K] * self.y

    def within(self, limit: float | None) -> Conditions:
        """Return the bound on each entry's modulus, if there is a limit."""
        if limit is None or not self.K.size:
            return Conditions()
        shares = (1 / limit) * self.entries
        return Conditions(nonnegative=(1 - shares, 1 + shares))


def greatest(t: Scalar | None) -> Conditions:
    """Return the cost that maximizes the margin t, or no cost."""
    return Conditions() if t is None else Conditions(cost=-t.entries)


def with_margin(lmi: BlockLMI, t: Scalar | None, blocks: Sequence[int] = (0, 3)) -> Conditions:
    """Return the LMI less ``t I`` on some diagonal blocks, as in ``F - t diag(I, 0, 0, I)``."""
    if t is not None:
        lmi = lmi.shifted({i: t * identity(lmi.sizes[i]) for i in blocks})
    return Conditions((lmi,))


def h2_below(
    augmented: Plant, X: Symmetric, K: Expression, Z: Symmetric, bound: float, t: Scalar | None
) -> Conditions:
    """Return the conditions for an H2 norm below `bound`, in which Z's mean eigenvalue is 1."""
    share = Constant("h", bound**2 / augmented.nz)
    spare = 1 - (1 / augmented.nz) * Z.trace()
    output = H(augmented, X, K, share * Z)
    if t is not None:
        output = output.shifted({0: t * (share * identity(augmented.nz))})
        spare = spare - t.entries
    return with_margin(G(augmented, X, K), t, [0]) + Conditions((output,), (spare,))


def poles_within(
    augmented: Plant, Y: Symmetric, K: Expression, radius: float, t: Scalar | None
) -> Conditions:
    """Return the condition for poles inside a circle: G, for the loop shrunk by its radius."""
    return with_margin(G(probed(augmented, radius), Y, K), t, [0])


def probed(plant: Plant, radius: float) -> Plant:
    """Return the plant shrunk by `radius`, with w and z on each state, so that no pole hides."""
    I = np.eye(plant.nx)
    return Plant(plant.A / radius, I, plant.B2 / radius, I, plant.C2, dt=plant.dt)
