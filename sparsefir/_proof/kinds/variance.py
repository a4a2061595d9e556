"""The H2 norm is below the bound.

P exceeds the state's covariance, and ``trace(C P C' + D D') < bound**2``. In continuous time D must
be exactly zero.
"""

from collections.abc import Sequence
from fractions import Fraction

from sparsefir._proof.claims import Claim
from sparsefir._proof.kinds.kind import Kind, Rows, corner_rows, dissipation, symmetric
from sparsefir._proof.loop import Closed, Matrix


def _spare(claim: Claim, loop: Closed, variance: Matrix) -> Matrix:
    """Return what the variance that comes through the states leaves of the bound's square."""
    if not (loop.dt or loop.D.is_zero()):
        return variance.zeros(1, 1)
    return variance.eye(1) * Fraction(claim.bound) ** 2 - variance - loop.D.inner(loop.D)


def _block(claim: Claim, loop: Closed, P: Matrix) -> list[Matrix]:
    A, B, C, _, _, dt = loop
    spare, I_w = _spare(claim, loop, (C @ P).inner(C)), P.eye(B.shape[1])
    if dt:
        return [symmetric([[loop.as_states(P), A @ P, B], [P, None], [I_w]]), spare]
    return [P, symmetric([[dissipation(loop, P), B], [I_w]]), spare]


def _reduced(claim: Claim, loop: Closed, P: Matrix) -> list[Matrix]:
    spare = _spare(claim, loop, (loop.C @ P).inner(loop.C))
    return [P, dissipation(loop, P) - loop.B @ loop.B.T, spare]


def _corner(
    claim: Claim, loop: Closed, P: Matrix, G: Sequence[Matrix]
) -> tuple[Rows, list[Matrix]]:
    """A third slack bounds ``C P C'`` by ``C G (G + G' - P)^-1 G' C'``, which is jointly convex."""
    M, X = G[2] + G[2].T - P, (loop.C @ G[2]).T
    spare = _spare(claim, loop, X.inner(M.solve(X)))
    return corner_rows(loop, P, G, P.eye(loop.B.shape[1])), [P, M, spare]


KIND = Kind(_block, _reduced, _corner, slacks=3, takes_mass=True)
