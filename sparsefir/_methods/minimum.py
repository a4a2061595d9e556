"""The lowest certified norm, by descent."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.advice import sensitive_pole
from sparsefir._methods.descent.descent import Descent
from sparsefir._methods.descent.usable import make_usable
from sparsefir._methods.steps.alternation import Alternation, lower_objective
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.proving import Prover
from sparsefir._problem.run import Run


class Minimum(NamedTuple):
    """The best design, and what the user should know about where the search stopped."""

    design: Design
    notes: Sequence[str] = ()


def minimize_by_descent(problem: Problem, run: Run, initial: Array | None, bound: float) -> Minimum:
    """Search from many starts. No norm is below `bound`, so reaching that ends the search."""
    descent = Descent(problem, run)
    descent.goal = max(bound * (1 + 1e-4), 1e-8 * descent.space.norm_unit)
    if initial is not None:
        descent.keep(problem.evaluate(initial))
    ceiling = descent.best.cost
    try:
        starts = _simpler_start(descent) if initial is None else [initial]
        descent.budget.allow(1.0)
        descent.search(starts)
        if descent.best.cost == math.inf:  # Time may have run out before any descent.
            descent.keep(problem.evaluate(problem.structure.neutral))
        if descent.best.cost == math.inf:
            _ask_the_solver(descent, bound)
        descent.refine()
        notes = make_usable(descent, ceiling)
        design = _certified(descent)
        return Minimum(lower_objective(problem, design, run), notes + _rounding(descent, design))
    except KeyboardInterrupt:
        run.interrupt()
        return Minimum(_certified(descent))


def _rounds_a_target(run: Run) -> int:
    return tuning.ROUNDS_A_TARGET if run.options.max_rounds is None else run.options.max_rounds


def _simpler_start(descent: Descent) -> list[Array]:
    """Return the best design that a short search finds for a simpler structure, as a start."""
    problem, structure = descent.problem, descent.problem.structure.simpler()
    if structure is None or not structure.size:
        return []
    simpler = Descent(problem.on(structure), descent.run, descent.goal)
    simpler.budget.allow(0.15)
    try:
        simpler.search(patience=2)
    finally:
        theta = problem.structure.parameters(structure.controller(simpler.best.theta))
        if simpler.designs:
            descent.keep(problem.evaluate(theta))
    return [theta] if simpler.designs else []


def _ask_the_solver(descent: Descent, bound: float) -> None:
    """Descent has found no gain at all, so let the LMI steps try, at a loose target."""
    problem, run = descent.problem, descent.run
    if not run.expired and problem.states <= tuning.LARGEST_FOR_ROUNDS:
        alternation = Alternation(problem, 1e3 * max(bound, descent.space.norm_unit), run, 1.0)
        descent.keep(alternation.search(None, _rounds_a_target(run)))


def _certified(descent: Descent) -> Design:
    """Return the best design that can be proved, at whatever bound that takes."""
    for design in reversed(descent.designs):
        if design.cost < math.inf:
            design = Prover(descent.problem, design).prove_tightly(descent.run)
            if design.certificates:
                return design
    return descent.best


def _rounding(descent: Descent, design: Design) -> list[str]:
    """Say so if rounding has cost more than 5%, in the norm or in its proof."""
    if not design.certificates or design.norm <= max(descent.goal, 1e-6 * descent.space.norm_unit):
        return []
    if design.norm > 1.05 * descent.best.norm:
        cost = f"A norm of {descent.best.norm:.6g} was reached, by a loop too sensitive to prove."
    elif design.level > 1.05 * design.norm:
        cost = "The loop is so sensitive that rounding allows no tighter proof."
    else:
        return []
    return [cost, sensitive_pole(descent.problem, descent.best)]
