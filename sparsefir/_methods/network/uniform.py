"""Uniform laws: each control gives its own measurements the same rate, whatever their units.

A measurement is a control's own if that control reaches it through the fewest states, and the most
strongly. The Markov parameter ``C2 A^d B2`` of that path gives the gain its sign and its unit. On a
power grid the uniform law is a droop in proportion to each machine's inertia.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._numerics import sparse
from sparsefir._numerics.balance import state_scales
from sparsefir._problem.problem import Problem

_MOST_OWN = 2  # measurements of one control and one degree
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
    C: sparse.Sparse = plant.C2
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


def span_of(laws: list[Uniform]) -> sparse.Sparse:
    """Return the directions as the columns of a matrix."""
    return scipy.sparse.csr_array(np.column_stack([each.direction for each in laws]))
