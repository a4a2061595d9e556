"""What the goals on a norm share: a choice of channels, and a weight."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsefir._arrays import positive_number, whole_number
from sparsefir._errors import InputError, unknown_name
from sparsefir._models.foreign import ForeignSystem, diagonal_entries, linear_system
from sparsefir._models.plant import Plant
from sparsefir._numerics.bilinear import tustin
from sparsefir._numerics.connections import diagonal
from sparsefir._numerics.stability import is_stable
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof import Channel, System
from sparsefir.goals._goal import Goal, plant_indices

Channels = tuple[int | str, ...] | None


@dataclass(frozen=True, eq=False, repr=False)
class Norm(Goal):
    """A norm from some of the disturbances w to some of the regulated outputs z."""

    inputs: Any = None
    outputs: Any = None
    weight: Any = None
    below: float | None = None
    plants: Any = None

    def __post_init__(self) -> None:
        self._set(
            inputs=_channels("inputs", self.inputs),
            outputs=_channels("outputs", self.outputs),
            weight=None if self.weight is None else _checked_weight(self.weight),
            below=None if self.below is None else positive_number("below", self.below),
            plants=plant_indices(self.plants),
        )

    def _channel(self, plant: Plant) -> Plant:
        if self.inputs is None and self.outputs is None:
            return plant
        w, z = self._indices(plant)
        return plant._with(
            B1=plant.B1[:, w], C1=plant.C1[z], D11=plant.D11[np.ix_(z, w)],
            D12=plant.D12[z], D21=plant.D21[:, w],
        )  # fmt: skip

    def _indices(self, plant: Plant) -> tuple[list[int], list[int]]:
        w = _positions(self.inputs, plant.names.get("w", ()), plant.nw, "disturbance")
        return w, _positions(self.outputs, plant.names.get("z", ()), plant.nz, "regulated output")

    def _claimed_channel(self, plant: Plant) -> Channel:
        (w, z), weight = self._indices(plant), self._weight(Norm._channel(self, plant))
        return Channel(
            inputs=None if self.inputs is None else np.array(w),
            outputs=None if self.outputs is None else np.array(z),
            weight=None if weight is None else System(*weight[:4]),
        )

    def _weight(self, channel: Plant) -> StateSpace | None:
        if (weight := self.weight) is None:
            return None
        is_continuous = weight.dt == 0 and len(weight.A)
        system = weight.at(0.0 if is_continuous else channel.dt, "The weight")
        if not is_stable(system.A, system.dt):
            raise InputError(
                "A goal's weight is not stable, so no loop has a finite norm. Move an integrator's "
                "pole a little inside, as from 1 / s to 1 / (s + 1e-4 * bandwidth)."
            )
        if is_continuous and channel.dt:
            system = tustin(system, channel.dt)
        if system.D.shape == (1, 1):
            return diagonal([system] * channel.nz)
        if system.D.shape[1] != channel.nz:
            raise InputError(
                f"A goal's weight has {system.D.shape[1]} inputs, and the goal has {channel.nz} "
                "outputs. Give a scalar weight, or one with an input for each output."
            )
        return system


def _checked_weight(given: object) -> ForeignSystem:
    """Return the weight as one system. A list is a diagonal."""
    if not (entries := diagonal_entries(given)):
        return linear_system("weight", given)
    parts = [linear_system(f"weight[{i}]", each) for i, each in enumerate(entries)]
    bases = {each.dt for each in parts if len(each.A)} or {None}
    if len(bases) > 1:
        raise InputError(
            "The filters in a goal's weight differ in their time bases. Make them all continuous, "
            "or all discrete at the plant's sample time."
        )
    A, B, C, D, _ = diagonal([StateSpace(*each[:4], 0.0) for each in parts])
    return ForeignSystem(A, B, C, D, bases.pop())


def _channels(name: str, given: object) -> Channels:
    if given is None:
        return None
    listed = [given] if isinstance(given, str | numbers.Integral) else given
    if not isinstance(listed, Iterable) or not (listed := list(listed)):
        raise InputError(f"{name} must list some channels by index or name, not {given!r:.40}.")
    return tuple(
        str(each) if isinstance(each, str) else whole_number(f"Each index in {name}", each)
        for each in listed
    )


def _positions(channels: Channels, names: tuple[str, ...], size: int, kind: str) -> list[int]:
    """Return the indices of these channels. The name ``e`` also stands for ``e[0]``, ``e[1]``..."""
    positions: list[int] = []
    for each in range(size) if channels is None else channels:
        if isinstance(each, str):
            found = [i for i, name in enumerate(names) if name == each]
            found = found or [i for i, name in enumerate(names) if name.startswith(f"{each}[")]
            if not names:
                raise InputError(
                    f"A goal names the {kind} {each!r}, and the plant has no names for its "
                    f"{kind}s. Give the plant names, or give the goal an index."
                )
            if not found:
                raise unknown_name(kind, each, names)
            positions += found
        elif each >= size:
            raise InputError(f"A goal asks for {kind} {each}, and they count from 0 to {size - 1}.")
        else:
            positions.append(each)
    if len(set(positions)) < len(positions):
        raise InputError(f"A goal lists a {kind} twice, in {list(channels or ())}. Give each once.")
    return positions
