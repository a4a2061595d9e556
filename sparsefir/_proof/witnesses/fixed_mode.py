"""Proof, in exact arithmetic, that some mode stays where it is under every controller."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from sparsefir._arrays import EPSILON, Mask
from sparsefir._proof.claims import Impossibility, PlantData
from sparsefir._proof.exact import Exact
from sparsefir._proof.stability import (
    LARGEST_POLYNOMIAL,
    characteristic_polynomial,
    downstream,
    irreducible_blocks,
    routh,
)
from sparsefir._proof.witnesses.kernels import LARGEST_ORDER, kernel

_LARGEST_BLOCK = 48  # its characteristic polynomial takes about a second


@dataclass(frozen=True)
class FixedMode:
    """A pole within `radius` of `mode`, which these `actuators` and `sensors` cannot act on.

    Every link must start at one of the sensors or end at one of the actuators. The pole is fixed
    if ``[A - mode I, B; C, D22]``, on those channels, has a rank below the order of A. This is the
    test of Anderson and Clements. With no sensors or no actuators it is that of Hautus.
    """

    mode: complex
    radius: float
    actuators: tuple[int, ...]
    sensors: tuple[int, ...]

    def holds(self, claim: Impossibility) -> bool:
        """Test that no controller makes every mode of the claim's plant decay at its rate."""
        plant, links, rate = claim.plant, claim.links, claim.rate
        u, y = np.isin(range(plant.nu), self.actuators), np.isin(range(plant.ny), self.sensors)
        if links[np.ix_(~u, ~y)].any() or not 0 <= self.radius < math.inf:
            return False
        if not np.isfinite(self.mode):
            return False
        return any(
            too_slow(block, self.mode, self.radius, plant.dt, rate)
            for block in fixed_blocks(plant, u, y, self.mode, thorough=True)
        )


def fixed_blocks(
    plant: PlantData, u: Mask, y: Mask, near: complex, thorough: bool
) -> Iterator[Exact]:
    """Yield matrices all of whose eigenvalues are fixed, those that cost least first."""
    A, B, C, D = plant.A, plant.B2[:, u], plant.C2[y], plant.D22[np.ix_(y, u)]
    reached, seen = downstream(A, np.any(B, axis=1)), downstream(A.T, np.any(C, axis=0))
    if not (D.any() or (reached & seen).any()):
        apart = np.flatnonzero(~reached & ~seen)
        for block in irreducible_blocks(A[np.ix_(apart, apart)]):
            if len(block) <= _LARGEST_BLOCK:
                yield Exact.of(A[np.ix_(apart[block], apart[block])])
    if not thorough or plant.nx > LARGEST_ORDER:
        return
    exact_A, exact_B, exact_C, exact_D = map(Exact.of, (A, B, C, D))
    unseen = kernel(exact_C, exact_A)
    if not D.any() and unseen.contains(exact_B):
        inner = (exact_A @ unseen.basis)[unseen.free].T
        unreached = kernel(exact_B[unseen.free].T, inner)
        hidden = (inner @ unreached.basis)[unreached.free]
        for block in irreducible_blocks(hidden.numerators):
            if len(block) <= _LARGEST_BLOCK:
                yield hidden[np.ix_(block, block)]
    # Where the actuators do reach the sensors, the rank can be tested only at a pole known exactly.
    if plant.nx and B.size and C.size:
        known = np.append(A.diagonal(), float(plant.dt > 0))
        pole = known[np.abs(known - near).argmin()]
        shifted = exact_A - Exact.of(pole * np.eye(plant.nx))
        if len(kernel(Exact.block([[shifted, exact_B], [exact_C, exact_D]])).free) > B.shape[1]:
            yield Exact.of(np.array([[pole]]))


def too_slow(block: Exact, mode: complex, radius: float, dt: float, rate: float) -> bool:
    """Test that the disc holds a pole of the block, and that the block does not decay in time.

    The disc shows that if it is clear of the boundary. Otherwise Routh's test has to.
    """
    if distance_to_a_pole(block, mode) > radius:
        return False
    if beyond(mode, radius, dt, rate):
        return True
    touches = beyond(mode, -radius - EPSILON * abs(mode), dt, rate)
    return touches and block.shape[0] <= LARGEST_POLYNOMIAL and not decays(block, dt, rate)


def beyond(mode: complex, radius: float, dt: float, rate: float) -> bool:
    x, y = Fraction(mode.real), Fraction(mode.imag)
    if not dt:
        return x - Fraction(radius) >= -Fraction(rate)
    return x * x + y * y >= max(_circle(rate, dt) + Fraction(radius), Fraction(0)) ** 2


def decays(block: Exact, dt: float, rate: float) -> bool:
    I = Exact.of(np.eye(block.shape[0]))
    return routh(block * (1 / _circle(rate, dt)) - I if dt else block + I * rate, dt)


def _circle(rate: float, dt: float) -> Fraction:
    """Return a radius that is at least ``exp(-rate dt)``, and exactly 1 for a rate of 0."""
    return 1 + Fraction(math.expm1(-rate * dt) * (1 - 8 * EPSILON))


def distance_to_a_pole(block: Exact, point: complex) -> float:
    """Return a radius about this point within which the block has an eigenvalue.

    If ``c[k]`` are the Taylor coefficients there of the characteristic polynomial, of degree n, a
    root is within ``|binomial(n, k) c[0] / c[k]| ** (1 / k)`` for every k.
    """
    n, centre = block.shape[0], Exact.of(np.array([point.real, point.imag]))
    unit, (x, y) = block.denominator * centre.denominator, centre.numerators * block.denominator
    polynomial = characteristic_polynomial(block.numerators)
    real = [c * centre.denominator**k for k, c in enumerate(polynomial)]
    imaginary = [0] * (n + 1)
    for last in range(n, 0, -1):
        for k in range(1, last + 1):
            real[k] += real[k - 1] * x - imaginary[k - 1] * y
            imaginary[k] += real[k - 1] * y + imaginary[k - 1] * x
    squares = [a * a + b * b for a, b in zip(real[::-1], imaginary[::-1], strict=True)]
    if not squares[0]:
        return 0.0
    # Bit lengths bound the logarithms, so the radius is a power of two on every machine.
    exponent = min(
        -((square.bit_length() - 1 - (math.comb(n, k) ** 2 * squares[0]).bit_length()) // (2 * k))
        for k, square in enumerate(squares)
        if k and square
    )
    return math.ldexp(1.0, min(max(exponent - unit.bit_length() + 1, -1000), 1023))
