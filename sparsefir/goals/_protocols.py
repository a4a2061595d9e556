"""What a goal may offer beside its value. A method uses the goals that offer what it needs."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self, TypeGuard

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._models.controller import Controller
from sparsefir._models.loop import Loop
from sparsefir._models.plant import Plant
from sparsefir._models.poles import SlowPoles
from sparsefir._models.scaling import Scaling
from sparsefir._numerics.soft_peak import SampledLoop, SoftPeak
from sparsefir.goals._conditions import Conditions, Remainder
from sparsefir.goals._goal import Estimate, Goal
from sparsefir.lmi import BlockLMI, Expression, Scalar, Symmetric, Variable

Model = Callable[[Array, int], SoftPeak | Estimate]
"""A smooth value, for a change of the gain and a degree of sharpness."""


class Vicinity(NamedTuple):
    """A loop, and ways to follow its response and its poles under changes of the gain."""

    loop: Loop
    response: Callable[[], SampledLoop]
    poles: Callable[..., SlowPoles]  # takes `whole`


class Differentiable(Goal):
    """A goal that gives its gradient, which descent otherwise takes by finite differences."""

    @abstractmethod
    def _estimate(self, loop: Loop, known: Sequence[float], ceiling: float) -> Estimate:
        """Return the value quickly, with its slope unless there is a `_model`.

        If it is above `ceiling`, so may any other be.
        `known` lists the frequencies at which nearby loops had peaks, the likeliest last.
        """

    def _model(self, near: Vicinity) -> Model | None:
        """Return a smooth model of the value near this loop, if one is cheaper than `_estimate`."""
        return None


class HasConditions(Goal):
    """A goal that matrix inequalities express, so that the LMI steps can design for it."""

    _symbol: ClassVar[str] = "P"  # the name of its Lyapunov matrix in the steps
    _slacks: ClassVar[int] = 2  # how many matrices the corners of a hull share

    @abstractmethod
    def _conditions(
        self, plant: Plant, P: Symmetric, K: Expression, bound: float, t: Scalar | None
    ) -> tuple[Conditions, dict[Variable, Array]]:
        """Return the conditions for a value below `bound`, and a start for their other unknowns.

        They are affine in P and in K, and hold with the margin t.
        """

    def _lacks_conditions(self, dt: float) -> bool:
        """Say whether, with these arguments and this sample time, no inequality expresses it."""
        return False

    def _relaxation(
        self, plant: Plant, P: Symmetric, K: Expression, bound: float
    ) -> BlockLMI | None:
        """Return the inequality of the F_0 step, if this kind of goal has one."""
        return None

    @abstractmethod
    def _coordinates(self, plant: Plant, bound: float, floor: float) -> tuple[Scaling, Array]:
        """Return coordinates for the conditions of a plant that meets them at K = 0, and a P."""

    def _normalization(self, P: Symmetric, guess: Array) -> Conditions:
        """Return a bound on the size of P, if the margin would otherwise grow with it for ever."""
        return Conditions()

    @abstractmethod
    def _corner(
        self,
        plant: Plant,
        P: Symmetric,
        G: Sequence[Expression],
        K: Expression,
        bound: float,
        t: Scalar,
        remainder: Remainder | None,
    ) -> tuple[Conditions, dict[Variable, Array]]:
        """Like `_conditions`, for a corner of a hull whose corners share the slacks G."""


class HasLowerBound(Goal):
    """A goal for which the lower bounds on the H-infinity norm may hold."""

    def _is_hinf_norm(self, channel: Plant) -> bool:
        """Say whether the value is the H-infinity norm of this channel, under no scaling."""
        return True


class HasScaling(Goal):
    """A goal whose value is an upper bound under any scaling, which a fit makes tight."""

    _scaling: Array | None = None  # a part of the proof, so goals that differ in it are equal

    @abstractmethod
    def _fit(self, plants: Sequence[Plant], controller: Controller | None) -> Array | None:
        """Return a scaling for these loops, or a guess if there are none, if one is needed."""

    def _scaled(self, scaling: Array | None) -> Self:
        """Return the goal as it is measured and proved under a scaling."""
        if scaling is self._scaling:
            return self
        scaled = copy.copy(self)
        scaled._set(_scaling=scaling)
        return scaled


def scaled(goal: Goal, scaling: Array | None) -> Goal:
    """Return the goal under a scaling, or as it is if it takes none."""
    return goal._scaled(scaling) if isinstance(goal, HasScaling) else goal


def has_conditions(goal: Goal, dt: float) -> TypeGuard[HasConditions]:
    """Say whether the LMI steps can take the goal, on plants of this sample time."""
    return isinstance(goal, HasConditions) and not goal._lacks_conditions(dt)


def with_conditions(goal: Goal, dt: float = 0.0) -> HasConditions:
    """Return the goal, or refuse one that the LMI steps cannot take."""
    if not has_conditions(goal, dt):
        when = " in discrete time" * isinstance(goal, HasConditions)
        raise InputError(
            f"No matrix inequality expresses {goal!r}{when}, so the LMI steps cannot design for "
            'it. Use strategy="auto", without objective or hull.'
        )
    return goal


def is_hinf_norm(goal: Goal, channel: Plant) -> bool:
    """Say whether a lower bound on the channel's H-infinity norm is one on the goal's value."""
    return isinstance(goal, HasLowerBound) and not goal.opened and goal._is_hinf_norm(channel)
