"""Small programs whose optimal values are known without an SDP solver."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir.lmi import BlockLMI, Patterned, Program, Scalar, Symmetric, identity


class Case(NamedTuple):
    """A program and its optimal value."""

    program: Program
    value: float


def dynamics(order: int, radius: float) -> Array:
    """Return a fixed dense matrix of this spectral radius."""
    A = np.random.default_rng(order).standard_normal((order, order))
    return radius * A / np.abs(np.linalg.eigvals(A)).max()


def stability(P: Symmetric, radius: float) -> BlockLMI:
    """``P - A P A' >= I`` and ``P >= 0``, which can hold only for a radius below 1."""
    order = P.shape[0]
    return BlockLMI([[P - identity(order), dynamics(order, radius) @ P], [..., P]])


def gramian(order: int = 3, radius: float = 0.7) -> Case:
    """The least trace under `stability` belongs to the solution of the Lyapunov equation."""
    P = Symmetric("P", order)
    least = scipy.linalg.solve_discrete_lyapunov(dynamics(order, radius), np.eye(order))
    return Case(
        Program([stability(P, radius)], minimize=P.trace(), name="gramian"), np.trace(least)
    )


def completion() -> Case:
    """The least norm of a matrix with a free corner is that of the rest (Parrott's theorem)."""
    M = np.random.default_rng(0).standard_normal((4, 3))
    pattern = np.zeros(M.shape)
    pattern[2:, 1:] = 1
    K, t = Patterned("K", pattern), Scalar("t")
    norm = BlockLMI([[t * identity(4), M + K], [..., t * identity(3)]])
    value = max(np.linalg.norm(M[:2], 2), np.linalg.norm(M[:, :1], 2))
    return Case(Program([norm], minimize=t.entries, name="completion"), float(value))


def mixture() -> Case:
    """Three LMIs, one of order 1, with an active and a slack inequality and a constant cost."""
    M = np.array([[2.0, 1], [1, 2]])
    X, s, t = Symmetric("X", 2), Scalar("s"), Scalar("t")
    lmis = [BlockLMI([[X - M]]), BlockLMI([[t * identity(2) - X]]), BlockLMI([[s - 0.5 * t]])]
    program = Program(
        lmis,
        minimize=X.trace() + t.entries + s.entries - 2,
        nonnegative=[s.entries - 2, 10 - t.entries],
        name="mixture",
    )
    return Case(program, 4 + 3 + 2 - 2)


def with_known_duals() -> tuple[Program, Array, Array]:
    """Minimize t + 3 s with ``t I >= M`` and ``1 <= s <= 2``. Z is M's leading projector."""
    M, s, t = dynamics(3, 1.0), Scalar("s").entries, Scalar("t")
    lmi = BlockLMI([[t * identity(3) - (M + M.T)]])
    program = Program(
        [lmi], minimize=t.entries + 3 * s, nonnegative=[s - 1, 2 - s], name="known duals"
    )
    v = np.linalg.eigh(M + M.T)[1][:, -1]
    return program, np.outer(v, v), np.array([3.0, 0.0])


def equalities() -> Case:
    """The least ``trace(M X)`` with ``trace(X) = 1`` is M's least eigenvalue. It is said twice."""
    M, X, t = dynamics(3, 1.0), Symmetric("X", 3), Scalar("t")
    zero = [X.trace() - 1, 2 - 2 * X.trace(), t.entries - X.inner(M)]
    program = Program([BlockLMI([[X]])], minimize=t.entries, zero=zero, name="equalities")
    return Case(program, np.linalg.eigvalsh(M + M.T)[0] / 2)


def sparse() -> Case:
    """The least trace of a tridiagonal P above a tridiagonal matrix is that matrix's."""
    M = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=(-1, 0, 1), shape=(6, 6))
    P = Symmetric("P", 6, pattern=M)
    return Case(Program([BlockLMI([[P - M]])], minimize=P.trace(), name="sparse"), 12.0)


def linear() -> Case:
    """A linear program, with no LMI."""
    x, y = Scalar("x").entries, Scalar("y").entries
    rows = [x + 2 * y - 4, 3 * x + y - 7, x, y]
    return Case(Program([], minimize=x + y, nonnegative=rows, name="linear"), 3.0)


def with_absent_unknowns() -> Case:
    """One variable is in no constraint, and a zero factor hides an entry of another."""
    absent, K, t = Symmetric("S", 2), Patterned("K", np.ones((2, 1))), Scalar("t")
    residual = np.array([[1.0, 0], [1, 0]]) @ K + np.array([[2.0], [0]])
    lmi = BlockLMI([[t * identity(2), residual], [..., t * identity(1)]])
    return Case(
        Program([lmi], minimize=t.entries, variables=[absent], name="absent unknowns"), np.sqrt(2)
    )


def with_dependent_unknowns() -> Case:
    """A least-squares fit, by four columns that span a plane."""
    random = np.random.default_rng(0)
    B = random.standard_normal((5, 2)) @ np.array([[1.0, 0, 1, 0.3], [0, 1, 0, -0.7]])
    b = random.standard_normal((5, 1))
    K, t = Patterned("K", np.ones((4, 1))), Scalar("t")
    lmi = BlockLMI([[t * identity(5), B @ K - b], [..., t * identity(1)]])
    distance = np.linalg.norm(B @ np.linalg.lstsq(B, b, rcond=1e-10)[0] - b)
    return Case(Program([lmi], minimize=t.entries, name="dependent unknowns"), float(distance))


def slow() -> Program:
    """A program on which every solver needs many iterations."""
    return gramian(8, 0.98).program
