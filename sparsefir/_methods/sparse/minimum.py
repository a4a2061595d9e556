"""The lowest bound for one gain, and the search for the gain with the lowest bound."""

from __future__ import annotations

import math

from sparsefir._arrays import Array
from sparsefir._methods.sparse.stabilization import Shifts
from sparsefir._methods.sparse.widening import Proved, Widening
from sparsefir._numerics import sparse
from sparsefir._numerics.balance import state_scales

_TIGHT = 1.01  # a bound within this factor of the norm needs no wider P
_WIDENINGS = 4
_WORTHWHILE = 0.002  # the least share of the bound that a round or a wider P must gain
_SHIFTS, _ROUNDS_A_SHIFT = 12, 2
_FIRST_TARGET = 10.0  # for the F_0 step, in units of |B1| |C1| + |D11|
_SMALLEST_NORM = 1e-6  # in the same units; a lower one is not proved


class Minimum:
    """`best` is the proved design with the lowest mu so far, and `norm` is its norm."""

    def __init__(self, steps: Widening) -> None:
        self.steps, self.run = steps, steps.run
        self.best: Proved | None = None
        self.norm = math.inf
        plant = steps.problem.plants[0]
        x = state_scales(plant.A)
        rate = 1.0 if plant.dt else sparse.norm_bound(sparse.scaled(plant.A, 1 / x, x)) or 1.0
        B, C = sparse.scaled(plant.B1, 1 / x), sparse.scaled(plant.C1, 1, x)
        self._unit = sparse.norm_bound(B) * sparse.norm_bound(C) / rate
        self._unit = self._unit + sparse.norm_bound(plant.D11) or 1.0
        self._smallest = _SMALLEST_NORM * self._unit

    @property
    def gamma(self) -> float:
        return math.sqrt(self.best.mu) if self.best else math.inf

    def prove(self, widenings: int = _WIDENINGS, norm: float | None = None) -> bool:
        """Bound the present gain, widening P while that pays. Say whether `best` has improved."""
        steps, first, last = self.steps, self.best, math.inf
        if self.run.expired:
            return False
        norm = steps.norm(steps.theta) if norm is None else norm
        for left in reversed(range(widenings + 1)):
            if self.run.expired or not norm < self.gamma:
                break
            proved = steps.bound(max(norm, self._smallest))
            gamma = math.sqrt(proved.mu) if proved else math.inf
            if gamma < self.gamma:
                self.best, self.norm = proved, norm
            paid = gamma <= (1 - _WORTHWHILE) * last
            if gamma <= _TIGHT * norm or not (paid and left and steps.widen()):
                break
            last = gamma
        return self.best is not first

    def start(self) -> None:
        """Find a first proved design, from the initial gain if there is one."""
        if not self.steps.has_gain:
            self.steps.guess(_FIRST_TARGET * self._unit)
        if not self.prove(1) and not self.run.expired:
            self._stabilize()

    def descend(self, rounds: int, target: float = 0.0) -> None:
        """Take joint steps until the bound is below a target, or two in a row gain nothing."""
        steps, stalled = self.steps, False
        for _ in range(rounds if steps.structure.size else 0):
            before, gamma = self.best, self.gamma
            if before is None or self.run.expired or gamma <= max(target, 2 * self._smallest):
                return
            proved = steps.descend(before)
            if proved and proved.mu < before.mu:
                self.best, self.norm = proved, steps.norm(proved.theta)
                if self.gamma > target:
                    self._extrapolate(before.theta)
            if self.gamma <= (1 - _WORTHWHILE) * gamma:
                stalled = False
            elif stalled or self.gamma <= (1 + _WORTHWHILE) * self.norm or not steps.widen():
                return
            else:
                stalled = True

    def _extrapolate(self, origin: Array) -> None:
        """Prove the furthest gain along the last step, or if that is unstable, the one before."""
        trail = list(self.steps.extrapolations(origin, self.norm))
        for norm, self.steps.theta in trail[::-1][:2]:
            if self.prove(0, norm):
                return

    def _stabilize(self) -> None:
        """Move the poles inward by descents on the shifted loop, until the loop is proved."""
        steps, shifts = self.steps, Shifts(self.steps.problem)
        steps.theta = theta = min(steps.theta, 0 * steps.theta, key=shifts.growth)
        growth, width = shifts.growth(theta), steps.width
        for _ in range(_SHIFTS):
            shifted = Minimum(Widening(shifts.beyond(growth), self.run, theta, width))
            shifted.prove(1)
            shifted.descend(_ROUNDS_A_SHIFT)
            if shifted.best is None:
                return
            theta, width, before = shifted.best.theta, shifted.best.width, growth
            steps.theta, growth = theta, shifts.growth(theta)
            if (growth < 0 and self.prove(1)) or growth > before - _WORTHWHILE * abs(before):
                return
