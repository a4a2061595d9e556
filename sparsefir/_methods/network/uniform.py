"""Uniform laws: each control gives its own measurements the same rate, whatever their units.

A measurement is a control's own if that control reaches it through the fewest states, and the most
strongly. The Markov parameter ``C2 A^d B2`` of that path gives the gain its sign and its unit. On a
power grid the uniform law is a droop in proportion to each machine's inertia.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.descent.descent import Descent
from sparsefir._methods.descent.sparse.space import SparseSpace
from sparsefir._numerics import sparse
from sparsefir._numerics.balance import state_scales
from sparsefir._numerics.sparse import Sparse
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.run import Run

_MOST_OWN = 2  # measurements of one control and one degree
_RATE_FACTOR = 4.0
_EFFORT = 0.5
_SLOWER = 0.2  # each further integration acts at this share of the rate


class Uniform(NamedTuple):
    """The unknowns' direction for each control's own measurement of a `rank` and a `degree`."""

    rank: int
    degree: int
    direction: Array

    def at(self, rate: float) -> Array:
        return self.direction * rate * (_SLOWER * rate) ** self.degree


def uniform_laws(problem: Problem) -> list[Uniform]:
    """Return the laws of a structure that is affine. Any other has a start of its own."""
    plant, structure = problem.principal.plant, problem.structure
    if not (structure.is_affine and structure.size):
        return []
    effects = structure.derivative(structure.neutral).tocoo()
    rows, columns = np.divmod(effects.col, plant.ny)
    lumped = 1.0 if plant.E is None else 1 / sparse.largest(plant.E, 1)
    A, B = sparse.scaled(plant.A, lumped), sparse.scaled(plant.B2, lumped)
    CA, AB = plant.C2 @ A, A @ B
    C: Sparse = plant.C2
    markov = np.array(
        [
            left[columns].multiply(right.T.tocsr()[rows]).sum(axis=1)
            for left, right in ((C, B), (CA, B), (CA, AB))
        ]
    )
    degrees = np.argmax(markov != 0, axis=0)
    parameters = markov[degrees, np.arange(len(rows))]
    strengths = np.abs(parameters) / sparse.largest(sparse.scaled(B, 1 / state_scales(A)), 0)[rows]
    order = np.lexsort((-strengths, degrees, strengths == 0, columns))
    own = order[np.diff(columns[order], prepend=-1) != 0]
    own = own[strengths[own] > 0]
    laws = []
    for degree in np.unique(degrees[own]):
        alike = own[degrees[own] == degree]
        alike = alike[np.argsort(rows[alike], kind="stable")]
        ranks = np.arange(len(alike)) - np.searchsorted(rows[alike], rows[alike])
        for rank in range(min(ranks.max() + 1, _MOST_OWN)):
            at = alike[ranks == rank]
            wanted = -1 / (parameters[at] * effects.data[at])
            counts = np.maximum(np.bincount(effects.row[at], minlength=structure.size), 1)
            direction = np.bincount(effects.row[at], wanted, structure.size) / counts
            laws.append(Uniform(rank, int(degree), direction))
    return laws


def best_uniform(problem: Problem, run: Run, goal: float) -> Design:
    """Raise the rate of each uniform law while that helps, and then tune their mixture."""
    neutral = problem.structure.neutral
    if not (laws := uniform_laws(problem)):
        return Design(neutral)
    with np.errstate(all="ignore"):
        space = _Mixtures(problem, run.random, laws)
        descent, best, least = Descent(problem, run, goal, space), neutral, (math.inf, math.inf)
        descent.budget.allow(_EFFORT)
        for rank in sorted({each.rank for each in laws}):
            rate, last = space.slowest, math.inf
            while rate < _RATE_FACTOR * space.fastest and not descent.budget.spent:
                theta = neutral + sum(each.at(rate) for each in laws if each.rank == rank)
                if (quality := descent.quality(theta)) < least:
                    best, least = theta, quality
                if last < quality[0] or quality[0] <= math.log(goal or 1e-300):
                    break
                rate, last = rate * _RATE_FACTOR, quality[0]
        descent.descend(best, tuning.ROUGH[:1])
    return descent.best


class _Mixtures(SparseSpace):
    """The unknowns are the weights of the laws. Any that then pass a bound stay on it."""

    def __init__(self, problem: Problem, random: Any, laws: list[Uniform]) -> None:
        super().__init__(problem, random)
        span = np.column_stack([each.direction / self.units for each in laws])
        self._span, self.size = span / (np.abs(span).max(axis=0) + 1e-300), len(laws)
        self._origin, self._box = self.neutral, (self.lower, self.upper)
        self.neutral, self.upper = np.zeros(self.size), np.full(self.size, math.inf)
        self.lower = -self.upper

    def theta(self, x: Array) -> Array:
        return super().theta(np.clip(self._origin + self._span @ x, *self._box))

    def point(self, theta: Array) -> Array:
        return np.linalg.lstsq(self._span, super().point(theta) - self._origin, rcond=None)[0]

    def slopes(self, x: Array) -> Sparse:
        wanted = self._origin + self._span @ x
        is_free = wanted == np.clip(wanted, *self._box)
        return scipy.sparse.csr_array(self._span.T * is_free) @ super().slopes(x)
