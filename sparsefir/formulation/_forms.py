"""The forms that a step's Lyapunov matrices may take."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._models.plant import Plant
from sparsefir._numerics import sparse
from sparsefir.goals._conditions import Conditions, Remainder, with_margin
from sparsefir.goals._protocols import HasConditions
from sparsefir.lmi import Expression, Patterned, Scalar, Symmetric, Variable

Values = dict[Variable, Array]


class Target(NamedTuple):
    """The demand that a goal's value be below `bound`, and a `guess` at its Lyapunov matrix.

    The plant has no D22, and its static gain is the change from the steps' origin.
    """

    goal: HasConditions
    plant: Plant
    bound: float
    guess: Array | None = None
    remainder: Remainder | None = None  # at a corner of a hull of sampled plants


class LyapunovForm:
    """A full matrix for each target."""

    def matrix(self, name: str, target: Target) -> tuple[Symmetric, Array]:
        """Return the variable, and its value at the start of a step."""
        n = target.plant.nx
        return Symmetric(name, n), np.eye(n) if target.guess is None else target.guess

    def conditions(
        self, target: Target, P: Symmetric, K: Expression, t: Scalar | None
    ) -> tuple[Conditions, Values]:
        """Return the target's conditions, and a start for their unknowns other than P and K."""
        return target.goal._conditions(target.plant, P, K, target.bound, t)


@dataclass
class SparseForm(LyapunovForm):
    """A matrix that is free only on a sparse pattern."""

    pattern: sparse.Sparse

    def matrix(self, name: str, target: Target) -> tuple[Symmetric, Array]:
        n = target.plant.nx
        return Symmetric(name, n, pattern=self.pattern), sparse.eye(n)

    def conditions(
        self, target: Target, P: Symmetric, K: Expression, t: Scalar | None
    ) -> tuple[Conditions, Values]:
        """In continuous time P has a block of its own, which a sparse solver needs a margin on."""
        conditions, start = super().conditions(target, P, K, t)
        if not target.plant.dt:
            first, *others = conditions.lmis
            lmis = (*with_margin(first, t, [1]).lmis, *others)
            conditions = replace(conditions, lmis=lmis)
        return conditions, start


@dataclass
class SharedSlack(LyapunovForm):
    """A full matrix for each corner of a hull. The corners of one goal share their `slacks`."""

    slacks: dict[HasConditions, list[Patterned]] = field(default_factory=dict)

    def conditions(
        self, target: Target, P: Symmetric, K: Expression, t: Scalar | None
    ) -> tuple[Conditions, Values]:
        """Each slack starts at P, which is exact for one corner. The second has units of time."""
        assert t is not None
        goal, plant, bound, guess, remainder = target
        start: Values = {}
        if goal not in self.slacks:
            first, ones = sum(map(len, self.slacks.values())) + 1, np.ones(P.shape)
            G = self.slacks[goal] = [Patterned(f"G_{first + i}", ones) for i in range(goal._slacks)]
            guess = np.eye(plant.nx) if guess is None else guess
            speed = 1.0 if plant.dt else np.abs(plant.A).sum(axis=0).max(initial=0.0) or 1.0
            start = {**dict.fromkeys(G, guess), G[1]: guess / speed}
        conditions, own = goal._corner(plant, P, self.slacks[goal], K, bound, t, remainder)
        if remainder is not None:
            start[remainder.epsilon] = np.ones(())
        return conditions, start | own
