"""Direct descent on the norm, from one start or from many."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from sparsefir._arrays import Array
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.run import Run
from sparsefir._search import tuning
from sparsefir._search.local import Budget, Local
from sparsefir._search.merit import Merit
from sparsefir._search.space import Space


class Descent:
    """A search, whose `designs` have exact norms, the best last. It ends at a norm of `goal`."""

    def __init__(self, problem: Problem, run: Run, goal: float = 0.0) -> None:
        self.problem, self.run, self.goal = problem, run, goal
        self.space = space = Space(problem)
        self.merit = Merit(space, min(space.open_decay / 2, tuning.LEAST_DECAY * space.fastest))
        self.budget = Budget(self.merit, run)
        self.designs: list[Design] = []

    @property
    def best(self) -> Design:
        return self.designs[-1] if self.designs else Design(self.problem.structure.neutral)

    @property
    def finished(self) -> bool:
        return self.best.cost <= self.goal or self.budget.spent

    def keep(self, design: Design) -> None:
        """Keep a design if it is the best."""
        if design.rank < self.best.rank:
            self.designs.append(design)

    def descend(self, theta: Array, tolerance: float, cold: bool = False) -> None:
        """Descend from theta, which if `cold` is not known to be near a minimum."""
        Local(self.merit, self, tolerance).descend(self.space.point(theta), cold)

    def search(self, starts: Sequence[Array] = (), patience: int | None = None) -> None:
        """Descend from these starts, from no gain and from random ones, until enough agree."""
        norms: list[float] = []
        refused, patience = 0, patience or tuning.PATIENCE
        for x in self._starts(starts):
            local = Local(self.merit, self, tuning.ROUGH, self.best)
            refused += local.descend(x, cold=len(norms) >= len(starts)) == "hard goals"
            norms.append(local.lowest)
            agreeing = sum(norm < self.best.cost * (1 + tuning.SAME) for norm in norms)
            # A start that ends elsewhere shows that there are other minima, so it asks for more.
            enough = agreeing >= patience + min(len(norms) - agreeing, patience)
            infeasible = self.best.cost == math.inf and refused >= 2 * patience
            if self.finished or not self.space.size or enough or infeasible:
                return

    def refine(self, effort: float = 0.3) -> None:
        """Take the best design all the way to its minimum."""
        self.budget.allow(effort)
        if self.best.cost < math.inf and not self.finished:
            self.descend(self.best.theta, tuning.FINE)

    def restrict(self, merit: Merit, allowed: float) -> bool:
        """Adopt tighter limits, if a design within them is found with a norm up to `allowed`."""
        if self.run.expired:
            return False
        other = _Restricted(self.run, self.budget)
        self.budget.allow(0.1)
        Local(merit, other, tuning.FINE).descend(self.space.point(self.best.theta))
        if found := [each for each in other.designs if each.cost <= allowed]:
            self.merit = merit
            self.designs.append(min(found, key=lambda each: each.cost))
        return bool(found)

    def _starts(self, given: Sequence[Array]) -> Iterator[Array]:
        space, random = self.space, self.run.random
        yield from map(space.point, given)
        yield space.neutral
        while True:
            centre = space.neutral
            shift = space.fastest * (space.slowest / space.fastest) ** random.uniform()
            if self.best.norm < math.inf and random.uniform() < tuning.NEAR_THE_BEST:
                centre = space.point(self.best.theta)
            distance, metric = 10 ** random.uniform(-0.7, 0.8), space.metric(centre, shift)
            step = random.normal(size=space.size) * distance / math.sqrt(space.size)
            yield centre + (
                np.linalg.cholesky(metric) @ step if metric.ndim == 2 else np.sqrt(metric) * step
            )


class _Restricted:
    """A search that keeps every design, since none will be as good as the unrestricted best."""

    def __init__(self, run: Run, budget: Budget) -> None:
        self.run, self.budget, self.goal = run, budget, 0.0
        self.designs: list[Design] = []

    def keep(self, design: Design) -> None:
        self.designs.append(design)
