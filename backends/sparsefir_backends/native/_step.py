"""One step by Mehrotra's predictor and corrector, inside or outside the self-dual embedding.

The embedding multiplies C and c by a new unknown tau, whose slack kappa is the dual objective less
the primal one. It lets an iterate grow quickly, to a large solution or to a ray. Each step ends by
dividing by tau, so tau is 1 here. With ``kappa = 0`` there is no embedding, and two solves suffice.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsefir.lmi import Array
from sparsefir_backends.native._cones import Cone
from sparsefir_backends.native._krylov import Excess, Step, inner
from sparsefir_backends.native._newton import NewtonEquations
from sparsefir_backends.native._progress import Measures
from sparsefir_backends.native._start import Iterate

_PREDICTOR_TOLERANCE = 0.1
_CORRECTOR_TOLERANCE = 0.03
_MOST_GROWTH = 1e6
_BACKTRACKS = 8


class Direction(NamedTuple):
    """A full step removes the share `eta` of the residuals."""

    dx: Array
    dS: list[Array]
    dZ: list[Array]
    eta: float
    dtau: float
    dkappa: float


class Move(NamedTuple):
    """The next iterate, the two step lengths, and the share of the dual residual that is left."""

    iterate: Iterate
    primal: float
    dual: float
    remainder: float


class Mehrotra:
    """The step from one iterate. The corrector is solved for until its residual has no `excess`."""

    def __init__(self, now: Measures, c: Array, newton: NewtonEquations, excess: Excess) -> None:
        self._now, self._newton, self._excess = now, newton, excess
        _, self._cones, _, self._kappa = now.iterate
        self._image = now.dual_residual + c
        primal = np.zeros(len(c))
        for cone, residual in zip(self._cones, now.residuals, strict=False):
            cone.add_adjoint(residual, primal)
        self._infeasibility, self._imbalance = (
            now.dual_residual - primal,
            now.dual_residual + primal,
        )
        self._square = inner(now.residuals, now.residuals)

    def move(self, restraint: float) -> Move:
        """Step towards the optimum.

        With `restraint` the step aims at no less than that share of the gap. It is then likely to
        be a full step, which removes the residuals.
        """
        affine = self._predictor()
        share, primal, dual = self._prediction(affine)
        reach = min(primal, dual)
        sigma = max(restraint, share ** max(1.5, 3 * reach**2))
        # The second-order term is that of a full step, and misleads if only a short one fits.
        trust = min(1.0, 2.5 * math.sqrt(primal * dual)) * (1 - restraint) ** 2
        eta = 1 - sigma if self._kappa and not restraint else 1.0
        step = self._corrector(affine, sigma, trust, eta)
        rates = least_rate(self._cones, step.dS), least_rate(self._cones, step.dZ)
        primal, dual = self._lengths(step, *rates, fraction=0.8 + 0.19 * reach)
        for _ in range(_BACKTRACKS):  # The rates of a large cone are estimates.
            try:
                return self._advanced(step, primal, dual)
            except np.linalg.LinAlgError:
                primal, dual = 0.8 * primal, 0.8 * dual
        raise np.linalg.LinAlgError("no step stays inside the cones")

    def _predictor(self) -> Direction:
        """Return the step straight to the optimum."""
        cones, dtau = self._cones, 0.0
        dx, dS, _ = self._solve(self._infeasibility - self._image, 1.0, _PREDICTOR_TOLERANCE)
        changes = [-cone.center for cone in cones]
        if self._kappa:
            dtau = self._change_in_tau(dx, 1.0, changes, 0.0)
            dS = [S + dtau * M for S, M in zip(dS, self._per_tau[0], strict=True)]
        dZ = [change - S for change, S in zip(changes, dS, strict=True)]
        return Direction(dx, dS, dZ, 1.0, dtau, -self._kappa * (1 + dtau))

    def _prediction(self, affine: Direction) -> tuple[float, float, float]:
        """Return the share of the gap that the predictor leaves, and its two step lengths."""
        cones, gap = self._cones, self._now.gap
        least, greatest = zip(*_rates(cones, affine.dS), strict=True)
        primal, dual = self._lengths(affine, min(least), -1 - max(greatest))  # dZ is -point - dS
        along = inner([cone.center for cone in cones], affine.dS)
        left = gap + primal * along - dual * (gap + along)
        left += primal * dual * inner(affine.dS, affine.dZ)
        return min(1.0, max(left / gap, 0.0)), primal, dual

    def _corrector(self, affine: Direction, sigma: float, trust: float, eta: float) -> Direction:
        """Return the step to the share `sigma` of the gap, with some of the second-order term."""
        cones, kappa, total = self._cones, self._kappa, self._now.gap + self._kappa
        mu = sigma * total / (sum(cone.point.size for cone in cones) + bool(kappa))
        changes = [cone.diagonal(mu / cone.point - cone.point) for cone in cones]  # dS + dZ
        b, dtau = eta * self._infeasibility, 0.0
        for cone, change, S, Z in zip(cones, changes, affine.dS, affine.dZ, strict=True):
            change -= trust * cone.second_order(S, Z)
            cone.add_adjoint(change, b)
        if kappa:
            dx = self._newton.estimate(b, _PREDICTOR_TOLERANCE)
            dtau = self._change_in_tau(dx, eta, changes, (sigma + eta - 1) * total)
            b += dtau * (self._infeasibility - 2 * self._image)
        dx, dS, correction = self._solve(b, eta + dtau, _CORRECTOR_TOLERANCE, self._excess)
        for change, M in zip(changes, correction, strict=False):
            change -= M
        if kappa:
            dx = dx + dtau * self._now.iterate.x
            dS = [S + dtau * cone.center for cone, S in zip(cones, dS, strict=True)]
        dZ = [change - S for change, S in zip(changes, dS, strict=True)]
        dkappa = mu - trust * affine.dtau * affine.dkappa - kappa * (1 + dtau) if kappa else 0.0
        return Direction(dx, dS, dZ, eta, dtau, dkappa)

    @functools.cached_property
    def _per_tau(self) -> tuple[list[Array], float]:
        """The change in S for a unit change in tau, and the pivot of kappa's equation."""
        b = self._infeasibility - 2 * self._image
        dx, images, _ = self._newton.solve(b, _PREDICTOR_TOLERANCE)
        hidden = max(b.dot(dx) - inner(images, images), 0.0)  # in a factor's regularization
        dS = [M + cone.center for cone, M in zip(self._cones, images, strict=True)]
        for S, residual in zip(dS, self._now.residuals, strict=False):
            S += residual
        return dS, self._kappa + inner(dS, dS) + hidden

    def _change_in_tau(
        self, dx: Array, eta: float, changes: Sequence[Array], surplus: float
    ) -> float:
        """Return what takes the same share off the residual of kappa's equation as off the rest."""
        surplus += inner(self._now.residuals, changes) - eta * self._square
        return (surplus - float(self._imbalance.dot(dx))) / self._per_tau[1]

    def _solve(self, b: Array, eta: float, tolerance: float, excess: Excess | None = None) -> Step:
        """Return the step whose images also remove the share `eta` of the cones' residuals."""
        step = self._newton.solve(b, tolerance, excess)
        for image, residual in zip(step.images, self._now.residuals, strict=False):
            image += eta * residual
        return step

    def _lengths(
        self, step: Direction, primal: float, dual: float, fraction: float = 1.0
    ) -> tuple[float, float]:
        """Return this fraction of the way to the boundary, for the least rates of dS and of dZ."""
        both = min(step.dtau, step.dkappa / self._kappa) if self._kappa else 0.0
        return step_length(min(primal, both) / fraction), step_length(min(dual, both) / fraction)

    def _advanced(self, step: Direction, primal: float, dual: float) -> Move:
        x, cones, shift, kappa = self._now.iterate
        first, second = 1 / (1 + primal * step.dtau), 1 / (1 + dual * step.dtau)
        moves = zip(cones, step.dS, step.dZ, strict=True)
        iterate = Iterate(
            first * (x + primal * step.dx),
            [cone.advanced(primal * S, dual * Z, first, second) for cone, S, Z in moves],
            first * (1 - primal * step.eta) * shift,
            second * (kappa + dual * step.dkappa),
        )
        return Move(iterate, primal, dual, second * (1 - dual * step.eta))


def embedded(iterate: Iterate) -> Iterate:
    """Return the iterate in the embedding. If it is not there yet, kappa is centred."""
    if iterate.kappa:
        return iterate
    points = np.concatenate([cone.point.ravel() for cone in iterate.cones])
    return iterate._replace(kappa=float(np.mean(points**2)))


def least_rate(cones: Sequence[Cone], directions: Sequence[Array]) -> float:
    """Return the least eigenvalue of the directions, relative to the cones' points.

    Far below the greatest, it would be lost in rounding, so a share of that one bounds it.
    """
    return min(
        min(least, -greatest / _MOST_GROWTH) for least, greatest in _rates(cones, directions)
    )


def step_length(rate: float, longest: float = 1.0) -> float:
    """Return the longest step, up to a bound, for which ``1 + step * rate`` is not negative."""
    return longest if rate * longest >= -1 else -1 / rate


def _rates(cones: Sequence[Cone], directions: Sequence[Array]) -> list[tuple[float, float]]:
    return [cone.rates(direction) for cone, direction in zip(cones, directions, strict=True)]
