"""The tests of the rays behind ``infeasible`` and ``unbounded``, and their like for a point.

A ray whose residual is small in norm proves only that no small point is feasible. So each equation
is held to the sizes of its own terms, which no change of units affects.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse.linalg

from sparsefir._arrays import EPSILON, Array
from sparsefir._errors import InputError
from sparsefir.lmi._accuracy import (
    Data,
    adjoint,
    checked_duals,
    column_sums,
    constant_part,
    is_listed,
    linear_parts,
    modulus,
)
from sparsefir.lmi._matrices import completion_violation, congruence, dense, stored, violation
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
        weights = _inverse(_sizes(program, ray)[1])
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


def _sizes(program: Data, ray: Duals) -> tuple[float, Array]:
    """Return the size of the terms in a ray's value, and of those in each of its equations.

    Each entry of Z counts as large as its diagonal allows: ``|Z| <= d d'``.
    """
    roots = [np.sqrt(Z.diagonal()) for Z in ray.lmis]
    z, y = ray.inequalities, np.abs(ray.equalities)
    constant = np.abs(program.h) @ z + np.abs(program.f) @ y
    sizes = abs(program.G).T @ z + abs(program.E).T @ y
    for index, (lmi, d) in enumerate(zip(program.lmis, roots, strict=True)):
        constant += d @ (abs(lmi.constant) @ d)
        if is_listed(lmi):
            A = program.coefficients(index)
            i, j = np.divmod(A.indices, lmi.order)
            sizes += column_sums(A, np.abs(A.data) * d[i] * d[j])
        else:
            outer = np.outer(d, d)
            for term in map(modulus, lmi.terms):
                sizes[program.slices[term.variable]] += term._adjoint(outer)
    return constant, sizes


def _is_infeasible(program: Data, ray: Duals) -> bool:
    roots, (constant, sizes) = [np.sqrt(Z.diagonal()) for Z in ray.lmis], _sizes(program, ray)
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
        and _is_in_the_cone(program, d, 0.0, allowed)
    )


def is_nearly_feasible(program: Data, x: Array, tolerance: float) -> bool:
    """Whether x, or x without entries too small to move the objective, grossly violates nothing.

    The DIMACS errors are absolute within an LMI, so they overlook a row whose entries are all tiny.
    """
    allowed, slight = max(_GROSS, tolerance**0.5), tolerance**0.5 * (1 + abs(program.c @ x))
    with np.errstate(all="ignore"):
        points = (x * kept for kept in (*_supports(np.abs(x)), 0.0))
        return any(
            abs(program.c @ (x - each)) <= slight and _is_in_the_cone(program, each, 1.0, allowed)
            for each in points
        )


def _is_in_the_cone(program: Data, x: Array, weight: float, allowed: float) -> bool:
    """Test the constraints, with constants times `weight`, against the sizes of their terms."""
    size, h = np.abs(x), weight * program.h
    if not np.all(program.G @ x + h >= -allowed * (abs(program.G) @ size + np.abs(h))):
        return False
    parts = linear_parts(program, x), linear_parts(program, size, moduli=True)
    for lmi, M, bound in zip(program.lmis, *parts, strict=True):
        M, bound = M + weight * lmi.constant, bound + weight * abs(lmi.constant)
        roots = np.sqrt(bound.diagonal())
        empty = np.flatnonzero(roots == 0)  # a zero on the diagonal needs a zero row
        if np.any(stored(abs(M[empty]) - allowed * bound[empty]) > 0):
            return False
        unit = congruence(M, _inverse(roots))
        if isinstance(unit, np.ndarray) and not violation(unit + allowed * np.eye(len(roots))):
            continue  # That took a factorization, and the eigenvalue would cost ten.
        if violation(unit) > allowed:
            return False
    return True


def _allowance(margin: float) -> float:
    """Return the relative error allowed to a ray, or zero if its margin may be mere rounding."""
    return float(RAY_TOLERANCE * margin) if RAY_TOLERANCE * margin > EPSILON else 0.0


def _inverse(d: Array) -> Array:
    return np.divide(1, d, out=np.zeros(len(d)), where=d > 0)
