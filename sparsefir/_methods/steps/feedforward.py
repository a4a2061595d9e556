"""Feedforward and model matching: where y does not depend on u, the loop is affine in the gain.

The norm is then convex. A cone program minimizes it at some frequencies, and each peak that it
leaves between them joins the next program. Any program's dual bounds the optimum from below.
"""

import math

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._models.loop import Feedback
from sparsefir._models.plant import Plant
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.run import Run
from sparsefir.formulation._cones import Cones, Samples, real_form
from sparsefir.goals._protocols import (
    is_hinf_norm,
)
from sparsefir.structures._parametrization import Parametrization


def is_feedforward(problem: Problem) -> bool:
    """Say whether no unknown of the gain acts on a measurement that an unknown reads."""
    structure = problem.structure
    u, y = (np.unique(each) for each in structure.entries[:2])
    K = structure.gain(np.zeros(structure.size))
    for each in problem.requirements:
        if each.plant.D22.any() and (K.any() or each.plant.D22[np.ix_(y, u)].any()):
            return False
        plant = Feedback(each.plant).close(K).plant
        X, C = plant.B2[:, u], plant.C2[y]
        for _ in range(plant.nx):  # each Markov parameter, beside the terms that cancel in it
            if not (np.abs(C @ X) <= 1e-10 * (np.abs(C) @ np.abs(X))).all():
                return False
            X = plant.A @ X / (np.abs(X).max() or 1.0)
    return True


def minimize_on_grid(problem: Problem, run: Run) -> tuple[Design, float] | None:
    """Return the best design and a checked lower bound, or None if the programs do not apply."""
    structure, best, bound = problem.structure, problem.evaluate(problem.structure.neutral), 0.0
    size = sum(4 * (each.plant.nw + each.plant.nz) ** 2 for each in problem.requirements)
    if not 0 < best.norm < math.inf or size * structure.size**2 > tuning.LARGEST_CONES:
        return None
    if not all(is_hinf_norm(each.goal, each.plant) for each in problem.requirements):
        return None
    grids = [_Grid(each.plant, structure) for each in problem.requirements]
    tolerance = min(1e-5 * structure.size, tuning.GLOBAL / 2)
    unit, vanishing = best.norm, 1e-8 * best.norm
    for _ in range(tuning.EXCHANGES):
        if run.expired:
            break
        origin, pairs = best.theta, list(zip(problem.requirements, grids, strict=True))
        samples = [grid.samples(origin, each.bound(unit), each.hard) for each, grid in pairs]
        limits = structure.lower - origin, structure.upper - origin
        cones = Cones(samples, *limits, tuning.INSIDE, tolerance / 4)
        solution = run.solve(cones.program, None)
        if solution.x is None:
            run.record_solve(cones.program, solution, math.nan)
            break
        design, peaks = problem.evaluate_with_peaks(origin + cones.theta(solution.x))
        run.record_solve(cones.program, solution, math.nan, design.norm)
        best = min(best, design, key=lambda each: each.rank)
        if solution.duals is not None:
            bound = max(bound, unit * cones.lower_bound(solution.duals))
        level = unit * solution.x[0]
        if best.cost <= max((1 + tolerance) * max(bound, level), vanishing):
            break
        for (each, grid), peak in zip(pairs, peaks, strict=True):
            grid.refine(design.theta, each.bound(level) * (1 - each.hard * tuning.INSIDE), peak)
        unit = max(min(best.norm, design.norm), vanishing)
    return best, bound


class _Grid:
    """A loop's response ``T11 + T12 K T21`` at many frequencies, of which some are in use."""

    def __init__(self, plant: Plant, structure: Parametrization) -> None:
        self._structure = structure
        self._loop = loop = Feedback(plant).close(structure.gain(np.zeros(structure.size)))
        self._response = loop.response(np.s_[:], np.s_[:])
        self._frequencies, self._responses = np.zeros(0), self._response.matrices(np.zeros(0))
        self._used = np.zeros(0, dtype=bool)
        poles, count = loop.exponents, 2 * structure.size + 8
        speeds = np.abs(poles) if loop.nx else np.ones(1)
        last = math.pi if plant.dt else 100 * speeds.max()
        spread = np.geomspace(min(speeds.min(), last) / 100, last, 8 * (16 if plant.dt else count))
        even = np.linspace(0, last, 8 * count + 1) if plant.dt else np.array([0.0, math.inf])
        self._add(np.r_[even[::8], even[-1], spread[::8]], used=True)
        self._add(np.r_[even, spread, np.abs(poles.imag)], used=False)

    def samples(self, origin: Array, unit: float, hard: bool) -> Samples:
        """Return the responses in use, in this unit, as functions of the change from `origin`."""
        T, nz, nw = self._responses[self._used], self._loop.nz, self._loop.nw
        rows, columns, labels = self._structure.entries
        terms = T[:, :nz, None, nw + rows] * T[:, nz + columns, :nw].transpose(0, 2, 1)[:, None]
        slopes = np.zeros((*terms.shape[:3], len(origin)), complex)
        np.add.at(slopes.T, labels, terms.T)
        constants = T[:, :nz, :nw] + slopes @ origin
        return Samples(real_form(constants / unit), real_form(slopes / unit), hard)

    def refine(self, theta: Array, level: float, peak: float | None) -> None:
        """Use the exact norm's peak, and each local peak above the level."""
        T, nz, nw = self._responses, self._loop.nz, self._loop.nw
        K = self._structure.gain(theta) - self._structure.gain(0 * theta)
        gains = np.linalg.norm(T[:, :nz, :nw] + T[:, :nz, nw:] @ K @ T[:, nz:, :nw], 2, (1, 2))
        around = np.r_[0.0, gains, 0.0]
        highest = (gains >= np.maximum(around[:-2], around[2:])) & (gains > level * (1 - 1e-3))
        self._used |= highest
        middles = (self._frequencies[:-1] + self._frequencies[1:]) / 2
        self._add(middles[highest[:-1] | highest[1:]], used=False)
        self._add(np.array([] if peak is None else [peak]), used=True)

    def _add(self, frequencies: Array, used: bool) -> None:
        new = np.setdiff1d(frequencies, self._frequencies)
        responses = self._response.matrices(new)
        order = np.argsort(joined := np.r_[self._frequencies, new])
        self._frequencies = joined[order]
        self._responses = np.concatenate([self._responses, responses])[order]
        self._used = np.r_[self._used, np.zeros(len(new), dtype=bool)][order]
        self._used |= used & np.isin(self._frequencies, frequencies)
