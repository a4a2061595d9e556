"""Proof that a goal cannot be met, and its form in a file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsefir._arrays import EPSILON, Mask, positive_number, real_array, whole_number
from sparsefir._errors import InputError, one_of
from sparsefir._models.interconnection import plant_data
from sparsefir._models.plant import Plant
from sparsefir._proof import Impossibility, check_witness
from sparsefir._proof.witnesses import AnyWitness
from sparsefir._proof.witnesses.dual_point import DualPoint
from sparsefir._proof.witnesses.existence import Signals
from sparsefir._proof.witnesses.fixed_mode import FixedMode
from sparsefir.goals._goal import Goal
from sparsefir.goals._protocols import is_hinf_norm


@dataclass(frozen=True, eq=False)
class Witness:
    """Proof that no controller on the pattern meets `goal` on the plant of index `plant`.

    The `evidence` is a mode that cannot be moved, or the dual point behind a lower bound.
    """

    goal: Goal
    plant: int
    evidence: AnyWitness

    def check(self, plant: Plant, pattern: Mask, mu: float | None = None) -> bool:
        """Test the proof, with no solver. `mu` is the squared target of a goal with no bound."""
        if plant.sparse:
            return False
        goal, pattern = self.goal, np.asarray(pattern, dtype=bool)
        links = np.asarray(pattern.any(axis=0)) if pattern.ndim == 3 else pattern
        level = demanded(goal, mu) if is_hinf_norm(goal, goal._channel(plant)) else math.inf
        channel = goal._claimed_channel(plant)
        claim = Impossibility(plant_data(plant), links, channel, goal._rate, level)
        return check_witness(claim, self.evidence)


def demanded(goal: Goal, mu: float | None) -> float:
    """Return the level that the goal's value must be below, rounded up."""
    if goal.below is not None:
        return goal.below
    return math.sqrt(mu) * (1 + 2 * EPSILON) if mu is not None and mu > 0 else math.inf


def objections(
    witness: Witness | None,
    plants: Sequence[Plant],
    goals: Sequence[Goal],
    pattern: Mask,
    mu: float | None,
) -> tuple[str, ...]:
    """Return why the witness does not prove this problem infeasible, or nothing if it does."""
    if witness is None:
        return ("The status is infeasible, but there is no witness to check.",)
    applies = witness.plant in (witness.goal.plants or range(len(plants)))
    if not (witness.goal in goals and applies and 0 <= witness.plant < len(plants)):
        return ("The witness is for a goal or a plant that is not part of this problem.",)
    if witness.check(plants[witness.plant], pattern, mu):
        return ()
    if isinstance(witness.evidence, FixedMode):
        return ("The witness does not prove that its mode is both fixed and too slow.",)
    return ("The witness does not prove that the target is out of reach.",)


def witness_to_data(witness: Witness, goals: Sequence[Goal]) -> dict[str, Any]:
    """Return the witness as plain data, in which its goal is an index into `goals`."""
    evidence = witness.evidence
    data: dict[str, Any] = {"goal": list(goals).index(witness.goal), "plant": witness.plant}
    data |= {"actuators": list(evidence.actuators), "sensors": list(evidence.sensors)}
    if isinstance(evidence, FixedMode):
        mode = [evidence.mode.real, evidence.mode.imag]
        return {"kind": "fixed_mode", **data, "mode": mode, "radius": evidence.radius}
    sides = [
        side and {name: M.tolist() for name, M in side._asdict().items()} for side in evidence.sides
    ]
    return {"kind": "dual_point", **data, "sides": sides, "shift": evidence.shift}


def witness_from_data(data: Any, goals: Sequence[Goal]) -> Witness:
    """Invert `witness_to_data`. Raise InputError if the data are not of that form."""
    try:
        goal = goals[whole_number("The witness's goal", data["goal"])]
        actuators, sensors = (
            tuple(whole_number(f"Each of the witness's {name}", i) for i in data[name])
            for name in ("actuators", "sensors")
        )
        evidence: AnyWitness
        if one_of("kind of witness", data["kind"], ("fixed_mode", "dual_point")) == "fixed_mode":
            x, y, radius = real_array(
                "The witness's mode", [*data["mode"], data["radius"]]
            ).tolist()
            evidence = FixedMode(complex(x, y), radius, actuators, sensors)
        else:
            first, second = (None if side is None else _signals(side) for side in data["sides"])
            shift = positive_number("The witness's shift", data["shift"])
            evidence = DualPoint(actuators, sensors, (first, second), shift)
        return Witness(goal, whole_number("The witness's plant", data["plant"]), evidence)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"The witness is damaged ({error!r:.60}). Save it again.") from error


def _signals(data: Any) -> Signals:
    Xi, H, Lambda, sizes = (real_array(f"The witness's {x}", data[x]) for x in Signals._fields)
    return Signals(Xi.reshape(len(Xi), len(Lambda)), H, Lambda, sizes)
