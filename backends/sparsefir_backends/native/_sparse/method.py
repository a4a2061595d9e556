"""A barrier method that keeps only the slack S, which is as sparse as the LMI.

Each iteration centres the point among those with its objective, and then moves most of the way to
the boundary along the tangent of the central path. An infeasible start is first given a shift,
``S + r I``, and r is minimized in the same way until it is zero.

The barrier is ``-log det S + trace(inv(S0) S)``, whose minimum is at the start S0. The analytic
centre of ``-log det S`` alone may be far from every optimum, and a path from it takes many times
the iterations. The added term does not move the path's end.
"""

from __future__ import annotations

import itertools
import logging
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparsefir.lmi import Duals, Program, Stop
from sparsefir_backends.native._sparse.cholesky import Cholesky
from sparsefir_backends.native._sparse.clock import Clock
from sparsefir_backends.native._sparse.newton import Directions, NewtonEquations
from sparsefir_backends.native._sparse.operator import Operator

Array = NDArray[Any]

_TRIALS = 60  # factorizations in one search along a line
_GROWTH = 1.3  # between the lengths tried in the search for the boundary
_FRACTION = 0.75  # of the longest of them that fits
_CERTAINTY = 1e9  # an objective this many times the data's size is taken to be unbounded
_REDUCED_ACCURACY = 1e-4
_DUAL_STEPS = 4
_RAY_ERROR = 1e-13  # in the equations of a ray whose trace is 1
_SHORT, _BENT_TRIALS = 6.0, 8
_LOG = logging.getLogger("sparsefir.native")


def may_stop_early(program: Program) -> bool:
    return program.goal is not None or program.gap is not None


class Barrier:
    """One solve. `x` is the present iterate at every moment, with the shift as its last entry."""

    x: Array
    factor: Cholesky
    _centred: tuple[Array, float]
    """The last point that was near the central path, and the objective's weight there."""

    def __init__(self, program: Program, tolerance: float, cap: int, clock: Clock) -> None:
        self.program, self.tolerance, self.cap = program, tolerance, cap
        self.operator = Operator(program, clock)
        self.newton = NewtonEquations(self.operator)
        self.iterations, self.gap, self._reach = 0, math.inf, 1.0
        self._hinted = may_stop_early(program)
        self._c = np.append(program.c, 0.0)
        self._shift = np.append(np.zeros(program.size), 1.0)
        self._data_size = float(np.abs(self.operator.constant.data).max(initial=0.0)) or 1.0
        self._start()

    def run(self) -> tuple[Stop, str]:
        """Iterate until there is a reason to stop, and return it with any remark."""
        program = self.program
        try:
            if self.x[-1] > 0 and (stop := self._minimize(self._shift, 0.0)) is not Stop.GOAL:
                return (Stop.INFEASIBLE if stop is Stop.OPTIMAL else stop), ""
            if not program.c.any():
                return Stop.OPTIMAL, ""
            if np.delete(self._c, self.operator.dyads.unknown).any():
                return Stop.UNBOUNDED, "the objective holds an unknown that no constraint does"
            goal = -math.inf if program.goal is None else program.goal - program.offset
            return self._minimize(self._c, goal), ""
        except TimeoutError:
            return Stop.TIME, ""
        except (np.linalg.LinAlgError, FloatingPointError) as error:
            if self.x[-1] == 0 and self._has_no_floor(self._c):
                return Stop.UNBOUNDED, ""
            accuracy = self.gap / self._size(self._c) if program.c.any() else math.inf
            if self.x[-1] > 0 or accuracy > _REDUCED_ACCURACY:
                return Stop.BREAKDOWN, str(error)
            return Stop.OPTIMAL, f"to an accuracy of {accuracy:.0e} only"

    def duals(self) -> Duals:
        """Return the multipliers of an optimum, or those of the least shift, which are a ray.

        They are known only on the chordal extension, and have a semidefinite completion.
        """
        program, chordal = self.program, self.operator.chordal
        c = self._shift if self.x[-1] > 0 else self._c
        values = self._dual_point(c) if c.any() else np.zeros(chordal.size)
        Z, edges = chordal.matrix(values), np.cumsum([0, *(lmi.order for lmi in program.lmis)])
        blocks = tuple(Z[a:b, a:b] for a, b in itertools.pairwise(edges))
        return Duals(blocks, Z.diagonal()[edges[-1] :])

    def _dual_point(self, c: Array) -> Array:
        """Take accurate Newton steps at the last weight, until one gives a point of the dual."""
        (x, weight), values = self._centred, np.zeros(self.operator.chordal.size)
        error = _RAY_ERROR if c is self._shift else self.tolerance * np.abs(c).max() / 2
        for _ in range(_DUAL_STEPS):
            if (factor := self._factor(x)) is None:
                break
            values, step = self.newton.dual(x, factor, c, weight, self._free(c), error)
            if self._factor(x - step):
                break
            lengths = (length for length in 0.5 ** np.arange(10) if self._factor(x + length * step))
            x = x + _FRACTION * next(lengths, 0.0) * step
        return values

    def _start(self) -> None:
        """Find a feasible point: the hint, one with a worse objective, or one with a shift."""
        start = self.program.start
        x = np.append(np.zeros(self.program.size) if start is None else start, 0.0)
        if self._move(x):
            return
        radius = float(abs(self.operator.matrix(x)).sum(axis=1).max()) or 1.0
        worse = self.operator.matrix(self._c) - self.operator.constant
        if worse.nnz and (worse.diagonal() >= 0).all():
            unit = radius / abs(worse).max() * self._c
            for length in 4.0 ** np.arange(-3, 4):
                if self._factor(x + length * unit) and self._move(x + 2 * length * unit):
                    return
        if not self._move(x + 2 * radius * self._shift):
            raise np.linalg.LinAlgError("the data are too large")

    def _minimize(self, c: Array, goal: float) -> Stop:
        shifted, free = c is self._shift, self._free(c)
        self.gap, self._reach = math.inf, 0.3 * math.sqrt(self.operator.order)
        self.newton.restart()
        while self.iterations < self.cap:
            before, directions = c @ self.x, self.newton.solve(self.x, self.factor, c, free)
            self.iterations += 1
            opposite = self.x - directions.centering
            if self._centre(directions, opposite):
                self._bound_gap(c, opposite, directions)
                self._descend(c, directions.descent)
            if self._reach_goal(c, goal, before - c @ self.x):
                return Stop.GOAL
            objective = c @ self.x + self.program.offset
            _LOG.debug(
                "%3d  objective %.6e  gap %.1e  products %d",
                self.iterations,
                objective,
                self.gap,
                self.newton.products,
            )
            if self.gap <= self._enough(c):
                converged = shifted or self.gap <= self.tolerance * self._size(c)
                return Stop.OPTIMAL if converged else Stop.GOAL
            if self._has_no_floor(c):
                return Stop.UNBOUNDED
        return Stop.ITERATIONS

    def _free(self, c: Array) -> Array:
        return np.ones(len(c)) if c is self._shift else 1 - self._shift

    def _has_no_floor(self, c: Array) -> bool:
        return bool(-c @ self.x > _CERTAINTY * self._data_size * np.linalg.norm(c))

    def _centre(self, directions: Directions, opposite: Array) -> bool:
        """Take a damped Newton step, and say whether the point is now near the central path.

        It is if the whole step fits, and so does its opposite, which makes ``W (S - dS) W`` a
        point of the dual. A descent from any other point can jam against the boundary.
        """
        length, fall = 1.0, directions.decrement**2
        if fall < 1e-4:
            return True
        for _ in range(_TRIALS):
            x = self.x + length * directions.centering
            factor = self._factor(x)
            ceiling = self.factor.barrier - length * (0.25 * fall + directions.drift)
            if factor and factor.barrier <= ceiling:
                self.x, self.factor = x, factor
                return length == 1 and (fall < 1 or self._factor(opposite) is not None)
            length *= 0.6
        raise np.linalg.LinAlgError("rounding has stopped the progress")

    def _enough(self, c: Array) -> float:
        """Return the duality gap at which to stop."""
        if c is self._shift:
            return _REDUCED_ACCURACY * self._size(c)
        objective = abs(c @ self.x + self.program.offset)
        return max(self.tolerance * self._size(c), (self.program.gap or 0.0) * objective)

    def _bound_gap(self, c: Array, opposite: Array, directions: Directions) -> None:
        """Bound the duality gap by the dual point of this weight, or of a greater one if it can.

        The first bound is about the order over the weight. Where few eigenvalues are active that
        is far too high, and the dual point of a much greater weight is still feasible. That is too
        near the boundary to give duals, so it serves only a program with a hint.
        """
        order, weight, wanted = self.operator.order, directions.weight, self._enough(c)
        if weight <= 0:
            return
        self.gap = (order + directions.decrement * math.sqrt(order)) / weight
        self._centred = self.x, weight
        slope = -c @ directions.descent
        active = weight * slope**2  # the part of the gap that a greater weight leaves
        if self._hinted and self.gap > wanted > 2 * active:
            length = (order / (0.9 * wanted - active) - weight) * slope
            if self._factor(opposite - length * directions.descent):
                self.gap = 0.9 * wanted

    def _descend(self, c: Array, direction: Array) -> None:
        """Go most of the way to the boundary, searching from the length that fitted last."""
        length = self._reach
        fits = self._factor(self.x + length * direction) is not None
        for trial in range(_TRIALS):
            ratio = _GROWTH ** (1 + trial // 2)
            longer = length * ratio if fits else length / ratio
            if (self._factor(self.x + longer * direction) is not None) != fits:
                length = min(length, longer)
                break
            length = longer
        self._reach = length
        # A short step means that few eigenvalues are active, and that the boundary curves. If the
        # objective is a margin, a step that takes only half the gain can then go much further.
        bent, longer = direction - (c @ direction) / (c @ c) / 2 * c, 3 * length
        for _ in range(_BENT_TRIALS if length < _SHORT else 0):
            if not self._factor(self.x + longer * bent):
                break
            direction, length, longer = bent, longer, _GROWTH**2 * longer
        if not self._move(self.x + _FRACTION * length * direction):
            raise np.linalg.LinAlgError("no step stays inside the cone")

    def _reach_goal(self, c: Array, goal: float, last_fall: float) -> bool:
        """Move straight down the objective to the goal, if it is near and the slack allows it."""
        excess = c @ self.x - goal
        if c is self._shift:
            return self._move(self.x * (1 - c))
        return excess <= 0 or (
            excess < last_fall and self._move(self.x - (1 + 1e-9) * excess * c / (c @ c))
        )

    def _size(self, c: Array) -> float:
        return float(max(abs(c @ self.x), 1e-2 * np.abs(c).max()))

    def _factor(self, x: Array) -> Cholesky | None:
        return Cholesky.of(self.operator.chordal, self.operator.slack(x))

    def _move(self, x: Array) -> bool:
        """Go to x if it is strictly feasible."""
        if factor := self._factor(x):
            self.x, self.factor = x, factor
        return factor is not None
