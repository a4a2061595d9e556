"""The space of a descent on dense plants."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.descent.regulator import projected_regulators
from sparsefir._methods.descent.space import Space, variances
from sparsefir._models.loop import Feedback, Loop, on_states
from sparsefir._models.poles import SlowPoles, blocks_of
from sparsefir._models.scaling import balanced, well_conditioned
from sparsefir._numerics.response import largest_singular_value
from sparsefir._numerics.soft_peak import SampledLoop
from sparsefir._problem.problem import Problem
from sparsefir.goals._goal import Estimate
from sparsefir.goals._protocols import Differentiable, Model, Vicinity

_LARGEST_DENSE = 10_000  # unknowns times entries of the gain


class _Affine(NamedTuple):
    offset: Array
    slopes: Array


class DenseSpace(Space):
    """The loops are dense matrices in well-conditioned states, and the gain is a matrix."""

    def __init__(self, problem: Problem) -> None:
        structure = problem.structure
        plants = [well_conditioned(each.trimmed)[0] for each in problem.requirements]
        scalings = [balanced(plant) for plant in plants]
        pairs = zip(scalings, plants, strict=True)
        self._feedbacks = [Feedback(scaling.states.apply(plant)) for scaling, plant in pairs]
        principal = problem.requirements.index(problem.principal)
        self.norm_unit = scalings[principal].z / scalings[principal].w / problem.principal.unit
        self._last: tuple[bytes | None, list[Loop]] = None, []
        self.support = structure.support
        self._rows, self._columns = np.nonzero(self.support)
        self._driven, self._read = np.unique(self._rows), np.unique(self._columns)

        # A weight's states say nothing of the gain's size, and their rates are often extreme.
        loop = self._feedbacks[principal].close(structure.gain(structure.neutral))
        in_loop = [x for x, moves in blocks_of(loop, self.support) if moves]
        scaling = scalings[principal]
        if 0 < sum(map(len, in_loop)) < loop.nx:
            scaling = balanced(on_states(plants[principal], np.sort(np.concatenate(in_loop))))
        entry_units = ((np.ones(self.support.shape) / scaling.y).T * scaling.u).T.ravel()
        super().__init__(problem, entry_units[structure.derivative(structure.neutral).tocoo().col])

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

    def gain(self, x: Array) -> Array:
        if (affine := self._affine) is None:
            return self.structure.gain(self.theta(x))
        return affine.offset + (x @ affine.slopes).reshape(self.support.shape)

    def pull(self, x: Array, slope: Array) -> Array:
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
        """The last are kept, since a point's merit, surrogate and metric all need their poles."""
        if (key := x.tobytes()) != self._last[0]:
            K = self.gain(x)
            self._last = key, [feedback.close(K) for feedback in self._feedbacks]
        return self._last[1]

    def estimate(self, i: int, loop: Loop, known: Sequence[float], ceiling: float) -> Estimate:
        return self._goal(i)._estimate(loop, known, ceiling)

    def model(self, i: int, loop: Loop, known: Sequence[float]) -> Model | None:
        response = functools.partial(self._sample, loop, known)
        poles = functools.partial(SlowPoles, loop, self.support, fixed=True)
        return self._goal(i)._model(Vicinity(loop, response, poles))

    def poles(self, loop: Loop) -> SlowPoles:
        return SlowPoles(loop, self.support)

    def guesses(self) -> Iterator[Array]:
        return projected_regulators(self.problem)

    def _goal(self, i: int) -> Differentiable:
        return cast(Differentiable, self.problem.requirements[i].goal)

    def _sample(self, loop: Loop, known: Sequence[float]) -> SampledLoop:
        """Return a loop's response on a grid that includes these frequencies."""
        delay = self.structure.states / self.structure.ny
        spacing = math.pi / (4 + 2 * delay) if self.dt else math.inf
        return SampledLoop(loop, self._driven, self._read, known, spacing)

    def metric(self, x: Array, shift: float = 0.0) -> Array:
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
        # An unknown with no effect here, such as an idle state's input, acts in a product.
        acts = diagonal > 1e-30 * diagonal.max()
        typical = np.exp(np.log(diagonal[acts]).sum() / max(acts.sum(), 1))
        diagonal = np.where(acts, diagonal, typical)
        widths = np.clip((self.upper - self.lower) / 2, 1e-30, tuning.LARGEST_GAIN + np.abs(x))
        scales = np.minimum(1 / np.sqrt(diagonal), widths)
        if gram.ndim == 1:
            return scales**2
        unit = gram / np.sqrt(np.outer(diagonal, diagonal))
        np.fill_diagonal(unit, 1 + 1e-4)
        return np.linalg.inv(unit) * np.outer(scales, scales)
