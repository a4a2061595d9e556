"""A check of a certified result that shares no code with the library.

It covers the H-infinity norm from all of w to all of z, on each plant, for any controller.
"""

from fractions import Fraction
from typing import Any

import numpy as np

import sparsefir as sf
from sparsefir._arrays import Array

_LARGEST_RATIONAL = 90  # rows of F, beyond which fractions take minutes


def closed_loop(plant: sf.Plant, taps: Array) -> tuple[Array, ...]:
    """Close the loop with a filter in extended precision."""
    delayed = (len(taps) - 1) * plant.ny
    A_k, B_k = np.eye(delayed, k=plant.ny), np.eye(delayed, plant.ny, k=plant.ny - delayed)
    C_k = np.hstack([np.zeros((plant.nu, 0)), *taps[:0:-1]])
    return _closed(plant, (A_k, B_k, C_k, taps[0]), _extended)


def is_positive_definite(M: Array) -> bool:
    """Eliminate without pivoting, in the precision of M."""
    while len(M):
        if not M[0, 0] > 0:
            return False
        M = M[1:, 1:] - np.outer(M[1:, 0], M[1:, 0] / M[0, 0])
    return True


def reference_norm(A: Array, B: Array, C: Array, D: Array, dt: float = 1.0) -> float | None:
    """Return SLICOT's norm, or None if slycot is not installed."""
    try:
        from slycot import ab13dd
    except ImportError:
        return None
    n, (p, m), time = len(A), D.shape, "D" if dt else "C"
    return ab13dd(time, "I", "S", "D", n, m, p, A, np.eye(n), B, C, D, 1e-10)[0] if n else None


def fault(result: sf.Result) -> str | None:
    """Return what is false in a certified result, or None."""
    controller = result.controller
    if controller is None or result.P is None or result.mu is None:
        return "it has no certificate"
    taps = getattr(controller, "taps", np.zeros(0))
    if taps.shape == result.pattern.shape and taps[~result.pattern].any():
        return "a tap is outside the pattern"
    for plant, certificate in zip(result.plants, result.certificates, strict=False):
        law, mu = controller.state_space()[:4], result.mu
        rows = 2 * len(certificate.P) + plant.nw + plant.nz
        # Rounding can fail a true proof, so fractions have the last word where they can.
        arithmetics = [_extended, _rational] if rows <= _LARGEST_RATIONAL else [_extended]
        if not any(_proves(plant, law, certificate, mu, each) for each in arithmetics):
            return "F is not positive definite"
        A, B, C, D = (M.astype(float) for M in _closed(plant, law, _extended))
        norm = reference_norm(A, B, C, D, plant.dt) if certificate.basis is None else None
        # SLICOT's figure is a gain that is attained, so only a higher one contradicts ours.
        if norm is not None and (norm**2 >= mu or norm > result.norm * (1 + 1e-5)):
            return f"SLICOT finds a norm of {norm:.8g}"
    return None


def _proves(plant: sf.Plant, law: Any, certificate: Any, mu: float, of: Any) -> bool:
    """Test the bounded-real inequality with its constant blocks eliminated."""
    A, B, C, D = _closed(plant, law, of)
    P = of(certificate.P)
    if certificate.basis is not None:
        P = of(certificate.basis) @ P @ of(certificate.basis).T
    if plant.dt:
        states, coupling, outputs = P - A @ P @ A.T, A @ P @ C.T, -C @ P @ C.T
    else:
        states, coupling, outputs = -(A @ P + P @ A.T), P @ C.T, 0
    coupling, outputs = coupling + B @ D.T, outputs + of(mu * np.eye(len(C))) - D @ D.T
    slack = np.block([[states - B @ B.T, coupling], [coupling.T, outputs]])
    return is_positive_definite(P) and is_positive_definite(slack)


def _closed(plant: sf.Plant, law: Any, of: Any) -> tuple[Array, ...]:
    A, B1, B2, C1, C2, D11, D12, D21, D22 = map(of, (*plant.matrices, plant.D22))
    A_k, B_k, C_k, D_k = map(of, law)
    n, k = len(A), len(A_k)
    # The columns of u and y are x, the controller's state, and w.
    u = _solve(of(np.eye(plant.nu)) - D_k @ D22, np.hstack([D_k @ C2, C_k, D_k @ D21]))
    y = np.hstack([C2, of(np.zeros((plant.ny, k))), D21]) + D22 @ u
    x = np.hstack([A, of(np.zeros((n, k))), B1]) + B2 @ u
    own = np.hstack([of(np.zeros((k, n))), A_k, of(np.zeros((k, plant.nw)))]) + B_k @ y
    z = np.hstack([C1, of(np.zeros((plant.nz, k))), D11]) + D12 @ u
    return *np.hsplit(np.vstack([x, own]), [n + k]), *np.hsplit(z, [n + k])


def _solve(M: Array, right: Array) -> Array:
    rows = np.hstack([M, right])
    for i in range(len(M)):
        pivot = i + np.abs(rows[i:, i]).argmax()
        rows[[i, pivot]] = rows[[pivot, i]]
        rows[i] = rows[i] / rows[i, i]
        for j in np.flatnonzero(rows[:, i]):
            if j != i:
                rows[j] = rows[j] - rows[j, i] * rows[i]
    return rows[:, len(M) :]


def _extended(M: Array) -> Array:
    return np.asarray(M, dtype=np.longdouble)


def _rational(M: Array) -> Array:
    return np.frompyfunc(Fraction, 1, 1)(np.asarray(M, dtype=float))
