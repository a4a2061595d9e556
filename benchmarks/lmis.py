"""Ten families of LMIs from the control literature, each for any size n and any seed."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sparsefir.lmi import Array, Expression, Patterned, Program, Scalar, Symmetric, bmat


class Draws:
    """Random matrices whose entries have the variance 1 / n, and a stable `A` to go with them."""

    def __init__(self, n: int, seed: int, decay: float) -> None:
        self._n, self._random = n, np.random.default_rng(seed)
        A = self(n, n)
        self.A = A - (np.linalg.eigvals(A).real.max() + decay) * np.eye(n)

    def __call__(self, rows: int, columns: int) -> Array:
        return self._random.standard_normal((rows, columns)) / math.sqrt(self._n)


class Plant(NamedTuple):
    """A regular H-infinity problem with m controls and m measurements."""

    A: Array
    B1: Array
    B2: Array
    C1: Array
    C2: Array
    D12: Array
    D21: Array

    @classmethod
    def random(cls, n: int, seed: int) -> "Plant":
        draw, m = Draws(n, seed, 0.0), max(2, n // 5)
        A, B1, B2 = draw(n, n) - 0.8 * np.eye(n), draw(n, m), 2 * draw(n, m)
        C1, C2, D21 = draw(m, n), 2 * draw(m, n), np.eye(m, 2 * m, m)
        return cls(A, np.hstack([B1, 0 * B1]), B2, np.vstack([C1, 0 * C1]), C2, D21.T, D21)


def bounded_real(n: int, seed: int = 0) -> Program:
    """Find the H-infinity norm of a system with two inputs and two outputs."""
    draw = Draws(n, seed, 0.3)
    return _least_gain([draw.A], draw(n, 2), draw(2, n))


def many_signals(n: int, seed: int = 0) -> Program:
    """Find the norm of a lightly damped system with n / 4 inputs and as many outputs."""
    draw = Draws(n, seed, 0.02)
    return _least_gain([draw.A], draw(n, n // 4), draw(n // 4, n))


def polytope(n: int, seed: int = 0) -> Program:
    """Bound the norm over a polytope of four systems, with one Lyapunov matrix."""
    draw = Draws(n, seed, 0.5)
    B, C = draw(n, 2), draw(2, n)
    return _least_gain(_vertices(draw), B, C)


def quadratic_stability(n: int, seed: int = 0) -> Program:
    """Find a common Lyapunov matrix for four systems. There is no objective."""
    P, unit = Symmetric("P", n), np.eye(n)
    decreases = [_He(P @ A) << -1e-3 * unit for A in _vertices(Draws(n, seed, 0.5))]
    return Program([P >> unit, *decreases])


def multiplier(n: int, seed: int = 0) -> Program:
    """Bound the squared norm under six uncertain gains, with a diagonal scaling D."""
    draw, count = Draws(n, seed, 0.5), 6
    Bp, Bw, Cq, Cz = 0.3 * draw(n, count), draw(n, 2), draw(count, n), draw(2, n)
    P, D, bound = Symmetric("P", n), Patterned("D", np.eye(count)), Scalar("bound")
    M = bmat([
        [_He(P @ draw.A) + Cq.T @ D @ Cq + Cz.T @ Cz, P @ Bp, P @ Bw],
        [..., -D, 0],
        [..., ..., -bound * np.eye(2)],
    ])  # fmt: skip
    return Program([M << 0, P >> 0], minimize=bound, nonnegative=[D.entries])


def output_feedback(n: int, seed: int = 0) -> Program:
    """Design a full-order H-infinity controller, after Scherer, Gahinet and Chilali (1997)."""
    A, B1, B2, C1, C2, D12, D21 = Plant.random(n, seed)
    m, gamma = len(C2), Scalar("gamma")
    X, Y = Symmetric("X", n), Symmetric("Y", n)
    Ak, Bk, Ck, Dk = _full("Ak", n, n), _full("Bk", n, m), _full("Ck", m, n), _full("Dk", m, m)
    M = bmat([
        [_He(A @ X + B2 @ Ck), ..., ..., ...],
        [Ak + (A + B2 @ Dk @ C2).T, _He(Y @ A + Bk @ C2), ..., ...],
        [(B1 + B2 @ Dk @ D21).T, (Y @ B1 + Bk @ D21).T, -gamma * np.eye(2 * m), ...],
        [C1 @ X + D12 @ Ck, C1 + D12 @ Dk @ C2, D12 @ Dk @ D21, -gamma * np.eye(2 * m)],
    ])  # fmt: skip
    return Program([M << 0, bmat([[X, np.eye(n)], [..., Y]]) >> 0], minimize=gamma)


def pole_regions(n: int, seed: int = 0) -> Program:
    """Minimize H2 by state feedback, with a bound on the norm and on the poles' region."""
    A, B1, B2, C1, C2, D12, _ = Plant.random(n, seed)
    m, decay, radius, angle, gamma = len(C2), 0.2, 10.0, 1.3, 5.0
    X, Y, W = Symmetric("X", n), _full("Y", m, n), Symmetric("W", 2 * m)
    AX, CX = A @ X + B2 @ Y, C1 @ X + D12 @ Y
    even, odd = math.sin(angle) * _He(AX), math.cos(angle) * (AX - AX.T)
    gain = bmat([
        [_He(AX), B1[:, :m], CX.T],
        [..., -np.eye(m), 0],
        [..., ..., -(gamma**2) * np.eye(2 * m)],
    ])  # fmt: skip
    lmis = [
        gain << 0,
        bmat([[W, CX], [..., X]]) >> 0,
        _He(AX) + 2 * decay * X << 0,
        bmat([[radius * X, AX], [..., radius * X]]) >> 0,
        bmat([[even, odd], [..., even]]) << 0,
    ]
    return Program(lmis, minimize=W.trace())


def lipschitz(n: int, seed: int = 0) -> Program:
    """Bound the Lipschitz constant of three layers of n neurons (Fazlyab and others, 2019)."""
    random, widths = np.random.default_rng(seed), (10, n, n, n, 5)
    W0, W1, W2, W3 = (
        random.standard_normal((after, before)) / math.sqrt(before)
        for before, after in itertools.pairwise(widths)
    )
    square, (T1, T2, T3) = Scalar("square"), (Patterned(f"T{k}", np.eye(n)) for k in (1, 2, 3))
    M = bmat([
        [square * np.eye(widths[0]), -W0.T @ T1, 0, 0],
        [..., 2 * T1, -W1.T @ T2, 0],
        [..., ..., 2 * T2, -W2.T @ T3],
        [..., ..., ..., 2 * T3 - W3.T @ W3],
    ])  # fmt: skip
    return Program([M >> 0], minimize=square)


def sum_of_squares(n: int, seed: int = 0) -> Program:
    """Find a quartic Lyapunov function V for ``x' = A x - x^3``, with -V' a sum of squares.

    A monomial is the sorted tuple of its variables. V has the Gram matrix Q, and -V' has R.
    """
    A, low, high = Draws(n, seed, 1.0).A, _monomials(n, 2), _monomials(n, 3)
    Q, R = Symmetric("Q", len(low)), Symmetric("R", len(high))
    table: dict[tuple[int, ...], dict[int, float]] = defaultdict(lambda: defaultdict(float))
    for entry, (a, b) in enumerate(itertools.product(low, low)):
        for place, i in enumerate(a + b):  # Differentiate each factor of the monomial in turn.
            others = (a + b)[:place] + (a + b)[place + 1 :]
            for velocity, weight in [*(((j,), A[i, j]) for j in range(n)), ((i, i, i), -1.0)]:
                table[tuple(sorted(others + velocity))][entry] += weight
    for entry, (a, b) in enumerate(itertools.product(high, high), start=len(low) ** 2):
        table[tuple(sorted(a + b))][entry] += 1.0
    listed = [(w, row, entry) for row, own in enumerate(table.values()) for entry, w in own.items()]
    weights, rows, entries = zip(*listed, strict=True)
    sums, split = scipy.sparse.csr_array((weights, (rows, entries))), len(low) ** 2
    coefficients = sums[:, :split] @ (1 * Q).entries + sums[:, split:] @ (1 * R).entries
    return Program([Q >> np.eye(len(low)), R >> 0], minimize=Q.trace(), zero=[coefficients])


def ellipsoid(n: int, seed: int = 0) -> Program:
    """Find the largest invariant ellipsoid within 2 n slabs, where n is a power of 2.

    The n-th root of its determinant is written out, as a tree of geometric means of two.
    """
    draw = Draws(n, seed, 0.3)
    Q, Z = Symmetric("Q", n), Patterned("Z", np.tri(n))
    diagonal = sum(np.diag(e) @ Z @ np.diag(e) for e in np.eye(n))
    lmis = [_He(draw.A @ Q) << 0, bmat([[Q, Z], [..., diagonal]]) >> 0]
    queue = [Z[i, i] for i in range(n)]
    for k in range(n - 1):
        mean = Scalar(f"mean{k}") * np.eye(1)
        lmis.append(bmat([[queue.pop(0), mean], [..., queue.pop(0)]]) >> 0)
        queue.append(mean)
    slabs = [1 - Q.inner(np.outer(a, a)) for a in math.sqrt(n) * draw(2 * n, n)]
    return Program(lmis, minimize=-queue[0], nonnegative=slabs)


FAMILIES: dict[Callable[[int, int], Program], int] = {
    bounded_real: 48,
    many_signals: 48,
    polytope: 40,
    quadratic_stability: 48,
    multiplier: 48,
    output_feedback: 28,
    pole_regions: 32,
    lipschitz: 80,
    sum_of_squares: 5,
    ellipsoid: 32,
}
"""Each family, with a size at which a general interior-point solver takes seconds."""


def _least_gain(As: list[Array], B: Array, C: Array) -> Program:
    P, gamma = Symmetric("P", len(B)), Scalar("gamma")
    inputs, outputs = gamma * np.eye(B.shape[1]), gamma * np.eye(len(C))
    matrices = (
        bmat([[_He(P @ A), P @ B, C.T], [..., -inputs, 0], [..., ..., -outputs]]) for A in As
    )
    return Program([*(M << 0 for M in matrices), P >> 0], minimize=gamma)


def _vertices(draw: Draws) -> list[Array]:
    return [draw.A + 0.15 * draw(*draw.A.shape) for _ in range(4)]


def _monomials(n: int, degree: int) -> list[tuple[int, ...]]:
    degrees = range(1, degree + 1)
    return [m for d in degrees for m in itertools.combinations_with_replacement(range(n), d)]


def _full(name: str, rows: int, columns: int) -> Patterned:
    return Patterned(name, np.ones((rows, columns)))


def _He(M: Expression) -> Expression:
    return M + M.T
