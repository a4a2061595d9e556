"""Dropping groups of entries from a design, and mending what is left by descent.

Groups are ranked as in the optimal brain surgeon (Hassibi and Stork, 1993): by how much the closed
loop changes when a group is set to zero and the other entries make up for it as best they can.
"""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array, Mask
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.run import Run
from sparsefir._search.acceptance import clip_gain, loop_norm
from sparsefir._search.descent import ROUGH, Descent
from sparsefir._search.landscape import Landscape
from sparsefir._selection.groups import Groups

_EFFORT = 0.02
_SCREENED = 4  # candidates whose norm is taken, for each that is mended
_LARGEST_SMALL_ORDER = 30


class Sparse(NamedTuple):
    """A choice of groups, and a design within it."""

    chosen: Mask
    design: Design


class Pruner:
    """Moves between the choices of groups for one problem. A group that costs nothing stays."""

    def __init__(self, problem: Problem, groups: Groups, run: Run) -> None:
        self.groups, self.run, self._whole = groups, run, problem
        self.small = problem.augmented.nx <= _LARGEST_SMALL_ORDER

    def problem(self, chosen: Mask) -> Problem:
        return dataclasses.replace(self._whole, pattern=self.groups.pattern(chosen))

    def droppable(self, chosen: Mask) -> Mask:
        return chosen & (self.groups.costs > 0)

    def ranking(self, sparse: Sparse) -> list[int]:
        """Return the groups that may be dropped, in the order in which they are best dropped."""
        surgery = _Surgery(self, sparse)
        return [surgery.drop() for _ in range(self.droppable(sparse.chosen).sum())]

    def without(self, sparse: Sparse, labels: list[int], goal: float) -> Sparse:
        """Return the design mended after the loss of these groups."""
        return self.mend(self._cut(_Surgery(self, sparse), labels), goal)

    def smaller(self, sparse: Sparse, count: int, goal: float = 0.0) -> Iterator[Sparse]:
        """Yield mended designs that have `count` groups fewer, the likeliest first."""
        surgery = _Surgery(self, sparse)
        for _ in range(count - 1):
            surgery.drop()
        tries = 1 if count > 1 else 4 if self.small else 2
        screened = surgery.cheapest()[: _SCREENED * tries if count == 1 else 1]
        cuts = [self._cut(surgery.copy(), [label]) for label in screened if not self.run.expired]
        for cut in sorted(cuts, key=lambda each: each.design.norm)[:tries]:
            if not self.run.expired:
                yield self.mend(cut, goal)

    def mend(
        self, sparse: Sparse, goal: float = 0.0, *, effort: float = 1.0, restarts: bool = False
    ) -> Sparse:
        """Descend until the norm is below `goal`, and from random gains too if `restarts`."""
        descent = Descent(self.problem(sparse.chosen), self.run, goal)
        descent.offer(sparse.design.K, sparse.design.norm)
        descent.allow(effort * _EFFORT)
        if not descent.finished and descent.size:
            descent.descend(descent.landscape.entries(sparse.design.K), ROUGH)
        if restarts and descent.best.norm > goal:
            descent.allow(3 * _EFFORT)
            descent.search(patience=2)
        return Sparse(sparse.chosen, descent.best)

    def _cut(self, surgery: "_Surgery", labels: list[int]) -> Sparse:
        """Drop these groups, and return the better gain: the one made up for, or the plain one."""
        for label in labels:
            surgery.drop(label)
        problem = self.problem(surgery.chosen)
        gains = (clip_gain(problem, K) for K in (surgery.gain(), surgery.original))
        designs = (Design(K, loop_norm(problem, K)) for K in gains)
        return Sparse(surgery.chosen, min(designs, key=lambda design: design.norm))


class _Surgery:
    """A quadratic model of the loop's change, from which groups are dropped one at a time."""

    def __init__(self, pruner: Pruner, sparse: Sparse) -> None:
        problem = pruner.problem(sparse.chosen)
        self.chosen, self.original = sparse.chosen, sparse.design.K
        self._landscape, self._costs = Landscape(problem), pruner.groups.costs
        self._labels = pruner.groups.labels[problem.mask]
        self._x = self._landscape.entries(self.original)
        self._covariance = np.ones(len(self._x))  # or only its diagonal, if there are many entries
        with contextlib.suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
            if np.isfinite(metric := self._landscape.metric(self._x, 0.0)).all():
                self._covariance = metric

    def copy(self) -> "_Surgery":
        return copy.copy(self)  # no array is changed in place

    def gain(self) -> Array:
        return self._landscape.gain(self._x)

    def cheapest(self) -> list[int]:
        """Return the groups that may be dropped, by the change that each causes for its cost."""
        labels = np.flatnonzero(self.chosen & (self._costs > 0))
        full = self._covariance.ndim == 2
        variances = self._covariance.diagonal() if full else self._covariance
        squares = self._x**2 / np.where(variances > 0, variances, math.inf)
        changes = np.bincount(self._labels, squares, len(self._costs))
        shared = np.bincount(self._labels, minlength=len(self._costs)) > 1
        for label in labels[shared[labels]] if full else ():
            members = self._labels == label
            changes[label] = self._x[members] @ self._solve(members, self._x[members])
        return labels[np.argsort(changes[labels] / self._costs[labels], kind="stable")].tolist()

    def drop(self, label: int | None = None) -> int:
        """Set a group to zero, by default the cheapest, and return it."""
        label = self.cheapest()[0] if label is None else label
        members = self._labels == label
        if self._covariance.ndim == 2:
            regression = self._solve(members, self._covariance[members]).T
            self._x = self._x - regression @ self._x[members]
            self._covariance = self._covariance - regression @ self._covariance[members]
        self._x = np.where(members, 0.0, self._x)
        self.chosen = self.chosen & (np.arange(len(self.chosen)) != label)
        return label

    def _solve(self, members: Mask, right: Array) -> Array:
        return np.linalg.lstsq(self._covariance[np.ix_(members, members)], right, rcond=None)[0]
