"""Inequalities that hold on the whole convex hull of some loops if they hold at its corners.

A slack G, which the corners share, takes the place of P in every product with the loop (de
Oliveira, Bernussou and Geromel, 1999). So each inequality is affine in the loop and its P together,
and the mixture of the corners' P proves the mixture of their loops.

With E the increment ``A - I``, or A in continuous time, the plain inequalities are quadratic forms
in x, z and ``e = E' x + C' z``. Here e is free, and ``2 (G_1 x + G_2 e)' (e - E' x - C' z)`` is
added, by Finsler's lemma. Two slacks serve continuous time too, and lose less at fast sampling.
The rows below are formed alike from the steps' expressions and in the checks' arithmetic.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from sparsefir._arrays import Array
from sparsefir._certificates.checks import Definiteness
from sparsefir._certificates.frames import radius
from sparsefir._certificates.loop import Closed, Interconnection, Matrix, Proof
from sparsefir._certificates.positivity import REFUSED, decide, identity, symmetric

Rows = list[list[Any]]
"""Each block row of a symmetric matrix, from the diagonal on. None is zero."""


def decay_rows(loop: Closed, P: Matrix, G: Sequence[Matrix], dt: float, loss: Any = 0) -> Rows:
    """With P > 0, they prove that the dissipation exceeds ``loss P``."""
    EG, both = loop.E @ G[0], G[1] + G[1].T
    states = -(EG + EG.T) - P * loss if loss else -(EG + EG.T)
    return [[states, G[0].T - P - loop.E @ G[1]], [both - P if dt else both]]


def covariance_rows(loop: Closed, P: Matrix, G: Sequence[Matrix], dt: float, I_w: Matrix) -> Rows:
    """With P > 0, they prove that P exceeds the state's covariance."""
    first, second = decay_rows(loop, P, G, dt)
    return [[*first, loop.B], [*second, None], [I_w]]


def gain_rows(
    loop: Closed, P: Matrix, G: Sequence[Matrix], dt: float, I_w: Matrix, mu_I: Matrix
) -> Rows:
    """With P > 0, they prove that the squared H-infinity norm is below mu."""
    last = -(loop.C @ G[0]).T, -(loop.C @ G[1]).T, loop.D.T
    rows = covariance_rows(loop, P, G, dt, I_w)
    return [*([*row, block] for row, block in zip(rows, last, strict=True)), [mu_I]]


def check_gain(loop: Interconnection, proof: Proof, slack: Array, mu: float) -> Definiteness:
    """Test one corner of a proof that the squared H-infinity norm is below mu."""

    def form(closed: Closed, P: Matrix, G: Sequence[Matrix]) -> list[Matrix]:
        I_w, mu_I = identity(P, closed.B.shape[1]), identity(P, closed.C.shape[0], mu)
        return [P, symmetric(gain_rows(closed, P, G, loop.dt, I_w, mu_I))]

    return _decide(loop, proof, slack, 2, form) if 0 < mu < math.inf else REFUSED


def check_variance(loop: Interconnection, proof: Proof, slack: Array, bound: float) -> Definiteness:
    """Test one corner of a proof that the H2 norm is below `bound`.

    A third slack bounds ``C P C'`` by ``C G (G + G' - P)^-1 G' C'``, which is convex in C and P.
    """

    def form(closed: Closed, P: Matrix, G: Sequence[Matrix]) -> list[Matrix]:
        if not (loop.dt or closed.D.is_zero()):
            return [identity(P, 1, 0.0)]
        M, X = G[2] + G[2].T - P, (closed.C @ G[2]).T
        spare = identity(P, 1) * Fraction(bound) ** 2 - closed.D.inner(closed.D)
        rows = covariance_rows(closed, P, G, loop.dt, identity(P, closed.B.shape[1]))
        return [P, symmetric(rows), M, spare - X.inner(M.solve(X))]

    return _decide(loop, proof, slack, 3, form) if 1e-150 < bound < 1e150 else REFUSED


def check_decay(loop: Interconnection, proof: Proof, slack: Array, rate: float) -> Definiteness:
    """Test one corner of a proof that every mode decays faster than ``exp(-rate t)``."""

    def form(closed: Closed, P: Matrix, G: Sequence[Matrix]) -> list[Matrix]:
        loss = 1 - radius(rate, loop.dt) ** 2 if loop.dt else 2 * Fraction(rate)
        return [P, symmetric(decay_rows(closed, P, G, loop.dt, loss))]

    return _decide(loop, proof, slack, 2, form) if 0 <= rate < math.inf else REFUSED


def _decide(
    loop: Interconnection,
    proof: Proof,
    slack: Array,
    count: int,
    form: Callable[[Closed, Matrix, Sequence[Matrix]], list[Matrix]],
) -> Definiteness:
    """`slack` holds so many matrices side by side. With a basis T, each stands for ``T G T'``."""
    n, T = loop.order, proof.basis
    if np.shape(slack) != (n, count * n) or not np.isfinite(slack).all():
        return REFUSED

    def matrices(closed: Closed, P: Matrix) -> list[Matrix]:
        G = [P.of(slack[:, i * n : (i + 1) * n]) for i in range(count)]
        return form(closed, P, G if T is None else [P.of(T) @ each @ P.of(T).T for each in G])

    return decide(loop, proof.P, T, matrices, matrices)
