"""The steps for the convex hull of the plants, and a sweep over points between its corners."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._methods import tuning
from sparsefir._methods.steps.rounds import Round, Scaled, absorbed
from sparsefir._models.blocks import BLOCKS
from sparsefir._models.controller import Controller
from sparsefir._models.plant import Plant
from sparsefir._problem.hull import covering
from sparsefir._problem.problem import Design, Problem, Requirement
from sparsefir._problem.proving import Prover
from sparsefir.formulation._builder import Steps, Target, Values
from sparsefir.goals._protocols import with_conditions


@dataclass(frozen=True, eq=False)
class Sampled(Problem):
    """A problem with further requirements between its plants. It is for searches, not proofs."""

    between: tuple[Requirement, ...] = ()

    @functools.cached_property
    def requirements(self) -> tuple[Requirement, ...]:
        corners = Problem(self.plants, self.structure, self.goals, True, self.scalings)
        return corners.requirements + self.between


def sampled(problem: Problem, between: Sequence[Requirement] | None = None) -> Sampled:
    """Return the problem with these points, by default the centre and some on each edge."""
    if between is None:
        between = []
        for group in _groups(problem):
            own = [problem.requirements[i] for i in group]
            edges = list(itertools.combinations(own, 2))[: tuning.SWEPT_POINTS]
            count = min(tuning.SWEPT_POINTS // max(len(edges), 1), 7)
            shares = np.arange(1, count + 1) / (count + 1)
            plants = [_mixture([a.plant, b.plant], [x, 1 - x]) for a, b in edges for x in shares]
            plants += [_mixture([each.plant for each in own])] * bool(edges)
            between += [dataclasses.replace(own[0], plant=x, trimmed=x) for x in plants]
    parts = problem.plants, problem.structure, problem.goals
    return Sampled(*parts, scalings=problem.scalings, between=tuple(between))


def hull_round(scaled: Scaled, theta: Array, level: float, slack: float) -> Round | None:
    """Return the steps at a gain, in coordinates that are fitted to each goal's central loop."""
    problem, gain, targets, scalings = scaled.problem, scaled.gain(theta), {}, {}
    bounds = [target.bound for target in scaled.targets(level, slack)]
    try:
        for group in _groups(problem):
            goal, bound = with_conditions(problem.requirements[group[0]].goal), bounds[group[0]]
            units = scaled.scalings[group[0]].states
            plants = [absorbed(units.apply(problem.requirements[i].plant), gain) for i in group]
            scaling, guess = goal._coordinates(_mixture(plants), bound, tuning.FLOOR)
            if not np.isfinite(guess).all():
                return None
            for i, plant in zip(group, plants, strict=True):
                targets[i] = Target(goal, scaling.apply(plant), bound / scaling.z, guess)
                scalings[i] = units.then(scaling)
        order = sorted(targets)
        steps = Steps(gain, [targets[i] for i in order], hull=True)
        return Round(steps, [scalings[i] for i in order])
    except (InputError, np.linalg.LinAlgError):
        return None


def judge(
    problem: Problem, step: Round, point: Values, level: float, given: Controller | None = None
) -> Design:
    """Return the round's design, with certificates if the core finds that they cover the hull."""
    theta, steps = step.steps.gain.origin, step.steps
    controller = given or problem.structure.controller(theta)
    prover = Prover(problem, Design(theta), controller)
    prover.measure()
    bases = [scaling.basis for scaling in step.scalings]
    for plain in True, False:
        matrices = step.matrices(point) if plain else [point[P] for P in steps.lyapunov]
        design, _ = prover.judge(level, matrices, None if plain else bases)
        certificates = [
            dataclasses.replace(
                each, slack=np.hstack([T @ point[G] @ T.T if plain else point[G] for G in slacks])
            )
            for each, T, slacks in zip(design.certificates, bases, steps.slacks, strict=False)
        ]
        if certificates and (covered := covering(problem.plants, controller, certificates)):
            return dataclasses.replace(design, certificates=covered)
    return prover.design


def _groups(problem: Problem) -> list[list[int]]:
    """Return the positions of each goal's requirements, which are the corners of its hull."""
    goals = [each.goal for each in problem.requirements]
    return [[i for i, own in enumerate(goals) if own == goal] for goal in dict.fromkeys(goals)]


def _mixture(plants: Sequence[Plant], weights: Sequence[float] | None = None) -> Plant:
    blocks = {name: [getattr(plant, name) for plant in plants] for name in BLOCKS}
    shares = weights or [1 / len(plants)] * len(plants)
    return plants[0]._with(**{name: np.tensordot(shares, M, 1) for name, M in blocks.items()})
