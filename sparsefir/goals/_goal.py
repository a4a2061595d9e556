"""What every kind of goal provides: its channels and its value."""

from __future__ import annotations

import dataclasses
import functools
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sparsefir._arrays import Array, Mask, whole_number
from sparsefir._errors import InputError
from sparsefir._models.controller import Controller
from sparsefir._models.foreign import ForeignSystem
from sparsefir._models.interconnection import ClosedLoop, claimed_loop, plant_data
from sparsefir._models.plant import Plant
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof import Channel, Claim, Evidence, System, Verdict, check
from sparsefir._proof.claims import Region, StepLimits


class Estimate(NamedTuple):
    """A goal's value, or less if a peak was missed, and the frequency at which it was seen.

    `slope` computes the gradient of the value's logarithm in the gain.
    """

    value: float
    slope: Callable[[], Array] | None = None
    frequency: float | None = None


class Goal(ABC):
    """A positive value of the closed loop, for which less is better.

    A kind of goal is a frozen dataclass whose fields are its arguments. The search needs only
    `_measure`. What else a goal may offer is in `_protocols`.
    """

    below: float | None
    plants: Any
    opened: Any = None  # the u and y that are cut for this goal alone
    _kind: ClassVar[str]  # of the claim that the checker is given

    def _channel(self, plant: Plant) -> Plant:
        """Return the plant with the w and z that this goal measures. No entry is rounded."""
        return plant

    def _weight(self, channel: Plant) -> StateSpace | None:
        """Return the weight on that z, if there is one."""
        return None

    def _prefilter(self, channel: Plant) -> StateSpace | None:
        """Return the system that w passes through first, if there is one."""
        return None

    @property
    def _rate(self) -> float:
        """The rate of decay that every mode of the channel must exceed."""
        return 0.0

    @property
    def _limits(self) -> Region | StepLimits | None:
        """The limits, if the value is the largest share of some."""
        return None

    @abstractmethod
    def _measure(self, loop: ClosedLoop) -> Estimate:
        """Return the exact value, which is infinite if the loop is unstable."""

    def _held(self, plant: Plant) -> Mask:
        """Return the entries of the gain that must not change if the value is to stay finite."""
        return np.broadcast_to(False, (plant.nu, plant.ny))

    def _check_start(self, plant: Plant, K: Array) -> None:
        """Refuse to design from a neutral gain whose `_held` entries make the value infinite."""
        return

    def _describe(self, value: float) -> str:
        """Return a value or a bound in an engineer's terms."""
        return f"{value:.6g}"

    def _reached(self, loop: ClosedLoop) -> str | None:
        """Return what the loop reaches of each limit, if the goal has several."""
        return None

    def _claimed_channel(self, plant: Plant) -> Channel:
        """Return what `_channel` and the filters stand for, as data that the checker applies."""
        return Channel()

    def _claim(self, plants: Sequence[Plant], controller: Controller, bound: float) -> Claim:
        """Return the claim that the value is below `bound` on the convex hull of these plants."""
        for plant in plants:
            controller._check_fits(plant)
        law, channel = System(*controller.state_space()[:4]), self._claimed_channel(plants[0])
        return Claim(self._kind, bound, tuple(map(plant_data, plants)), law, channel, self._limits)

    def _loop(self, plant: Plant, controller: Controller) -> ClosedLoop:
        """Return the loop that a certificate speaks of, as the checker closes it."""
        return claimed_loop(self._claim([plant], controller, 1.0))

    def _value(self, plant: Plant, controller: Controller) -> float:
        """Return the exact value under this controller."""
        with np.errstate(all="ignore"):
            return self._measure(self._loop(plant, controller)).value

    def _arguments(self) -> dict[str, Any]:
        """Return the arguments that are not the defaults, as plain data that make it again."""
        values = ((each, getattr(self, each.name)) for each in dataclasses.fields(self))  # type: ignore[arg-type]
        return {
            each.name: _plain(value)
            for each, value in values
            if each.init and (isinstance(value, tuple) or value != each.default)
        }

    def _set(self, **checked: object) -> None:
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @functools.cached_property
    def _key(self) -> tuple[type, str]:
        return type(self), repr(self._arguments())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Goal) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        shown = (
            f"{name}={'...' if isinstance(value, dict) else repr(value)}"
            for name, value in self._arguments().items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclass(frozen=True, eq=False)
class _Statement:
    goal: Goal
    plant: int
    bound: float


@dataclass(frozen=True, eq=False)
class Certificate(Evidence, _Statement):
    """Proof that the value of `goal` on the plant of index `plant` is below `bound`.

    The states of P are the plant's, then the controller's, then those of the goal's weight. With a
    `basis` T, the Lyapunov matrix is ``T P T'``, taken exactly. A proof for the convex hull of
    the plants has a `slack`, which is the same in all the certificates of one goal. If
    `transposed`, P is for the transposed loop. A `factor` V and a `core` Y add ``V Y V'`` to
    it. `prover` names the way in which it was found.
    """

    prover: str = ""

    @classmethod
    def _of(cls, goal: Goal, plant: int, bound: float, found: Evidence, prover: str) -> Certificate:
        parts = {each.name: getattr(found, each.name) for each in dataclasses.fields(Evidence)}
        return cls(goal, plant, bound, **parts, prover=prover)

    @property
    def scaling(self) -> Array | None:
        """The diagonal D under which margins in several channels are proved, or None.

        Each row is a channel's gain, and then each zero and its pole. In P, the states of D and
        then of its inverse stand in place of a weight's.
        """
        return getattr(self.goal, "_scaling", None)

    def check(self, plant: Plant, controller: Controller) -> Verdict:
        """Test the proof on this plant and controller, with no solver."""
        return check(self.goal._claim([plant], controller, self.bound), self)

    @property
    def _rounded(self) -> Array:
        """The Lyapunov matrix in the user's coordinates."""
        if self.basis is None and self.factor is None:
            return self.P
        P = self.P if self.basis is None else self.basis @ self.P @ self.basis.T
        if self.factor is not None:
            P = P + self.factor @ self.core @ self.factor.T
        return (P + P.T) / 2


def plant_indices(plants: object) -> tuple[int, ...] | None:
    """Return a goal's `plants` as indices, or None for all."""
    if plants is None:
        return None
    listed = [plants] if isinstance(plants, numbers.Integral) else plants
    if isinstance(listed, str) or not isinstance(listed, Iterable) or not (listed := list(listed)):
        raise InputError(f"plants must list the indices of some plants, not {plants!r:.40}.")
    return tuple(dict.fromkeys(whole_number("Each index in plants", each) for each in listed))


def never_closed(goals: Iterable[Goal], plants: int) -> list[int]:
    """Return the plants on which no goal is about the whole loop, so that none proves it stable."""
    closed = {i for goal in goals if not goal.opened for i in goal.plants or range(plants)}
    return [i for i in range(plants) if i not in closed]


def _plain(value: Any) -> Any:
    if isinstance(value, ForeignSystem):
        matrices = {name: getattr(value, name).tolist() for name in "ABCD"}
        return matrices if value.dt is None else {**matrices, "dt": value.dt}
    return list(value) if isinstance(value, tuple) else value
