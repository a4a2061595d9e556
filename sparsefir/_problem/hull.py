"""When certificates for some plants are a proof for every plant in their convex hull."""

from collections.abc import Iterator, Sequence

import numpy as np

from sparsefir._arrays import Mask
from sparsefir._certificates.loop import Proof
from sparsefir._errors import InputError
from sparsefir._models.controller import Controller
from sparsefir._models.plant import Plant
from sparsefir._problem.problem import Problem
from sparsefir.goals._goal import Certificate


def check_corners(problem: Problem) -> None:
    """Refuse a hull on which the closed loop is not affine in the plant."""
    structure, plants = problem.structure, problem.plants
    used = structure.gain(np.ones(structure.size)) != 0
    for goal in problem.goals:
        corners = [plants[index] for index in goal.plants or range(len(plants))]
        reason = _unlike(corners) or _not_affine(
            [structure.augment(goal._channel(plant)) for plant in corners], used
        )
        if reason:
            raise InputError(f"hull=True does not apply. {reason}")


def faults(
    plants: Sequence[Plant], controller: Controller, certificates: Sequence[Certificate]
) -> Iterator[str]:
    """Yield the reasons for which each goal's certificates do not cover the hull of its plants."""
    for goal in dict.fromkeys(each.goal for each in certificates):
        own = [each for each in certificates if each.goal == goal]
        first, corners = own[0], [plants[each.plant] for each in own]
        if len({each.plant for each in own}) == 1:
            continue
        title = f"The {type(goal).__name__} certificates do not cover the hull."
        if first.slack is None or not all(
            np.array_equal(each.slack, first.slack) and np.array_equal(each.basis, first.basis)  # type: ignore[arg-type]
            for each in own
        ):
            yield f"{title} They do not share one slack and one basis."
            continue
        loops = [goal._loop(plant, controller) for plant in corners]
        if reason := _unlike(corners) or _not_affine([x.plant for x in loops], loops[0].K != 0):
            yield f"{title} {reason}"
            continue
        for each, loop in zip(own, loops, strict=True):
            proof = Proof(each.P, each.basis, 0.0)
            if not goal._check_corner(loop, proof, first.slack, each.bound).holds:
                yield f"{title} The inequality with the slack fails on plant {each.plant}."
                break


def _unlike(plants: Sequence[Plant]) -> str | None:
    first = plants[0]
    for plant in plants[1:]:
        if (plant.nx, plant.nw, plant.nz) != (first.nx, first.nw, first.nz):
            return (
                "The plants differ in their numbers of states, disturbances or regulated outputs, "
                "so nothing lies between them. Give them the same, in the same coordinates."
            )
        named = [(plant.names.get(signal), first.names.get(signal)) for signal in "wz"]
        if plant._weight_states != first._weight_states or any(
            a and b and a != b for a, b in named
        ):
            return (
                "The plants differ in the names of w or z, or in their weights' states. Match them."
            )
    return None


def _not_affine(plants: Sequence[Plant], used: Mask) -> str | None:
    """Say why ``[B2; D12] K [C2 D21]`` is not affine in the plant, if K has these entries."""

    def varies(*names: str, axis: int) -> Mask:
        stack = np.array([np.concatenate([getattr(x, n) for n in names], axis) for x in plants])
        return np.asarray((stack != stack[0]).any(axis=(0, 1 + axis)))

    remedy = (
        "so the closed loop is not affine in the plant. Put a state between u and y: give the "
        "plants delay_measurement=True, or include the sensor's or the actuator's lag."
    )
    if varies("D22", axis=0).any():
        return f"D22 differs between the plants, {remedy}"
    crossed = np.outer(varies("B2", "D12", axis=0), varies("C2", "D21", axis=1))
    if (crossed & (used | plants[0].D22.any())).any():
        return f"B2 or D12 differs between the plants, and so does C2 or D21, {remedy}"
    return None
