"""Rounds of a P-step and a PK-step, and what each round learns for the next."""

import math
from collections.abc import Callable

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.steps.rounds import extend
from sparsefir._problem.run import Run
from sparsefir._proof.definiteness import definiteness
from sparsefir.formulation._builder import Steps
from sparsefir.formulation._forms import Values
from sparsefir.goals._conditions import Product
from sparsefir.lmi import Program, Solution, Stop


class JointSteps:
    """The steps of one descent. `caps` belongs to the whole search, and grows where it falls short.

    The PK-step is an inner approximation, so it is safe and short. Like a trust region, its `reach`
    grows for as long as the true merit confirms the steps, and returns to 1 when it does not.
    """

    def __init__(self, run: Run, caps: dict[str, int]) -> None:
        self.run, self.caps, self.reach = run, caps, 1.0
        self._weights: list[Array] = []

    def find_P(self, steps: Steps, norm: float, size: float | None = None) -> Values | None:
        """Return the Lyapunov matrices of about the greatest margin, for a gain of this norm."""
        program, margin = steps.p_step(gap=tuning.STEP_GAP, size=size), -math.inf
        solution, point = self.run.solve_for_point(program, self.caps["P"])
        if point is not None:
            margin = steps.margin(program, point)
            self.run.record_solve(program, solution, margin, norm)
        if margin <= 0:
            self._lengthen(program, solution)
        definite = point is not None and all(
            not len(point[P]) or definiteness(point[P]).holds for P in steps.lyapunov
        )
        return point if definite else None  # around any other point, no gain helps

    def find_gain(
        self,
        steps: Steps,
        point: Values,
        merit: Callable[[Array], float],
        norm: Callable[[Array], float],
    ) -> Array:
        """Return a gain of lower merit, on the line through the PK-step's, or else the origin."""
        theta, structure = steps.gain.origin, steps.gain.structure
        program, solution, found = self.solve(steps, point)
        if found is None:
            return theta
        before, direction = merit(theta), steps.gain.theta(found) - theta
        moved = extend(structure, theta, direction, merit, before)
        confirmed = moved is not theta
        if not confirmed:
            moved = extend(structure, theta, direction / 4, merit, before)
            self._lengthen(program, solution)
        self.adapt(confirmed)
        self.run.record_solve(program, solution, steps.margin(program, found), norm(moved))
        return moved

    def solve(self, steps: Steps, point: Values) -> tuple[Program, Solution, Values | None]:
        """Solve the PK-step around a P-step's point, and learn how to split the products."""
        read = np.any(steps.gain.mask, axis=0)
        self._weights = self._weights or [
            _first_weight(each, point, read) for each in steps.conditions.products
        ]
        program, corrections = steps.pk_step(point, self._weights, self.reach, tuning.STEP_GAP)
        solution, found = self.run.solve_for_point(program, self.caps["PK"])
        if found is None or not found[steps.t] > point[steps.t]:
            self._lengthen(program, solution)
        if found is None:
            self.reach, self._weights = 1.0, []
        else:
            pairs = zip(self._weights, corrections, strict=True)
            self._weights = [_corrected(R, found[S]) for R, S in pairs]
        return program, solution, found

    def adapt(self, confirmed: bool) -> None:
        factor = tuning.REACH_FACTOR if confirmed else tuning.REACH_FACTOR**-2
        self.reach = min(max(factor * self.reach, 1.0), tuning.LONGEST_REACH)

    def _lengthen(self, program: Program, solution: Solution) -> None:
        if solution.stop == Stop.ITERATIONS:
            cap = self.caps[program.name]
            self.caps[program.name] = max(cap, min(math.ceil(1.5 * cap), tuning.LARGEST_CAP))


def _first_weight(product: Product, point: Values, read: Array) -> Array:
    """Return the weight at which doubling P costs about a margin of 1."""
    factor = np.hstack([right.evaluate(point) for right in product.right.values()])
    R = np.zeros((len(read), read.sum()))
    padded = np.hstack([factor[read], R[read]])  # there may be fewer states than measurements
    R[read] = _nonsingular(padded, 1e-3)
    return R


def _corrected(R: Array, S: Array) -> Array:
    """Return the weight with the geometric mean of S and ``(2 I - S)^-1`` taken into it."""
    values, V = np.linalg.eigh(S)
    values = np.clip(values, 0.02, 1.98)
    read, corrected = R.any(axis=1), R @ V * (values / (2 - values)) ** 0.25
    corrected[read] = _nonsingular(corrected[read], 1e-6)
    return corrected


def _nonsingular(M: Array, floor: float) -> Array:
    """Return a root of ``M M'`` whose singular values are at least this share of the largest."""
    U, sizes, _ = np.linalg.svd(M, full_matrices=False)
    return U * np.maximum(sizes, floor * sizes.max(initial=0.0) or 1.0)
