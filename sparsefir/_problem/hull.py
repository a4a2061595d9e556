"""Certificates for some plants as a proof for every plant in their convex hull."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from sparsefir._errors import InputError
from sparsefir._models.controller import Controller
from sparsefir._models.interconnection import plant_data
from sparsefir._models.plant import Plant
from sparsefir._problem.problem import Problem
from sparsefir._proof import Claim, check
from sparsefir._proof.forms.hull import remainder, validate_corners
from sparsefir._provers.multipliers import with_multipliers
from sparsefir.goals._goal import Certificate, Goal


def check_corners(problem: Problem) -> None:
    """Refuse a hull that no evidence could cover, whatever the controller."""
    structure, plants = problem.structure, problem.plants
    used = structure.gain(np.ones(structure.size)) != 0
    controller = structure.controller(structure.neutral)
    for goal in problem.goals:
        corners = [plants[index] for index in goal.plants or range(len(plants))]
        if len(corners) == 1:
            continue
        if goal.opened:
            raise InputError(f"hull=True does not cover {goal!r}. List more plants in its place.")
        try:
            augmented = [structure.augment(goal._channel(plant)) for plant in corners]
            validate_corners([plant_data(plant) for plant in augmented], used)
            with np.errstate(all="ignore"):
                remainder(_claim(goal, corners, controller, 1.0))
        except InputError as error:
            raise InputError(f"hull=True does not apply. {error}") from None


def covering(
    plants: Sequence[Plant], controller: Controller, certificates: Sequence[Certificate]
) -> tuple[Certificate, ...]:
    """Complete the corners' certificates to a checked proof for the hull, or return none."""
    completed = list(certificates)
    for positions in _groups(certificates):
        own = [certificates[i] for i in positions]
        try:
            claim = _claim(own[0].goal, [plants[x.plant] for x in own], controller, own[0].bound)
            found = with_multipliers(claim, list(own))
        except (InputError, np.linalg.LinAlgError):
            return ()
        for i, each in zip(positions, found, strict=True):
            completed[i] = dataclasses.replace(completed[i], multipliers=each.multipliers)
    return () if any(faults(plants, controller, completed)) else tuple(completed)


def faults(
    plants: Sequence[Plant], controller: Controller, certificates: Sequence[Certificate]
) -> Iterator[str]:
    """Yield the reasons for which each goal's certificates do not cover the hull of its plants."""
    for positions in _groups(certificates):
        own = [certificates[i] for i in positions]
        goal, corners = own[0].goal, [plants[each.plant] for each in own]
        try:
            claim = _claim(goal, corners, controller, min(each.bound for each in own))
            holds, _, reason = check(claim, *own)
        except InputError as error:
            holds, reason = False, str(error)
        if not holds:
            yield f"The {type(goal).__name__} certificates do not cover the hull. {reason}"


def positions_by_goal(goals: Iterable[Goal]) -> list[list[int]]:
    """Return the positions at which each distinct goal stands."""
    groups: dict[Goal, list[int]] = {}
    for i, goal in enumerate(goals):
        groups.setdefault(goal, []).append(i)
    return list(groups.values())


def _groups(certificates: Sequence[Certificate]) -> list[list[int]]:
    """Return the positions of the certificates of each goal that has several plants."""
    groups = positions_by_goal(each.goal for each in certificates)
    return [own for own in groups if len({certificates[i].plant for i in own}) > 1]


def _claim(goal: Goal, corners: Sequence[Plant], controller: Controller, bound: float) -> Claim:
    """Return the claim for the hull, if the goal means the same at every corner."""
    first = corners[0]
    for plant in corners[1:]:
        named = [(plant.names.get(signal), first.names.get(signal)) for signal in "wz"]
        if plant._weight_states != first._weight_states or any(
            a and b and a != b for a, b in named
        ):
            raise InputError(
                "The plants differ in the names of w or z, or in their weights' states. Match them."
            )
    sources = [plant._source for plant in corners if plant.dt and plant._source]
    if any(each.delays for each in sources) and not all(
        each.delays == sources[0].delays and np.array_equal(each.plant.A, sources[0].plant.A)
        for each in sources
    ):
        raise InputError(
            "The plants were sampled with dead times, and differ in those or in their poles, so "
            "the samples between them are not bounded. Give pade in place of sample_at, or leave "
            "out hull and list more plants."
        )
    return goal._claim(corners, controller, bound)
