"""Newton equations solved by factoring the Schur complement."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg.lapack import dpotrs, dpstrf, dtpqrt

from sparsefir.lmi import Array, Program, Variable
from sparsefir_backends._structure import Cholesky, LinearMap, schur_complement
from sparsefir_backends._structure.cholesky import symmetric
from sparsefir_backends.native._bases import Bases, is_full
from sparsefir_backends.native._cones import Cone, Nonnegative, Semidefinite, term_maps
from sparsefir_backends.native._constraints import dense
from sparsefir_backends.native._dense import DenseMap, triangle
from sparsefir_backends.native._equalities import Equalities

_SUSPECT_PIVOT = 1e-9
_LEAST_PIVOT = 1e-13
_LARGEST_JACOBIAN = 2**23  # entries, with both triangles
_QR_PANEL = 32


class Factorization:
    """Factors the Schur complement of each iteration, on the steps that keep the equalities.

    Unknowns that do not appear, or that depend on others, are found at the first and held still
    from then on. `ray` moves them so as to lower the objective at no cost, if that can be done.
    """

    def __init__(self, program: Program, equalities: Equalities) -> None:
        self._program, self._equalities = program, equalities
        self._moving = np.delete(np.arange(program.size), equalities.basic)
        self._rebased: list[Variable] | None = None
        self.ray: Array | None = None

    def by_cholesky(self, cones: Sequence[Cone], first: bool) -> Callable[[Array], Array]:
        """Return the inverse of the Schur complement H."""
        maps, slices = term_maps(cones), self._program.slices
        if first:
            return self._at_first(cones, self._matrix(cones, maps))
        if self._rebased is None:
            self._rebased = self._free_to_rebase(cones)
        bases = Bases(maps, self._rebased)
        solve = self._extended(Cholesky(self._restricted(self._matrix(cones, bases.maps))).solve)

        def inverse(b: Array) -> Array:
            b = b.copy()
            for X in bases.factors:
                b[slices[X]] = X.adjoint(bases.restricted(X, b[slices[X]]))
            dx = solve(b)
            for X in bases.factors:
                dx[slices[X]] = bases.extended(X, X.unpack(dx[slices[X]]))
            return dx

        return inverse if bases.factors else solve

    def by_qr(self, cones: Sequence[Cone]) -> Callable[[Array], Array]:
        """Return the inverse of ``H = J' J`` from J, which keeps twice the digits."""
        if (J := self._jacobian(cones)) is None:
            raise np.linalg.LinAlgError("the Jacobian is too large to factor")
        J = J[:, self._moving]
        lengths = np.linalg.norm(J, axis=0)
        scale = 1 / np.where(lengths > 0, lengths, 1.0)
        U = _triangle(J * scale, np.where(lengths > 0, 1e-15, 1.0))
        return self._extended(lambda b: scale * dpotrs(U, scale * b)[0])

    def _at_first(self, cones: Sequence[Cone], H: Array) -> Callable[[Array], Array]:
        """Hold the unknowns whose columns of J are, up to rounding, combinations of the others."""
        lengths = np.sqrt(np.maximum(H.diagonal(), 0))
        lengths += lengths[self._equalities.basic] @ np.abs(self._equalities.rows)
        needless = (lengths == 0) & (self._equalities.reduced(self._program.c) == 0)
        self._moving = self._moving[~needless[self._moving]]
        scale = 1 / np.where(lengths > 0, lengths, 1.0)[self._moving]
        H = self._restricted(H)
        with contextlib.suppress(np.linalg.LinAlgError):
            factor = Cholesky(H)
            if np.all(factor.pivots * H.diagonal() * scale**2 > _SUSPECT_PIVOT):
                return self._extended(factor.solve)
        H = symmetric(H)
        _, order, rank, _ = dpstrf(H * scale * scale[:, None], tol=_LEAST_PIVOT)
        order, idle = order - 1, np.zeros(len(H), dtype=bool)
        idle[order[rank:]] = True
        if idle.any() and (J := self._jacobian(cones)) is not None:
            U = _triangle(J[:, self._moving[order]] * scale[order], np.full(len(H), 1e-15))
            idle[order] &= np.abs(U.diagonal()) < _LEAST_PIVOT
        held, self._moving = self._moving[idle], self._moving[~idle]
        factor = Cholesky(H[~idle][:, ~idle])
        self._find_ray(held, H[idle][:, ~idle], factor)
        return self._extended(factor.solve)

    def _find_ray(self, held: Array, rows: Array, factor: Cholesky) -> None:
        c = self._equalities.reduced(self._program.c)
        y = factor.solve(c[self._moving])
        slopes = c[held] - rows @ y  # of the objective, along the rays that change no constraint
        slopes[np.abs(slopes) <= 1e-8 * (np.abs(rows) @ np.abs(y))] = 0
        if slopes.any():
            ray = np.zeros(len(c))
            ray[held], ray[self._moving] = -slopes, factor.solve(slopes @ rows)
            self.ray = self._equalities.step(ray)

    def _free_to_rebase(self, cones: Sequence[Cone]) -> list[Variable]:
        """Return the full matrix variables that move freely, and enter by their terms alone."""
        program, maps = self._program, term_maps(cones)
        free = np.zeros(program.size, dtype=bool)
        free[self._moving] = True
        free[program.G.indices] = free[self._equalities.rows.any(axis=0)] = False
        for cone in cones if maps else ():
            if isinstance(cone, Semidefinite):
                free[cone.map.scalars] = False
        variables = dict.fromkeys(term.variable for each in maps for term in each.terms)
        return [X for X in variables if is_full(X) and free[program.slices[X]].all()]

    def _matrix(self, cones: Sequence[Cone], maps: Sequence[LinearMap]) -> Array:
        """Return the upper triangle of H, where these are the maps that keep their terms."""
        size = self._program.size
        H = schur_complement(maps, self._program.slices) if maps else np.zeros((size, size))
        for cone in cones:
            if isinstance(cone, Nonnegative):
                cone.add_schur(H)
            elif isinstance(cone, Semidefinite) and not isinstance(cone.map, LinearMap):
                cone.map.add_schur(H)
        return H

    def _restricted(self, H: Array) -> Array:
        """Return the upper triangle of ``N' H N``, for the steps N of the unknowns that move."""
        moving, basic = self._moving, self._equalities.basic
        if len(moving) == len(H):
            return H
        restricted = H.take(moving, axis=0).take(moving, axis=1)
        if len(basic):
            rows = np.where(basic[:, None] <= np.arange(len(H)), H[basic], H[:, basic].T)
            T = self._equalities.rows[:, moving]
            half = T.T @ (rows[:, moving] - rows[:, basic] @ T / 2)
            restricted -= half + half.T
        return restricted

    def _extended(self, solve: Callable[[Array], Array]) -> Callable[[Array], Array]:
        moving = self._moving

        def inverse(b: Array) -> Array:
            z = np.zeros(len(b))
            z[moving] = solve(b[moving])
            return self._equalities.step(z)

        return solve if len(moving) == self._program.size else inverse

    def _jacobian(self, cones: Sequence[Cone]) -> Array | None:
        """Return ``J N``, unless it is too large."""
        size = self._program.size
        if size * sum(cone.center.size for cone in cones) > _LARGEST_JACOBIAN:
            return None
        return self._equalities.reduced(np.vstack([_jacobian(cone, size) for cone in cones]).T).T


def _triangle(J: Array, ridge: Array) -> Array:
    """Return the triangular factor of J with a diagonal above it."""
    if not J.size:
        return np.diag(ridge)
    return dtpqrt(0, min(len(ridge), _QR_PANEL), np.diag(ridge), J)[0]


def _jacobian(cone: Cone, size: int) -> Array:
    if isinstance(cone, Semidefinite) and isinstance(cone.map, DenseMap):
        return cone.map.jacobian(size)
    if isinstance(cone, Nonnegative):
        return dense(cone.jacobian())
    places, weights, _ = triangle(order := cone.point.shape[-1])
    images = (cone.apply(unit).reshape(-1, order**2) for unit in np.eye(size))
    return np.array([(M.take(places, axis=1) * weights).ravel() for M in images]).T
