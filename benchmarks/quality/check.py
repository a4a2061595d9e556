"""A check of a certified result that shares no code with the library."""

import numpy as np

import sparsefir as sf
from sparsefir._arrays import Array


def closed_loop(plant: sf.Plant, taps: Array) -> tuple[Array, ...]:
    """Close the loop in extended precision, with none of the library's code."""
    A, B1, B2, C1, C2, D11, D12, D21 = (M.astype(np.longdouble) for M in plant.matrices)
    delayed, direct = (len(taps) - 1) * plant.ny, taps[0]
    A_k = np.eye(delayed, k=plant.ny)
    B_k = np.eye(delayed, plant.ny, k=plant.ny - delayed)
    C_k = np.hstack([np.zeros((plant.nu, 0)), *taps[:0:-1]])
    return (
        np.block([[A + B2 @ direct @ C2, B2 @ C_k], [B_k @ C2, A_k]]),
        np.vstack([B1 + B2 @ direct @ D21, B_k @ D21]),
        np.hstack([C1 + D12 @ direct @ C2, D12 @ C_k]),
        D11 + D12 @ direct @ D21,
    )


def is_positive_definite(M: Array) -> bool:
    """Eliminate without pivoting, in the precision of M."""
    while len(M):
        if not M[0, 0] > 0:
            return False
        M = M[1:, 1:] - np.outer(M[1:, 0], M[1:, 0]) / M[0, 0]
    return True


def reference_norm(A: Array, B: Array, C: Array, D: Array) -> float | None:
    """Return SLICOT's norm, or None if slycot is not installed."""
    try:
        from slycot import ab13dd
    except ImportError:
        return None
    n, (p, m) = len(A), D.shape
    return ab13dd("D", "I", "S", "D", n, m, p, A, np.eye(n), B, C, D, 1e-10)[0] if n else None


def fault(result: sf.Result) -> str | None:
    """Return what is false in a certified result, or None."""
    if result.controller is None or result.P is None or result.mu is None:
        return "it has no certificate"
    taps, P = result.controller.taps, result.P.astype(np.longdouble)
    A, B, C, D = loop = closed_loop(result.plant, taps)
    (n, m), p = B.shape, len(C)
    F = np.block([
        [P,                A @ P,            B,                np.zeros((n, p))     ],
        [P @ A.T,          P,                np.zeros((n, m)), P @ C.T              ],
        [B.T,              np.zeros((m, n)), np.eye(m),        D.T                  ],
        [np.zeros((p, n)), C @ P,            D,                result.mu * np.eye(p)],
    ])  # fmt: skip
    if taps[~result.pattern].any():
        return "a tap is outside the pattern"
    if not is_positive_definite(F):
        return "F is not positive definite"
    loop = tuple(M.astype(float) for M in loop)
    if np.abs(np.linalg.eigvals(loop[0])).max(initial=0.0) >= 1:
        return "the loop is unstable"
    norm = reference_norm(*loop)
    # SLICOT's figure is a gain that is attained, so only a higher one contradicts ours.
    if norm is not None and (norm**2 >= result.mu or norm > result.norm * (1 + 1e-5)):
        return f"SLICOT finds a norm of {norm:.8g}"
    return None
