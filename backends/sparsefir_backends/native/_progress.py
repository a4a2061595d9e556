"""How far an iterate is from an optimum, or from a proof that there is none."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparsefir.lmi import Array, Duals
from sparsefir_backends.native._constraints import Constraints
from sparsefir_backends.native._equalities import Equalities
from sparsefir_backends.native._equilibrate import Units
from sparsefir_backends.native._start import Iterate

_SMALLEST_OBJECTIVE = 1e-2  # in the balanced units; below it the gap is not measured relatively
_EPSILON = float(np.finfo(float).eps)
_RELATIVE_GAP = 0.1  # its weight beside the gap that DIMACS defines
_SHRUNK = 1e-4
_RAY_ERROR = 1e-14  # in the balanced units


class Measures(NamedTuple):
    """An iterate with its residuals. Those of the cones are directions, or none if feasible."""

    iterate: Iterate
    residuals: list[Array]
    dual_residual: Array
    gap: float
    primal_value: float
    dual_value: float
    difference: float
    """The largest of the gap's forms, which differ while there are residuals."""
    gap_error: float
    primal_error: float
    dual_error: float
    balanced_error: float
    """The largest of those three in the balanced units alone."""
    ray_error: float
    """How far the multipliers are from a ray, relative to their size."""
    multipliers: float
    """Their trace in the balanced units, or zero outside the embedding."""
    size: float
    """The norm of x in the balanced units."""

    @property
    def error(self) -> float:
        """The worst error. DIMACS's gap is what is promised, and the relative one is a guard."""
        primal, dual = self.primal_value, self.dual_value
        gap = self.difference / (1 + abs(primal) + abs(dual))
        gap = min(self.gap_error, max(gap, _RELATIVE_GAP * self.gap_error))
        return max(gap, self.primal_error, self.dual_error)


class Gauge:
    """Takes each error as DIMACS defines it and in the balanced units, and reports the larger.

    The first is what a tolerance promises. Alone it would accept a wrong optimum of data whose
    rows differ in size by more than the tolerance.
    """

    def __init__(
        self, constraints: Constraints, units: Units, equalities: Equalities, tolerance: float
    ) -> None:
        self.units, self.tolerance = units, tolerance
        self._program = program = constraints.program
        self._constraints, self._equalities = constraints, equalities
        self._units, self._x_units = constraints.by_cone(units.rows), units.unknowns
        self.c = equalities.reduced(program.c)
        self._C_size = 1 + max(np.abs(each).max() for each in constraints.constants())
        self._per_shift = max(each.max() for each in units.rows) / self._C_size
        self._c_size = 1 + float(np.abs(program.c).max())
        self._c_unit = float(np.abs(program.c * units.unknowns).max()) if self.c.any() else 0.0
        self.weights = self._c_size**-2 + (0.1 * units.unknowns / (self._c_unit or 1.0)) ** 2
        self._peak = 0.0

    def without_drift(self, iterate: Iterate) -> Iterate:
        """Recompute the slacks if x has shrunk so much that its earlier rounding would show."""
        size = _norm(iterate.x / self._x_units) + 1 + iterate.shift
        self._peak = max(self._peak, size)
        if size > _SHRUNK * self._peak:
            return iterate
        self._peak, cones = size, []
        slacks = self._constraints.packed(self._constraints.values(iterate.x))
        for cone, S, unit in zip(iterate.cones, slacks, self._units, strict=True):
            drift = cone.scaled(S + cone.diagonal(iterate.shift * unit)) - cone.center
            moves = cone.contains(2 * drift)
            cones.append(cone.advanced(drift, 0 * drift, 1.0, 1.0) if moves else cone)
        return iterate._replace(cones=cones)

    def measure(self, iterate: Iterate) -> Measures:
        x, cones, shift, kappa = iterate
        image, gap, residuals, violation = np.zeros(len(x)), 0.0, [], 0.0
        for cone, unit in zip(cones, self._units, strict=True):
            cone.add_image(image)
            gap += float(np.vdot(cone.point, cone.point))
            if shift:
                residuals.append(-shift * cone.scaled(unit))
                violation += float(np.vdot(residuals[-1], cone.center))
        residual = self._equalities.reduced(image) - self.c
        primal = float(self._program.c @ x)
        dual = primal + float(x @ residual) - gap - violation
        trace, primal_error = -violation / (shift or 1.0), shift * self._per_shift
        if kappa and not shift:
            pairs = zip(cones, self._units, strict=True)
            trace = sum(float(np.vdot(cone.scaled(unit), cone.center)) for cone, unit in pairs)
        length = _norm(x / self._x_units)
        rounding = _EPSILON * length  # of the constraints at so large an x
        if shift <= self.tolerance < max(primal_error, rounding):  # Those are only bounds.
            primal_error = self._violation(x)
        infeasibility = max(shift, min(primal_error, rounding))
        errors = 0.0, max(shift, primal_error), 0.0, infeasibility
        difference = max(gap, abs(gap + violation), abs(primal - dual))
        if self._c_unit:  # Otherwise the multipliers that are zero are optimal.
            size = max(abs(primal), _SMALLEST_OBJECTIVE * self._c_unit)
            beyond_rounding = _norm(residual * self._x_units) - _RAY_ERROR * trace
            balanced = 0.1 * beyond_rounding / self._c_unit
            errors = (
                difference / min(size, 1 + abs(primal) + abs(dual)),
                errors[1],
                max(_norm(residual) / self._c_size, balanced),
                max(difference / size, infeasibility, balanced),
            )
        ray_error = math.inf
        if shift and dual - primal + self.c @ x > 0:
            ray_error = _norm((residual + self.c) * self._x_units) / trace
        values = gap, primal, dual, difference
        return Measures(iterate, residuals, residual, *values, *errors, ray_error, trace, length)

    def is_foretold(self, now: Measures) -> bool:
        """Whether the errors leave room for rounding, and the shift is small in any row's units."""
        return max(1.2 * now.error, now.iterate.shift * self._per_shift) <= self.tolerance

    def _violation(self, x: Array) -> float:
        """Return how far x is outside the cones, as DIMACS measures it."""
        least = (np.linalg.eigvalsh(S) if S.ndim == 2 else S for S in self._constraints.values(x))
        return -min(0.0, *(float(each.min()) for each in least)) / self._C_size

    def excess(self, now: Measures) -> Callable[[Array], float]:
        """Return the ratio of a Newton step's residual to what the accuracy in sight allows.

        In the embedding the dual residual must keep pace with the gap. Otherwise it may lag.
        """
        weights, units, x = self.weights, self._x_units, now.iterate.x
        allowed = max(
            0.1 * math.sqrt(weights @ now.dual_residual**2),
            0.3 * self.tolerance if self._c_unit else 0.0,
            0.0 if now.iterate.kappa else now.gap_error,
        )
        spare, rounding = 0.2 * now.gap, 0.1 * _RAY_ERROR * now.multipliers

        def excess(r: Array) -> float:
            ratio = max(math.sqrt(weights.dot(r * r)) / (allowed or 1.0), abs(r.dot(x)) / spare)
            return min(ratio, _norm(r * units) / rounding) if rounding and ratio > 1 else ratio

        return excess

    def duals(self, iterate: Iterate, objective: float = 1.0) -> Duals:
        """Return the multipliers, with those of the equalities fitted to this multiple of c."""
        lmis, inequalities = self._constraints.multipliers(iterate.cones)
        rest = objective * self._program.c
        for cone in iterate.cones if self._equalities else ():
            cone.add_adjoint(-cone.center, rest)
        return Duals(lmis, inequalities, self._equalities.multipliers(rest))

    def infeasibility(self, now: Measures, error: float = _RAY_ERROR) -> Duals | None:
        """Return the multipliers if they are a ray, up to rounding, that the core accepts."""
        if now.ray_error > error:
            return None
        ray = self.duals(now.iterate, objective=0.0)
        return ray if self._program.proves(ray) else None

    def unboundedness(self, now: Measures, error: float = _RAY_ERROR) -> Array | None:
        """Return the point if it is so far down the objective as to be a ray itself."""
        if -now.primal_value * error <= self._c_unit * (1 + now.iterate.shift):
            return None
        ray = self._equalities.step(now.iterate.x)
        return ray if self._program.proves(ray) else None


def _norm(v: Array) -> float:
    return math.sqrt(v @ v)
