"""The parts that a step's program is put together from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._models.plant import Plant
from sparsefir._proof.kinds.kind import Rows
from sparsefir._proof.loop import Closed
from sparsefir.goals._inequalities import Symbols
from sparsefir.lmi import (
    BlockLMI,
    Constant,
    Expression,
    Linear,
    Program,
    Scalar,
    Variable,
    identity,
)
from sparsefir.lmi._expression import Point


class Product(NamedTuple):
    """Where an LMI is not affine: it has ``left[i] K right[j]`` at block (i, j) and its mirror."""

    lmi: BlockLMI
    left: dict[int, Array]
    right: dict[int, Expression]


@dataclass(frozen=True, eq=False)
class Conditions:
    """LMIs, vectors that must be nonnegative, and a cost to minimize. Join them with ``+``."""

    lmis: tuple[BlockLMI, ...] = ()
    nonnegative: tuple[Linear, ...] = ()
    cost: Linear = field(default_factory=lambda: Linear({}, np.zeros(1)))
    products: tuple[Product, ...] = ()

    def __add__(self, other: Conditions) -> Conditions:
        return Conditions(
            self.lmis + other.lmis,
            self.nonnegative + other.nonnegative,
            self.cost + other.cost,
            self.products + other.products,
        )

    def with_product(self, left: dict[int, Array], right: dict[int, Expression]) -> Conditions:
        """Say where the first LMI multiplies the gain by another variable."""
        return replace(self, products=(Product(self.lmis[0], left, right),))

    def fix(self, point: Point) -> Conditions:
        """Return the conditions with these variables replaced by constants in the LMIs."""
        return Conditions(tuple(lmi.fix(point) for lmi in self.lmis), self.nonnegative, self.cost)

    def program(
        self,
        name: str,
        variables: Sequence[Variable],
        start: Point | None = None,
        goal: float | None = None,
        gap: float | None = None,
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
            gap=gap,
        )


def with_margin(lmi: BlockLMI, t: Scalar | None, blocks: Sequence[int] = (0, 3)) -> Conditions:
    """Return the LMI less ``t I`` on some diagonal blocks, as in ``F - t diag(I, 0, 0, I)``."""
    if t is not None:
        lmi = lmi.shifted({i: t * identity(lmi.sizes[i]) for i in blocks})
    return Conditions((lmi,))


def state_products(
    plant: Plant, P: Expression, outputs: int | None = None
) -> tuple[dict[int, Array], dict[int, Expression]]:
    """Return the factors around K in ``A P`` of F or G, and in ``C P`` in the block `outputs`."""
    left = {0: plant.B2 if plant.dt else -plant.B2} | ({outputs: plant.D12} if outputs else {})
    return left, {1 if plant.dt else 0: plant.C2 @ P}


def closed_loop(plant: Plant, K: Expression) -> Closed:
    """Return the closed loop as expressions in the gain."""
    A_o, B_o, B, C_o, C, D_o, D_12, D_21 = Symbols.of(plant)
    A = A_o + B @ K @ C
    E = A - identity(plant.nx) if plant.dt else A
    return Closed(A, B_o + B @ K @ D_21, C_o + D_12 @ K @ C, D_o + D_12 @ K @ D_21, E, plant.dt)


class Remainder:
    """What the samples between a hull's corners add to a corner's inequality, at a fixed gain.

    The dissipation loses ``epsilon * states``, and the whole form loses ``|q|^2 / epsilon`` with
    ``q = D w - C (G_1 x + G_2 e)``. The steps choose epsilon. `_proof.forms.hull` has the argument.
    """

    def __init__(self, name: str, states: Array, C: Array, D: Array | None) -> None:
        self.epsilon = Scalar(name)
        self.states, self.C, self.D = states, C, D

    def added_to(self, rows: Rows, G: Sequence[Expression]) -> Rows:
        """Return the rows with one more, whose Schur complement is that loss."""
        column: list[Any] = [-(Constant("C_r", self.C) @ each).T for each in G[:2]]
        column += [] if self.D is None else [Constant("D_r", self.D).T]
        column += [None] * (len(rows) - len(column))
        rows = [[*row, block] for row, block in zip(rows, column, strict=True)]
        rows[0][0] = rows[0][0] - self.epsilon * Constant("R", self.states)
        return [*rows, [self.epsilon * identity(len(self.C))]]


def at_corner(
    rows: Rows,
    plant: Plant,
    P: Expression,
    G: Sequence[Expression],
    t: Scalar,
    remainder: Remainder | None,
) -> Conditions:
    """Return the conditions for rows from `corner_rows`. A fourth row is the outputs'."""
    left = {0: -plant.B2} | ({3: -plant.D12} if len(rows) > 3 else {})
    right = {0: plant.C2 @ G[0], 1: plant.C2 @ G[1]}
    rows = rows if remainder is None else remainder.added_to(rows, G)
    lmi = BlockLMI([[...] * i + [0 if M is None else M for M in row] for i, row in enumerate(rows)])
    definite = Conditions((BlockLMI([[P]]),))
    return with_margin(lmi, t, list(left)).with_product(left, right) + definite
