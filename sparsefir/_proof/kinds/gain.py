"""The H-infinity norm is below the bound: the bounded-real inequality at its square, mu."""

from collections.abc import Sequence
from fractions import Fraction

from sparsefir._arrays import EPSILON
from sparsefir._proof.claims import Claim
from sparsefir._proof.enclosure import SparseEnclosure
from sparsefir._proof.kinds.kind import Kind, Rows, corner_rows, dissipation, symmetric
from sparsefir._proof.loop import Closed, Matrix

_MOST_SPARE_SIGNALS = 200  # beyond this many more w than z, or z than w, they are eliminated


def square(bound: float) -> float:
    """Round down, so that a proof holds at the exact square, and at a mu whose root was rounded."""
    return bound * bound * (1 - 2 * EPSILON)


def gain_rows(loop: Closed, P: Matrix, G: Sequence[Matrix], I_w: Matrix, mu_I: Matrix) -> Rows:
    """With P > 0 at each corner of a hull, they prove that the squared norm is below mu."""
    last = -(loop.C @ G[0]).T, -(loop.C @ G[1]).T, loop.D.T
    rows = corner_rows(loop, P, G, I_w)
    return [*([*row, block] for row, block in zip(rows, last, strict=True)), [mu_I]]


def _block(claim: Claim, loop: Closed, P: Matrix) -> list[Matrix]:
    A, B, C, D, _, dt = loop
    nz, nw = D.shape
    if abs(nw - nz) > P.shape[0] + _MOST_SPARE_SIGNALS and not isinstance(P, SparseEnclosure):
        return _reduced(claim, loop, P)
    I_w, mu_I = P.eye(nw), P.eye(nz, square(claim.bound))
    if dt:
        return [
            symmetric([[loop.as_states(P), A @ P, B, None], [P, None, P @ C.T], [I_w, D.T], [mu_I]])
        ]
    return [P, symmetric([[dissipation(loop, P), -B, loop.massed(P @ C.T)], [I_w, D.T], [mu_I]])]


def _reduced(claim: Claim, loop: Closed, P: Matrix) -> list[Matrix]:
    nz, nw = loop.D.shape
    eliminated = _without_z if nz > nw + P.shape[0] + _MOST_SPARE_SIGNALS else _without_w
    return eliminated(loop, P, square(claim.bound))


def _without_w(loop: Closed, P: Matrix, mu: float) -> list[Matrix]:
    A, B, C, D, _, dt = loop
    PC = P @ C.T
    states = dissipation(loop, P) - B @ B.T
    if not dt and D.is_zero() and C.shape[0] > _MOST_SPARE_SIGNALS:  # then z is eliminated too
        X = loop.massed(PC)
        return [P, states - (X @ X.T) * (1 / Fraction(mu))]
    outputs = P.eye(C.shape[0], mu) - D @ D.T
    if dt:
        return [P, symmetric([[states, A @ PC + B @ D.T], [outputs - C @ PC]])]
    return [P, symmetric([[states, loop.massed(PC) + B @ D.T], [outputs]])]


def _without_z(loop: Closed, P: Matrix, mu: float) -> list[Matrix]:
    A, B, C, D, _, dt = loop
    PCCP, PCD = P @ (C.T @ C) @ P, P @ (C.T @ D)
    P_mu, inputs = P * mu, P.eye(B.shape[1], mu) - D.T @ D
    if dt:
        return [
            symmetric([[loop.as_states(P_mu), A @ P_mu, B * mu], [P_mu - PCCP, -PCD], [inputs]])
        ]
    states = dissipation(loop, P_mu) - loop.as_states(PCCP)
    return [P, symmetric([[states, B * mu + loop.massed(PCD)], [inputs]])]


def _corner(
    claim: Claim, loop: Closed, P: Matrix, G: Sequence[Matrix]
) -> tuple[Rows, list[Matrix]]:
    nz, nw = loop.D.shape
    return gain_rows(loop, P, G, P.eye(nw), P.eye(nz, square(claim.bound))), [P]


def _update(claim: Claim, loop: Closed, V: Matrix) -> Matrix:
    return V.block([[-(loop.E @ V)], [V.zeros(loop.B.shape[1], V.shape[1])], [loop.C @ V]])


KIND = Kind(_block, _reduced, _corner, takes_mass=True, update=_update)
