"""Leaving out an integrator, or a resonator, whose gain is best at zero.

However small that gain, it fixes the loop's response at its own frequency, and at zero its pole
does not decay. So no descent reaches the controller without it, which has a state less.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from sparsefir._arrays import Array, Mask
from sparsefir._errors import InputError
from sparsefir._methods import tuning
from sparsefir._methods.descent.method import descent_for
from sparsefir._methods.driver import Method, Search
from sparsefir._models.loop import Feedback
from sparsefir._numerics.response import largest_singular_value
from sparsefir._problem.problem import Design, Problem
from sparsefir.structures._parametrization import Parametrization

_NAMED = 6  # gains in a message, at the most


class FewerIntegrators(Method):
    """Go on with a structure that has fewer integrators, for as long as that is better."""

    def supports(self, problem: Problem) -> bool:
        return problem.is_dense_list or (problem.has_interior and not problem.is_sparse)

    def is_needed(self, search: Search) -> bool:
        return not (search.is_settled or search.is_nested) and bool(search.asked.integrators)

    def improve(self, search: Search) -> None:
        for _ in search.asked.integrators:
            if search.is_settled or not self._leave_out_some(search):
                break

    def _leave_out_some(self, search: Search) -> bool:
        for problem, design in self._candidates(search):
            if design.rank < search.best.rank:
                inner = search.nested(problem, [design.theta])
                if _outcome(inner) < _outcome(search):
                    search.problem, search.starts = inner.problem, inner.starts
                    search.designs, search.proved = inner.designs, inner.proved
                    search.notes = [*inner.notes, _note(search.asked, problem.structure)]
                    search.cause = inner.cause
                    return True
        return False

    def _candidates(self, search: Search) -> Iterator[tuple[Problem, Design]]:
        """Yield the initial controller if it lacks some, and what descents without others find.

        A goal on the decay speaks of the integrators' poles too, so under one they all stay.
        """
        problem, best = search.problem, search.best
        integrators = problem.structure.integrators
        for theta in () if search.run.options.initial is None else search.starts[:1]:
            if (idle := problem.structure.idle(theta)).any():
                yield from _without(problem, idle, theta)
        if best.norm == math.inf or any(goal._rate for goal in problem.goals):
            return
        binding = [each.links for each in integrators if _binds(problem, best, each.frequency)]
        singly = (
            each
            for links in binding
            if not search.run.expired
            for each in _without(problem, links, best.theta)
        )
        tries = sorted(singly, key=lambda each: each[1].rank)[:1]
        if len(binding) > 1:
            tries += _without(problem, np.any(binding, axis=0), best.theta)
        for smaller, design in tries if not search.run.expired else ():
            descent = descent_for(search, smaller)
            descent.budget.allow(0.3)
            descent.search([design.theta], patience=1)
            if descent.best.cost < best.cost * (1 - tuning.SAME):
                yield smaller, descent.best


def _outcome(search: Search) -> tuple[float, ...]:
    """Return what orders searches from the best. Over a hull, that is the proved level."""
    level = search.proved.level if search.proved and search.problem.has_interior else math.inf
    return level, *search.best.rank


def _note(asked: Parametrization, kept: Parametrization) -> str:
    dropped = asked.pattern & ~kept.pattern
    terms = asked.structure._layout().named.items()
    names = [f"{name}{at}" for name, term in terms for at in np.argwhere(dropped[term]).tolist()]
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return (
        "The controller is better with the integrators or resonators of "
        f"{', '.join(names[:_NAMED])}{more} left out, so those gains are zero and have no states. "
        "Set decay_rate to keep them all."
    )


def _without(problem: Problem, links: Mask, theta: Array) -> Iterator[tuple[Problem, Design]]:
    """Yield the problem without these coefficients and the design on it, unless that is refused.

    Where controls share an integrator, the loss of one's gain may leave it there.
    """
    with contextlib.suppress(InputError):
        smaller = problem.on(problem.structure.without(links))
        controller = problem.structure.controller(theta)
        if smaller.structure.states < problem.structure.states:
            yield smaller, smaller.evaluate(smaller.structure.parameters(controller, strict=False))


def _binds(problem: Problem, design: Design, frequency: float) -> bool:
    """Say whether some loop's gain at this frequency is about as high as its goal lets it be."""
    K = problem.structure.gain(design.theta)
    for each in problem.requirements:
        loop = Feedback(each.trimmed).close(K)
        with contextlib.suppress(np.linalg.LinAlgError):
            T = loop.transfer(loop.domain.points(frequency))[: loop.nz, : loop.nw]
            if largest_singular_value(T) > (1 - tuning.SAME) * each.bound(design.norm):
                return True
    return False
