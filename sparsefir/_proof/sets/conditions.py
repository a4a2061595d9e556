"""Claims about poles and about margins, as conditions of stability on other loops.

A region for the poles is an intersection of half-planes and discs. In discrete time, the region of
a damping or of a frequency is replaced by a slightly smaller one that is.
"""

import cmath
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import EPSILON, Array
from sparsefir._errors import InputError
from sparsefir._proof.claims import Claim, Region
from sparsefir._proof.enclosure import Enclosure
from sparsefir._proof.kinds.decay import radius, rate_of
from sparsefir._proof.kinds.region import sine, widened
from sparsefir._proof.sets.ports import DYNAMIC, Block, Opened, repeated

_CHORDS = 12
_INWARDS = 1e-9  # far more than the rounding of a vertex or a centre, relative to its distance


class Side(NamedTuple):
    """The eigenvalues e of E for which ``factor e + shift`` is a stable eigenvalue of another E.

    That one is an increment if the side is a `disc`. A half-plane may have complex coefficients.
    """

    factor: complex
    shift: Enclosure
    disc: bool

    def applied(self, loop: Opened) -> Opened:
        """Return the loop, with no w or z, that is stable if the poles are on this side."""
        p, q, k = loop.drives, loop.reads, self.shift.shape[0]
        E, B, C, D = (repeated(M, k) for M in (loop.E, loop.B[:, :p], loop.C[:q], loop.D[:q, :p]))
        I, blocks = np.eye(loop.E.shape[0]), []
        turn = Enclosure.of(np.kron(I, _real_form(self.factor)[:k, :k]))
        shift = Enclosure(np.kron(I, self.shift.middle), np.kron(I, self.shift.radius))
        for each in loop.blocks:
            bound = np.kron(each.bound, np.eye(k))
            blocks.append(each._replace(reads=k * each.reads, drives=k * each.drives, bound=bound))
        return Opened(turn @ E + shift, turn @ B, C, D, self.disc, tuple(blocks))


class Closure(NamedTuple):
    """The mu of a margin is below `bound` if each w may be any such small multiple of its z."""

    bound: float

    def applied(self, loop: Opened) -> Opened:
        """Return the loop in which each pair of z and w is a further dynamic block."""
        gains = np.ones(loop.C.shape[0])
        gains[loop.reads :] = (1 + 4 * EPSILON) / self.bound
        out, added = Enclosure.of(np.diag(gains)), [Block(DYNAMIC, 1, 1)] * len(gains[loop.reads :])
        return loop._replace(C=out @ loop.C, D=out @ loop.D, blocks=(*loop.blocks, *added))


Condition = Side | Closure | None
"""What one cover of the box proves. None is the claim's own norm."""


def conditions(claim: Claim) -> Sequence[Condition]:
    """Return conditions that together imply a claim about an uncertain plant."""
    plant, cut = claim.plants[0], claim.channel.cut
    if claim.kind in ("decay", "region"):
        return _sides(claim)
    if claim.kind == "gain" and cut and (plant.nu if cut == "input" else plant.ny) > 1:
        if claim.channel.weight or not claim.channel.inputs is claim.channel.outputs is None:
            raise InputError("A margin is in all its channels, and takes no weight.")
        return [Closure(claim.bound)]
    if claim.kind not in ("gain", "variance"):
        raise InputError("No inequality proves this kind of value for a set of plants.")
    return [None]


def _sides(claim: Claim) -> list[Side]:
    """Return the sides whose intersection is within the region of a claim about poles."""
    (plant,), dt = claim.plants, claim.plants[0].dt
    limits = Region(rate_of(claim.bound)) if claim.kind == "decay" else widened(claim)
    if plant.uncertainty and plant.uncertainty.dynamic and limits != Region():
        raise InputError(
            "Unmodelled dynamics may have any stable poles, so those of the loop have no bound."
        )
    decay, damping, frequency = limits
    if not dt:
        found = [_half_plane(1.0, -decay)]
        found += [_half_plane(complex(sine(damping), damping), 0.0)] if damping else []
        return found + ([_disc(-frequency, frequency)] if frequency < math.inf else [])
    r = radius(decay, dt)
    found = [_disc(math.nextafter(-1 - r, 0.0), math.nextafter(r - 1, -2.0) if decay else 0.0)]
    found += _chords(damping + _INWARDS) if damping else []
    if frequency < math.inf:  # as ``|log z| <= 2 atanh(|z - 1| / |z + 1|)``
        angle = min(frequency * dt, 10.0)
        found.append(_disc(math.expm1(-angle) * (1 - _INWARDS), math.expm1(angle) * (1 - _INWARDS)))
    return found


def _chords(damping: float) -> list[Side]:
    """The upper half of the region is convex, and a logarithmic spiral from 1 bounds it."""
    if not damping < 1:
        raise InputError("The region holds no pole.")
    slope = complex(-damping / sine(damping), 1.0)
    angles = np.array([*(math.pi / 2 * (np.arange(_CHORDS + 1) / _CHORDS) ** 2), math.pi])
    vertices = [each for each in np.expm1(slope * angles).tolist() if abs(each + 1) > 1e-3]
    if len(vertices) < len(angles):  # the spiral is too near the origin to be rounded
        vertices.append(-1.0)
    pairs = itertools.pairwise(vertices)
    return [_half_plane(1j * cmath.exp(-1j * cmath.phase(b - a)), a) for a, b in pairs]


def _half_plane(factor: complex, point: complex) -> Side:
    """Return the side on which ``factor (e - point)`` has a negative real part."""
    k = 2 if factor.imag else 1
    turn, offset = (Enclosure.of(_real_form(each)[:k, :k]) for each in (factor, -point))
    return Side(factor, turn @ offset, False)


def _disc(low: float, high: float) -> Side:
    """Return a disc that ends at `high`, within the one whose diameter has these real ends."""
    if not low < high:
        raise InputError("The region holds no pole.")
    factor = 2 / (high - low) * (1 + 4 * EPSILON)
    return Side(factor, Enclosure.eye(1, -high) * factor, True)


def _real_form(number: complex) -> Array:
    return np.array([[number.real, -number.imag], [number.imag, number.real]])
