"""A primal-dual interior-point method with Nesterov-Todd scaling and Mehrotra's corrector.

The program is: minimize ``c'x`` subject to ``S = C + A(x) >= 0``. Its dual is: maximize ``-<C, Z>``
subject to ``A*(Z) = c`` and ``Z >= 0``. The change in S is always computed from the change in x, so
an inexact Newton step costs only dual feasibility, and a feasible x stays feasible.
"""

import copy
import functools
import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsefir.lmi import Array, Duals, Program, Solution, Stop
from sparsefir_backends.native._constraints import Constraints
from sparsefir_backends.native._equalities import Equalities
from sparsefir_backends.native._equilibrate import equilibrate, plain_units
from sparsefir_backends.native._newton import NewtonEquations, choose_methods
from sparsefir_backends.native._progress import Gauge, Measures
from sparsefir_backends.native._start import Iterate, starting_point
from sparsefir_backends.native._step import Mehrotra, embedded, least_rate, step_length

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
_EXACT_RAY = 1e-13  # an error from which a step can only move away by rounding


class Outcome(NamedTuple):
    stop: Stop
    x: Array | None
    duals: Duals | None = None
    ray: Duals | Array | None = None
    remark: str = ""


class InteriorPoint:
    """One solve. `now` is the present iterate with its measures."""

    def __init__(
        self, program: Program, method: str, tolerance: float, cap: int, deadline: float
    ) -> None:
        self.program, self.tolerance, self.deadline = program, tolerance, deadline
        self.iterations, self.cap, self._began = 0, cap, time.monotonic()
        self._method, constraints = method, Constraints(program)
        methods, budget = choose_methods(constraints, method, cap)
        constraints.group(keep_terms=methods[0] != "cholesky")
        self._constraints = constraints
        self._balanced = balanced = functools.cache(lambda: equilibrate(constraints))
        units = balanced() if len(program.f) else plain_units(constraints)
        self._equalities = equalities = Equalities(program, units.unknowns)
        self.newton = NewtonEquations(constraints, equalities, balanced, methods, budget, deadline)
        self._gauge = Gauge(constraints, units, equalities, tolerance)
        self.now = self._measured(starting_point(constraints, equalities, balanced))
        self._log(0.0, 0.0)

    def run(self) -> Outcome:
        """Iterate until there is a reason to stop."""
        if ray := self._conflict():
            return Outcome(Stop.INFEASIBLE, None, ray=ray, remark="the equalities conflict")
        best = nearest = self.now  # to an optimum, and to a ray
        stalled, sound = 0.0, True
        try:
            while not (outcome := self._reason_to_stop()):
                now = self.now
                progress = self._merit(now, 1.25) < self._merit(best)
                progress |= 1.25 * now.ray_error < nearest.ray_error
                stalled = 0.0 if progress else stalled + (0.1 if sound else 1.0)
                best = min(best, now, key=self._merit)
                nearest = min(nearest, now, key=lambda each: each.ray_error)
                if stalled >= _PATIENCE or nearest.ray_error < min(_EXACT_RAY, now.ray_error):
                    raise np.linalg.LinAlgError("rounding has stopped the progress")
                sound = self._step(failed=not (sound or progress))
        except (np.linalg.LinAlgError, FloatingPointError) as error:
            return self._after_rounding(best, nearest, str(error))
        return outcome

    def _after_rounding(self, best: Measures, nearest: Measures, cause: str) -> Outcome:
        """Return the best that a solve has to show when it cannot go on."""
        # A program with a very large solution has near rays too, but its gap falls beside them.
        diverged = best.balanced_error > _NEARLY_CONVERGED**0.5 or nearest.gap > 1e3 * best.gap
        if diverged and (ray := self._gauge.infeasibility(nearest, self.tolerance)):
            return Outcome(Stop.INFEASIBLE, nearest.iterate.x, ray=ray)
        if best.balanced_error > _NEARLY_CONVERGED:
            return self._outcome(Stop.BREAKDOWN, self.now, cause)
        errors = f"at an error of {best.error:.0e}, or {best.balanced_error:.0e} in balanced units"
        outcome = self._outcome(Stop.INACCURATE, best, f"{cause}, {errors}")
        if not self.now.primal_error and self.now.primal_value < best.primal_value:
            outcome = outcome._replace(x=self.now.iterate.x)  # The multipliers fail before x does.
        # Our own residuals round differently from those that decide.
        judged = self.program.errors(Solution(outcome.x, Stop.OPTIMAL, 0, 0, 0, "", outcome.duals))
        if max(best.balanced_error, judged.worst) <= self.tolerance:
            return outcome._replace(stop=Stop.OPTIMAL, remark="")
        return outcome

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
        self.newton.renew(before.iterate.cones, gauge.weights, failed)
        excess = gauge.excess(before)
        # Once the gap is closed only residuals are left, and a centring step can remove them all.
        closed = 0 < before.gap_error <= self.tolerance
        move = Mehrotra(before, gauge.c, self.newton, excess).move(centring=closed)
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
            return self._unbounded_if_feasible(direction)
        if not self._gauge.c.any() and self._fits([2 * each for each in now.residuals]):
            return self._outcome(Stop.OPTIMAL, now)  # feasible with half of the slack to spare
        # The start is the caller's point, not ours, so it does not count as reaching the goal.
        if self.iterations and (x := self._point_at_goal()) is not None:
            return self._outcome(Stop.GOAL, now)._replace(x=x)
        if now.error <= self.tolerance:
            return self._outcome(Stop.OPTIMAL, now)
        if self.iterations >= self.cap:
            return self._outcome(Stop.ITERATIONS, now)
        return self._outcome(Stop.TIME, now) if time.monotonic() >= self.deadline else None

    def _point_at_goal(self) -> Array | None:
        """Move straight down the objective to the goal, if the slack allows it already."""
        program, now, c = self.program, self.now, self._gauge.c
        x, cones, *_ = now.iterate
        if (program.goal is None and program.gap is None) or not c.any():
            return None
        if not self._fits(now.residuals):
            return None
        gap = max(now.gap, abs(now.primal_value - now.dual_value))
        share = program.gap or 0.0
        if now.dual_error <= share and gap <= share * abs(program.objective(x)):
            return x
        if program.goal is None:
            return None
        excess = program.objective(x) - program.goal
        if excess <= 0:
            return x
        if excess > 2 * gap:
            return None
        dx = self._equalities.step(-excess * c / (c @ c))
        dS = [cone.apply(dx) for cone in cones]

        def fits(length: float) -> bool:
            residuals = now.residuals or [0.0] * len(dS)
            return self._fits([length * S + r for S, r in zip(dS, residuals, strict=True)])

        if not fits(1.0):
            return None
        length = step_length(least_rate(cones, dS) / 0.99, longest=10.0)
        while length > 1 and not fits(length):
            length *= 0.8
        return x + max(1 + 1e-12, length) * dx

    def _fits(self, dS: Sequence[Array]) -> bool:
        """Whether the slacks stay inside their cones after this change."""
        return all(cone.contains(S) for cone, S in zip(self.now.iterate.cones, dS, strict=False))

    def _unbounded_if_feasible(self, ray: Array) -> Outcome:
        """A ray makes a program unbounded only if it has a feasible point, so look for one."""
        if not self.now.iterate.shift:
            return Outcome(Stop.UNBOUNDED, self.now.iterate.x, ray=ray)
        program = copy.copy(self.program)
        program.c, left = 0 * program.c, self.cap - self.iterations
        search = InteriorPoint(program, self._method, self.tolerance, left, self.deadline)
        outcome = search.run()
        self.iterations += search.iterations
        if outcome.stop == Stop.OPTIMAL:
            return Outcome(Stop.UNBOUNDED, outcome.x, ray=ray)
        return outcome._replace(duals=None)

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
