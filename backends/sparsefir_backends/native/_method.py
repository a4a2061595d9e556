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
_PATIENCE = 6  # iterations without progress
_REDUCED_ACCURACY = 1e-6
_CERTAINTY = 1e9  # no solution lies within this distance, before we say that there is none


class Direction(NamedTuple):
    dx: Array
    dS: list[Array]
    dZ: list[Array]


class InteriorPoint:
    """One solve. `x` is the present iterate at every moment."""

    def __init__(
        self, program: Program, start: Start, method: str, tolerance: float, deadline: float
    ) -> None:
        self.program, self.tolerance, self.deadline = program, tolerance, deadline
        self.x, self.cones, self.shifts = start
        self.newton = NewtonEquations(program, self.cones, method, deadline)
        self.iterations = 0
        self.degree = sum(len(cone.point) for cone in self.cones)
        self._first_shift = float(self.shifts.max())
        self._error = math.inf
        self._residuals: list[Array | float] = []
        constants = [program.h, *(lmi.constant for lmi in program.lmis)]
        self._data_size = max(1.0, *(np.abs(each).max(initial=0.0) for each in constants))

    def run(self, cap: int) -> tuple[Stop, str]:
        """Iterate until there is a reason to stop, and return it."""
        best, stalled = math.inf, 0
        try:
            for self.iterations in range(cap + 1):  # noqa: B020
                if stop := self._verdict():
                    return stop, ""
                if self.iterations == cap:
                    break
                if time.monotonic() >= self.deadline:
                    return Stop.TIME, ""
                stalled = 0 if self._error < 0.8 * best else stalled + 1
                best = min(best, self._error)
                if stalled >= _PATIENCE and best < 1e3 * _REDUCED_ACCURACY:
                    raise np.linalg.LinAlgError("rounding has stopped the progress")
                self._step()
        except (np.linalg.LinAlgError, FloatingPointError) as error:
            if self._error <= _REDUCED_ACCURACY:
                return Stop.OPTIMAL, f"to an accuracy of {self._error:.0e} only"
            return Stop.BREAKDOWN, str(error)
        return Stop.ITERATIONS, ""

    @property
    def _gap(self) -> float:
        return float(sum(cone.point @ cone.point for cone in self.cones))

    def _step(self) -> None:
        cones, gap = self.cones, self._gap
        self.newton.renew()
        # Rough Newton steps serve until the gap is a thousandth of the objective.
        objective = max(abs(self.program.c @ self.x), 1e-6 * np.abs(self.program.c).max())
        accuracy = float(np.clip(1e3 * gap / objective, 1e-7, 1.0)) if objective else 1.0

        dx, dS, dZ = self._direction(
            [cone.diagonal(0 * cone.point) for cone in cones], 0.1 * accuracy
        )
        rates = [cone.rates(d) for cone, d in zip(cones, dS, strict=True)]
        primal = _step_length(min(least for least, _ in rates))
        dual = _step_length(-1 - max(greatest for _, greatest in rates))  # dZ is -point - dS
        predicted = sum(
            np.vdot(cone.diagonal(cone.point) + primal * S, cone.diagonal(cone.point) + dual * Z)
            for cone, S, Z in zip(cones, dS, dZ, strict=True)
        )
        reach = min(primal, dual)
        centering = min(1.0, max(predicted / gap, 0.0) ** max(1.0, 3 * reach**2))

        targets = [
            cone.diagonal(centering * gap / self.degree / cone.point) - cone.second_order(S, Z)
            for cone, S, Z in zip(cones, dS, dZ, strict=True)
        ]
        dx, dS, dZ = self._direction(targets, 0.03 * accuracy, refine=self._error < 1e-3)
        fraction = 0.9 + 0.09 * reach
        primal, dual = self._length(dS, fraction), self._length(dZ, fraction)
        self.x = self.x + primal * dx
        self.shifts = (1 - primal) * self.shifts
        for cone, S, Z in zip(cones, dS, dZ, strict=True):
            cone.advance(primal * S, dual * Z)

    def _direction(
        self, targets: Sequence[Array], tolerance: float, refine: bool = False
    ) -> Direction:
        """Return the step to feasibility after which, in each cone, ``dS + Z + dZ`` is its target."""
        b = -self.program.c
        for cone, target, residual in zip(self.cones, targets, self._residuals, strict=True):
            if (difference := target - residual).any():
                cone.add_adjoint(difference, b)
        dx = self.newton.solve(b, tolerance, refine)
        if not np.isfinite(dx).all():
            raise np.linalg.LinAlgError("the Newton step is not finite")
        dS = [cone.apply(dx) + r for cone, r in zip(self.cones, self._residuals, strict=True)]
        dZ = [
            target - cone.diagonal(cone.point) - S
            for cone, target, S in zip(self.cones, targets, dS, strict=True)
        ]
        return Direction(dx, dS, dZ)

    def _length(self, directions: Sequence[Array], fraction: float, longest: float = 1.0) -> float:
        """Return this fraction of the way to the boundary. The rates are estimates, so check it."""
        pairs = list(zip(self.cones, directions, strict=True))
        length = _step_length(min(cone.rates(d)[0] for cone, d in pairs) / fraction, longest)
        for _ in range(_BACKTRACKS):
            if all(cone.contains(length * d) for cone, d in pairs):
                return length
            length *= 0.8
        raise np.linalg.LinAlgError("no step stays inside the cone")

    def _verdict(self) -> Stop | None:
        """Measure the iterate, and return the reason to stop at it, if there is one."""
        c, x = self.program.c, self.x
        feasible = not self.shifts.any()
        if feasible and not c.any():
            return Stop.OPTIMAL
        if feasible and self._reach_goal():
            return Stop.GOAL
        self._residuals = [
            -shift * cone.unit() if shift else 0.0
            for cone, shift in zip(self.cones, self.shifts, strict=True)
        ]
        image = np.zeros(len(c))
        for cone in self.cones:
            cone.add_adjoint(cone.point, image)
        violation = sum(
            np.vdot(residual, cone.diagonal(cone.point))
            for cone, residual, shift in zip(self.cones, self._residuals, self.shifts, strict=True)
            if shift
        )
        gap, primal_value = self._gap, float(c @ x)
        dual_value = float(x @ image - gap - violation)
        size = max(abs(primal_value), 1e-2 * float(np.abs(c).max(initial=0.0))) or 1.0
        self._error = max(
            max(gap, abs(primal_value - dual_value)) / size,
            float(self.shifts.max()) / (self._first_shift or 1.0) * 10,
            1e-2 * float(np.linalg.norm(image - c) / (np.linalg.norm(c) or 1.0)),
        )
        if self._error <= self.tolerance:
            return Stop.OPTIMAL
        if not feasible and dual_value > _CERTAINTY * np.linalg.norm(image):
            return Stop.INFEASIBLE
        if feasible and -primal_value > _CERTAINTY * self._data_size * np.linalg.norm(c):
            return Stop.UNBOUNDED
        return None

    def _reach_goal(self) -> bool:
        """Move straight down the objective to the goal, if the slack allows it already."""
        program = self.program
        if program.goal is None:
            return False
        excess = program.objective(self.x) - program.goal
        if excess <= 0:
            return True
        dx = -excess * program.c / (program.c @ program.c)
        dS = [cone.apply(dx) for cone in self.cones]
        if not all(cone.contains(S) for cone, S in zip(self.cones, dS, strict=True)):
            return False
        self.x = self.x + max(1.0, self._length(dS, 0.99, longest=10.0)) * dx
        return True


def _step_length(least_rate: float, longest: float = 1.0) -> float:
    """Return the longest step, up to a bound, that keeps ``1 + step * rate`` from going negative."""
    return longest if least_rate * longest >= -1 else -1 / least_rate
