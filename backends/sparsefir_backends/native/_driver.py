"""The runs of the interior-point method that make up one solve. Most solves have one."""

import copy
import math
import time

import numpy as np

from sparsefir.lmi import Array, Program, Solution, Stop
from sparsefir_backends._structure import Factored
from sparsefir_backends.native._constraints import Constraints
from sparsefir_backends.native._cost import choose_methods
from sparsefir_backends.native._kyp import find_bounds
from sparsefir_backends.native._method import InteriorPoint, Outcome

_UNCAPPED_ITERATIONS = 150
_FEWEST_TO_RELAX = 100  # iterations, which leave room for two runs
_NOTES = {"kyp": "KYP steps", "cholesky": "factored Schur complement", "qr": "QR factors"}


class Driver:
    """Shares one cap and one deadline between the runs, and adds up their work."""

    def __init__(
        self, method: str, tolerance: float, iterations: int | None, time_limit: float | None
    ) -> None:
        self._method, self._tolerance = method, tolerance
        self._cap, self._began = iterations or _UNCAPPED_ITERATIONS, time.monotonic()
        self._deadline = self._began + (time_limit or math.inf)
        self._iterations, self._products, self._seconds = 0, 0, 0.0
        self._used: set[str] = set()

    def solve(self, program: Program) -> Solution:
        try:
            constraints = Constraints(program)
            outcome = self._without_bounds(constraints) or self._run(constraints)
            if outcome.stop == Stop.UNBOUNDED and outcome.x is None:
                outcome = self._if_feasible(program, outcome)
        except (np.linalg.LinAlgError, FloatingPointError) as error:
            outcome = Outcome(Stop.BREAKDOWN, None, remark=f"no starting point: {error}")
        stop, x, duals, ray, remark = outcome
        notes = [remark] if remark else []
        if self._products:
            notes.append(f"{self._products} conjugate-gradient products")
        notes += [note for name, note in _NOTES.items() if name in self._used]
        seconds = max(0.0, time.monotonic() - self._began - self._seconds), self._seconds
        return Solution(x, stop, self._iterations, *seconds, "; ".join(notes), duals, ray)

    def _run(self, constraints: Constraints) -> Outcome:
        left = self._cap - self._iterations
        method = InteriorPoint(constraints, self._method, self._tolerance, left, self._deadline)
        began = time.monotonic()
        outcome = method.run()
        self._seconds += time.monotonic() - began
        self._iterations += method.iterations
        self._products += method.newton.products
        self._used.update(method.newton.used)
        return outcome

    def _without_bounds(self, constraints: Constraints) -> Outcome | None:
        """Solve a KYP program without ``P >= 0``, and return the outcome if that holds anyway.

        It does whenever the system is stable. Without it the KYP step is exact, and conjugate
        gradients need fewer and cheaper products.
        """
        program, blocks = constraints.program, constraints.blocks
        if self._cap < _FEWEST_TO_RELAX or program.goal is not None or program.gap is not None:
            return None
        if choose_methods(constraints, self._method, self._cap)[0].name == "cholesky":
            return None
        if not (bounds := find_bounds(blocks)):
            return None
        outcome = self._run(constraints.without(bounds))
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
        program = copy.copy(program)
        program.c = 0 * program.c
        outcome = self._run(Constraints(program))
        if outcome.stop == Stop.OPTIMAL:
            return unbounded._replace(x=outcome.x)
        return outcome._replace(duals=None)
