"""The space of a descent on sparse plants."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._methods import tuning
from sparsefir._methods.descent.budget import Budget
from sparsefir._methods.descent.space import Space
from sparsefir._methods.descent.sparse.loop import SparseLoop, Work
from sparsefir._methods.descent.sparse.poles import SparsePoles
from sparsefir._methods.descent.sparse.values import KINDS, Value
from sparsefir._models.loop import close_loop
from sparsefir._numerics import sparse
from sparsefir._numerics.balance import state_scales
from sparsefir._numerics.sparse import Sparse
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.run import Run
from sparsefir.goals._decay import OnPoles
from sparsefir.goals._goal import Estimate
from sparsefir.goals._protocols import Differentiable, Model

_FIRST_STEP = 0.3  # the effects are estimated, and on the goals alone
_MOST_POINTS = 12  # at which a requirement's effects are taken


class SparseSpace(Space):
    """The gain is the vector of the entries that can change, and the metric is diagonal."""

    inside, accuracy, sharpest = tuning.SPARSE_ROOM, tuning.SAME, tuning.FINE[1]

    def __init__(self, problem: Problem, random: Any) -> None:
        structure, self._random, self.work = problem.structure, random, Work()
        effects = structure.derivative(structure.neutral).tocoo()
        # Unless the gain is affine, an effect may vanish at one point alone.
        flat = effects.col if structure.is_affine else np.flatnonzero(structure.support)
        self._flat, ny = np.unique(flat), problem.principal.plant.ny
        self._entries = np.divmod(self._flat, ny)
        super().__init__(problem, _entry_units(problem, *np.divmod(effects.col, ny)))
        self._errors = np.ones(len(problem.requirements))  # the exact values over their estimates
        self._recent = functools.lru_cache(maxsize=3)(self._loops_at)

        spectra = [each.poles.spectrum for each in self._loops(structure.neutral, thorough=False)]
        self.pace = self.slowest = min(each.speeds[0] for each in spectra)
        self.fastest = 1.0 if self.dt else max(each.fastest for each in spectra)
        slowest = min(each.decay if each.decay > 0 else self.pace for each in spectra)
        self.slow_decay = tuning.SLOW * min(slowest, self.pace)
        self.least_decay, self.norm_unit = tuning.LEAST_DECAY * self.slow_decay, 0.0

    def budget(self, run: Run) -> Budget:
        return _SparseBudget(self.problem, run, self.work)

    def gain(self, x: Array) -> Array:
        K = self.problem.gain(self.theta(x))
        return np.ravel(K[self._entries]) if len(self._flat) else np.zeros(0)

    def pull(self, x: Array, slope: Array) -> Array:
        return np.asarray(self.slopes(x) @ slope)

    def loops(self, x: Array) -> list[Value]:
        return self._recent(self.theta(x).tobytes())

    def estimate(self, i: int, loop: Value, known: Sequence[float], ceiling: float) -> Estimate:
        found = loop.estimate(known, ceiling / self._errors[i])
        return found._replace(value=found.value * self._errors[i])

    def model(self, i: int, loop: Value, known: Sequence[float]) -> Model | None:
        return loop.model()

    def poles(self, loop: Value) -> SparsePoles:
        return loop.poles

    def guesses(self) -> Iterator[Array]:
        """A centralized design is dense. `network.uniform` makes the first start instead."""
        return iter(())

    def confirm(self, x: Array) -> tuple[Design, list[float | None]]:
        """The estimates are corrected, since that of a variance errs alike at nearby gains."""
        design, peaks = super().confirm(x)
        for i, (loop, exact) in enumerate(zip(self.loops(x), design.values, strict=True)):
            if type(loop) is not Value and 0 < exact < math.inf:
                estimate = loop.estimate((), math.inf).value
                self._errors[i] = exact / estimate if 0 < estimate < math.inf else 1.0
        return design, peaks

    def effects(self, x: Array, shift: float = 0.0) -> Array:
        """Return the mean square of each unknown's effect on the loops, over their own size."""
        loops, effects = self.loops(x), np.zeros(len(self._flat))
        if shift or not min(each.decay for each in loops) > 0:
            watched = [
                (
                    poles.resolvent,
                    poles.beyond(max(-poles.spectrum.decay, 0) + (shift or self.pace)),
                )
                for poles in {each.poles: None for each in loops}
            ]
        else:
            watched = [each.watch() for each in loops]
        for loop, terms in watched:
            for term in (some := terms[:: len(terms) // _MOST_POINTS + 1]):
                effects += loop.effects([term.offset], self._random) / (term.size**2 * len(some))
        return np.asarray(self.slopes(x).power(2) @ effects)

    def metric(self, x: Array, shift: float = 0.0) -> Array:
        try:
            effects = self.effects(x, shift)
        except (np.linalg.LinAlgError, ValueError):
            return np.ones(self.size)
        # An unknown with no effect here may have one elsewhere.
        largest = effects.max(initial=0.0)
        effects = np.where(effects <= 1e-30 * largest, largest or 1.0, effects)
        metric = np.minimum(_FIRST_STEP**2 / effects, ((self.upper - self.lower) / 2) ** 2 + 1e-60)
        return metric if np.isfinite(metric).all() else np.ones(self.size)

    def slopes(self, x: Array) -> Sparse:
        """Return the derivative of the gain's entries, with a row for each unknown."""
        J = self.structure.derivative(self.theta(x)).tocoo()
        places = J.row, np.minimum(np.searchsorted(self._flat, J.col), len(self._flat) - 1)
        shape = J.shape[0], len(self._flat)
        return scipy.sparse.csr_array((J.data * self.units[J.row], places), shape)

    def _loops_at(self, theta: bytes) -> list[Value]:
        return self._loops(np.frombuffer(theta), thorough=True)

    def _loops(self, theta: Array, thorough: bool) -> list[Value]:
        """The requirements on one loop share its poles, less those of any weight."""
        K, requirements = self.problem.gain(theta), self.problem.requirements
        loops = [SparseLoop(each.plant, K, self._entries, self.work) for each in requirements]
        poles: dict[object, SparsePoles] = {}
        for i in np.argsort([each.plant.nx for each in requirements]):
            key = requirements[i].loop
            limits = [
                functools.partial(each.goal._shares, dt=self.dt)
                for each in requirements
                if thorough and each.loop == key and isinstance(each.goal, OnPoles)
            ]
            poles.setdefault(key, SparsePoles(loops[i], limits, self._random))
        return [
            (KINDS[x.goal._kind] if isinstance(x.goal, Differentiable) else Value)(
                x.goal, loop, poles[x.loop], self._random
            )
            for x, loop in zip(requirements, loops, strict=True)
        ]


class _SparseBudget(Budget):
    """The cost of an evaluation depends on the loops' damping, so the solves are counted too."""

    def __init__(self, problem: Problem, run: Run, work: Work) -> None:
        super().__init__(problem, run)
        self._work, self._most, self.operations = work, 0.0, tuning.SILENT_OPERATIONS / 10
        nonzeros = sum(each.A.size for each in problem.plants)
        self._thorough = max(tuning.SPARSE_WORK, tuning.LEAST_SOLVES * nonzeros)

    @property
    def affords_a_start(self) -> bool:
        return self._work.done < tuning.SPARSE_WORK_FOR_STARTS

    def allow(self, effort: float, most: float = math.inf) -> None:
        super().allow(effort, most)
        self._most = self._work.done + effort * self._thorough

    @property
    def spent(self) -> bool:
        return super().spent or self._work.done >= self._most


def _entry_units(problem: Problem, rows: Array, columns: Array) -> Array:
    """Return for some entries of the gain the values that change a typical row of A by its size."""
    plant = problem.principal.plant
    A = close_loop(plant, problem.gain(problem.structure.neutral)).A
    lumped = 1.0 if plant.E is None else 1 / sparse.largest(plant.E, 1)
    A, B = sparse.scaled(A, lumped), sparse.scaled(plant.B2, lumped)
    x = state_scales(A)
    rate = np.median(sparse.largest(sparse.scaled(A, 1 / x, x), 1)) if len(x) else 1.0
    u = sparse.largest(sparse.scaled(B, 1 / x), 0)
    y = sparse.largest(sparse.scaled(plant.C2, 1.0, x), 1)
    return np.asarray(rate / (u[rows] * y[columns]))
