"""The slowest time constant is below the bound, so every mode decays at the rate ``1 / bound``.

That takes ``r^2 P > A P A'`` for an r below ``exp(-rate dt)``, or ``A P + P A' + 2 rate P < 0``.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

from sparsefir._arrays import EPSILON
from sparsefir._proof.claims import Claim
from sparsefir._proof.kinds.kind import Kind, Rows, corner_rows, dissipation, symmetric
from sparsefir._proof.loop import Closed, Matrix


def rate_of(time_constant: float) -> float:
    """Return a rate that is no less than the one whose reciprocal was rounded to this."""
    return (1 + 2 * EPSILON) / time_constant


def radius(rate: float, dt: float) -> Fraction:
    """Return a number just below ``exp(-rate dt)``, whose distance from 1 is accurate too."""
    exponent = rate * dt * (1 + 2 * EPSILON)
    if exponent < 1:
        return 1 + Fraction(math.expm1(-exponent) * (1 + 4 * EPSILON))
    return Fraction(math.exp(-exponent) * (1 - 4 * EPSILON) if exponent < 700 else 0)


def loss(claim: Claim, dt: float) -> Fraction:
    """Return the share of P that must be dissipated."""
    rate = rate_of(claim.bound)
    return 1 - radius(rate, dt) ** 2 if dt else 2 * Fraction(rate)


def _block(claim: Claim, loop: Closed, P: Matrix) -> list[Matrix]:
    if not loop.dt:
        return _reduced(claim, loop, P)
    P_r = P * radius(rate_of(claim.bound), loop.dt)
    return [symmetric([[loop.as_states(P_r), loop.A @ P], [P_r]])]


def _reduced(claim: Claim, loop: Closed, P: Matrix) -> list[Matrix]:
    return [P, dissipation(loop, P) - loop.as_states(P) * loss(claim, loop.dt)]


def _corner(
    claim: Claim, loop: Closed, P: Matrix, G: Sequence[Matrix]
) -> tuple[Rows, list[Matrix]]:
    return corner_rows(loop, P, G, loss=loss(claim, loop.dt)), [P]


def _update(claim: Claim, loop: Closed, V: Matrix) -> Matrix:
    return -(loop.E @ V + loop.massed(V) * rate_of(claim.bound))


KIND = Kind(
    _block,
    _reduced,
    _corner,
    has_signals=False,
    least=1e-300,
    greatest=1e300,
    takes_mass=True,
    update=_update,
)
