"""A primal-dual interior-point method with Nesterov-Todd scaling and Mehrotra's corrector.

The program is: minimize ``c'x`` subject to ``S = C + A(x) >= 0``. Its dual is: maximize ``-<C, Z>``
subject to ``A*(Z) = c`` and ``Z >= 0``. The change in S is always computed from the change in x, so
an inexact Newton step costs only dual feasibility, and a feasible x stays feasible.
"""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir.lmi import Program, Stop
from sparsefir_backends.native._newton import NewtonEquations
from sparsefir_backends.native._start import Start

_BACKTRACKS = 8
_PATIENCE = 6  # iterations without progress, once nearly converged
_REDUCED_ACCURACY = 1e-5
_CERTAINTY = 1e9  # no solution lies within this distance, before we say that there is none
_PREDICTOR_TOLERANCE = 0.1
_CORRECTOR_TOLERANCE = 0.03


class Direction(NamedTuple):
    dx: Array
    dS: list[Array]
    dZ: list[Array]


class InteriorPoint:
    """One solve. `x` is the present iterate at every moment."""

    def __init__(
        self,
        program: Program,
        start: Start,
        method: str,
        tolerance: float,
        cap: int,
        deadline: float,
    ) -> None:
        self.program, self.tolerance, self.deadline = program, tolerance, deadline
        self.x, self.cones, self.shifts = start
        self.newton = NewtonEquations(program, self.cones, method, cap, deadline)
        self.iterations, self.cap = 0, cap
        self.degree = sum(len(cone.point) for cone in self.cones)
        self._first_shift = float(self.shifts.max()) or 1.0
        constants = [program.h, *(lmi.constant for lmi in program.lmis)]
        self._data_size = max(1.0, *(np.abs(each).max(initial=0.0) for each in constants))
        self._looseness = 1.0  # the factor on the tolerances of conjugate gradients
        self._measure()

    def run(self) -> tuple[Stop, str]:
        """Iterate until there is a reason to stop, and return it with any remark."""
        least_error, best, stalled = math.inf, self.x, 0
        try:
            while not (stop := self._reason_to_stop()):
                stalled = 0 if self.error < 0.8 * least_error else stalled + 1
                if self.error < least_error:
                    least_error, best = self.error, self.x
                if stalled >= _PATIENCE and least_error < 10 * _REDUCED_ACCURACY:
                    raise np.linalg.LinAlgError("rounding has stopped the progress")
                self._step()
        except (np.linalg.LinAlgError, FloatingPointError) as error:
            if least_error > _REDUCED_ACCURACY:
                return Stop.BREAKDOWN, str(error)
            self.x = best
            return Stop.OPTIMAL, f"to an accuracy of {least_error:.0e} only"
        return stop, ""

    def _step(self) -> None:
        self.newton.renew()
        targets, reach = self._predict()
        tolerance = _CORRECTOR_TOLERANCE * self._looseness
        dx, dS, dZ = self._direction(targets, tolerance, refine=self.error < 1e-3)
        fraction = 0.8 + 0.19 * reach
        primal, dual = self._length(dS, fraction), self._length(dZ, fraction)
        for cone, S, Z in zip(self.cones, dS, dZ, strict=True):
            cone.advance(primal * S, dual * Z)
        self.x, self.shifts = self.x + primal * dx, (1 - primal) * self.shifts
        self.iterations += 1
        expected = (1 - dual) * self.dual_residual
        self._measure()
        self._tighten(abs(float((self.dual_residual - expected) @ self.x)))

    def _predict(self) -> tuple[list[Array], float]:
        """Return the corrector's targets, and how far the step straight to the optimum can go."""
        cones = self.cones
        zeros = [0 * cone.center for cone in cones]
        _, dS, dZ = self._direction(zeros, _PREDICTOR_TOLERANCE * self._looseness)
        rates = [cone.rates(S) for cone, S in zip(cones, dS, strict=True)]
        primal = _step_length(min(least for least, _ in rates))
        dual = _step_length(-1 - max(greatest for _, greatest in rates))  # dZ is -point - dS
        gap = sum(
            np.vdot(cone.center + primal * S, cone.center + dual * Z)
            for cone, S, Z in zip(cones, dS, dZ, strict=True)
        )
        reach = min(primal, dual)
        centering = min(1.0, max(gap / self.gap, 0.0) ** max(1.0, 3 * reach**2))
        # The second-order term is that of a full step, and misleads where only a short one fits.
        # An infeasible iterate needs all of it, or a proof of infeasibility is slow to grow.
        trust = 1.0 if self.shifts.any() else min(1.0, 2.5 * math.sqrt(primal * dual))
        targets = [
            cone.diagonal(centering * self.gap / self.degree / cone.point)
            - trust * cone.second_order(S, Z)
            for cone, S, Z in zip(cones, dS, dZ, strict=True)
        ]
        return targets, reach

    def _direction(
        self, targets: Sequence[Array], tolerance: float, refine: bool = False
    ) -> Direction:
        """Return the step to feasibility that makes ``point + dS + dZ`` each cone's target."""
        b = -self.program.c
        for cone, target, residual in zip(self.cones, targets, self.residuals, strict=True):
            if (difference := target - residual).any():
                cone.add_adjoint(difference, b)
        dx = self.newton.solve(b, tolerance, refine)
        if not np.isfinite(dx).all():
            raise np.linalg.LinAlgError("the Newton step is not finite")
        dS = [cone.apply(dx) + r for cone, r in zip(self.cones, self.residuals, strict=True)]
        dZ = [
            target - cone.center - S
            for cone, target, S in zip(self.cones, targets, dS, strict=True)
        ]
        return Direction(dx, dS, dZ)

    def _length(self, directions: Sequence[Array], fraction: float, longest: float = 1.0) -> float:
        """Return this fraction of the way to the boundary. The rates are estimates, so check it."""
        pairs = list(zip(self.cones, directions, strict=True))
        length = _step_length(min(cone.rates(d)[0] for cone, d in pairs) / fraction, longest)
        for _ in range(_BACKTRACKS):
            if all(cone.exact_rates or cone.contains(length * d) for cone, d in pairs):
                return length
            length *= 0.8
        raise np.linalg.LinAlgError("no step stays inside the cone")

    def _tighten(self, spoilt: float) -> None:
        """Ask more of conjugate gradients if they `spoilt` the dual objective, or near the end."""
        if spoilt > 0.2 * self.gap:
            self._looseness *= max(0.03, 0.1 * self.gap / spoilt)
        self._looseness = max(1e-7, min(self._looseness, 1e3 * self.error))

    def _measure(self) -> None:
        """Compute the residuals, the gap and the one relative `error` that sums them up."""
        c = self.program.c
        self.residuals: list[Array | float] = []
        image, violation = np.zeros(len(c)), 0.0
        for cone, shift in zip(self.cones, self.shifts, strict=True):
            cone.add_adjoint(cone.point, image)
            self.residuals.append(-shift * cone.unit() if shift else 0.0)
            if shift:
                violation += np.vdot(self.residuals[-1], cone.center)
        self.gap = float(sum(cone.point @ cone.point for cone in self.cones))
        self.dual_residual = image - c
        self.primal_value = float(c @ self.x)
        self.dual_value = float(self.x @ image - self.gap - violation)
        size = max(abs(self.primal_value), 1e-2 * np.abs(c).max()) or 1.0
        self.error = max(
            max(self.gap, abs(self.primal_value - self.dual_value)) / size,
            10 * float(self.shifts.max()) / self._first_shift,
            1e-2 * float(np.linalg.norm(self.dual_residual) / (np.linalg.norm(c) or 1.0)),
        )

    def _reason_to_stop(self) -> Stop | None:
        c = self.program.c
        if self.shifts.any():
            if self.dual_value > _CERTAINTY * np.linalg.norm(self.dual_residual + c):
                return Stop.INFEASIBLE
        elif not c.any():
            return Stop.OPTIMAL
        elif self.iterations and self._reach_goal():  # the start is the caller's point, not ours
            return Stop.GOAL
        elif self.newton.factorization.unbounded or (
            -self.primal_value > _CERTAINTY * self._data_size * np.linalg.norm(c)
        ):
            return Stop.UNBOUNDED
        if self.error <= self.tolerance:
            return Stop.OPTIMAL
        if self.iterations >= self.cap:
            return Stop.ITERATIONS
        return Stop.TIME if time.monotonic() >= self.deadline else None

    def _reach_goal(self) -> bool:
        """Move straight down the objective to the goal, if the slack allows it already."""
        program = self.program
        if program.goal is None:
            return False
        excess = program.objective(self.x) - program.goal
        if excess <= 0:
            return True
        if excess > 2 * max(self.gap, abs(self.primal_value - self.dual_value)):
            return False
        dx = -excess * program.c / (program.c @ program.c)
        dS = [cone.apply(dx) for cone in self.cones]
        if not all(cone.contains(S) for cone, S in zip(self.cones, dS, strict=True)):
            return False
        self.x = self.x + max(1 + 1e-12, self._length(dS, 0.99, longest=10.0)) * dx
        return True


def _step_length(least_rate: float, longest: float = 1.0) -> float:
    """Return the longest step, up to a bound, for which ``1 + step * rate`` is not negative."""
    return longest if least_rate * longest >= -1 else -1 / least_rate
