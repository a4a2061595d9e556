"""The one problem: find the free entries of a static gain that meet some goals on some plants."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array, Mask
from sparsefir._errors import InputError
from sparsefir._models.controller import Controller
from sparsefir._models.interconnection import ClosedLoop, Interconnection, plant_data, static_law
from sparsefir._models.loop import narrowed, on_states, prefiltered, trimmed, weighted
from sparsefir._models.plant import Plant
from sparsefir._models.scaling import well_conditioned
from sparsefir._numerics.sparse import Sparse, largest_block, occupied
from sparsefir._problem.sets import Box, Hull, PlantSet, Point
from sparsefir._proof.loop import on_a_path
from sparsefir.goals import Hinf
from sparsefir.goals._goal import Certificate, Estimate, Goal
from sparsefir.goals._protocols import (
    HasScaling,
    scaled,
)
from sparsefir.goals._worst_gain import WorstGain, with_ports
from sparsefir.structures._parametrization import Parametrization

LARGEST_MASS_BLOCK = 12
"""The most states that a sparse E may couple, if the LMI steps are to take it."""


@dataclass(frozen=True, eq=False)
class Requirement:
    """One goal on the plant of this `index`.

    `plant` has the goal's channels, compressed if they are many, and its weight. On it the
    controller is a static gain. A `hard` requirement holds below its goal's bound. The others are
    minimized together, or held below a common level, in multiples of their `unit`.
    """

    goal: Goal
    index: int
    plant: Plant
    hard: bool
    trimmed: Plant  # with the same closed loops, and no delay that the gain does not read

    @property
    def unit(self) -> float:
        return self.goal.below or 1.0

    @property
    def loop(self) -> object:
        """What is the same for the requirements in which the gain moves the same poles."""
        return self.index, self.goal.opened and self.goal

    @functools.cached_property
    def conditioned(self) -> tuple[Plant, Array | None]:
        """The plant in coordinates that a search can work in, and T with ``x = T x_new``."""
        return well_conditioned(self.plant)

    def measure(self, K: Array) -> Estimate:
        """Return the value under a gain. Whether a sparse loop is stable is only estimated."""
        loop = Interconnection(self.trimmed, K)
        return self.goal._measure(ClosedLoop(loop.exact) if loop.sparse else loop)

    def bound(self, level: float) -> float:
        """Return what the value must be below, at this level."""
        return self.unit if self.hard else self.unit * level


@dataclass(frozen=True, eq=False)
class Design:
    """Values of the unknowns theta, and what the requirements' exact `values` are there.

    `norm` is the largest of those that are minimized, and `excess` the largest ratio of a hard one
    to its bound. If there are `certificates`, the core has checked one for each at `level`.
    """

    theta: Array
    norm: float = math.inf
    excess: float = math.inf
    values: tuple[float, ...] = ()
    certificates: tuple[Certificate, ...] = ()
    level: float = math.inf
    scalings: tuple[Array | None, ...] = ()  # under which the values hold
    points: tuple[Point, ...] = ()  # at which they are attained, if the plants are uncertain

    @property
    def cost(self) -> float:
        """The norm, or infinity if a hard requirement is not met."""
        return self.norm if self.excess < 1 else math.inf

    @property
    def rank(self) -> tuple[float, float]:
        """What orders designs from the best: the hard requirements first, and then the norm."""
        return max(self.excess, 1.0) if self.norm < math.inf else math.inf, self.norm

    def gains_on(self, other: Design, share: float) -> bool:
        """Say whether this is better by a share: in the hard requirements, or else in the norm."""
        if other.excess >= 1:
            return self.excess < max(other.excess * (1 - share), 1.0)
        return self.cost < other.cost * (1 - share)


@dataclass(frozen=True, eq=False)
class Problem:
    """Plants that share their controls and measurements, a structure, and goals, all checked.

    If every goal has a bound, none is hard: each is measured against its own bound, and the
    problem is solved at the level 1.
    """

    plants: tuple[Plant, ...]
    structure: Parametrization
    goals: tuple[Goal, ...]
    hull: bool = False  # whether the goals must hold between the plants too
    scalings: tuple[Array | None, ...] = ()  # of each requirement's goal, once they are fitted

    @functools.cached_property
    def has_interior(self) -> bool:
        """Whether some goal must hold between plants, which the corners' proofs do not show."""
        return self.hull and any(len(goal.plants or self.plants) > 1 for goal in self.goals)

    @property
    def is_dense_list(self) -> bool:
        """Whether the plants are dense, and the goals are asked of each of them alone."""
        return not (self.has_interior or self.is_sparse or self.is_uncertain)

    @property
    def is_uncertain(self) -> bool:
        """Whether some plant stands for a set. `requirements` are then on the nominal plants."""
        return any(plant._uncertainty for plant in self.plants)

    @property
    def has_dynamics(self) -> bool:
        return any(plant._uncertainty and plant._uncertainty.dynamic for plant in self.plants)

    @functools.cached_property
    def sets(self) -> tuple[PlantSet, ...]:
        """The plants on which each requirement must hold. A goal's first one has its hull."""
        sets: list[PlantSet] = []
        for goal in self.goals:
            own = tuple(self.plants[index] for index in goal.plants or range(len(self.plants)))
            sets += [Hull(own) if self.hull and len(own) > 1 else Box(own[0]), *map(Box, own[1:])]
        return tuple(sets)

    @property
    def is_sparse(self) -> bool:
        return any(plant.sparse for plant in self.plants)

    @functools.cached_property
    def has_objective(self) -> bool:
        """Whether some goal has no bound of its own."""
        return any(goal.below is None for goal in self.goals)

    @property
    def has_scalings(self) -> bool:
        return any(each is not None for each in self.scalings)

    @functools.cached_property
    def requirements(self) -> tuple[Requirement, ...]:
        """Each goal on each of its plants, in the order of the goals."""
        scalings = iter(self.scalings)
        return tuple(
            self.requirement(scaled(goal, next(scalings, None)), index, self.plants[index])
            for goal in self.goals
            for index in goal.plants or range(len(self.plants))
        )

    def requirement(self, goal: Goal, index: int, plant: Plant) -> Requirement:
        """Return a goal on the plant of this index, or on one that stands in for it."""
        channel = goal._channel(plant)
        plant = self.structure.augment(channel)
        if goal.opened:
            plant = on_states(plant, on_a_path(plant_data(plant), static_law(self._used))[0])
        plant = weighted(plant, goal._weight(channel))
        plant = prefiltered(plant, goal._prefilter(channel))
        if self.is_dense_list and not isinstance(goal, WorstGain):  # corners and blocks keep theirs
            plant = narrowed(plant)
        hard = self.has_objective and goal.below is not None
        return Requirement(
            goal,
            index,
            plant,
            hard,
            plant if plant.sparse else trimmed(plant, occupied(self._used, 0)),
        )

    @functools.cached_property
    def _used(self) -> Sparse:
        """A matrix that is not zero wherever the gain may not be."""
        (rows, columns, _), offset = self.structure.entries, self.structure.offset
        free = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), offset.shape)
        return free + abs(scipy.sparse.csr_array(offset))

    @property
    def principal(self) -> Requirement:
        """The first requirement that is minimized. Its plant sets the units of the gain."""
        return next(each for each in self.requirements if not each.hard)

    @property
    def states(self) -> int:
        """The order of the largest closed loop."""
        return max(each.plant.nx for each in self.requirements)

    @property
    def held(self) -> Mask:
        """The entries of the gain that some goal needs to stay as they are in the neutral gain."""
        return np.max([each.goal._held(each.plant) for each in self.requirements], axis=0)

    def gain(self, theta: Array) -> Any:
        """Return the static gain, which is sparse if the plants are."""
        K = self.structure.gain(theta)
        return scipy.sparse.csr_array(K) if self.is_sparse else K

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether this is the paper's problem on a sparse plant: free taps, for one norm.

        Any mass matrix must have a sparse inverse, since the steps take the `explicit` problem.
        """
        if not (self.is_sparse and self.structure.is_free_fir and len(self.plants) == 1):
            return False
        plant = self.plants[0]
        is_lumped = plant.E is None or largest_block(plant.E) <= LARGEST_MASS_BLOCK
        return self.goals == (Hinf(),) and is_lumped and not plant.D22.size

    @functools.cached_property
    def explicit(self) -> Problem:
        """The problem with any mass matrices folded in, which has the same Lyapunov matrices."""
        if all(plant.E is None for plant in self.plants):
            return self
        return dataclasses.replace(self, plants=tuple(each._explicit() for each in self.plants))

    def on(self, structure: Parametrization) -> Problem:
        """Return the problem for another structure."""
        return dataclasses.replace(self, structure=structure)

    def scaled_as(self, design: Design) -> Problem:
        """Return the problem with the scalings under which a design was evaluated."""
        if design.scalings is self.scalings or not (design.scalings and self.has_scalings):
            return self
        return dataclasses.replace(self, scalings=design.scalings)

    def refitted(self, theta: Array | None, loss: float = -1e-4) -> Problem:
        """Return the problem with the scalings that suit a design, or itself if it has those.

        With no design, they are guessed. The corners of a hull share theirs. A new scaling may
        raise its goal's value by the share `loss`, so by default it must lower it.
        """
        if self.scalings and not self.has_scalings:
            return self
        controller = None if theta is None else self.structure.controller(theta)
        old, new = iter(self.scalings), []
        changed = not self.scalings
        for goal in self.goals:
            plants = [self.plants[index] for index in goal.plants or range(len(self.plants))]
            for group in [plants] if self.hull else [[plant] for plant in plants]:
                before, *_ = [next(old, None) for _ in group]
                after = _refit(scaled(goal, before), group, controller, loss)
                new += [after] * len(group)
                changed |= after is not before
        return dataclasses.replace(self, scalings=tuple(new)) if changed else self

    def evaluate(self, theta: Array) -> Design:
        """Return the design at the nearest theta within the structure's bounds."""
        return self.worst_case(theta) if self.is_uncertain else self.evaluate_with_peaks(theta)[0]

    def worst_case(
        self,
        theta: Array,
        known: Sequence[Sequence[Point]] = (),
        effort: int = 1,
        is_late: Callable[[], bool] = bool,
    ) -> Design:
        """Return the design with the highest value that is found in each requirement's set."""
        theta = np.clip(theta, self.structure.lower, self.structure.upper)
        K, hints = self.gain(theta), [*known] or [()] * len(self.sets)
        values, points = zip(
            *(
                members.highest(functools.partial(self.value_at, i, K=K), hints[i], effort, is_late)
                for i, members in enumerate(self.sets)
            ),
            strict=True,
        )
        return Design(theta, *self.summarize(values), values, scalings=self.scalings, points=points)

    def scenario(self, i: int, point: Point) -> tuple[Goal, Plant]:
        """Return the goal and the certain plant that stand for a requirement at a point."""
        each, member = self.requirements[i], self.sets[i].plant(point)
        is_uncertain = self.plants[each.index]._uncertainty
        return with_ports(each.goal, member) if is_uncertain else (each.goal, member)

    def value_at(self, i: int, point: Point, K: Array) -> float:
        """Return a requirement's value on one member of its set, under the worst dynamics."""
        each = self.requirements[i]
        with np.errstate(all="ignore"):
            goal, plant = self.scenario(i, point)
            return self.requirement(goal, each.index, plant).measure(K).value

    def evaluate_with_peaks(self, theta: Array) -> tuple[Design, list[float | None]]:
        """Like `evaluate`, with the frequency of each requirement's peak, if it has one."""
        theta = np.clip(theta, self.structure.lower, self.structure.upper)
        K = self.gain(theta)
        with np.errstate(all="ignore"):
            found = [each.measure(K) for each in self.requirements]
        values = tuple(each.value for each in found)
        design = Design(theta, *self.summarize(values), values, scalings=self.scalings)
        return design, [each.frequency for each in found]

    def summarize(self, values: tuple[float, ...]) -> tuple[float, float]:
        """Return the norm and the excess for these values of the requirements."""
        ratios = [0.0, 0.0]
        for each, value in zip(self.requirements, values, strict=True):
            ratios[each.hard] = max(ratios[each.hard], value / each.unit)
        return ratios[0], ratios[1]


def _refit(
    goal: Goal, plants: Sequence[Plant], controller: Controller | None, loss: float
) -> Array | None:
    """Return a new scaling if the goal's worst value is low enough under it, or else its own."""
    if not isinstance(goal, HasScaling):
        return None
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError, InputError):
        if controller is None:
            return goal._fit(plants, None)
        if goal._scaling is None:
            return None
        value = max(goal._value(plant, controller) for plant in plants)
        if value < math.inf:
            other = goal._scaled(goal._fit(plants, controller))
            if max(other._value(plant, controller) for plant in plants) < value * (1 + loss):
                return other._scaling
    return goal._scaling
