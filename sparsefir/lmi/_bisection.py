"""The least level at which a family of programs is feasible."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Callable

import numpy as np

from sparsefir._arrays import Array, positive_number
from sparsefir._errors import InputError
from sparsefir.lmi._accuracy import ROUNDING, linear_parts
from sparsefir.lmi._backend import Backend
from sparsefir.lmi._expression import Point
from sparsefir.lmi._matrices import largest
from sparsefir.lmi._program import Program
from sparsefir.lmi._registry import get_backend
from sparsefir.lmi._solution import Solution, Stop

_MOST_HALVINGS = 64


class Level(float):
    """A level that is feasible. Nothing is known of those between it and `infeasible`."""

    program: Program
    solution: Solution
    point: Point
    infeasible: float


def bisect(
    make_program: Callable[[float], Program],
    low: float,
    high: float,
    *,
    tolerance: float = 1e-6,
    backend: str | Backend = "native",
) -> Level:
    """Return the least level in ``[low, high]`` at which ``make_program(level)`` is feasible.

    A program that is feasible at one level must be so at all higher ones, as in a generalized
    eigenvalue problem. Its objective is ignored. A level counts only if the backend finds a point.

    Parameters
    ----------
    tolerance
        The last interval's width, relative to its ends. Near a level of zero, it is `tolerance`
        squared times the first interval's.
    backend
        A name or a backend.

    Returns
    -------
    float
        It also has the `program`, its `solution` and its `point` at that level, and `infeasible`,
        the highest level that was shown to be so.
    """
    ends_are_finite = all(
        isinstance(end, numbers.Real) and math.isfinite(end) for end in (low, high)
    )
    if not (ends_are_finite and low <= high):
        raise InputError(f"bisect needs finite ends with low <= high, not {low!r} and {high!r}.")
    tolerance = positive_number("tolerance", tolerance)
    solver = backend if isinstance(backend, Backend) else get_backend(backend)
    narrowest, infeasible = tolerance**2 * (high - low), -math.inf
    best = _attempt(make_program, high, solver)
    if isinstance(best, Solution):
        raise InputError(
            f"No feasible point was found at the level high = {high:g}, where {solver.name} ends "
            f"with '{best.stop}'. Raise high."
        )
    level = low
    for _ in range(_MOST_HALVINGS):
        found = _attempt(make_program, level, solver)
        if isinstance(found, Level):
            best = found
        else:
            low, infeasible = level, level if found.stop == Stop.INFEASIBLE else infeasible
        if best - low <= max(tolerance * max(abs(low), abs(best)), narrowest):
            break
        level = (low + best) / 2
    best.infeasible = infeasible
    return best


def _attempt(
    make_program: Callable[[float], Program], level: float, backend: Backend
) -> Level | Solution:
    """Return the level if a point was found, and otherwise the solution that says why not."""
    program = make_program(float(level))
    if not isinstance(program, Program):
        raise InputError(f"make_program must return a Program, not {str(program)[:80]}.")
    feasibility = copy.copy(program)
    feasibility.c, feasibility.goal, feasibility.gap = np.zeros(program.size), None, None
    solution = backend.solve(feasibility)
    if solution.x is None or not (solution.stop == Stop.OPTIMAL or _is_inside(program, solution.x)):
        return solution
    found = Level(level)
    found.program, found.solution, found.point = program, solution, program.unpack(solution.x)
    return found


def _is_inside(program: Program, x: Array) -> bool:
    """Whether x is feasible by more than rounding, which is large at the end of a failed solve."""
    terms = linear_parts(program, np.abs(x), moduli=True)
    return program.slack(x) >= ROUNDING * max(map(largest, terms), default=0.0)
