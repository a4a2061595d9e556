"""A basis of modes, in which discs hold the poles. It serves any region, convex or not.

In the basis T the loop is a normal matrix N, with blocks ``[a]`` and ``[a b; -b a]``, plus a rest.
By Gershgorin's theorem for blocks, each pole is as near to some block's ``a +- i b`` as the sum of
the moduli in that block's rows of the rest. P is the identity, so ``T T'`` is a Lyapunov matrix.
"""

import math
from collections.abc import Sequence

import numpy as np

from sparsefir._arrays import EPSILON, Array
from sparsefir._proof.claims import Claim, Evidence, Verdict
from sparsefir._proof.enclosure import Enclosure, dense
from sparsefir._proof.forms.lyapunov import has_unit_P, validate
from sparsefir._proof.kinds.kind import Kind
from sparsefir._proof.kinds.region import widened
from sparsefir._proof.loop import Loop

_ROUNDING = 32 * EPSILON  # covers a few operations and elementary functions


def applies(claim: Claim, evidence: Sequence[Evidence]) -> bool:
    return claim.kind == "region" and has_unit_P(evidence[0])


def check(claim: Claim, kind: Kind, evidence: Sequence[Evidence]) -> Verdict:
    """The margin is the least share by which a disc is inside the region."""
    (plant,), (own,) = claim.plants, evidence
    loop, (decay, damping, frequency) = Loop(plant, claim.controller, claim.channel), widened(claim)
    validate(own, loop.order)
    try:
        T = Enclosure.of(dense(own.basis))
        x, y, radii = _discs(T.solve(loop.closed(Enclosure).E @ T))
    except np.linalg.LinAlgError:
        return Verdict(False, reason="Its basis is not proved invertible, or the loop well posed.")
    least, most, turn = (_sampled if loop.dt else _continuous)(x, y, radii)
    unit = loop.dt or 1.0
    shares = decay * unit / least, damping * np.hypot(1, turn / least)
    speed = np.hypot(most, turn) / (frequency * unit) if frequency < math.inf else 0 * x
    worst = np.max([*shares, speed], initial=0.0) * (1 + _ROUNDING)
    if np.all(least > 1e-200) and worst < 1:
        return Verdict(True, float(1 - worst))
    return Verdict(False, reason="A disc that may hold a pole reaches outside the region.")


def _discs(M: Enclosure) -> tuple[Array, Array, Array]:
    """Return a, the modulus of b, and the radius for each row. Any pairing of rows is valid."""
    d, skew, own = M.middle.diagonal(), (M.middle - M.middle.T) / 2, np.arange(M.shape[0])
    other = np.abs(skew).argmax(axis=1) if len(d) else own
    paired = (other[other] == own) & (np.abs(skew[own, other]) > np.abs(d - d[other]))
    other = np.where(paired, other, own)
    a, b = (d + d[other]) / 2, skew[own, other]
    N = np.diag(a)
    N[own, other] += b
    sums = (M - Enclosure.of(N)).modulus().sum(axis=1)
    return a, np.abs(b), (sums + paired * sums[other]) * (1 + (len(d) + 2) * EPSILON)


def _continuous(x: Array, y: Array, radii: Array) -> tuple[Array, Array, Array]:
    """Return the least and the greatest ``-Re s`` in each disc, and the greatest ``|Im s|``."""
    return -x - radii, -x + radii, y + radii


def _sampled(x: Array, y: Array, radii: Array) -> tuple[Array, Array, Array]:
    """Likewise for ``s = log z``, where the discs hold ``z - 1``."""
    radii = radii + _ROUNDING * np.hypot(x, y)
    modulus = np.hypot(1 + x, y)
    gain = (x * (2 + x) + y * y) / (1 + modulus)  # the modulus less 1, with a slow pole's digits
    least, most = -np.log1p(gain + radii), -np.log1p(np.maximum(gain - radii, -1.0))
    spread = np.where(2 * radii < modulus, 2 * radii / modulus, math.pi)
    return least, most, np.minimum(np.arctan2(y, 1 + x) + spread, math.pi)
