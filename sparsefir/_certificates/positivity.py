"""Deciding whether a proof's matrices are positive definite: by enclosures, or else exactly."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import lapack

from sparsefir._arrays import EPSILON, Array
from sparsefir._certificates.checks import Definiteness, definiteness
from sparsefir._certificates.enclosure import Enclosure
from sparsefir._certificates.loop import Closed, Interconnection, Matrix
from sparsefir._proof.exact import Exact
from sparsefir._threads import blas_threads

Form = Callable[[Closed, Matrix], Sequence[Matrix]]
"""The symmetric matrices that must be positive definite, given the loop and the Lyapunov matrix."""

REFUSED = Definiteness(False, -math.inf)

_BITS = 256


def decide(
    loop: Interconnection, P: Array, basis: Array | None, block: Form, reduced: Form
) -> Definiteness:
    """Test an inequality that has two equivalent forms, each more costly test only if need be.

    The `block` form is the one that the steps solve. The `reduced` form is its Schur complement,
    in which a pole's distance from 1 keeps its digits. Both are tried on enclosures, and then the
    second exactly. The margin is from the form that settled the matter.
    """
    given = [P] if basis is None else [P, basis]
    square = all(M.shape == (loop.order, loop.order) for M in given)
    if not (square and all(np.isfinite(M).all() for M in [loop.K, *given])):
        return REFUSED
    if not np.array_equal(P, P.T):
        return REFUSED

    def matrices(form: Form, arithmetic: type[Matrix]) -> Sequence[Matrix]:
        X = arithmetic.of(P)
        if basis is not None:
            X = arithmetic.of(basis) @ X @ arithmetic.of(basis).T
        return form(loop.closed_in(arithmetic), X)

    verdict = REFUSED
    with blas_threads(loop.order), np.errstate(all="ignore"):
        for form in dict.fromkeys([block, reduced]):
            try:
                enclosed = matrices(form, Enclosure)
            except np.linalg.LinAlgError:
                break
            verdicts = [enclosed_definiteness(M) for M in enclosed]
            verdict = _all(verdicts)
            if verdict.holds or any(map(_refuted, enclosed, verdicts)):
                return verdict
        if not loop.fits_exact_arithmetic:
            return verdict
        try:
            return _all([exact_definiteness(M) for M in matrices(reduced, Exact)])
        except np.linalg.LinAlgError:  # the loop is not well posed
            return REFUSED


def enclosed_definiteness(M: Enclosure) -> Definiteness:
    """Prove every symmetric member of an enclosure positive definite, from its upper triangle."""
    upper = np.tri(M.shape[0], dtype=bool).T
    middle, radius = (np.where(upper, part, part.T) for part in (M.middle, M.radius))
    return definiteness(middle, radius) if len(middle) else Definiteness(True, 1.0)


def exact_definiteness(M: Exact) -> Definiteness:
    """Prove a symmetric matrix positive definite, by elimination in fixed point.

    With a diagonal of about ``2**_BITS``, and no row above four times that, the scaling and each of
    the n steps err by less than 5 in each entry. So the pivots are exactly those of a matrix within
    ``5 n (n + 1)`` in norm, and that much is first taken from the diagonal.
    """
    n = M.shape[0]
    if not n:
        return Definiteness(True, 1.0)
    if min(M.numerators.diagonal()) <= 0:
        return Definiteness(False, -1.0)
    halves = np.array([d.bit_length() // 2 for d in M.numerators.diagonal()], dtype=object)
    S = (M.numerators << _BITS) >> np.add.outer(halves, halves)
    scale = np.sqrt((S.diagonal() / (1 << _BITS)).astype(float))
    S[np.diag_indices(n)] -= 5 * n * (n + 1)
    R = np.zeros((n, n))
    for k in range(n):
        pivot, row = S[k, k], S[k, k:]
        if pivot <= 0 or max(abs(row)) >> (_BITS + 2):
            return Definiteness(False, max(min(pivot, 0), -1 << _BITS) / (1 << _BITS))
        R[k, k:] = (row / pivot).astype(float) * math.sqrt(pivot / (1 << _BITS))
        i, j = np.triu_indices(n - k - 1)
        multipliers = (row[1:] << _BITS) // pivot
        S[k + 1 + i, k + 1 + j] -= multipliers[i] * row[1:][j] >> _BITS
    return Definiteness(True, float(np.linalg.norm(lapack.dtrtri(R / scale)[0], 2) ** -2))


def symmetric(rows: Sequence[Sequence[Matrix | None]]) -> Matrix:
    """Return a symmetric matrix from each row's blocks, from the diagonal on. None is zero."""
    diagonal: list[Matrix] = [row[0] for row in rows]

    def at(i: int, j: int) -> Matrix:
        if i > j:
            return at(j, i).T
        if (given := rows[i][j - i]) is not None:
            return given
        return diagonal[0].of(np.zeros((diagonal[i].shape[0], diagonal[j].shape[0])))

    return diagonal[0].block([[at(i, j) for j in range(len(rows))] for i in range(len(rows))])


def identity(like: Matrix, order: int, factor: float = 1.0) -> Matrix:
    """Return a multiple of the identity, in the same arithmetic as `like`."""
    return like.of(factor * np.eye(order))


def dissipation(loop: Closed, P: Matrix, dt: float) -> Matrix:
    """Return ``P - A P A'``, or ``-(A P + P A')`` in continuous time."""
    EP = loop.E @ P
    return -(EP + EP.T + EP @ loop.E.T) if dt else -(EP + EP.T)


def _all(verdicts: Sequence[Definiteness]) -> Definiteness:
    return Definiteness(all(v.holds for v in verdicts), min(v.margin for v in verdicts))


def _refuted(M: Enclosure, verdict: Definiteness) -> bool:
    """Tell whether the least eigenvalue is too far below zero for rounding to be the cause."""
    scale = 1 / np.sqrt(np.abs(M.middle.diagonal()))
    doubt = np.max(scale * (M.radius @ scale), initial=0.0) + len(scale) ** 2 * EPSILON
    return bool(-math.inf < verdict.margin < -4 * doubt)
