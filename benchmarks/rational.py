"""A judge of stability and certificates in rational arithmetic, independent of the core."""

from fractions import Fraction
from typing import Any

import numpy as np

Matrix = Any  # an array of Fractions
Loop = tuple[Matrix, Matrix, Matrix, Matrix]


def of(M: Any) -> Matrix:
    M = np.asarray(M, dtype=float)
    return np.array([Fraction(x) for x in M.ravel()], dtype=object).reshape(M.shape)


def solve(A: Matrix, B: Matrix) -> Matrix:
    """Return ``A^-1 B``. Raise ZeroDivisionError if A is singular."""
    M, n = np.hstack([A, B]), len(A)
    for k in range(n):
        pivot = k + int(np.argmax(M[k:, k] != 0))
        M[[k, pivot]] = M[[pivot, k]]
        row = M[k] / M[k, k]
        M = M - np.outer(M[:, k], row)
        M[k] = row
    return M[:, n:]


def is_positive_definite(M: Matrix) -> bool:
    while len(M):
        if M[0, 0] <= 0:
            return False
        M = M[1:, 1:] - np.outer(M[1:, 0] / M[0, 0], M[0, 1:])
    return True


def closed_loop(plant: Any, K: Any) -> Loop:
    A, B1, B2, C1, C2, D11, D12, D21 = map(of, plant.matrices)
    K = solve(of(np.eye(plant.nu)) - of(K) @ of(plant.D22), of(K))
    return A + B2 @ K @ C2, B1 + B2 @ K @ D21, C1 + D12 @ K @ C2, D11 + D12 @ K @ D21


def lyapunov_matrix(P: Any, basis: Any) -> Matrix:
    return of(P) if basis is None else of(basis) @ of(P) @ of(basis).T


def bounded_real_holds(loop: Loop, P: Matrix, mu: float, dt: float) -> bool:
    """Tell whether P proves that the loop is stable, with a squared norm below mu."""
    A, B, C, D = loop
    outputs = of(mu * np.eye(len(C))) - D @ D.T
    if dt:
        states, coupling, outputs = P - A @ P @ A.T, A @ P @ C.T, outputs - C @ P @ C.T
    else:
        states, coupling = -A @ P - P @ A.T, P @ C.T
    coupling = coupling + B @ D.T
    whole = np.block([[states - B @ B.T, coupling], [coupling.T, outputs]])
    return is_positive_definite(P) and is_positive_definite(whole)


def is_stable(A: Matrix, dt: float) -> bool:
    """Apply the Schur-Cohn test to the characteristic polynomial."""
    I = of(np.eye(len(A)))
    if not dt:
        try:
            A = solve(I - A, I + A)
        except ZeroDivisionError:
            return False
    polynomial, M = [Fraction(1)], I
    for k in range(1, len(A) + 1):  # Faddeev and LeVerrier
        M = A @ M
        polynomial.append(-M.trace() / k)
        M = M + polynomial[-1] * I
    p = np.array(polynomial, dtype=object)
    while len(p) > 1:
        if abs(p[-1]) >= abs(p[0]):
            return False
        p = (p - p[-1] / p[0] * p[::-1])[:-1]
    return True
