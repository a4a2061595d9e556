"""The tests of the rays behind ``infeasible`` and ``unbounded``, and their like for a point.

A ray whose residual is small in norm proves only that no small point is feasible. So each equation
is held to the sizes of its own terms, which no change of units affects.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg

from sparsefir._arrays import EPSILON, Array
from sparsefir._errors import InputError
from sparsefir.lmi._accuracy import (
    Data,
    adjoint,
    checked_duals,
    constant_part,
    dual_sizes,
    linear_parts,
)
from sparsefir.lmi._matrices import (
    Matrix,
    completion_violation,
    congruence,
    dense,
    plus_diagonal,
    stored,
    violation,
)
from sparsefir.lmi._solution import Duals

RAY_TOLERANCE = 1e-6
_NEARLY = 1e-2  # the relative residual from which a ray is refined
_GROSS = 1e-3  # the violation of a constraint, relative to its terms, that no optimum may have
_NEWTON_STEPS = 8
_GRADIENT_STEPS = 100


def cleaned(program: Data, ray: Duals | Array, refine: bool = False) -> Duals | Array | None:
    """Return the ray that passes, or None.

    An interior-point method leaves small numbers where a ray must be exactly zero, and a
    componentwise test cannot excuse those. So they are dropped, a decade at a time. With `refine`,
    Newton's method then mends the equations that this has disturbed.
    """
    with np.errstate(all="ignore"):
        if not isinstance(ray, Duals):
            d = np.asarray(ray, dtype=float)
            if d.shape != (program.size,):
                raise InputError(f"The ray has shape {d.shape}, for {program.size} unknowns.")
            directions = (d * kept for kept in _supports(np.abs(d)))
            return next((each for each in directions if _is_unbounded(program, each)), None)
        ray = checked_duals(program, ray)
        sizes = [*(Z.diagonal() for Z in ray.lmis), ray.inequalities, np.abs(ray.equalities)]
        parts = []
        for kept in _supports(np.concatenate(sizes)):
            *rows, z, y = np.split(kept, np.cumsum([len(each) for each in sizes[:-1]]))
            lmis = tuple(map(congruence, ray.lmis, rows))
            part = Duals(lmis, z * ray.inequalities, y * ray.equalities)
            if _is_infeasible(program, part):
                return part
            parts += [part] if refine and all(isinstance(Z, np.ndarray) for Z in lmis) else []
        steps = (each for part in reversed(parts) for each in _refinements(program, part))
        return next((each for each in steps if _is_infeasible(program, each)), None)


def _refinements(program: Data, ray: Duals) -> Iterator[Duals]:
    """Yield Gauss-Newton steps on the ray's equations, for as long as they converge."""
    error = _NEARLY
    for _ in range(_NEWTON_STEPS):
        weights = _inverse(dual_sizes(program, ray)[1])
        residual = weights * adjoint(program, ray)
        error, previous = np.abs(residual).max(initial=0), error
        if not error < previous:
            return
        yield (ray := _newton_step(program, ray, weights, residual))


def _newton_step(program: Data, ray: Duals, weights: Array, residual: Array) -> Duals:
    """Return ``(I - M) Z (I - M)'`` with ``M = diag(Z) A(w)``, which stays in the cone."""
    z, y = ray.inequalities, ray.equalities

    def factors(v: Array) -> tuple[list[Array], Array, Array]:
        w = weights * v
        pairs = zip(ray.lmis, linear_parts(program, w), strict=True)
        matrices = [Z.diagonal()[:, None] * dense(M) for Z, M in pairs]
        return matrices, z * (program.G @ w), y * (program.E @ w)

    def change(v: Array) -> Array:
        matrices, dz, dy = factors(v)
        halves = [M @ Z for M, Z in zip(matrices, ray.lmis, strict=True)]
        step = Duals(tuple(H + H.T for H in halves), 2 * dz * z, 2 * dy * y)
        return weights * adjoint(program, step)

    normal = scipy.sparse.linalg.LinearOperator((program.size,) * 2, change, dtype=float)
    v = scipy.sparse.linalg.cg(normal, residual, rtol=1e-3, maxiter=_GRADIENT_STEPS)[0]
    matrices, dz, dy = factors(v)
    moves = (np.eye(len(M)) - M for M in matrices)
    lmis = tuple(T @ Z @ T.T for T, Z in zip(moves, ray.lmis, strict=True))
    return Duals(lmis, z * (1 - dz) ** 2, y * (1 - dy) ** 2)


def _supports(sizes: Array) -> Iterator[Array]:
    counts = {0}
    for fraction in 0.0, *np.logspace(-16, -2, 15):
        kept = sizes > fraction * sizes.max(initial=0)
        if (count := int(kept.sum())) not in counts:
            counts.add(count)
            yield kept.astype(float)


def _is_infeasible(program: Data, ray: Duals) -> bool:
    roots, (constant, sizes) = [np.sqrt(Z.diagonal()) for Z in ray.lmis], dual_sizes(program, ray)
    allowed = _allowance(-constant_part(program, ray) / constant)
    return (
        bool(np.all(np.abs(adjoint(program, ray)) <= allowed * sizes))
        and allowed > 0
        and all(
            completion_violation(congruence(Z, _inverse(d))) <= allowed
            for Z, d in zip(ray.lmis, roots, strict=True)
        )
    )


def _is_unbounded(program: Data, d: Array) -> bool:
    size = np.abs(d)
    allowed = _allowance(-(program.c @ d) / (np.abs(program.c) @ size))
    return (
        allowed > 0
        and bool(np.all(np.abs(program.E @ d) <= allowed * (abs(program.E) @ size)))
        and all(each.holds(allowed) for each in _constraints(program, d, weight=0.0))
    )


def is_nearly_feasible(program: Data, x: Array, tolerance: float) -> bool:
    """Whether x, or x without entries too small to move the objective, grossly violates nothing.

    The DIMACS errors are absolute, so they overlook a row whose entries are all tiny. They also
    overlook a margin that is tiny beside the other terms. If only such margins keep zero from being
    feasible, a point that misses them shows nothing: it must meet half of each.
    """
    allowed, slight = _gross(tolerance), tolerance**0.5 * (1 + abs(program.c @ x))

    def is_near(x: Array) -> bool:
        constraints = _constraints(program, x, weight=1.0)
        excess = max(each.violation_at_zero() for each in constraints) or 1.0
        return all(
            each.holds(np.minimum(allowed, allowed * excess + each.constant_shares() / 2))
            for each in constraints
        )

    with np.errstate(all="ignore"):
        points = (x * kept for kept in itertools.chain(_supports(np.abs(x)), [0.0]))
        return any(abs(program.c @ (x - each)) <= slight and is_near(each) for each in points)


def is_nearly_optimal(program: Data, x: Array, duals: Duals, tolerance: float) -> bool:
    """Whether the duals' residual and the gap are not gross, in the units of the program's data.

    The DIMACS errors pass any feasible point if the objective or the constants are tiny.
    """
    allowed, cost = _gross(tolerance), np.abs(program.c)
    if not cost.any():
        return True
    duals = checked_duals(program, duals)
    if cost.max() * allowed < tolerance * (1 + cost.max()):  # or else the DIMACS errors show it
        residual = np.abs(adjoint(program, duals) - program.c)
        if np.any(residual > allowed * (cost.max() + dual_sizes(program, duals)[1])):
            return False
    primal, dual = float(program.c @ x), -constant_part(program, duals)
    if (gap := abs(primal - dual)) <= allowed * (abs(primal) + abs(dual)):
        return True
    # The optimum may be zero. An unknown's unit is the value at which it matches the constants.
    identities = tuple(scipy.sparse.eye_array(lmi.order) for lmi in program.lmis)
    ones = Duals(identities, np.ones(len(program.h)), np.ones(len(program.f)))
    constant, sizes = dual_sizes(program, ones)
    return not constant or gap <= allowed * constant * (cost * _inverse(sizes)).max()


def _gross(tolerance: float) -> float:
    return max(_GROSS, tolerance**0.5)


class _Rows(NamedTuple):
    """Inequalities ``value >= 0``, with their constants and the sizes of their terms."""

    value: Array
    constant: Array
    size: Array

    def holds(self, allowed: Array | float) -> bool:
        return bool(np.all(self.value >= -allowed * self.size))

    def violation_at_zero(self) -> float:
        return float((-self.constant * _inverse(self.size)).max(initial=0))

    def constant_shares(self) -> Array:
        return np.abs(self.constant) * _inverse(self.size)


class _Lmi(NamedTuple):
    """The same for an LMI. A violation is measured where `size` has a diagonal of ones."""

    value: Matrix
    constant: Matrix
    size: Matrix

    def holds(self, allowed: Array | float) -> bool:
        empty = np.flatnonzero(self.size.diagonal() == 0)  # a zero on the diagonal needs a zero row
        if len(empty) and np.any(
            stored(abs(self.value[empty]) - np.min(allowed) * self.size[empty]) > 0
        ):
            return False
        unit = _scaled(self.value, self.size)
        return not violation(plus_diagonal(unit, allowed * np.ones(unit.shape[0])))

    def violation_at_zero(self) -> float:
        if not stored(self.constant).any() or _Lmi(
            self.constant, self.constant, abs(self.constant)
        ).holds(RAY_TOLERANCE):
            return 0.0  # and not the rounding of a singular constant
        return violation(_scaled(self.constant, self.size))

    def constant_shares(self) -> Array:
        return np.abs(self.constant.diagonal()) * _inverse(self.size.diagonal())


def _scaled(M: Matrix, size: Matrix) -> Matrix:
    return congruence(M, _inverse(np.sqrt(size.diagonal())))


def _constraints(program: Data, x: Array, weight: float) -> list[_Rows | _Lmi]:
    """Return the constraints at x, with their constants times `weight`."""
    size, h, f = np.abs(x), weight * program.h, weight * program.f
    found: list[_Rows | _Lmi] = [_Rows(program.G @ x + h, h, abs(program.G) @ size + np.abs(h))]
    # An equality's terms may all tend to zero, so each unknown counts as large as the largest.
    terms = abs(program.E) @ np.full(len(x), size.max(initial=0)) + np.abs(f)
    found.append(_Rows(-np.abs(program.E @ x + f), -np.abs(f), terms))
    parts = linear_parts(program, x), linear_parts(program, size, moduli=True)
    for lmi, M, bound in zip(program.lmis, *parts, strict=True):
        constant = weight * lmi.constant
        found.append(_Lmi(M + constant, constant, bound + abs(constant)))
    return found


def _allowance(margin: float) -> float:
    """Return the relative error allowed to a ray, or zero if its margin may be mere rounding."""
    return float(RAY_TOLERANCE * margin) if RAY_TOLERANCE * margin > EPSILON else 0.0


def _inverse(d: Array) -> Array:
    return np.divide(1, d, out=np.zeros(len(d)), where=d > 0)
