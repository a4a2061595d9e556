"""How much work a search may do. It is counted, and not timed, so that a seed reproduces a run."""

import contextlib
import math
from collections.abc import Iterator

from sparsefir._methods import tuning
from sparsefir._problem.problem import Problem
from sparsefir._problem.run import Run


class Budget:
    """Evaluations of the loops: how many were `used`, and how many more may be.

    One takes about so many `operations`, with the interpreter's overhead counted in.
    """

    def __init__(self, problem: Problem, run: Run) -> None:
        self.used, self._last, self._run, self._size = 0, 0, run, problem.structure.size
        self._extra = 0
        plants = [each.trimmed for each in problem.requirements]
        self.operations = sum(
            4e6 + 6e4 * each.nx**1.5 + 20 * each.nx**3 + 200 * each.nx * each.nw * each.nz
            for each in plants
        )

    def allow(self, effort: float, most: float = math.inf) -> None:
        """Set the budget from here on. An effort of one suits a thorough search."""
        wanted = tuning.EVALUATIONS + tuning.EVALUATIONS_AN_UNKNOWN * min(self._size, 40)
        thorough = min(wanted, max(tuning.OPERATIONS / self.operations, 200))
        self._last = self.used + math.ceil(min(effort * thorough, most))

    def extend(self) -> None:
        """Allow a further search, which takes nothing from what the refinement can afford."""
        self.allow(1.0)
        self._extra += self._last - self.used

    @contextlib.contextmanager
    def for_a_start(self) -> Iterator[None]:
        """Keep one slow descent from using up the work of several starts, if there can be any."""
        last, share = self._last, tuning.EVALUATIONS_A_START
        if 2 * share * self.operations < tuning.OPERATIONS_FOR_STARTS:
            self._last = min(last, self.used + share)
        try:
            yield
        finally:
            self._last = last

    @property
    def spent(self) -> bool:
        return self.used >= self._last or self._run.expired

    @property
    def affords_a_start(self) -> bool:
        """Whether the work so far is little enough for a further start to be worth its cost."""
        return (self.used - self._extra) * self.operations < tuning.OPERATIONS_FOR_STARTS
