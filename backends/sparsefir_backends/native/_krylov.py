"""Iterations that solve ``H dx = b`` to the accuracy that a step needs."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from sparsefir.lmi import Array
from sparsefir_backends._structure.linear_map import Slices
from sparsefir_backends.native._cones import Cone
from sparsefir_backends.native._equalities import Equalities, Projection
from sparsefir_backends.native._matrix_free import NewtonOperator

Excess: TypeAlias = Callable[[Array], float]
"""The ratio of a residual to what is allowed."""

_REFINEMENTS = 4
_DEEP = 1e3  # a reduction of the residual
_FLEXIBLE_ITERATIONS = 30


class Step(NamedTuple):
    """A change in the unknowns, and the change that it makes in each cone.

    The adjoint of the images, plus that of the `correction` if there is one, is b.
    """

    dx: Array
    images: list[Array]
    correction: Sequence[Array] = ()


class ConjugateGradients:
    """Solves on the matrix-free operator. `products` counts those of the last solve."""

    def __init__(
        self, cones: Sequence[Cone], slices: Slices, equalities: Equalities, deadline: float
    ) -> None:
        self._cones, self._equalities = cones, equalities
        self._deadline, self.products = deadline, 0
        self._H = H = NewtonOperator(cones, slices)
        rows = np.array([H.restrict(row) for row in equalities.rows])
        self._projection = Projection(H.precondition, rows)
        self._known: list[tuple[Array, Array]] = []  # earlier solutions, made H-orthonormal

    def solve(
        self, b: Array, tolerance: float, excess: Excess | None, most: int
    ) -> tuple[Step, bool]:
        """Return the step, and whether it is as accurate as was asked, in `most` products."""
        cones, self.products = self._cones, 0
        dx, solved = self._iterate(b, tolerance, excess, most)
        images = [cone.apply(dx) for cone in cones]
        if solved and excess and excess(b) > _DEEP:  # The recurrence may have left the residual.
            residual = b - self._equalities.reduced(_adjoint(images, cones, len(b)))
            if excess(residual) > 2:
                more, solved = self._iterate(residual, 1.0, excess, most)
                dx, images = (
                    dx + more,
                    [M + each.apply(more) for each, M in zip(cones, images, strict=True)],
                )
        return Step(dx, images), solved

    def estimate(self, b: Array, tolerance: float, most: int) -> Array:
        self.products = 0
        return self._iterate(b, tolerance, None, most)[0]

    def _iterate(
        self, b: Array, tolerance: float, excess: Excess | None, most: int
    ) -> tuple[Array, bool]:
        """Iterate from the best combination of the earlier solutions."""
        H, equalities = self._H, self._equalities
        rhs = H.restrict(b)
        v, r = np.zeros_like(rhs), rhs.copy()
        for known, product in self._known:
            v, r = v + (known @ rhs) * known, r - (known @ rhs) * product
        p, r = self._precondition(r)
        size, wanted, solved = r @ p, np.inf, False
        while True:
            if size <= min(tolerance**2 * (v @ rhs), wanted):
                ratio = excess(equalities.reduced(H.gradient(r))) if excess and size > 0 else 0.0
                if solved := ratio <= 1:
                    break
                wanted = size / ratio**2
            if self.products >= most or time.monotonic() >= self._deadline:
                break
            Hp, self.products = H.apply(p), self.products + 1
            if not (curvature := p @ Hp) > 0:
                break
            v += (length := size / curvature) * p
            r -= length * Hp
            z, r = self._precondition(r)
            size, previous = r @ z, size
            p = z + size / previous * p
        dx = equalities.step(H.extend(v))
        if excess is None:
            self._remember(v, rhs - r)
        return dx, solved

    def _precondition(self, r: Array) -> tuple[Array, Array]:
        if not self._equalities:
            return self._H.precondition(r), r
        r = self._projection.residual(r)
        return self._projection.step(self._H.precondition(r)), r

    def _remember(self, v: Array, Hv: Array) -> None:
        whole = v @ Hv
        for known, product in self._known:
            v, Hv = v - (product @ v) * known, Hv - (product @ v) * product
        if (energy := v @ Hv) > 1e-6 * whole > 0:
            self._known.append((v / energy**0.5, Hv / energy**0.5))


class Refinement:
    """Solves with a factorization of H, and refines on the cones' own maps.

    Images are summed and never recomputed, so that the residual is free of their rounding.
    """

    products = 0

    def __init__(
        self,
        cones: Sequence[Cone],
        equalities: Equalities,
        inverse: Callable[[Array], Array],
        weights: Array,
    ) -> None:
        self._cones, self._equalities = cones, equalities
        self._inverse, self._weights = inverse, weights

    def solve(
        self, b: Array, tolerance: float, excess: Excess | None, most: int
    ) -> tuple[Step, bool]:
        """Run generalized conjugate residuals, which reach smaller residuals than energies can."""
        cones, equalities, dx = self._cones, self._equalities, self._inverse(b)
        if excess is None:
            return Step(dx, [cone.apply(dx) for cone in cones]), True
        trial = _Trial.of(dx, cones, equalities)
        basis: list[tuple[_Trial, Array]] = []
        while not (solved := excess(residual := b - trial.product) <= 1):
            if len(basis) == _REFINEMENTS:
                break
            new = _Trial.of(self._inverse(residual), cones, equalities)
            for known, dual in basis:
                new = new.plus(float(-dual @ new.product), known)
            if not (square := self._weights @ new.product**2) > 0:
                break
            basis.append((new, self._weights * new.product / square))
            trial = trial.plus(basis[-1][1] @ residual, new)
        return Step(trial.dx, trial.images), solved

    def estimate(self, b: Array, tolerance: float, most: int) -> Array:
        return self._inverse(b)


class FlexibleGradients:
    """Solves with a preconditioner that also gives multipliers whose adjoint is its argument.

    Those of the last residual bound the error, and as a correction they remove that residual. So
    the step keeps both feasibilities, and only its centring is inexact.
    """

    products = 0

    def __init__(
        self,
        cones: Sequence[Cone],
        equalities: Equalities,
        inverse: Callable[[Array], Step],
        deadline: float,
    ) -> None:
        self._cones, self._equalities = cones, equalities
        self._inverse, self._deadline = inverse, deadline
        self._projection = Projection(lambda r: inverse(r).dx, equalities.rows)
        self._known: list[tuple[_Trial, float]] = []  # H-orthogonal, with their energies

    def solve(
        self, b: Array, tolerance: float, excess: Excess | None, most: int
    ) -> tuple[Step, bool]:
        """Iterate from the directions of this iteration's earlier solves."""
        cones, equalities, projection = self._cones, self._equalities, self._projection
        trial = _Trial(0 * b, [0 * cone.center for cone in cones], 0 * b)
        for known, energy in self._known:
            trial = trial.plus(known.dx @ (b - trial.product) / energy, known)
        most = min(most, _FLEXIBLE_ITERATIONS)
        for count in range(most + 1):
            self.products = count + 1
            z, correction, _ = self._inverse(projection.residual(b - trial.product))
            error = inner(correction, correction)
            solved = error <= tolerance**2 * inner(trial.images, trial.images)
            if solved or count == most or time.monotonic() >= self._deadline:
                break
            new = self._conjugate(equalities.step(projection.step(z)))
            if new is None:
                break
            self._known.append((new, energy := inner(new.images, new.images)))
            trial = trial.plus(new.dx @ (b - trial.product) / energy, new)
        usable = error <= inner(trial.images, trial.images)
        if not (excess and usable):
            return Step(trial.dx, trial.images), solved
        for _ in range(_REFINEMENTS):
            total = [M + N for M, N in zip(trial.images, correction, strict=True)]
            residual = b - equalities.reduced(_adjoint(total, cones, len(b)))
            if excess(residual) <= 1:
                break
            more = self._inverse(projection.residual(residual)).images
            correction = [M + N for M, N in zip(correction, more, strict=True)]
        return Step(trial.dx, trial.images, correction), solved

    def estimate(self, b: Array, tolerance: float, most: int) -> Array:
        return self.solve(b, tolerance, None, most)[0].dx

    def _conjugate(self, dx: Array) -> _Trial | None:
        """Orthogonalize dx. If most of it cancels, that was rounding, so map it and do it again."""
        for _ in range(3):
            images = [cone.apply(dx) for cone in self._cones]
            before = inner(images, images)
            for known, energy in self._known:
                share = inner(known.images, images) / energy
                dx = dx - share * known.dx
                for image, M in zip(images, known.images, strict=True):
                    image -= share * M
            if inner(images, images) > 1e-2 * before:
                product = _adjoint(images, self._cones, len(dx))
                return _Trial(dx, images, self._equalities.reduced(product))
        return None


class _Trial(NamedTuple):
    """A change in the unknowns, the change that it makes in each cone, and ``H dx``."""

    dx: Array
    images: list[Array]
    product: Array

    @classmethod
    def of(cls, dx: Array, cones: Sequence[Cone], equalities: Equalities) -> _Trial:
        images = [cone.apply(dx) for cone in cones]
        return cls(dx, images, equalities.reduced(_adjoint(images, cones, len(dx))))

    def plus(self, factor: float, other: _Trial) -> _Trial:
        images = [M + factor * N for M, N in zip(self.images, other.images, strict=True)]
        return _Trial(self.dx + factor * other.dx, images, self.product + factor * other.product)


def _adjoint(directions: Sequence[Array], cones: Sequence[Cone], size: int) -> Array:
    total = np.zeros(size)
    for cone, direction in zip(cones, directions, strict=True):
        cone.add_adjoint(direction, total)
    return total


def inner(first: Sequence[Array], second: Sequence[Array]) -> float:
    """Return the inner product of two lists of directions."""
    return float(sum(map(np.vdot, first, second)))
