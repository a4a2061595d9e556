"""The bilinear change of a system's variable, ``new = (a old + b) / (c old + d)``.

With ``R = (c E + d I)^-1`` and ``k^2 = a d - b c``, the system ``(E, B, C, D)`` becomes::

    (R (a E + b I),  k R B,  k C R,  D - c C R B)

which takes the same values at corresponding points. The variables are offsets, as in `domain`, so
E is ``A - I`` in discrete time and otherwise A. A map between the two stability boundaries also
keeps the Gramians, the Lyapunov matrices and the solutions of Riccati equations.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._numerics.statespace import StateSpace, increment
from sparsefir._proof.exact import Exact

_BITS = 200


class Bilinear(NamedTuple):
    """The map ``new = (a old + b) / (c old + d)``."""

    a: float
    b: float
    c: float
    d: float

    @classmethod
    def to_circle(cls, shift: float, dt: float) -> Bilinear:
        """Return ``z = (shift + s) / (shift - s)``. A discrete system has ``s = (z-1) / (z+1)``."""
        return cls(2.0, 0.0, shift - 1, 2 * shift) if dt else cls(2.0, 0.0, -1.0, shift)

    @property
    def inverse(self) -> Bilinear:
        return Bilinear(self.d, -self.b, -self.c, self.a)

    @property
    def determinant(self) -> float:
        return self.a * self.d - self.b * self.c

    def at(self, points: Array) -> Array:
        """Return the images of some points."""
        return (self.a * points + self.b) / (self.c * points + self.d)

    def states(self, E: Array) -> tuple[Array, Array]:
        """Return the new E, and the matrix ``|k| R`` that takes B to the new B."""
        R = np.linalg.inv(self.c * E + self.d * np.eye(len(E)))
        return self.a * R @ E + self.b * R, math.sqrt(abs(self.determinant)) * R

    def matrices(self, E: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array, Array]:
        """Return the new E, B, C and D."""
        E, kR = self.states(E)
        B, k = kR @ B, math.sqrt(abs(self.determinant))
        return E, B, np.sign(self.determinant) * C @ kR, D - self.c / k * (C @ B)

    def system(self, system: StateSpace, dt: float) -> StateSpace:
        """Return the new system, which has this sample time."""
        E, B, C, D = self.matrices(increment(system.A, system.dt), *system[1:4])
        return StateSpace(E + np.eye(len(E)) if dt else E, B, C, D, dt)


class Warped(NamedTuple):
    """A discrete system with the same gains, Gramians and Lyapunov matrices as another.

    Its frequency axis is bent so that the slowest and the fastest pole are equally far from its
    two ends. `shift` is the continuous frequency that falls in the middle.
    """

    system: StateSpace
    shift: float

    def frequency(self, angle: float, dt: float) -> float:
        """Return the original frequency, in radians a sample if time is discrete."""
        slope = math.inf if angle >= math.pi else self.shift * math.tan(angle / 2)
        return 2 * math.atan(slope) if dt else slope


def central_shift(offsets: Array, dt: float) -> float:
    """Return the geometric mean of the slowest and the fastest of some stable poles."""
    speeds = np.abs(offsets / (2 + offsets) if dt else offsets).clip(1e-150, 1e150)
    return math.sqrt(speeds.min() * speeds.max())


def clear_shift(A: Array, fastest: float = 0.0) -> float:
    """Return a shift amid the poles of any continuous system, which sends none to infinity.

    If feedback is to make a faster pole, the shift moves most of the way to that speed. Below it,
    the control cancels nearly all of z, and what is left would be lost in rounding.
    """
    poles, size = np.linalg.eigvals(A), np.abs(A).max(initial=0.0)
    moving = poles[np.abs(poles) > 1e-7 * size]
    centre = central_shift(moving, 0.0) if len(moving) else size or 1.0
    shifts = centre * max(fastest / centre, 1.0) ** 0.75 * np.array([1.0, 1.5, 0.6, 2.5])
    clearances = np.abs(poles / shifts[:, None] - 1).min(axis=1, initial=0.3)
    return float(shifts[clearances.argmax()])


def warped(system: StateSpace) -> Warped:
    """Return a stable system after the map about its central shift."""
    shift = central_shift(np.linalg.eigvals(increment(system.A, system.dt)), system.dt)
    return Warped(Bilinear.to_circle(shift, system.dt).system(system, 1.0), shift)


def exactly_warped(E: Exact, B: Exact, C: Exact, D: Array, dt: float) -> Warped:
    """Like `warped`, in extended precision, as a slow state's input can be a small difference."""
    shift = central_shift(np.linalg.eigvals(E.rounded()), dt)
    I, sigma = Exact.of(np.eye(E.shape[0])), Fraction(shift)
    c, d = (sigma - 1, 2 * sigma) if dt else (Fraction(-1), sigma)
    M = E * c + I * d
    R = Exact.of(np.linalg.inv(M.rounded()))
    for _ in range(2):  # Newton's method doubles the digits of the inverse
        R = (R + R @ (I - M @ R).truncated(_BITS)).truncated(2 * _BITS)
    k, RB = math.sqrt(2 * d), R @ B
    A, D = (I + R @ E * 2).rounded(), (Exact.of(D) - C @ RB * c).rounded()
    return Warped(StateSpace(A, k * RB.rounded(), k * (C @ R).rounded(), D, 1.0), shift)


def tustin(system: StateSpace, dt: float) -> StateSpace:
    """Substitute ``s = (2 / dt) (z - 1) / (z + 1)`` in a continuous system, which keeps its gains.

    The states are in the trapezoidal rule's units, which stored proofs of weighted goals rely on.
    """
    A, B, C, D, _ = Bilinear.to_circle(2 / dt, 0.0).system(system, dt)
    return StateSpace(A, B * math.sqrt(dt), C / math.sqrt(dt), D, dt)


def inverse_tustin(system: StateSpace) -> StateSpace:
    """Return the continuous system of which `tustin` makes this stable one."""
    A, B, C, D, _ = Bilinear.to_circle(2 / system.dt, 0.0).inverse.system(system, 0.0)
    return StateSpace(A, B / math.sqrt(system.dt), C * math.sqrt(system.dt), D, 0.0)
