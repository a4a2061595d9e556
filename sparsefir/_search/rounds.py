"""The programs of one round of the `lmi` strategy, in coordinates fitted to its gain."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array
from sparsefir._certificates.checks import definiteness
from sparsefir._certificates.inequalities import F
from sparsefir._errors import InputError
from sparsefir._problem.problem import Problem
from sparsefir._search.scaling import centred, in_units, natural_units, output_normal
from sparsefir._systems.h2 import root_variance
from sparsefir._systems.norm import peak_gain
from sparsefir._systems.plant import Plant, close_loop
from sparsefir._systems.statespace import StateSpace, spectral_radius
from sparsefir.formulation._conditions import (
    Conditions,
    Gain,
    greatest,
    h2_below,
    probed,
    with_margin,
)
from sparsefir.lmi import Constant, Program, Scalar, Symmetric, Variable

Values = dict[Variable, Array]

FLOOR = 1e-6  # the share of the noise and of the output that every state is given, in scaling
LEAST_MARGIN = 1e-7
_ROOM_AT_THE_RADIUS = 4.0


@dataclass(frozen=True, eq=False)
class Bound:
    """The demand that the norm of a plant's loop be below `level`: H-infinity, or else H2."""

    plant: Plant
    level: float = 1.0
    h2: bool = False

    def norm(self, K: Array) -> float:
        loop = close_loop(self.plant, K)
        return root_variance(loop) if self.h2 else peak_gain(loop).norm


class Scaled:
    """A problem in natural units, where each of its `targets` is a norm below 1.

    Gains stay in the user's units. `units` says what a step's variable stands for.
    """

    def __init__(self, problem: Problem, mu: float) -> None:
        self.problem, self.mu, self.gamma = problem, mu, math.sqrt(mu)
        self.units = natural_units(problem, self.gamma)
        self.plant = in_units(problem.augmented, self.units, self.gamma)
        self.targets = [Bound(self.plant)]
        if problem.h2 is not None:
            self.targets.append(Bound(in_units(problem.augmented, self.units, problem.h2), h2=True))

    def gain(self, origin: Array | None = None) -> Gain:
        """Return a variable for the change from the gain `origin`."""
        return Gain(self.problem.mask, origin, self.units.u, 1 / self.units.y)

    def radius(self, K: Array) -> float:
        """Return the closed loop's spectral radius."""
        return spectral_radius(close_loop(self.plant, K).A)

    def bounds(self, K: Array, level: float) -> list[Bound]:
        """Return the targets relaxed to `level`, and a loose bound that holds the poles in."""
        bounds = [replace(target, level=level) for target in self.targets]
        if self.problem.radius < 1 and self.plant.nx:
            bounds.append(self.poles(K, self.problem.radius, _ROOM_AT_THE_RADIUS))
        return bounds

    def poles(self, K: Array, radius: float, room: float) -> Bound:
        """Return a bound on the resolvent on a circle around the poles: `room` times its norm."""
        bound = Bound(probed(self.plant, radius))
        return replace(bound, level=room * bound.norm(K))


class Round:
    """The P-step and the K-step at one gain, which meets each of the `bounds`.

    The gain is absorbed in the plant, so the K-step's variable is the change, and starts at zero.
    """

    def __init__(
        self, scaled: Scaled, K: Array, bounds: Sequence[Bound], floor: float = FLOOR
    ) -> None:
        self.scaled, self.gain, self.t = scaled, scaled.gain(K), Scalar("t")
        self.conditions = Conditions()
        self.frames: dict[Symmetric, Array] = {}
        self.start: Values = {}
        for bound in bounds:
            self._add(bound, floor)

    def p_step(self, *, certify: bool = False) -> Program:
        """Return the program for the greatest margin, or if `certify` for any that is positive.

        A start that already holds must still be bettered, so that P is always the solver's own.
        """
        conditions = self.at_this_gain() + greatest(self.t)
        goal = max(LEAST_MARGIN, 1.001 * self.start_margin) if certify else None
        return conditions.program("P", list(self.frames), self.start, goal)

    def k_step(self, point: Values, extra: Conditions | None = None) -> Program:
        """Return the program in the gain for the Lyapunov matrices of a P-step's point.

        It maximizes the margin, unless `extra` brings a cost of its own.
        """
        gain, limit = self.gain, self.scaled.problem.max_gain
        fixed = self.conditions.fix({P: point[P] for P in self.frames}) + gain.within(limit)
        start = dict(point) if extra else {**point, self.t: np.zeros(())}
        if limit is not None:
            inside = np.clip(gain.origin, -0.99 * limit, 0.99 * limit)
            start[gain.K] = (inside - gain.origin) / np.outer(gain.u, gain.y)
        return (fixed + (extra or greatest(self.t))).program("K", [gain.K], start)

    def at_this_gain(self) -> Conditions:
        """Return the conditions on the Lyapunov matrices alone."""
        return self.conditions.fix({self.gain.K: np.zeros(self.gain.K.shape)})

    def matrices(self, point: Values) -> list[Array]:
        """Return P, and the H2 bound's X if there is one, in the user's coordinates."""
        frames = list(self.frames.items())[: len(self.scaled.targets)]
        mapped = (T @ point[P] @ T.T for P, T in frames)
        return [(P + P.T) / 2 for P in mapped]

    def admits_gain(self, point: Values) -> bool:
        """Say whether a P-step's matrices are positive definite, without which no gain helps."""
        return all(not len(point[P]) or definiteness(point[P]).holds for P in self.frames)

    def margin(self, program: Program, point: Values) -> float:
        """Return the least eigenvalue, at unit diagonal, of the LMIs with no margin taken off."""
        unshifted = {**point, self.t: np.zeros(())}
        lmis = program.lmis[: len(self.conditions.lmis)]
        return min(definiteness(lmi.evaluate(unshifted)).margin for lmi in lmis)

    @functools.cached_property
    def start_margin(self) -> float:
        """The greatest t at which the start meets the first bound's inequality."""
        A, B, C, D, _ = self._loop
        P, M, N = next(iter(self.start.values())), np.vstack([A, C]), np.vstack([B, D])
        slack = scipy.linalg.block_diag(P, np.eye(len(C))) - M @ P @ M.T - N @ N.T
        return float(scipy.linalg.eigvalsh(slack, subset_by_index=(0, 0))[0])

    def _add(self, bound: Bound, floor: float) -> None:
        A, B, C, D, dt = close_loop(bound.plant, self.gain.origin)
        loop = StateSpace(A, B, C / bound.level, D / bound.level, dt)
        T, T_inverse, guess = (output_normal if bound.h2 else centred)(loop, floor)
        u, y = self.gain.u, self.gain.y[:, None]
        plant = Plant(
            T_inverse @ A @ T,
            T_inverse @ B,
            T_inverse @ bound.plant.B2 * u,
            loop.C @ T,
            y * bound.plant.C2 @ T,
            loop.D,
            bound.plant.D12 * u / bound.level,
            y * bound.plant.D21,
            dt=dt,
        )
        if not self.frames:
            self._loop = StateSpace(plant.A, plant.B1, plant.C1, plant.D11, dt)
        P = Symmetric("X" if bound.h2 else "Y" if self.frames else "P", plant.nx)
        self.frames[P], self.start[P] = self.scaled.units.x[:, None] * T, guess
        if bound.h2:
            Z = Symmetric("Z", plant.nz)
            self.start[Z] = np.eye(plant.nz)
            self.conditions += h2_below(plant, P, self.gain.K, Z, 1.0, self.t)
        else:
            self.conditions += with_margin(F(plant, P, self.gain.K, Constant("mu", 1.0)), self.t)


def fitted_round(
    scaled: Scaled, K: Array, bounds: Sequence[Bound], floor: float = FLOOR
) -> Round | None:
    """Return the round, or None if the loop is too ill-conditioned to have coordinates."""
    try:
        return Round(scaled, K, bounds, floor)
    except (InputError, np.linalg.LinAlgError):
        return None
