"""The links of a sparse plant among which to choose, and the paper's Algorithm 2 on them."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, Mask, real_array
from sparsefir._errors import InputError, one_of
from sparsefir._methods.network.projection import MOST_SIGNALS
from sparsefir._methods.sparse import graph
from sparsefir._methods.sparse.units import Units
from sparsefir._methods.sparse.widening import Widening
from sparsefir._models.pattern import tap_pattern
from sparsefir._models.plant import Plant
from sparsefir._numerics import sparse
from sparsefir._numerics.sparse import Sparse, Stack
from sparsefir._problem.posing import checked_plants, pose
from sparsefir._problem.problem import Problem
from sparsefir._problem.run import Run
from sparsefir._selection.groups import AXES
from sparsefir._selection.reweighting import Settings
from sparsefir.formulation._sparsity import Sparsity
from sparsefir.goals import Hinf
from sparsefir.goals._conditions import with_margin
from sparsefir.structures import fir
from sparsefir.structures._parametrization import Parametrization
from sparsefir.structures._structure import Structure

_FREE = 1e-3  # the weight of a group that costs nothing, as a share of the least other
_CAP, _GAP = 50, 0.01


class Candidates:
    """The groups of the coefficients that are allowed. A choice is a vector of booleans.

    Without a pattern, those are the links from each sensor to the actuators at most one hop away.
    `whole` is the problem on all of them, and `initial` the user's own unknowns for it. Every
    choice has the groups that are `kept`.
    """

    def __init__(
        self, plants: object, structure: Any, run: Run, group: object, costs: Any, forbidden: object
    ) -> None:
        first = checked_plants(plants)[0]
        if structure is None:
            structure = _neighbours(first)
        elif isinstance(structure, Structure) and structure.pattern is None:
            structure = structure._with(pattern=_neighbours(first))
        self._posed, theta = pose(plants, structure, run.options)
        layers = self._posed.structure.stacked(self._posed.structure.pattern)
        if forbidden is not None:
            try:
                barred = tap_pattern(first, forbidden, len(layers) - 1)
            except InputError as error:
                raise InputError(f"forbidden is given like a pattern. {error}") from error
            layers = Stack(layer > bar for layer, bar in zip(layers, barred, strict=True))
        rows, sensors = scipy.sparse.vstack(list(layers)).nonzero()
        self._shape, self._places = layers.shape, (*np.divmod(rows, first.nu), sensors)
        axes = AXES[one_of("group", group, AXES)]
        places = tuple(self._places[axis] for axis in axes)
        shape = tuple(self._shape[axis] for axis in axes)
        keys = np.ravel_multi_index(places, shape)
        _, firsts, self._labels = np.unique(keys, return_index=True, return_inverse=True)
        self.costs = _checked_costs(costs, group, shape, tuple(at[firsts] for at in places))
        self.all = np.ones(len(firsts), dtype=bool)
        self.whole, self.initial = self.problem(self.all), None
        self.kept = (self.costs == 0) | (
            self.sums(self.whole.structure.at_links(np.array(self._places))[1]) > 0
        )
        if theta is not None:
            self.initial = self.whole.structure.parameters(self._posed.structure.controller(theta))

    def sums(self, values: Array) -> Array:
        """Return for each group the sum of a value that each allowed coefficient has."""
        return np.bincount(self._labels, values, len(self.costs))

    def of_unknowns(self, structure: Parametrization, values: Array) -> Array:
        """Return for each group the sum of a value that each unknown of a structure has."""
        return self.sums(np.append(values, 0.0)[structure.at_links(np.array(self._places))[0]])

    def pattern(self, chosen: Mask) -> Stack:
        terms, rows, columns = (at[chosen[self._labels]] for at in self._places)
        count, nu, ny = self._shape
        entries = np.ones(len(terms), dtype=bool), (terms * nu + rows, columns)
        tall = scipy.sparse.csr_array(entries, (count * nu, ny))
        return Stack(tall[k * nu : (k + 1) * nu] for k in range(count))

    def problem(self, chosen: Mask) -> Problem:
        return self._posed.on(self._posed.structure.restricted(self.pattern(chosen)))

    def proposed(self, mu: float, run: Run, settings: Settings) -> Mask | None:
        """Return the groups that reweighted l1 on F_0 keeps, or None if that has no solution."""
        if self.kept.all() or not (settings.rounds and self.whole.is_plain):
            return None
        widening = Widening(self.whole, run)
        steps = widening.steps(math.sqrt(mu))
        program = steps.f0_step()
        program.goal = None  # a wide margin leaves the most room to drop links
        start = widening.solve(steps, program)
        if start is None or start[steps.t] < steps.needed:
            return None
        lmi, blocks = steps.F_0()
        conditions = with_margin(lmi, steps.t, blocks).fix({steps.t: np.array(steps.needed / 2)})
        groups = self._labels[np.argsort(self.whole.structure.at_links(np.array(self._places))[0])]
        sparsity = Sparsity("F0", conditions, steps.gain, groups)
        costs = np.where(self.kept, _FREE * self.costs[~self.kept].min(), self.costs)
        weights, chosen = costs, None
        for _ in range(settings.rounds):
            program = sparsity.step(weights / weights.mean(), [steps.P], start, _GAP)
            if (point := widening.solve(steps, program, _CAP)) is None:
                break
            sizes = sparsity.sizes(point, len(costs))
            sizes /= sizes.max() or 1.0
            before, chosen = chosen, (sizes > settings.threshold) | self.kept
            if before is not None and np.array_equal(before, chosen):
                break
            weights = costs / (sizes + settings.epsilon)
        return chosen


def _neighbours(plant: Plant) -> Sparse:
    """With few signals, every link is a candidate."""
    if plant.nu + plant.ny <= MOST_SIGNALS:
        return scipy.sparse.csr_array(np.ones((plant.nu, plant.ny), dtype=bool))
    unlinked = fir(sparse.zeros(plant.nu, plant.ny))._fitted(plant)
    return graph.neighbours(Units.of(Problem((plant,), unlinked, (Hinf(),)), 1.0).plant(plant))


def _checked_costs(
    costs: Any, group: object, shape: tuple[int, ...], places: tuple[Array, ...]
) -> Array:
    """Return the costs of the groups at these places."""
    if costs is None or not len(places[0]):
        return np.ones(len(places[0]))
    values = (sparse.sparse_matrix if scipy.sparse.issparse(costs) else real_array)("costs", costs)
    if values.shape not in (shape, shape[-2:]):
        raise InputError(
            f"costs has shape {values.shape}. With group={group!r}, give one cost for each "
            f"{group}, in shape {shape}."
        )
    if values.min() < 0:
        raise InputError("A cost is negative. Give 0 for what is free.")
    return np.ravel(values[places[-values.ndim :]])
