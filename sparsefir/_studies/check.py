"""The core's verdict on what a backend returned."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import EPSILON, Array
from sparsefir._proof.definiteness import Definiteness, definiteness
from sparsefir.lmi import AffineLMI, Program, Scalar, Solution, Stop, Variable
from sparsefir.lmi._matrices import dense


class Answer(NamedTuple):
    """An objective, its DIMACS errors, and the reason that it is not accepted, if there is one."""

    objective: float
    errors: tuple[float, ...]
    fault: str = ""


def check_accuracy(program: Program, solution: Solution, accept: float) -> Answer:
    """Accept a point whose six errors are at most `accept`, or a ray that proves its claim."""
    if solution.stop in (Stop.INFEASIBLE, Stop.UNBOUNDED):
        fault = f"The solver says {solution.stop}, and gives no ray that proves it."
        return Answer(math.nan, (), "" if program.proves(solution.ray) else fault)
    stop = f"{solution.stop} ({solution.detail})" if solution.detail else solution.stop
    if solution.x is None:
        return Answer(math.nan, (), f"The solver left no point. It stopped with {stop}.")
    errors, fault = program.errors(solution), ""
    if errors.worst > accept:
        fault = f"An error of {errors.worst:.1e} is above {accept:g}. It stopped with {stop}."
    elif any(map(math.isnan, errors)):
        fault = "The backend gave no duals, so nothing shows that its point is optimal."
    return Answer(program.objective(solution.x), tuple(errors), fault)


def check_step(program: Program, x: Array | None) -> Definiteness:
    """Test the step's own inequalities, such as F > 0, allowing for rounding.

    A step's margin is the scalar that it maximizes. Its own inequalities are the first LMI and
    any other that holds the margin, with that margin set to zero, since a solver may have set it
    to anything. The other constraints only keep the iterates bounded.
    """
    if x is None:
        return Definiteness(False, -np.inf)
    margins = [
        X for X in program.variables if isinstance(X, Scalar) and program.c[program.slices[X]] < 0
    ]
    point = {X: np.zeros(()) if X in margins else dense(M) for X, M in program.unpack(x).items()}
    first, *others = program.dense().lmis
    own = [first, *(lmi for lmi in others if any(t.variable in margins for t in lmi.terms))]
    verdicts = [_check(lmi, point) for lmi in own]
    return Definiteness(all(each.holds for each in verdicts), min(each.margin for each in verdicts))


def _check(lmi: AffineLMI, point: dict[Variable, Array]) -> Definiteness:
    moduli = {X: np.abs(value) for X, value in point.items()}
    roundings = max(sum(X.shape) for X in point) + len(lmi.terms) + 2
    with np.errstate(all="ignore"):
        error = roundings * EPSILON / 2 * _in_moduli(lmi).evaluate(moduli)
        return definiteness(lmi.evaluate(point), error)


def _in_moduli(lmi: AffineLMI) -> AffineLMI:
    """Return the LMI with each number replaced by its modulus, which bounds rounding."""
    terms = tuple(
        replace(
            term,
            left=None if term.left is None else np.abs(term.left),
            right=None if term.right is None else np.abs(term.right),
            scale=abs(term.scale),
        )
        for term in lmi.terms
    )
    return AffineLMI(lmi.sizes, np.abs(lmi.constant), terms)
