"""Every pole is stable and in the claim's `Region`, once that is widened by the bound.

In continuous time the region is a half-plane, a sector and a disc, which are LMI regions (Chilali
and Gahinet, 1996), and one P serves all three. In discrete time only the first is one, and the
others are left to `forms.modes`.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

from sparsefir._arrays import EPSILON
from sparsefir._errors import InputError
from sparsefir._proof.claims import Claim, Region
from sparsefir._proof.kinds.decay import radius
from sparsefir._proof.kinds.kind import Kind, Rows, corner_rows, dissipation, symmetric
from sparsefir._proof.loop import Closed, Matrix


def widened(claim: Claim) -> Region:
    """Return the region that the claim puts the poles in, rounded inwards."""
    if not isinstance(claim.limits, Region):
        raise InputError("A claim about a region must give the region.")
    (decay, damping, frequency), bound = claim.limits, claim.bound / (1 + 4 * EPSILON)
    if not (0 <= decay < 1e100 and 0 <= damping / bound < 1 and frequency > 1e-100):
        raise InputError("The region holds no pole.")
    return Region(decay / bound, damping / bound, frequency * bound)


def sine(damping: float) -> float:
    """Return the sine of the sector's half-angle, whose cosine is the damping, rounded down."""
    return math.sqrt((1 - damping) * (1 + damping)) * (1 - 4 * EPSILON)


def _parts(claim: Claim, dt: float) -> tuple[Fraction, float, float]:
    """Return the share of P that must be dissipated, the damping and the modulus."""
    decay, damping, frequency = widened(claim)
    if dt and (damping or frequency < math.inf):
        raise InputError("In discrete time, no inequality in P bounds a damping or a frequency.")
    return 1 - radius(decay, dt) ** 2 if dt else 2 * Fraction(decay), damping, frequency


def _hermitian(real: Matrix, N: Matrix) -> Matrix:
    """Return the real form of ``real + i (N - N')``."""
    return symmetric([[real, N - N.T], [real]])


def _inequalities(claim: Claim, loop: Closed, P: Matrix) -> list[Matrix]:
    """The poles are in the sector if they are stable when turned by either of its edges."""
    loss, damping, frequency = _parts(claim, loop.dt)
    L, AP, states = dissipation(loop, P), loop.A @ P, loop.as_states(P)
    matrices = [P, L - states * loss]
    if damping:
        matrices.append(_hermitian(L * sine(damping), loop.massed(AP.T).T * damping))
    if frequency < math.inf:
        matrices.append(symmetric([[states * frequency, AP], [P * frequency]]))
    return matrices


def _corner(
    claim: Claim, loop: Closed, P: Matrix, G: Sequence[Matrix]
) -> tuple[Rows, list[Matrix]]:
    loss, damping, frequency = _parts(claim, loop.dt)
    others, zero = [P], P.zeros(*P.shape)
    if damping:
        real = symmetric(corner_rows(loop._replace(E=loop.E * sine(damping)), P, G))
        N = P.block([[loop.A @ G[0], loop.A @ G[1]], [zero, zero]])
        others.append(_hermitian(real, N * damping))
    if frequency < math.inf:
        inner = (G[0] + G[0].T - P) * frequency
        others.append(symmetric([[P * frequency, loop.A @ G[0]], [inner]]))
    return corner_rows(loop, P, G, loss=loss), others


KIND = Kind(
    _inequalities,
    _inequalities,
    _corner,
    has_signals=False,
    least=1e-100,
    greatest=1e100,
    takes_mass=True,
)
