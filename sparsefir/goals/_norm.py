"""What the goals on a norm share: a choice of channels, and a weight."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from sparsefir._arrays import positive_number
from sparsefir._errors import InputError
from sparsefir._models.foreign import ForeignSystem, diagonal_entries, linear_system
from sparsefir._models.plant import Plant, between
from sparsefir._models.uncertainty import free_signals
from sparsefir._numerics.bilinear import tustin
from sparsefir._numerics.connections import diagonal
from sparsefir._numerics.sparse import eye
from sparsefir._numerics.stability import is_stable
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof import Channel, System
from sparsefir.goals._goal import plant_indices
from sparsefir.goals._opening import Openable
from sparsefir.goals._signals import channels, positions


@dataclass(frozen=True, eq=False, repr=False)
class Norm(Openable):
    """A norm from some of the disturbances w to some of the regulated outputs z."""

    inputs: Any = None
    outputs: Any = None
    weight: Any = None
    below: float | None = None
    plants: Any = None
    opened: Any = None

    def __post_init__(self) -> None:
        self._set(
            inputs=channels("inputs", self.inputs),
            outputs=channels("outputs", self.outputs),
            weight=None if self.weight is None else checked_weight(self.weight),
            below=None if self.below is None else positive_number("below", self.below),
            plants=plant_indices(self.plants),
        )
        self._check_opened()

    def _channel(self, plant: Plant) -> Plant:
        if self.inputs is None and self.outputs is None and not plant._uncertainty:
            return self._open(plant)
        return between(self._open(plant), *self._indices(plant))

    def _indices(self, plant: Plant) -> tuple[list[int], list[int]]:
        """Return the w and z that are measured, which are never those of a dynamic block."""
        free_w, free_z = free_signals(plant._uncertainty, plant.D11.shape)
        w = positions(
            self.inputs or tuple(free_w), plant.names.get("w", ()), plant.nw, "disturbance"
        )
        z = self.outputs or tuple(free_z)
        rows = positions(z, plant.names.get("z", ()), plant.nz, "regulated output")
        if set(w) - set(free_w) or set(rows) - set(free_z):
            raise InputError(f"{self!r} names a signal that a dynamic block takes. Leave it out.")
        return w, rows

    def _claimed_channel(self, plant: Plant) -> Channel:
        (w, z), weight = self._indices(plant), self._weight(Norm._channel(self, plant))
        channel = Channel(
            inputs=None if self.inputs is None else np.array(w),
            outputs=None if self.outputs is None else np.array(z),
            weight=None if weight is None else System(*weight[:4]),
        )
        return self._claimed_opening(plant, channel)

    def _weight(self, channel: Plant) -> StateSpace | None:
        return weight_on(self.weight, channel)


def weight_on(weight: ForeignSystem | None, channel: Plant) -> StateSpace | None:
    """Return a goal's weight in the plant's time base, with an input for each z."""
    if weight is None:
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
    if system.D.shape == (1, 1) and channel.sparse:
        A, B, C, D = (scipy.sparse.kron(eye(channel.nz), M, "csr") for M in system[:4])
        return StateSpace(A, B, C, D, system.dt)
    if system.D.shape == (1, 1):
        return diagonal([system] * channel.nz)
    if system.D.shape[1] != channel.nz:
        raise InputError(
            f"A goal's weight has {system.D.shape[1]} inputs, and the goal has {channel.nz} "
            "outputs. Give a scalar weight, or one with an input for each output."
        )
    return system


def checked_weight(given: object) -> ForeignSystem:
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
