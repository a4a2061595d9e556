"""The parts that a step's program is put together from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sparsefir.lmi import BlockLMI, Linear, Program, Scalar, Variable, identity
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


def with_margin(lmi: BlockLMI, t: Scalar | None, blocks: Sequence[int] = (0, 3)) -> Conditions:
    """Return the LMI less ``t I`` on some diagonal blocks, as in ``F - t diag(I, 0, 0, I)``."""
    if t is not None:
        lmi = lmi.shifted({i: t * identity(lmi.sizes[i]) for i in blocks})
    return Conditions((lmi,))
