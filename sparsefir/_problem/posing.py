"""Turning the arguments of a design into a problem, or saying what is wrong with them."""

import copy
import dataclasses
import math
from typing import Any

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._models.controller import Controller
from sparsefir._models.foreign import is_system, linear_system
from sparsefir._models.interconnection import plant_data
from sparsefir._models.plant import Plant
from sparsefir._problem.covering import check_provable
from sparsefir._problem.hull import check_corners
from sparsefir._problem.options import Options, checked_target
from sparsefir._problem.problem import Problem
from sparsefir._problem.result import Result
from sparsefir._proof.enclosure import LARGEST_INVERSE
from sparsefir._proof.sampling import confirm
from sparsefir.goals import H2, Decay, Hinf, Poles
from sparsefir.goals._goal import Goal, never_closed
from sparsefir.structures._data import as_structure, fitted_to
from sparsefir.structures._parametrization import Parametrization


def pose(plants: object, structure: object, options: Options) -> tuple[Problem, Array | None]:
    """Return the problem, and the unknowns of the initial controller if there is one.

    `structure` may be a pattern, which with the option `order` stands for an FIR filter.
    """
    checked = checked_plants(plants)
    initial = controller_of("initial", options.initial, checked[0].dt)
    fitted = as_structure(checked[0], structure, options.order, initial)._fitted(checked[0])
    if feedthroughs := tuple(x.D22 for x in checked if not x.sparse and x.D22.any()):
        fitted = dataclasses.replace(fitted, feedthroughs=feedthroughs)
    if options.max_gain is not None:
        fitted = fitted.bounded(options.max_gain)
    problem = checked_problem(checked, fitted, options)
    for each in problem.requirements:
        each.goal._check_start(each.plant, problem.gain(fitted.neutral))
    return problem, None if initial is None else fitted.parameters(initial)


def pose_given(
    plants: object, controller: object, options: Options
) -> tuple[Problem, Array, Controller]:
    """Return the problem that a controller is a design for, its unknowns, and the controller."""
    checked = checked_plants(plants)
    given = controller_of("controller", controller, checked[0].dt)
    if not isinstance(given, Controller):
        raise InputError(
            "controller must be a Controller, a certified result, or a python-control or SciPy "
            f"system, not a {type(given).__name__}. For gains or taps, give Controller(taps, dt)."
        )
    given._check_fits(checked[0])
    fitted, theta = fitted_to(given, checked[0])
    return checked_problem(checked, fitted, options), theta, given


def _check_sparse(problem: Problem, options: Options) -> None:
    """Name what a sparse design cannot do."""
    for name in "objective", "hull":
        if getattr(options, name):
            raise InputError(
                f"The option {name} needs programs with a full P, so a sparse design cannot take "
                "it. If the plant is small enough, make it without sparse=True."
            )
    for plant in problem.plants:
        if plant.D22.size and plant.nu > LARGEST_INVERSE:
            raise InputError(
                f"A sparse plant with a D22 may have {LARGEST_INVERSE:,} controls, and this one "
                f"has {plant.nu:,}. Put a sensor's lag before y, or give delay_measurement=True."
            )


def checked_problem(
    plants: tuple[Plant, ...], structure: Parametrization, options: Options
) -> Problem:
    """Return the problem, unless a goal does not fit a plant or the hull cannot be proved."""
    problem = Problem(plants, structure, checked_goals(options, len(plants)), bool(options.hull))
    with np.errstate(all="ignore"):
        for plant in plants:  # the checker would refuse every proof, so say why before the search
            confirm(plant_data(plant))
    if problem.is_sparse:
        _check_sparse(problem, options)
    if problem.is_uncertain and options.objective:
        raise InputError("objective does not go with an uncertain plant. Use max_gain, or a goal.")
    problem = problem.refitted(None)
    problem.requirements  # noqa: B018  (a goal that does not fit a plant is refused here)
    if problem.is_uncertain:
        check_provable(problem)
    if problem.hull:
        check_corners(problem)
    return problem


def target_of(problem: Problem, gamma: object, mu: object) -> float:
    """Return the square of the level that the problem is to be solved at."""
    if problem.has_objective:
        return checked_target(gamma, mu)
    if gamma is not None or mu is not None:
        raise InputError(
            "Every goal has a bound of its own, so gamma and mu apply to none. Leave them out, or "
            "add a goal with no bound, such as sparsefir.goals.Hinf()."
        )
    return 1.0


def checked_plants(plants: object) -> tuple[Plant, ...]:
    """Return copies of a plant or of a list of plants, which later changes to them cannot reach."""
    listed: list[Any] = list(plants) if isinstance(plants, list | tuple) and plants else [plants]
    for index, plant in enumerate(listed):
        if not isinstance(plant, Plant):
            raise InputError(
                f"plant must be a Plant or a list of them, not a {type(plant).__name__}. Make one "
                "with Plant(...), Plant.from_control(system, nmeas, ncon) or load_plant(path)."
            )
        first = listed[0]
        if (plant.nu, plant.ny) != (first.nu, first.ny):
            raise InputError(
                f"Plant {index} has {plant.nu} controls and {plant.ny} measurements, and plant 0 "
                f"has {first.nu} and {first.ny}. One controller needs the same of each."
            )
        if plant.sparse != first.sparse:
            raise InputError(
                f"Only one of the plants 0 and {index} is sparse. Give sparse=True to all or none."
            )
        if not math.isclose(plant.dt, first.dt):
            raise InputError(
                f"Plant {index} has dt = {plant.dt:g}, and plant 0 has dt = {first.dt:g}. Sample "
                "them all at the controller's rate."
            )
        if plant.time_unit != first.time_unit:
            raise InputError(
                f"Plant {index} has its times in {plant.time_unit}, and plant 0 in "
                f"{first.time_unit}. Give them all the same unit."
            )
        for signal in "uy":
            own, wanted = plant.names.get(signal, ()), first.names.get(signal, ())
            if own != wanted and sorted(own) == sorted(wanted):
                raise InputError(
                    f"Plant {index} has the names of plant 0 for {signal} in another order. "
                    "Put the signals of every plant in the same order."
                )
    copies = tuple(map(copy.copy, listed))
    for plant in copies:
        plant.names = dict(plant.names)
    return copies


def checked_goals(options: Options, plants: int) -> tuple[Goal, ...]:
    """Return the goals, and after them those for which `h2` and `decay_rate` are shorthand.

    If every goal opens a plant's loop, the stability of that whole loop is a further goal.
    """
    goals = list(options.goals or [Hinf()])
    goals += [H2(below=options.h2)] if options.h2 else []
    goals += [Decay(options.decay_rate)] if options.decay_rate else []
    covered = {index for goal in goals for index in goal.plants or range(plants)}
    if max(covered) >= plants:
        raise InputError(
            f"A goal asks for plant {max(covered)}, and the plants count from 0 to {plants - 1}."
        )
    if idle := set(range(plants)) - covered:
        raise InputError(
            f"No goal applies to plant {min(idle)}, so nothing would be proved of it. Add it to "
            "the plants of a goal, or leave it out."
        )
    if unproved := never_closed(goals, plants):
        goals.append(Poles(plants=unproved if len(unproved) < plants else None))
    return tuple(goals)


def controller_of(name: str, given: object, dt: float) -> object:
    """Return the controller of a result or of a linear system, and anything else as it is."""
    if isinstance(given, Result):
        if (held := given.controller or given.candidate) is None:
            raise InputError(f"{name} is a result with no controller: it is {given.status}.")
        return held
    if is_system(given):
        return Controller._realized(linear_system(name, given).at(dt, name))
    return given
