"""The runs of the interior-point method that make up one solve. Most solves have one."""

import copy
import math
import time
from collections.abc import Callable

import numpy as np

from sparsefir.lmi import Array, Program, Solution, Stop
from sparsefir_backends._structure import Factored
from sparsefir_backends.native._constraints import Constraints
from sparsefir_backends.native._cost import choose_methods
from sparsefir_backends.native._kyp import find_bounds
from sparsefir_backends.native._method import InteriorPoint, Judge, Outcome
from sparsefir_backends.native._restated import restated

_UNCAPPED_ITERATIONS = 150
_FEWEST_TO_RELAX = 100  # iterations, which leave room for two runs
_NEAR_MISS = 10  # times the tolerance
_NOTES = {
    "restated": "presolved",
    "kyp": "KYP steps",
    "cholesky": "factored Schur complement",
    "qr": "QR factors",
}


class Driver:
    """Shares one cap and one deadline between the runs, and adds up their work."""

    def __init__(
        self,
        method: str,
        tolerance: float,
        iterations: int | None,
        time_limit: float | None,
        accepts: Callable[[Program, Solution], bool],
    ) -> None:
        self._accepts = accepts
        self._method, self._tolerance = method, tolerance
        self._cap, self._began = iterations or _UNCAPPED_ITERATIONS, time.monotonic()
        self._deadline = self._began + (time_limit or math.inf)
        self._iterations, self._products, self._seconds = 0, 0, 0.0
        self._used: set[str] = set()

    def solve(self, program: Program) -> Solution:
        try:
            outcome = self._by_restating(program)
        except (np.linalg.LinAlgError, FloatingPointError):
            outcome = None
        if outcome is None:
            outcome = self._as_it_stands(program)
        elif doubt := self._doubt(program, outcome):
            second = self._as_it_stands(program)
            unfinished = second.stop in (Stop.TIME, Stop.ITERATIONS) and doubt < math.inf
            if not unfinished and self._doubt(program, second) <= doubt:
                outcome = second
                self._used.discard("restated")
        stop, x, duals, ray, remark = outcome
        notes = [remark] if remark else []
        if self._products:
            notes.append(f"{self._products} conjugate-gradient products")
        notes += [note for name, note in _NOTES.items() if name in self._used]
        seconds = max(0.0, time.monotonic() - self._began - self._seconds), self._seconds
        return Solution(x, stop, self._iterations, *seconds, "; ".join(notes), duals, ray)

    def _by_restating(self, program: Program) -> Outcome | None:
        """Solve a better program, if there is one, until the original's errors are small."""
        if not self._is_unhurried(program) or not (other := restated(program)):
            return None
        judge = Judge(lambda each: self._accepts(program, other.restore(each).solution()), True)
        outcome = other.restore(self._solved(other.program, judge))
        self._used.add("restated")
        return self._if_feasible(program, outcome) if program.proves(outcome.ray) else outcome

    def _as_it_stands(self, program: Program) -> Outcome:
        try:
            return self._if_feasible(program, self._solved(program, self._judge(program)))
        except (np.linalg.LinAlgError, FloatingPointError) as failure:
            return Outcome(Stop.BREAKDOWN, None, remark=f"no starting point: {failure}")

    def _judge(self, program: Program) -> Judge:
        return Judge(lambda outcome: self._accepts(program, outcome.solution()))

    def _doubt(self, program: Program, outcome: Outcome) -> float:
        """Return zero if another run is not worth its time, and otherwise the error."""
        if outcome.stop in (Stop.INFEASIBLE, Stop.UNBOUNDED):
            return 0.0 if program.proves(outcome.ray) else math.inf
        if outcome.stop not in (Stop.INACCURATE, Stop.BREAKDOWN):
            return 0.0
        known = outcome.x is not None and outcome.duals is not None
        found = program.errors(outcome.solution()).worst if known else math.inf
        return 0.0 if found <= _NEAR_MISS * self._tolerance else found

    def _is_unhurried(self, program: Program) -> bool:
        """Whether only the optimum counts, and the cap leaves room for a second run."""
        return self._cap >= _FEWEST_TO_RELAX and program.goal is None and program.gap is None

    def _solved(self, program: Program, judge: Judge) -> Outcome:
        constraints = Constraints(program)
        return self._without_bounds(constraints, judge) or self._run(constraints, judge)

    def _run(self, constraints: Constraints, judge: Judge) -> Outcome:
        left = self._cap - self._iterations
        method = InteriorPoint(
            constraints, self._method, self._tolerance, left, self._deadline, judge
        )
        began = time.monotonic()
        outcome = method.run()
        self._seconds += time.monotonic() - began
        self._iterations += method.iterations
        self._products += method.newton.products
        self._used.update(method.newton.used)
        return outcome

    def _without_bounds(self, constraints: Constraints, judge: Judge) -> Outcome | None:
        """Solve a KYP program without ``P >= 0``, and return the outcome if that holds anyway.

        It does whenever the system is stable. Without it the KYP step is exact, and conjugate
        gradients need fewer and cheaper products.
        """
        program, blocks = constraints.program, constraints.blocks
        if not self._is_unhurried(program) or not (bounds := find_bounds(blocks)):
            return None
        is_design = sum(bool(X.shape) for X in program.variables) > 1  # whose bound is often active
        if is_design and choose_methods(constraints, self._method, self._cap)[0].name == "cholesky":
            return None
        outcome = self._run(constraints.without(bounds), judge)
        if outcome.stop in (Stop.INFEASIBLE, Stop.TIME, Stop.ITERATIONS):
            return outcome
        if outcome.stop not in (Stop.OPTIMAL, Stop.INACCURATE) or outcome.x is None:
            return None
        return outcome if all(self._holds(blocks[k], outcome.x) for k in bounds) else None

    def _holds(self, block: Factored, x: Array) -> bool:
        values = np.linalg.eigvalsh(block.constant + block.apply(x))
        return bool(values[0] >= -self._tolerance * min(1.0, values[-1]))

    def _if_feasible(self, program: Program, unbounded: Outcome) -> Outcome:
        """A ray makes a program unbounded only if it has a feasible point, so look for one."""
        if unbounded.stop != Stop.UNBOUNDED or unbounded.x is not None:
            return unbounded
        program = copy.copy(program)
        program.c = 0 * program.c
        outcome = self._run(Constraints(program), self._judge(program))
        if outcome.stop == Stop.OPTIMAL:
            return unbounded._replace(x=outcome.x)
        return outcome._replace(duals=None)
