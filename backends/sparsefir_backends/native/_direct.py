"""Newton equations solved by factoring the Schur complement."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg.lapack import dpotrs

from sparsefir.lmi import Array, Program
from sparsefir_backends._structure import Cholesky, LinearMap, schur_complement
from sparsefir_backends.native._cones import Cone, Nonnegative, Semidefinite, term_maps
from sparsefir_backends.native._dense import DenseMap, triangle
from sparsefir_backends.native._entrywise import SparseMap
from sparsefir_backends.native._equalities import Equalities

_LEAST_PIVOT = 1e-13
_LARGEST_JACOBIAN = 2**22  # entries


class Factorization:
    """Factors the Schur complement of each iteration, on the steps that keep the equalities.

    Unknowns that do not appear, or that depend on others, are found at the first and held still
    from then on. `ray` moves them so as to lower the objective at no cost, if that can be done.
    """

    def __init__(self, program: Program, equalities: Equalities) -> None:
        self._program, self._equalities = program, equalities
        self._held = equalities.basic
        self.ray: Array | None = None

    def by_cholesky(self, cones: Sequence[Cone], first: bool) -> Callable[[Array], Array]:
        """Return the inverse of the Schur complement H."""
        H = self._matrix(cones)
        absent = H.diagonal() <= 0
        factor = self._factored(H)
        if first:
            idle = absent | (factor.pivots < _LEAST_PIVOT)
            idle[self._held] = False
            if (idle & ~absent).any() and (exact := self._triangle(cones)):
                idle &= absent | (np.abs(exact[0].diagonal()) < _LEAST_PIVOT)
            if idle.any():
                factor = self._hold(np.flatnonzero(idle), self._matrix(cones))
        return self._restricted(factor.solve)

    def by_qr(self, cones: Sequence[Cone]) -> Callable[[Array], Array]:
        """Return the inverse of ``H = J' J`` from J, which keeps twice the digits."""
        if not (found := self._triangle(cones)):
            raise np.linalg.LinAlgError("the Jacobian is too large to factor")
        U, scale = found
        return self._restricted(lambda b: scale * dpotrs(U, scale * b)[0])

    def _triangle(self, cones: Sequence[Cone]) -> tuple[Array, Array] | None:
        """Return the triangular factor of J with its columns scaled to length 1, and the scale."""
        size = self._program.size
        if size * sum(cone.center.size for cone in cones) > _LARGEST_JACOBIAN or any(
            isinstance(cone, Semidefinite) and isinstance(cone.map, SparseMap) for cone in cones
        ):
            return None
        J = self._equalities.reduced(np.vstack([_jacobian(cone, size) for cone in cones]).T).T
        J[:, self._held] = 0
        lengths = np.linalg.norm(J, axis=0)
        scale = 1 / np.where(lengths > 0, lengths, 1.0)
        ridge = np.diag(np.where(lengths > 0, 1e-15, 1.0))
        return np.asfortranarray(np.linalg.qr(np.vstack([J * scale, ridge]), mode="r")), scale

    def _restricted(self, solve: Callable[[Array], Array]) -> Callable[[Array], Array]:
        def inverse(b: Array) -> Array:
            b = b.copy()
            b[self._held] = 0
            return self._equalities.step(solve(b))

        return inverse if len(self._held) else solve

    def _hold(self, idle: Array, H: Array) -> Cholesky:
        self._held, rows = np.union1d(self._held, idle), H[idle]
        factor = self._factored(H)
        inverse, c = self._restricted(factor.solve), self._equalities.reduced(self._program.c)
        y = inverse(c)
        slopes = c[idle] - rows @ y  # of the objective, along the rays that change no constraint
        slopes[np.abs(slopes) <= 1e-8 * (np.abs(rows) @ np.abs(y))] = 0
        if slopes.any():
            ray = np.zeros(len(c))
            ray[idle] = -slopes
            self.ray = self._equalities.step(ray) + inverse(slopes @ rows)
        return factor

    def _matrix(self, cones: Sequence[Cone]) -> Array:
        maps, size = term_maps(cones), self._program.size
        H = schur_complement(maps, self._program.slices) if maps else np.zeros((size, size))
        for cone in cones:
            if isinstance(cone, Nonnegative):
                cone.add_schur(H)
            elif isinstance(cone, Semidefinite) and not isinstance(cone.map, LinearMap):
                cone.map.add_schur(H)
        if self._equalities:
            H = np.ascontiguousarray(self._equalities.reduced(self._equalities.reduced(H).T))
        return H

    def _factored(self, H: Array) -> Cholesky:
        if len(self._held):
            H[self._held] = H[:, self._held] = 0
        return Cholesky(H)


def _jacobian(cone: Cone, size: int) -> Array:
    if isinstance(cone, Semidefinite) and isinstance(cone.map, DenseMap):
        return cone.map.jacobian(size)
    if isinstance(cone, Nonnegative):
        return cone.weights[:, None] * cone.G.toarray()
    places, weights, _ = triangle(len(cone.point))
    return np.array([cone.apply(unit).take(places) * weights for unit in np.eye(size)]).T
