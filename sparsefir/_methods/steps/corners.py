"""The steps for the convex hull of the plants."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._methods import tuning
from sparsefir._methods.steps.rounds import Round, Scaled, absorbed
from sparsefir._models.controller import Controller
from sparsefir._problem.hull import covering, positions_by_goal
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.proving import Prover
from sparsefir._problem.sets import mixture
from sparsefir._proof.enclosure import Enclosure
from sparsefir._proof.forms import hull
from sparsefir._proof.kinds import KINDS
from sparsefir._proof.loop import Loop
from sparsefir.formulation._builder import Steps
from sparsefir.formulation._forms import SharedSlack, Target, Values
from sparsefir.goals._conditions import Remainder
from sparsefir.goals._protocols import with_conditions

_NEGLIGIBLE = 1e-10  # a remainder that is only rounding


def hull_round(scaled: Scaled, theta: Array, level: float, slack: float) -> Round | None:
    """Return the steps at a gain, in coordinates that are fitted to each goal's central loop."""
    problem, gain, targets, scalings = scaled.problem, scaled.gain(theta), {}, {}
    bounds = [target.bound for target in scaled.targets(level, slack)]
    try:
        for group in _groups(problem):
            goal, bound = with_conditions(problem.requirements[group[0]].goal), bounds[group[0]]
            units = scaled.scalings[group[0]].states
            plants = [absorbed(units.apply(problem.requirements[i].plant), gain) for i in group]
            scaling, guess = goal._coordinates(mixture(plants), bound, tuning.FLOOR)
            if not np.isfinite(guess).all():
                return None
            whole = units.then(scaling)
            remainders = _remainders(problem, group, theta, whole.basis, guess)
            for i, plant, remainder in zip(group, plants, remainders, strict=True):
                targets[i] = Target(goal, scaling.apply(plant), bound / scaling.z, guess, remainder)
                scalings[i] = whole
        order = sorted(targets)
        steps = Steps(gain, [targets[i] for i in order], form=SharedSlack())
        return Round(steps, [scalings[i] for i in order])
    except (InputError, np.linalg.LinAlgError):
        return None


def _remainders(
    problem: Problem, group: Sequence[int], theta: Array, T: Array, guess: Array
) -> list[Remainder | None]:
    """Return each corner's remainder in the basis T, if the plants are sampled.

    Up to the factor epsilon, the multipliers are the sizes that p and q have in that basis.
    """
    own = [problem.requirements[i] for i in group]
    corners = [problem.plants[each.index] for each in own]
    claim = own[0].goal._claim(corners, problem.structure.controller(theta), 1.0)
    if len(own) == 1 or (R := hull.remainder(claim)) is None:
        return [None] * len(own)
    entry, has_signals = np.linalg.inv(T)[:, : len(R)], KINDS[claim.kind].has_signals
    remainders: list[Remainder | None] = []
    for i, plant in zip(group, claim.plants, strict=True):
        C, D = (M.middle for M in Loop(plant, claim.controller, claim.channel).drive(Enclosure))
        q = np.hstack([C @ T @ guess, D * has_signals])
        sizes = np.linalg.norm(entry, axis=0), np.linalg.norm(q, axis=1)
        a, b = hull.penalties(R, np.concatenate(sizes).clip(1e-50, 1e50)[None])
        states, root = (entry * a) @ entry.T, np.sqrt(b)[:, None]
        on_w = root * D if has_signals else None
        remainder = Remainder(f"epsilon_{i}", (states + states.T) / 2, root * C @ T, on_w)
        remainders.append(remainder if np.trace(states) > _NEGLIGIBLE else None)
    return remainders


def judge(
    problem: Problem, step: Round, point: Values, level: float, given: Controller | None = None
) -> Design:
    """Return the round's design, with certificates if the core finds that they cover the hull."""
    theta, steps = step.steps.gain.origin, step.steps
    controller = given or problem.structure.controller(theta)
    prover = Prover(problem, Design(theta), controller)
    prover.measure()
    bases = [scaling.basis for scaling in step.scalings]
    assert isinstance(steps.form, SharedSlack)
    slacks_of = [steps.form.slacks[target.goal] for target in steps.targets]
    for plain in True, False:
        matrices = step.matrices(point) if plain else [point[P] for P in steps.lyapunov]
        design, _ = prover.judge(level, matrices, None if plain else bases)
        certificates = [
            dataclasses.replace(
                each, slack=np.hstack([T @ point[G] @ T.T if plain else point[G] for G in slacks])
            )
            for each, T, slacks in zip(design.certificates, bases, slacks_of, strict=False)
        ]
        if certificates and (covered := covering(problem.plants, controller, certificates)):
            return dataclasses.replace(design, certificates=covered)
    return prover.design


def _groups(problem: Problem) -> list[list[int]]:
    """Return the positions of each goal's requirements, which are the corners of its hull."""
    return positions_by_goal(each.goal for each in problem.requirements)
