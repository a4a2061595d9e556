"""The steps of the `lmi` strategy, in coordinates that are fitted to each round's gain."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._methods import tuning
from sparsefir._models.interconnection import Interconnection
from sparsefir._models.loop import Feedback, shifted
from sparsefir._models.plant import Plant
from sparsefir._models.scaling import Scaling, natural
from sparsefir._problem.problem import Design, Problem
from sparsefir._problem.proving import Prover
from sparsefir.formulation._builder import Steps
from sparsefir.formulation._forms import Target, Values
from sparsefir.formulation._gain import Gain
from sparsefir.goals._hinf import resolvent_goal
from sparsefir.goals._protocols import with_conditions
from sparsefir.structures._parametrization import Parametrization


class Scaled:
    """A problem at a level, with each requirement's states in natural units.

    The units of the gain are those of the principal requirement.
    """

    def __init__(self, problem: Problem, level: float) -> None:
        self.problem, self.level = problem, level
        K = problem.structure.gain(problem.structure.neutral)
        self.plants: list[Plant] = []
        self.scalings: list[Scaling] = []
        for each in problem.requirements:
            plant, T = each.conditioned
            scaling = natural(
                Feedback(plant).close(K).plant if K.any() else plant, each.bound(level)
            )
            self.plants.append(scaling.states.apply(plant))
            self.scalings.append(
                scaling if T is None else Scaling(T, np.linalg.pinv(T)).then(scaling)
            )
        self.principal = problem.requirements.index(problem.principal)

    def gain(self, origin: Array) -> Gain:
        """Return variables for the change from these unknowns."""
        units = self.scalings[self.principal]
        return Gain(self.problem.structure, origin, units.u, units.y, self.problem.held)

    def targets(self, level: float, slack: float = 1.0) -> list[Target]:
        """Return the requirements at a level, with the hard ones' bounds multiplied by `slack`."""
        return [
            Target(
                with_conditions(each.goal), plant, each.bound(level) * (slack if each.hard else 1.0)
            )
            for each, plant in zip(self.problem.requirements, self.plants, strict=True)
        ]

    def growth(self, theta: Array) -> float:
        """Return the fastest rate at which a mode of any loop grows."""
        K = self.problem.structure.gain(theta)
        try:
            return -min(Feedback(plant).close(K).decay for plant in self.plants)
        except np.linalg.LinAlgError:  # the loop is not well posed
            return math.inf

    def resolvents(
        self, theta: Array, growth: float
    ) -> tuple[list[Target], Callable[[Array], float]]:
        """Return bounds on each loop's resolvent along a contour just beyond its poles.

        Lowering these pushes the poles in. The function gives the largest ratio to a bound.
        """
        goal, plants = resolvent_goal(), [shifted(plant, growth) for plant in self.plants]

        def norms(theta: Array) -> Array:
            K = self.problem.structure.gain(theta)
            return np.array([goal._measure(Interconnection(plant, K)).value for plant in plants])

        bound = (1 + tuning.WIDEST_GAP) * norms(theta).max()
        return [Target(goal, plant, bound) for plant in plants], lambda at: norms(at).max() / bound


class Candidate(NamedTuple):
    """A solver's Lyapunov matrices for a design at a level, which the core has yet to check."""

    design: Design
    level: float
    matrices: list[Array]
    scalings: list[Scaling]

    def judge(self, problem: Problem) -> tuple[Design, float]:
        """Return the design, with certificates if they hold, and their margin.

        If the matrices do not survive the change to the user's coordinates, that is their basis.
        """
        prover, pairs = Prover(problem, self.design), zip(self.scalings, self.matrices, strict=True)
        design, margin = prover.judge(self.level, [scaling.undo(P) for scaling, P in pairs])
        if design.certificates or margin < -tuning.LEAST_MARGIN:
            return design, margin
        return prover.judge(self.level, self.matrices, [each.basis for each in self.scalings])


class Round(NamedTuple):
    """The steps at one gain, and for each target the scaling from the user's coordinates."""

    steps: Steps
    scalings: list[Scaling]

    def matrices(self, point: Values) -> list[Array]:
        """Return the Lyapunov matrices in the user's coordinates."""
        pairs = zip(self.scalings, self.steps.lyapunov, strict=True)
        return [scaling.undo(point[P]) for scaling, P in pairs]

    def candidate(self, point: Values, design: Design, level: float) -> Candidate:
        """Return what a P-step's point would prove of the design."""
        return Candidate(design, level, [point[P] for P in self.steps.lyapunov], self.scalings)

    def start_margin(self) -> float:
        """Return the greatest margin with which the P-step's start meets its first inequality."""
        steps = self.steps
        lmi, point = steps.conditions.lmis[0], steps.start | steps.gain.point(steps.gain.origin)
        M = lmi.evaluate({**point, steps.t: np.zeros(())})
        shift = lmi.evaluate({**point, steps.t: np.ones(())}).diagonal() < M.diagonal() - 0.5
        try:
            solved = np.linalg.solve(M[~shift][:, ~shift], M[~shift][:, shift])
            slack = M[shift][:, shift] - M[shift][:, ~shift] @ solved
            return float(scipy.linalg.eigvalsh(slack, subset_by_index=(0, 0))[0])
        except (np.linalg.LinAlgError, ValueError):
            return -math.inf


def absorbed(plant: Plant, gain: Gain) -> Plant:
    """Return the plant whose static gain is the variables' change from their origin."""
    K, ones = gain.structure.gain(gain.origin), np.ones(plant.nx)
    return Scaling(ones, ones, gain.u, gain.y).apply(Feedback(plant).close(K).plant)


def fitted_round(scaled: Scaled, theta: Array, targets: Sequence[Target]) -> Round | None:
    """Return the round at a gain that meets the targets, or None if it has no good coordinates."""
    gain, fitted, scalings = scaled.gain(theta), [], []
    try:
        for (goal, plant, bound, *_), units in zip(targets, scaled.scalings, strict=True):
            plant = absorbed(plant, gain)
            scaling, guess = goal._coordinates(plant, bound, tuning.FLOOR)
            fitted.append(Target(goal, scaling.apply(plant), bound / scaling.z, guess))
            scalings.append(units.states.then(scaling))
            if not np.isfinite(guess).all():
                return None
        return Round(Steps(gain, fitted), scalings)
    except (InputError, np.linalg.LinAlgError):
        return None


def extend(
    structure: Parametrization,
    theta: Array,
    direction: Array,
    merit: Callable[[Array], float],
    level: float,
) -> Array:
    """Go from theta by 1, 2, 4, ... times a direction while the merit falls from below `level`.

    A step is safe, and so often stops short of where the merit is least.
    """
    best = theta
    for doubling in range(12):
        trial = np.clip(theta + 2**doubling * direction, structure.lower, structure.upper)
        if not (value := merit(trial)) < level:
            break
        best, level = trial, value
    return best
