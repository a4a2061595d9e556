"""A problem's unknowns as a vector x in balanced units, and its closed loops at x."""

import math
from collections.abc import Sequence

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._models.loop import Feedback, Loop
from sparsefir._models.scaling import balanced, well_conditioned
from sparsefir._numerics.response import largest_singular_value
from sparsefir._numerics.soft_peak import SampledLoop
from sparsefir._problem.problem import Problem
from sparsefir.formulation._gain import Gain


class Space:
    """``theta = units * x``, with x between `lower` and `upper`.

    Rates are per sample if time is discrete. `fastest` and `slowest` span those of the plant, and
    `open_decay` is the least decay that it has by itself, which is not the controller's doing.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, structure = problem, problem.structure
        plants = [well_conditioned(each.trimmed)[0] for each in problem.requirements]
        scalings = [balanced(plant) for plant in plants]
        pairs = zip(scalings, plants, strict=True)
        self._feedbacks = [Feedback(scaling.states.apply(plant)) for scaling, plant in pairs]
        scaling = scalings[problem.requirements.index(problem.principal)]
        self.units = Gain(structure, None, scaling.u, scaling.y).units
        self.norm_unit = scaling.z / scaling.w / problem.principal.unit
        self.size, self._offset = structure.size, structure.offset
        self._rows, self._columns, self._labels = structure.entries
        self.neutral = structure.neutral / self.units
        self.lower, self.upper = structure.lower / self.units, structure.upper / self.units
        held = self._labels[problem.held[self._rows, self._columns]]
        self.lower[held] = self.upper[held] = self.neutral[held]

        with np.errstate(all="ignore"):
            self.dt, exponents = problem.plants[0].dt, self.exponents(self.neutral)
        speeds = np.abs(exponents)
        self.fastest = 1.0 if self.dt else float(speeds.max(initial=0.0)) or 1.0
        moving = speeds[speeds > 1e-7 * self.fastest]
        self.slowest = float(moving.min(initial=0.1 * self.fastest))
        decays = -exponents.real
        self.open_decay = float(decays[decays > 1e-12 * self.fastest].min(initial=self.fastest))

    def theta(self, x: Array) -> Array:
        return x * self.units

    def point(self, theta: Array) -> Array:
        return theta / self.units

    def change(self, x: Array) -> Array:
        """Return what a change of x adds to the gain."""
        K = np.zeros(self._offset.shape)
        K[self._rows, self._columns] = (x * self.units)[self._labels]
        return K

    def sample(self, loop: Loop, known: Sequence[float]) -> SampledLoop:
        """Return a loop's response on a grid that includes these frequencies."""
        structure = self.problem.structure
        spacing = math.pi / (4 + 2 * structure.states / structure.ny) if self.dt else math.inf
        return SampledLoop(loop, np.unique(self._rows), np.unique(self._columns), known, spacing)

    def loops(self, x: Array) -> list[Loop]:
        """Return each requirement's closed loop."""
        K = self._offset + self.change(x)
        return [feedback.close(K) for feedback in self._feedbacks]

    def exponents(self, x: Array) -> Array:
        """Return those of every loop."""
        return np.concatenate([loop.exponents for loop in self.loops(x)])

    def pull(self, slope: Array) -> Array:
        """Return the gradient in x, given that in the gain."""
        return self.units * np.bincount(self._labels, slope[self._rows, self._columns], self.size)

    def metric(self, x: Array, shift: float) -> Array:
        """Return the covariance of changes to x that alter the loops by about their own size.

        It is the inverse of the Gram matrix of the unknowns' effects, on a contour `shift` beyond
        the poles. So it knows nothing of units, and it separates taps that act almost alike. With
        many entries only its diagonal is returned, and if it cannot be had, ones.
        """
        try:
            with np.errstate(all="ignore"):
                pairs = zip(self.loops(x), self.problem.requirements, strict=True)
                gram = sum(self._gram(loop, shift) for loop, each in pairs if not each.hard)
                metric = self._inverse(np.asarray(gram))
            if np.isfinite(metric).all() and np.all(
                np.diag(metric) if metric.ndim == 2 else metric
            ):
                return metric
        except (np.linalg.LinAlgError, ValueError):
            pass
        return np.ones(self.size)

    def _gram(self, loop: Loop, shift: float) -> Array:
        """Return the Gram matrix of the gain's entries, from their effects on z and on the loop."""
        growth = max(-loop.decay, 0.0) + (math.log1p(shift) if self.dt else shift)
        distances = np.abs(growth - loop.exponents)
        top = math.pi if self.dt else 3 * distances.max(initial=self.fastest)
        frequencies = np.geomspace(distances.min(initial=self.fastest) / 2, top, 8)
        dense = len(self._labels) <= tuning.LARGEST_DENSE_METRIC
        pairs = (self._rows, self._rows), (self._columns, self._columns)
        rows, columns = (np.ix_(*pair) for pair in pairs) if dense else pairs
        nw, nz, performance, robustness, size = loop.nw, loop.nz, 0.0, 0.0, 0.0
        for offset in loop.domain.contour(growth, frequencies):
            T = loop.transfer(offset)
            T_zu, T_yw, T_yu = T[:nz, nw:], T[nz:, :nw], T[nz:, nw:][self._columns, self._rows]
            effect = (T_zu.conj().T @ T_zu)[rows] * (T_yw.conj() @ T_yw.T)[columns]
            performance += effect.real
            robustness += (np.outer(T_yu.conj(), T_yu) if dense else T_yu.conj() * T_yu).real
            size = max(size, largest_singular_value(T[:nz, :nw]))
        return np.asarray(performance / (size * size or 1.0) + robustness)

    def _inverse(self, gram: Array) -> Array:
        if gram.ndim == 2:
            spread = (self._labels[:, None] == np.arange(self.size)) * self.units
            gram = spread.T @ gram @ spread
            diagonal = gram.diagonal()
        else:
            diagonal = self.units**2 * np.bincount(self._labels, gram, self.size)
        # An unknown with no effect here may have one elsewhere.
        diagonal = np.where(diagonal <= 1e-20 * diagonal.max(), diagonal.max() or 1.0, diagonal)
        widths = np.clip((self.upper - self.lower) / 2, 1e-30, tuning.LARGEST_GAIN)
        scales = np.minimum(1 / np.sqrt(diagonal), widths)
        if gram.ndim == 1:
            return scales**2
        unit = gram / np.sqrt(np.outer(diagonal, diagonal))
        np.fill_diagonal(unit, 1 + 1e-4)
        return np.linalg.inv(unit) * np.outer(scales, scales)
