"""Longer steps along the directions that the K-steps give."""

from collections.abc import Callable

from sparsefir._arrays import Array
from sparsefir._problem.problem import Problem
from sparsefir._search.acceptance import clip_gain

Merit = Callable[[Array], float]

_DOUBLINGS = 12


def extend(problem: Problem, K: Array, direction: Array, merit: Merit, level: float) -> Array:
    """Go from K by 1, 2, 4, ... times a direction while the merit falls. It starts below `level`.

    A K-step holds P still, and so stops far short of where the norm is least.
    """
    best = K
    for doubling in range(_DOUBLINGS):
        trial = clip_gain(problem, K + 2**doubling * direction)
        value = merit(trial)
        if not value < level:
            break
        best, level = trial, value
    return best
