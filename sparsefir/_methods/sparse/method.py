"""The steps with a sparse P, as a method of the driver."""

import math

from sparsefir._methods.driver import Method, Search
from sparsefir._methods.network.projection import has_projection, is_small
from sparsefir._methods.sparse.minimum import Minimum
from sparsefir._methods.sparse.widening import ROUNDS, Proved, Widening
from sparsefir._numerics import sparse
from sparsefir._numerics.balance import state_scales
from sparsefir._problem.problem import Problem

_FIRST_ROUNDS = 4
_LOOSE = 1.05  # a given controller's bound over its norm, above which the steps try to lower it
_STIFF = 100.0  # the ratio of the states' highest rate to their lowest


class SparseSteps(Method):
    """Alternate between P and K for a target, and take joint steps to lower the proved bound."""

    def supports(self, problem: Problem) -> bool:
        return problem.is_plain

    def is_needed(self, search: Search) -> bool:
        if not (search.strategy.uses_provers and super().is_needed(search)):
            return super().is_needed(search)
        proved = search.prove()
        if not search.given or search.run.expired:
            lacks_a_proof = search.best.cost < (search.level or math.inf)
            is_open = _suits_steps(search.problem) and not is_small(search.problem)
            return (lacks_a_proof or is_open) and not (proved or search.run.expired)
        if proved is None:
            return search.best.norm < math.inf
        is_loose = proved.level > _LOOSE * proved.norm and search.P is None
        return is_loose and _suits_steps(search.problem)

    def improve(self, search: Search) -> None:
        steps = Widening(search.problem, search.run, search.start)
        rounds = search.run.rounds(ROUNDS)
        if search.mu and (proved := steps.meet(search.mu, rounds)):
            offer_proved(search, proved, steps.norm(proved.theta))
            return
        minimum = Minimum(steps)
        with search.run.interruptible():
            if search.given:
                minimum.prove()
            elif rounds > steps.rounds or not search.mu:
                minimum.start()
                minimum.descend(rounds - steps.rounds, search.level)
        if best := minimum.best:
            mu = max(best.mu, search.mu or 0.0)  # F only grows with mu
            offer_proved(search, best._replace(mu=mu), minimum.norm)
        tried = f"P reached width {steps.width}."
        if search.given:
            search.cause = f"{tried} To know if it is, try a dense plant, or give your own P."
        elif search.run.expired:
            search.cause = f"{tried} Try a longer time_limit."
        else:
            search.cause = f"{tried} Try more links, a looser target or a stable initial."


class FirstSteps(SparseSteps):
    """Try for a target by a few steps, where they are sooner than a descent and then a proof.

    That is on a network with many controls whose rates are alike, as those of a chain are.
    """

    def is_needed(self, search: Search) -> bool:
        return (
            bool(search.level) and Method.is_needed(self, search) and _suits_steps(search.problem)
        )

    def improve(self, search: Search) -> None:
        steps = Widening(search.problem, search.run, search.start)
        if search.mu and (proved := steps.meet(search.mu, search.run.rounds(_FIRST_ROUNDS))):
            offer_proved(search, proved, steps.norm(proved.theta))


def _suits_steps(problem: Problem) -> bool:
    plant = problem.explicit.plants[0]
    x = state_scales(plant.A)
    rates = sparse.largest(sparse.scaled(plant.A, 1 / x, x), 1)
    is_stiff = not plant.dt and rates.max(initial=1.0) > _STIFF * rates.min(initial=math.inf)
    return not (is_stiff or has_projection(problem))


def offer_proved(search: Search, proved: Proved, norm: float) -> None:
    """Offer a proved design, and note its P."""
    search.offer(design := proved.design(norm))
    if search.proved is design:
        per_row = proved.P.nnz / max(proved.P.shape[0], 1)
        search.notes = [f"P has width {proved.width}, and {per_row:.3g} nonzeros a row."]
        if any(x.step == "norm" and x.stop and x.norm == norm for x in search.run.history):
            search.notes.append(
                "The search for the norm was cut short, and `sf.verify` repeats it."
            )
