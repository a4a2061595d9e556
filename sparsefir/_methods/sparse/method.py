"""The steps with a sparse P, as a method of the driver."""

from sparsefir._methods.driver import Method, Search
from sparsefir._methods.sparse.minimum import Minimum
from sparsefir._methods.sparse.widening import ROUNDS, Proved, Widening
from sparsefir._problem.problem import Problem


class SparseSteps(Method):
    """Alternate between P and K for a target, and take joint steps to lower the proved bound."""

    def supports(self, problem: Problem) -> bool:
        return problem.is_sparse and problem.plants[0].E is None

    def is_needed(self, search: Search) -> bool:
        return super().is_needed(search) and not (search.given and search.proved)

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
