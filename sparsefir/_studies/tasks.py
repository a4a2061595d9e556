"""What a run is asked to do, and its form as the bytes that the run's process reads."""

from __future__ import annotations

import functools
import pickle
from dataclasses import dataclass, field, replace
from typing import Any

from sparsefir._api import minimize, synthesize
from sparsefir._arrays import Array, Mask
from sparsefir._errors import InputError
from sparsefir._files.fields import goal_document
from sparsefir._models.plant import Plant, refuse_uncertain
from sparsefir._problem.options import Options
from sparsefir._problem.posing import pose, target_of
from sparsefir._problem.result import Result
from sparsefir._studies.recording import RecordedStep, describe, pack_steps
from sparsefir.goals._goal import Goal
from sparsefir.lmi import Program
from sparsefir.structures._data import controller_to_data, structure_to_data
from sparsefir.structures._structure import Structure


@dataclass(frozen=True, eq=False)
class Design:
    """Plants, a structure or a pattern for each tap, goals, and a target `mu` if there is one.

    `options` are further keywords of `synthesize` that belong to the problem, such as `max_gain`.
    """

    plants: tuple[Plant, ...]
    structure: Structure | Mask
    mu: float | None
    goals: tuple[Goal, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)

    def checked(self) -> Design:
        """Return the design, or say why its parts do not fit together."""
        for plant in self.plants:
            describe_plant(plant)
        problem, _ = pose(self.plants, self.structure, Options(**self._keywords))
        if self.mu is not None:
            target_of(problem, None, self.mu)
        return self

    @functools.cached_property
    def states(self) -> int:
        """The number of states of the largest closed loop, without the goals' weights."""
        first = self.plants[0]
        if isinstance(self.structure, Structure):
            own = self.structure._fitted(first).augment(first).nx - first.nx
        else:
            own = (len(self.structure) - 1) * first.ny
        return own + max(plant.nx for plant in self.plants)

    def demands(self) -> dict[str, Any]:
        """Return as plain data what is asked beyond one FIR filter's norm, if anything is."""
        structure, options = self.structure, dict(self.options)
        if "initial" in options:
            options["initial"] = controller_to_data(options["initial"])
        demands = {
            "structure": structure_to_data(structure) if isinstance(structure, Structure) else None,
            "goals": [goal_document(goal) for goal in self.goals],
            "options": options,
        }
        return {key: value for key, value in demands.items() if value}

    @functools.cached_property
    def packed(self) -> bytes:
        """The design whole, on its way to a worker. It is never stored."""
        return pickle.dumps(replace(self))

    def run(self, **options: Any) -> Result:
        """Meet the target and the goals' bounds, or minimize the goals that have none."""
        options |= self._keywords
        if self.mu is None and (not self.goals or any(goal.below is None for goal in self.goals)):
            return minimize(self.plants, self.structure, **options)
        return synthesize(self.plants, self.structure, mu=self.mu, **options)

    @property
    def _keywords(self) -> dict[str, Any]:
        return {"goals": self.goals or None, **self.options}


@dataclass(frozen=True, eq=False)
class GivenProgram:
    """A program that no synthesis made, packed as a recording of one step. It has no loop."""

    packed: bytes
    states: int = 0

    @classmethod
    def of(cls, program: Program) -> GivenProgram:
        return cls(pack_steps([RecordedStep(1, 0, True, *describe(program))]))


def describe_plant(plant: Plant) -> tuple[dict[str, Any], list[Array]]:
    """Return all of a dense plant, as plain data and its nine matrices."""
    if plant.sparse:
        raise InputError(
            "A study designs for dense plants only. Make this one without sparse=True."
        )
    refuse_uncertain(plant, "A study")
    about = {"dt": plant.dt, "names": plant.names, "weight_states": plant._weight_states}
    return about, [*plant.matrices, plant.D22]
