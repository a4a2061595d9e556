"""Dropping groups of entries from a design, and descending from what is left.

Groups are ranked as in the optimal brain surgeon (Hassibi and Stork, 1993): by how much the closed
loop changes when a group is set to zero and the other entries make up for it as best they can.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array, Mask
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.run import Run
from sparsefir._search.descent import Descent
from sparsefir._search.space import Space
from sparsefir._selection.groups import Groups

_EFFORT = 0.06
_SCREENED = 4  # candidates whose norm is taken, for each that is descended from
_LARGEST_SMALL_ORDER = 30


class Sparse(NamedTuple):
    """A choice of groups, the problem on it, and a design for that."""

    chosen: Mask
    problem: Problem
    design: Design


class Pruner:
    """Moves between the choices of groups for one problem. A group that costs nothing stays."""

    def __init__(self, problem: Problem, groups: Groups, run: Run) -> None:
        self.groups, self.run, self._whole = groups, run, problem
        self.small = problem.states <= _LARGEST_SMALL_ORDER

    def problem(self, chosen: Mask) -> Problem:
        return self._whole.on(self._whole.structure.restricted(self.groups.pattern(chosen)))

    def moved(self, chosen: Mask, source: Problem, thetas: Sequence[Array]) -> Sparse:
        """Return the best of some designs for another problem, once cut down to these groups."""
        problem = self.problem(chosen)
        controllers = map(source.structure.controller, thetas)
        designs = (
            problem.evaluate(problem.structure.parameters(each, strict=False))
            for each in controllers
        )
        return Sparse(chosen, problem, min(designs, key=lambda design: design.rank))

    def droppable(self, chosen: Mask) -> Mask:
        return chosen & (self.groups.costs > 0)

    def ranking(self, sparse: Sparse) -> list[int]:
        """Return the groups that may be dropped, in the order in which they are best dropped."""
        surgery = _Surgery(self.groups, sparse)
        return [surgery.drop() for _ in range(self.droppable(sparse.chosen).sum())]

    def without(self, sparse: Sparse, labels: list[int], goal: float) -> Sparse:
        """Return the design after the loss of these groups and a descent."""
        return self.descend(self._cut(sparse, _Surgery(self.groups, sparse), labels), goal)

    def smaller(self, sparse: Sparse, count: int, goal: float = 0.0) -> Iterator[Sparse]:
        """Yield designs that have `count` groups fewer, the likeliest first."""
        surgery = _Surgery(self.groups, sparse)
        for _ in range(count - 1):
            surgery.drop()
        tries = 1 if count > 1 else 4 if self.small else 2
        screened = surgery.cheapest()[: _SCREENED * tries if count == 1 else 1]
        cuts = [
            self._cut(sparse, surgery.copy(), [each]) for each in screened if not self.run.expired
        ]
        for cut in sorted(cuts, key=lambda each: each.design.rank)[:tries]:
            if not self.run.expired:
                yield self.descend(cut, goal)

    def descend(
        self, sparse: Sparse, goal: float = 0.0, *, effort: float = 1.0, restarts: bool = False
    ) -> Sparse:
        """Descend until the norm is below `goal`, and from random gains too if `restarts`."""
        descent = Descent(sparse.problem, self.run, goal)
        descent.keep(sparse.design)
        descent.budget.allow(effort * _EFFORT)
        if not descent.finished and descent.space.size:
            descent.descend(sparse.design.theta)
        if restarts and descent.best.cost > goal:
            descent.budget.allow(3 * _EFFORT)
            descent.search(patience=2)
        return sparse._replace(design=descent.best)

    def _cut(self, sparse: Sparse, surgery: "_Surgery", labels: list[int]) -> Sparse:
        """Drop these groups, and return the better gain: the one made up for, or the plain one."""
        for label in labels:
            surgery.drop(label)
        return self.moved(surgery.chosen, sparse.problem, [surgery.theta, sparse.design.theta])


class _Surgery:
    """A quadratic model of the loop's change, from which groups are dropped one at a time."""

    def __init__(self, groups: Groups, sparse: Sparse) -> None:
        self.chosen, self._space, self._costs = sparse.chosen, Space(sparse.problem), groups.costs
        self._labels = groups.of_unknowns(sparse.problem.structure)
        self._x = self._space.point(sparse.design.theta)
        self._covariance = self._space.metric(self._x, 0.0)  # or only its diagonal

    def copy(self) -> "_Surgery":
        return copy.copy(self)  # no array is changed in place

    @property
    def theta(self) -> Array:
        return self._space.theta(self._x)

    def cheapest(self) -> list[int]:
        """Return the groups that may be dropped, by the change that each causes for its cost."""
        labels = np.flatnonzero(self.chosen & (self._costs > 0))
        full = self._covariance.ndim == 2
        variances = self._covariance.diagonal() if full else self._covariance
        squares = self._x**2 / np.where(variances > 0, variances, math.inf)
        changes = np.bincount(self._labels + 1, squares, len(self._costs) + 1)[1:]
        shared = np.bincount(self._labels + 1, minlength=len(self._costs) + 1)[1:] > 1
        for label in labels[shared[labels]] if full else ():
            members = self._labels == label
            changes[label] = self._x[members] @ self._solve(members, self._x[members])
        return labels[np.argsort(changes[labels] / self._costs[labels], kind="stable")].tolist()

    def drop(self, label: int | None = None) -> int:
        """Set a group to zero, by default the cheapest, and return it."""
        label = self.cheapest()[0] if label is None else label
        members = self._labels == label
        if self._covariance.ndim == 2 and members.any():
            regression = self._solve(members, self._covariance[members]).T
            self._x = self._x - regression @ self._x[members]
            self._covariance = self._covariance - regression @ self._covariance[members]
        self._x = np.where(members, 0.0, self._x)
        self.chosen = self.chosen & (np.arange(len(self.chosen)) != label)
        return label

    def _solve(self, members: Mask, right: Array) -> Array:
        return np.linalg.lstsq(self._covariance[np.ix_(members, members)], right, rcond=None)[0]
