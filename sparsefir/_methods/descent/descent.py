"""Direct descent on the norm, from one start or from many.

Random gains are tried in pairs of opposite signs, as is the best design with some signs changed,
until enough starts agree or a budget is spent. Minima that are close to each other are compared
more finely, and the best is descended from afresh until that gains little.
"""

import contextlib
import copy
import math
from collections.abc import Iterator, Sequence

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.descent.dense_space import DenseSpace
from sparsefir._methods.descent.local import Local, Point
from sparsefir._methods.descent.merit import FAILURES, Merit
from sparsefir._methods.descent.space import Space
from sparsefir._methods.descent.sparse.space import SparseSpace
from sparsefir._methods.descent.stabilization import Instability
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.run import Run

_EVEN_STEPS = np.array([0.7548776662, 0.5698402910])  # its multiples fill the unit square evenly


def space_of(problem: Problem, run: Run) -> Space:
    """Return the space that suits the problem's plants."""
    return SparseSpace(problem, run.random) if problem.is_sparse else DenseSpace(problem)


class Descent:
    """A search, whose `designs` have exact norms, the best last. It ends at a norm of `goal`."""

    def __init__(
        self, problem: Problem, run: Run, goal: float = 0.0, space: Space | None = None
    ) -> None:
        self.problem, self.run, self.goal = problem, run, goal
        self.space = space or space_of(problem, run)
        self.merit = Merit(self.space)
        self.budget = self.space.budget(run)
        self.designs: list[Design] = []
        self.converged = True  # or else a limit ended the last refinement
        self._ends: list[Point] = []  # of the rough descents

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

    def descend(
        self, theta: Array, sharpness: range | None = None, stalled: float = tuning.STALLED
    ) -> None:
        """Descend from theta, with room for its size to grow."""
        x = self.space.point(theta)
        limit = max(self.merit.limit, tuning.GROWTH_OF_GAIN * np.abs(x).max(initial=0.0))
        Local(Merit(self.space, limit), self, (), stalled).descend(x, sharpness or tuning.ROUGH)

    def restrict(self, merit: Merit) -> Design:
        """Return the best design near the best so far that is within a merit's tighter limits."""
        other = copy.copy(self)
        other.designs, other.goal = [], 0.0
        self.budget.allow(0.1)
        Local(merit, other).descend(self.space.point(self.best.theta), tuning.FINE[1:-1])
        return other.best

    def quality(self, theta: Array) -> tuple[float, float]:
        """Return what orders starts from the best: the merit, or else the growth to be removed."""
        x = self.merit.clipped(self.space.point(theta))
        value = self.merit(x, math.inf, [[]] * len(self.problem.requirements)).value
        return value, 0.0 if value < math.inf else Instability(self.merit, x).excess

    def first_guess(self) -> Array:
        """Return the best of the space's guesses."""
        best, least = self.problem.structure.neutral, (math.inf, math.inf)
        with np.errstate(all="ignore"), contextlib.suppress(*FAILURES):
            for theta in self.space.guesses():
                if (own := self.quality(theta)) >= least:
                    break
                best, least = theta, own
                if self.run.expired or own[0] <= math.log(self.goal or 1e-300):
                    break
        return best

    def search(
        self, starts: Sequence[Array] = (), patience: int | None = None, extensions: int = 0
    ) -> None:
        """Descend from these starts, from no gain and from random ones, until enough agree.

        A budget that ends before even two do is given so many `extensions`, if starts are cheap.
        """
        descents: list[Local] = []
        refused, patience = 0, patience or tuning.PATIENCE
        for x in self._starts(starts):
            local = Local(self.merit, self, descents)
            with self.budget.for_a_start():
                refused += local.descend(x, tuning.ROUGH) == "hard goals"
            descents.append(local)
            self._ends += [local.best] if local.best else []
            norms = [each.lowest for each in descents]
            agreeing = sum(norm < self.best.cost * (1 + tuning.SAME) for norm in norms)
            # A start that ends elsewhere shows that there are other minima, so it asks for more.
            enough = agreeing >= patience + min(len(norms) - agreeing, patience)
            enough &= len(norms) >= patience + len(starts) - 1  # proposals tend to be alike
            infeasible = self.best.cost == math.inf and refused >= 2 * patience
            enough |= self.best.cost < math.inf and not self.budget.affords_a_start
            enough |= self.best.cost <= self.goal * (1 + tuning.GLOBAL)
            in_doubt = agreeing < 2 and self.budget.affords_a_start
            if self.budget.spent and in_doubt and extensions:
                extensions -= 1
                self.budget.extend()
            if self.finished or not self.space.size or enough or infeasible:
                return

    def refine(self, effort: float = 0.3) -> None:
        """Take the best design to its minimum, starting afresh until that gains nothing."""
        self.budget.allow(tuning.CONVERGING * effort)
        sharpness = tuning.FINE[1:] if self._ends else tuning.FINE  # the blunt ones are done
        for x in self._rivals():
            if self.budget.affords_a_start and not self.finished:
                self.descend(self.space.theta(x), tuning.FINE[1:-1])
        while (before := self.best).norm < math.inf and not self.finished:
            if self.budget.affords_a_start:
                self.descend(before.theta, sharpness, tuning.THOROUGH)
            else:  # the last digits are not worth much work
                self.descend(before.theta, tuning.FINE[:-1])
            if not self.best.gains_on(before, tuning.CONVERGED):
                break
            sharpness = tuning.FINE
        self.converged = self.best.cost <= self.goal or not self.budget.spent

    def _rivals(self) -> list[Array]:
        """Return the rough minima that are too close in norm to rank, if there are several.

        Two points belong to different minima if the merit rises between them.
        """
        ends, self._ends = sorted(self._ends, key=lambda each: each.norm), []
        known: list[list[float]] = [[0.0] for _ in self.problem.requirements]

        def are_apart(one: Point, other: Point) -> bool:
            ceiling = max(one.merit, other.merit) + tuning.SAME / 5
            return self.merit((one.x + other.x) / 2, ceiling, known).value == math.inf

        rivals: list[Point] = []
        with np.errstate(all="ignore"):
            for end in ends if self.budget.affords_a_start and not self.finished else ():
                if end.norm > self.best.cost * (1 + tuning.RIVALRY) or len(rivals) == tuning.RIVALS:
                    break
                if all(are_apart(end, each) for each in rivals):
                    rivals.append(end)
        return [each.x for each in rivals] if len(rivals) > 1 else []

    def _starts(self, given: Sequence[Array]) -> Iterator[Array]:
        """Yield the starts. After a random one come a variant of the best, and its mirror."""
        space, random, mirrored = self.space, self.run.random, False
        yield from map(space.point, given)
        if space.size and space.structure.is_affine:
            yield space.point(self.first_guess())
        yield space.neutral
        for step in self._random_steps():
            yield space.neutral + step
            # Only a design shows how large the gains must be. Its signs may be the wrong ones.
            reached = space.point(self.best.theta) - space.neutral
            if self.best.norm < math.inf and reached.any():
                flipped = random.uniform(size=space.size) < (0.5 if mirrored else 1.0)
                flipped[random.integers(space.size)] = mirrored = True
                factors = np.exp(random.normal(size=space.size)) * np.where(flipped, -1, 1)
                yield space.neutral + factors * reached
            yield space.neutral - step

    def _random_steps(self) -> Iterator[Array]:
        """Yield steps whose lengths, and the speeds at which those are measured, spread evenly."""
        space, random = self.space, self.run.random
        shares = random.uniform(size=2)
        while True:
            shares = (shares + _EVEN_STEPS) % 1
            distance = 10 ** np.interp(shares[0], (0, 1), tuning.DISTANCES)
            shift = space.fastest * (space.slowest / space.fastest) ** shares[1]
            metric = space.metric(space.neutral, shift)
            step = random.normal(size=space.size) * distance / math.sqrt(space.size)
            yield np.linalg.cholesky(metric) @ step if metric.ndim == 2 else np.sqrt(metric) * step
