"""A primal-dual interior-point method with Nesterov-Todd scaling and Mehrotra's corrector.

The program is: minimize ``c'x`` subject to ``S = C + A(x) >= 0``. Its dual is: maximize ``-<C, Z>``
subject to ``A*(Z) = c`` and ``Z >= 0``. The change in S is always computed from the change in x, so
an inexact Newton step costs only dual feasibility, and a feasible x stays feasible.
"""

import functools
import logging
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsefir.lmi import Array, Duals, Solution, Stop
from sparsefir_backends.native._constraints import Constraints
from sparsefir_backends.native._cost import choose_methods, products_per_solve
from sparsefir_backends.native._equalities import Equalities
from sparsefir_backends.native._equilibrate import equilibrate, plain_units
from sparsefir_backends.native._hints import fits, point_at_goal
from sparsefir_backends.native._newton import NewtonEquations
from sparsefir_backends.native._progress import Gauge, Measures
from sparsefir_backends.native._start import Iterate, starting_point
from sparsefir_backends.native._step import Mehrotra, embedded

_LOG = logging.getLogger("sparsefir.native")
_LOG_LINE = (
    "%(iteration)3d  primal %(primal)+.8e  dual %(dual)+.8e  errors: gap %(gap_error).1e "
    "primal %(primal_error).1e dual %(dual_error).1e ray %(ray_error).1e  "
    "steps %(primal_step).2f %(dual_step).2f  %(newton)s  %(seconds).3f s"
)
_PATIENCE = 3  # steps spoilt by rounding since the last progress; a sound one counts a tenth
_VANISHING_STEP = 1e-3
_SHORT_STEP = 0.2  # of the dual: a sign that its solution lies far beyond the iterate
_FEWEST_TO_EMBED = 20  # iterations left, which a change of course needs to repay itself
_NEARLY_CONVERGED = 1e-3
_RESTRAINT = 0.2
_SETTLED = 1e-6
_LARGEST_SIZE = 1e20
_LENIENCE = 100  # on the balanced error, once the promised ones are met and rounding rules
_EXACT_RAY = 1e-13  # an error from which a step can only move away by rounding


class Outcome(NamedTuple):
    """Why a solve stopped. `Stop.UNBOUNDED` has no x if no feasible one is known."""

    stop: Stop
    x: Array | None
    duals: Duals | None = None
    ray: Duals | Array | None = None
    remark: str = ""

    def solution(self) -> Solution:
        return Solution(self.x, self.stop, 0, 0.0, 0.0, self.remark, self.duals, self.ray)


class Judge(NamedTuple):
    """The core's verdict on an optimum, which forgives rounding. Our own errors only foretell it.

    It is `distant` if it judges another program, for which the one being solved stands.
    """

    accepts: Callable[[Outcome], bool]
    distant: bool = False


class InteriorPoint:
    """One solve. `now` is the present iterate with its measures."""

    def __init__(
        self,
        constraints: Constraints,
        method: str,
        tolerance: float,
        cap: int,
        deadline: float,
        judge: Judge,
    ) -> None:
        self.program = program = constraints.program
        self.tolerance, self.deadline, self._judge = tolerance, deadline, judge
        self._promised = tolerance  # The other is tightened for as long as the judge refuses.
        self.iterations, self.cap, self._began = 0, cap, time.monotonic()
        methods, most = choose_methods(constraints, method, cap), products_per_solve(cap)
        self._constraints = constraints = constraints.grouped(methods[0].name != "cholesky")
        # With no objective and a short cap, the start decides the point, so it is in the user's
        # units. Nor is there an embedding, whose points run off if the program is infeasible.
        as_given = not program.c.any() and cap <= _FEWEST_TO_EMBED
        choose_units = plain_units if as_given else equilibrate
        self._balanced = balanced = functools.cache(lambda: choose_units(constraints))
        units = balanced() if len(program.f) else plain_units(constraints)
        self._equalities = equalities = Equalities(program, units.unknowns)
        self.newton = NewtonEquations(constraints, equalities, balanced, methods, most, deadline)
        self._gauge = Gauge(constraints, units, equalities, tolerance)
        start = starting_point(constraints, equalities, balanced)
        self.now = self._measured(start._replace(kappa=0.0) if as_given else start)
        self._log(0.0, 0.0)

    def run(self) -> Outcome:
        """Iterate until there is a reason to stop."""
        if ray := self._conflict():
            return Outcome(Stop.INFEASIBLE, None, ray=ray, remark="the equalities conflict")
        best = nearest = lowest = self.now  # by its errors, its multipliers' ray and its objective
        stalled, sound, largest = 0.0, True, self.now.size
        try:
            while not (outcome := self._reason_to_stop()):
                now = self.now
                progress = self._merit(now, 1.25) < self._merit(best)
                if best.balanced_error > _SETTLED:
                    progress |= 1.25 * now.ray_error < nearest.ray_error
                    progress |= 2 * largest < now.size < _LARGEST_SIZE  # on the way to a ray
                stalled = 0.0 if progress else stalled + (0.1 if sound else 1.0)
                largest = max(largest, now.size) if progress else largest
                best = min(best, now, key=self._merit)
                nearest = min(nearest, now, key=lambda each: each.ray_error)
                lowest = min(lowest, now, key=lambda each: each.primal_value)
                if stalled >= _PATIENCE or nearest.ray_error < min(_EXACT_RAY, now.ray_error):
                    raise np.linalg.LinAlgError("rounding has stopped the progress")
                sound = self._step(failed=not (sound or progress))
        except (np.linalg.LinAlgError, FloatingPointError) as failure:
            return self._after_rounding(best, nearest, lowest, str(failure))
        return outcome

    def _after_rounding(
        self, best: Measures, nearest: Measures, lowest: Measures, cause: str
    ) -> Outcome:
        """Return the best that a solve has to show when it cannot go on."""
        # A program with a very large solution has near rays too, but its gap falls beside them.
        diverged = best.balanced_error > _NEARLY_CONVERGED**0.5 or nearest.gap > 1e3 * best.gap
        if diverged and (ray := self._gauge.infeasibility(nearest, self._promised)):
            return Outcome(Stop.INFEASIBLE, nearest.iterate.x, ray=ray)
        if best.balanced_error > _NEARLY_CONVERGED:
            direction = self._gauge.unboundedness(lowest, self._promised)
            if direction is not None and best.balanced_error > _NEARLY_CONVERGED**0.5:
                return Outcome(Stop.UNBOUNDED, None, ray=direction)
            return self._outcome(Stop.BREAKDOWN, self.now, cause)
        errors = f"at an error of {best.error:.0e}, or {best.balanced_error:.0e} in balanced units"
        outcome = self._outcome(Stop.INACCURATE, best, f"{cause}, {errors}")
        if not self.now.primal_error and self.now.primal_value < best.primal_value:
            outcome = outcome._replace(x=self.now.iterate.x)  # The multipliers fail before x does.
        if best.balanced_error <= _LENIENCE * self._promised and self._judge.accepts(outcome):
            return outcome._replace(stop=Stop.OPTIMAL, remark="")
        return outcome

    def _restraint(self) -> float:
        """Return the least share of the gap that a step should leave, for residuals to catch up."""
        now = self.now
        if 0 < now.gap_error <= self.tolerance:
            return 1.0
        lagging = max(now.dual_error, now.primal_error / _LENIENCE)
        return _RESTRAINT if 0 < now.gap_error < min(_NEARLY_CONVERGED, lagging) else 0.0

    def _measured(self, iterate: Iterate) -> Measures:
        """Measure in the balanced units once they matter, which in a short solve is never."""
        if not iterate.kappa:
            now = self._gauge.measure(iterate)
            if now.error > max(_NEARLY_CONVERGED, self.tolerance):
                return now
            if self._gauge.units is self._balanced():
                return now
        if self._gauge.units is not (units := self._balanced()):
            self._gauge = Gauge(self._constraints, units, self._equalities, self.tolerance)
        return self._gauge.measure(iterate)

    def _merit(self, at: Measures, factor: float = 1.0) -> tuple[float, float]:
        """The error in the balanced units comes first, since rounding may hide it in the others."""
        return max(factor * at.balanced_error, self.tolerance), factor * at.error

    def _step(self, failed: bool) -> bool:
        """Take a step, and return whether it was sound: rounding had no great part in it."""
        before, gauge = self.now, self._gauge
        if before.gap_error and max(before.gap_error, before.iterate.shift) < _SETTLED:
            self.newton.settle()
        self.newton.renew(before.iterate.cones, gauge.weights, failed)
        excess = gauge.excess(before)
        move = Mehrotra(before, gauge.c, self.newton, excess).move(self._restraint())
        iterate = move.iterate
        if move.dual < _SHORT_STEP and self.cap - self.iterations > _FEWEST_TO_EMBED:
            iterate = embedded(iterate)
        self.now = self._measured(gauge.without_drift(iterate))
        self.iterations += 1
        self._log(move.primal, move.dual)
        return (
            before.balanced_error > self.tolerance
            and max(move.primal, move.dual) > _VANISHING_STEP
            and excess(self.now.dual_residual - move.remainder * before.dual_residual) <= 3
        )

    def _reason_to_stop(self) -> Outcome | None:
        now, idle = self.now, self.newton.factorization.ray
        if (ray := self._gauge.infeasibility(now)) is not None:
            return Outcome(Stop.INFEASIBLE, now.iterate.x, ray=ray)
        direction = idle if self.program.proves(idle) else self._gauge.unboundedness(now)
        if direction is not None:
            x = now.iterate.x if fits(now.iterate.cones, now.residuals) else None
            return Outcome(Stop.UNBOUNDED, x, ray=direction)
        if not self._gauge.c.any():
            if fits(now.iterate.cones, [2 * each for each in now.residuals]):
                outcome = self._outcome(Stop.OPTIMAL, now)  # with half of the slack to spare
                if not self._judge.distant or self._judge.accepts(outcome):
                    return outcome
        elif self.iterations:  # The start is the caller's point, so it does not reach a goal.
            x = point_at_goal(self.program, now, self._equalities)
            if x is not None:
                return self._outcome(Stop.GOAL, now)._replace(x=x)
        if (met := now.error <= self.tolerance) or now.balanced_error <= self.tolerance:
            outcome = self._outcome(Stop.OPTIMAL, now)
            sure = met and not self._judge.distant and self._gauge.is_foretold(now)
            if sure or self._judge.accepts(outcome):
                return outcome
            if met:
                self.tolerance = self._gauge.tolerance = now.error / 5
        if self.iterations >= self.cap:
            return self._outcome(Stop.ITERATIONS, now)
        return self._outcome(Stop.TIME, now) if time.monotonic() >= self.deadline else None

    def _conflict(self) -> Duals | None:
        """Return a ray if the equalities alone have no solution."""
        if not len(self.program.f) or (y := self._equalities.conflict(self.now.iterate.x)) is None:
            return None
        ray = replace(self._zero_duals(), equalities=y)
        return ray if self.program.proves(ray) else None

    def _zero_duals(self) -> Duals:
        """Return zero for the cones, which is optimal if the equalities fix the objective."""
        program = self.program
        lmis = tuple(np.zeros((lmi.order, lmi.order)) for lmi in program.lmis)
        return Duals(lmis, np.zeros(len(program.h)), self._equalities.multipliers(program.c))

    def _outcome(self, stop: Stop, at: Measures, remark: str = "") -> Outcome:
        with np.errstate(all="ignore"):
            duals = self._gauge.duals(at.iterate) if self._gauge.c.any() else self._zero_duals()
        return Outcome(stop, at.iterate.x, duals, remark=remark)

    def _log(self, primal_step: float, dual_step: float) -> None:
        if _LOG.isEnabledFor(logging.DEBUG):
            now, offset = self.now, self.program.offset
            record = {
                "iteration": self.iterations,
                "primal": now.primal_value + offset,
                "dual": now.dual_value + offset,
                "gap_error": now.gap_error,
                "primal_error": now.primal_error,
                "dual_error": now.dual_error,
                "ray_error": now.ray_error,
                "primal_step": primal_step,
                "dual_step": dual_step,
                "newton": self.newton.method,
                "seconds": time.monotonic() - self._began,
            }
            _LOG.debug(_LOG_LINE, record)
