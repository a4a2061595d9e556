"""A problem's unknowns as a vector x in balanced units, and its closed loops at x."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, Mask
from sparsefir._methods import tuning
from sparsefir._models.loop import Feedback, Loop, on_states
from sparsefir._models.poles import SlowPoles, blocks_of
from sparsefir._models.scaling import balanced, well_conditioned
from sparsefir._numerics.response import largest_singular_value
from sparsefir._numerics.soft_peak import SampledLoop
from sparsefir._problem.problem import Problem

_LARGEST_DENSE = 10_000  # unknowns times entries of the gain


class _Affine(NamedTuple):
    offset: Array
    slopes: Array


class Space:
    """``theta = units * x``, with x between `lower` and `upper`.

    Of the structure it uses only the bounds, the neutral point, the gain, its support and its
    derivative, so the gain need not be affine in theta.

    Rates are per sample if time is discrete. `fastest` and `slowest` span those of the plant. A
    pole that the gain moves is kept to a decay of `least_decay`, and is slow below `slow_decay`.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.structure = problem, problem.structure
        plants = [well_conditioned(each.trimmed)[0] for each in problem.requirements]
        scalings = [balanced(plant) for plant in plants]
        pairs = zip(scalings, plants, strict=True)
        self._feedbacks = [Feedback(scaling.states.apply(plant)) for scaling, plant in pairs]
        principal = problem.requirements.index(problem.principal)
        self.norm_unit = scalings[principal].z / scalings[principal].w / problem.principal.unit
        self.size, self.support = self.structure.size, self.structure.support
        self._rows, self._columns = np.nonzero(self.support)

        # A weight's states say nothing of the gain's size, and their rates are often extreme.
        loop = self._feedbacks[principal].close(self.structure.gain(self.structure.neutral))
        in_loop = [x for x, moves in blocks_of(loop, self.support) if moves]
        scaling = scalings[principal]
        if 0 < sum(map(len, in_loop)) < loop.nx:
            scaling = balanced(on_states(plants[principal], np.sort(np.concatenate(in_loop))))
        effects = self.structure.derivative(self.structure.neutral).tocoo()
        entry_units = (np.ones(self.support.shape) / scaling.y).T * scaling.u
        logarithms = np.log(entry_units.T.ravel()[effects.col] / np.abs(effects.data))
        counts = np.maximum(np.bincount(effects.row, minlength=self.size), 1)
        means = np.bincount(effects.row, logarithms, self.size) / counts
        means = np.where(np.isnan(self.structure.typical), means, np.log(self.structure.typical))
        self.units = np.exp2(np.round(means / math.log(2)))
        self.neutral = self.point(self.structure.neutral)
        self.lower, self.upper = self.point(self.structure.lower), self.point(self.structure.upper)
        held = effects.row[problem.held.ravel()[effects.col]]
        self.lower[held] = self.upper[held] = self.neutral[held]

        self.dt = problem.plants[0].dt
        with np.errstate(all="ignore"):
            loops = self.loops(self.neutral)
            speeds = np.abs(np.concatenate([loop.exponents for loop in loops]))
            self.slowest, self.fastest = self._span(speeds)
            movable = np.concatenate([each.exponents for each in self.movable_poles(loops)])
        self.pace, fastest = self._span(np.abs(movable) if movable.any() else speeds)
        decays = -movable.real
        own_decay = float(decays[decays > 1e-12 * fastest].min(initial=fastest))
        self.least_decay = min(own_decay / 2, tuning.LEAST_DECAY * fastest)
        self.slow_decay = max(
            tuning.SLOW * min(own_decay, self.pace), self.least_decay / tuning.SLOW
        )

    def _span(self, speeds: Array) -> tuple[float, float]:
        fastest = 1.0 if self.dt else float(speeds.max(initial=0.0)) or 1.0
        return float(speeds[speeds > 1e-7 * fastest].min(initial=0.1 * fastest)), fastest

    def theta(self, x: Array) -> Array:
        return x * self.units

    def point(self, theta: Array) -> Array:
        return theta / self.units

    def gain(self, x: Array) -> Array:
        if (affine := self._affine) is None:
            return self.structure.gain(self.theta(x))
        return affine.offset + (x @ affine.slopes).reshape(self.support.shape)

    def pull(self, x: Array, slope: Array) -> Array:
        """Return the gradient in x, given that in the gain."""
        if (affine := self._affine) is None:
            return self.units * (self.structure.derivative(self.theta(x)) @ slope.ravel())
        return affine.slopes @ slope.ravel()

    @functools.cached_property
    def _affine(self) -> _Affine | None:
        """A small affine gain in dense form, since each sparse product has a large overhead."""
        if not self.structure.is_affine or self.size * self.support.size > _LARGEST_DENSE:
            return None
        zero = np.zeros(self.size)
        slopes = self.units[:, None] * self.structure.derivative(zero).toarray()
        return _Affine(self.structure.gain(zero), slopes)

    def loops(self, x: Array) -> list[Loop]:
        """Return each requirement's closed loop."""
        K = self.gain(x)
        return [feedback.close(K) for feedback in self._feedbacks]

    def sample(self, loop: Loop, known: Sequence[float]) -> SampledLoop:
        """Return a loop's response on a grid that includes these frequencies."""
        delay = self.structure.states / self.structure.ny
        spacing = math.pi / (4 + 2 * delay) if self.dt else math.inf
        return SampledLoop(loop, np.unique(self._rows), np.unique(self._columns), known, spacing)

    def movable_poles(self, loops: Sequence[Loop]) -> list[SlowPoles]:
        """Return the poles that the gain moves in each distinct loop."""
        pairs = zip(self.problem.requirements, loops, strict=True)
        distinct = {each.loop: loop for each, loop in pairs}
        return [SlowPoles(loop, self.support) for loop in distinct.values()]

    def metric(self, x: Array, shift: float = 0.0) -> Array:
        """Return the covariance of changes to x that alter the loops by about their own size.

        It is the inverse of the Gram matrix of the unknowns' effects, on a contour `shift` beyond
        the stability boundary, or beyond the poles if they are unstable. So it knows nothing of
        units, and it separates taps that act almost alike. With many entries only its diagonal is
        returned, and if it cannot be had, ones.
        """
        try:
            with np.errstate(all="ignore"):
                pairs = zip(self.loops(x), self.problem.requirements, strict=True)
                gram = sum(self._gram(loop, shift) for loop, each in pairs if not each.hard)
                metric = self._inverse(x, np.asarray(gram))
            if np.isfinite(metric).all() and np.all(variances(metric)):
                return metric
        except (np.linalg.LinAlgError, ValueError):
            pass
        return np.ones(self.size)

    def _gram(self, loop: Loop, shift: float) -> Array:
        """Return the Gram matrix of the gain's entries, from their effects on z and on the loop.

        The frequencies span those of the poles, and include the sharpest resonances.
        """
        growth = max(-loop.decay, 0.0) + (math.log1p(shift) if self.dt else shift)
        poles = loop.exponents - growth
        top = math.pi if self.dt else 3 * np.abs(poles).max(initial=self.fastest)
        spread = np.geomspace(np.abs(poles).min(initial=self.fastest) / 2, top, 8)
        ringing = poles[poles.imag > -3 * poles.real]
        sharpest = ringing[np.argsort(-ringing.real / ringing.imag)[: tuning.RESONANCES]]
        dense = len(self._rows) <= tuning.LARGEST_DENSE_METRIC
        pairs = (self._rows, self._rows), (self._columns, self._columns)
        rows, columns = (np.ix_(*pair) for pair in pairs) if dense else pairs
        nw, nz, performance, robustness, size = loop.nw, loop.nz, 0.0, 0.0, 0.0
        for offset in loop.domain.contour(growth, np.concatenate([spread, sharpest.imag])):
            T = loop.transfer(offset)
            T_zu, T_yw, T_yu = T[:nz, nw:], T[nz:, :nw], T[nz:, nw:][self._columns, self._rows]
            effect = (T_zu.conj().T @ T_zu)[rows] * (T_yw.conj() @ T_yw.T)[columns]
            performance += effect.real
            robustness += (np.outer(T_yu.conj(), T_yu) if dense else T_yu.conj() * T_yu).real
            size = max(size, largest_singular_value(T[:nz, :nw]))
        return np.asarray(performance / (size * size or 1.0) + robustness)

    def _slopes(self, x: Array) -> scipy.sparse.csr_array:
        return scipy.sparse.diags_array(self.units) @ self.structure.derivative(self.theta(x))

    def _inverse(self, x: Array, gram: Array) -> Array:
        J = self._affine.slopes if self._affine else self._slopes(x)
        J = J[:, np.flatnonzero(self.support)]
        gram = J @ (J @ gram).T if gram.ndim == 2 else (J * J) @ gram
        diagonal = variances(gram)
        # An unknown with no effect here may have one elsewhere.
        diagonal = np.where(diagonal <= 1e-30 * diagonal.max(), diagonal.max() or 1.0, diagonal)
        widths = np.clip((self.upper - self.lower) / 2, 1e-30, tuning.LARGEST_GAIN + np.abs(x))
        scales = np.minimum(1 / np.sqrt(diagonal), widths)
        if gram.ndim == 1:
            return scales**2
        unit = gram / np.sqrt(np.outer(diagonal, diagonal))
        np.fill_diagonal(unit, 1 + 1e-4)
        return np.linalg.inv(unit) * np.outer(scales, scales)


def variances(metric: Array) -> Array:
    """Return the diagonal of a metric, which may be all that it holds."""
    return metric.diagonal() if metric.ndim == 2 else metric


def holding(metric: Array, pinned: Mask) -> Array:
    """Return the metric of the changes that leave some unknowns as they are."""
    if metric.ndim == 1:
        return np.where(pinned, 0.0, metric)
    scales = np.sqrt(metric.diagonal())
    unit = metric / np.outer(scales, scales)
    unit -= unit[:, pinned] @ np.linalg.solve(unit[np.ix_(pinned, pinned)], unit[pinned])
    return unit * np.outer(scales * ~pinned, scales * ~pinned)
