"""The two ends of a symmetric matrix's spectrum, as cheaply as step lengths allow."""

import numpy as np
from scipy.linalg.lapack import dsyev

from sparsefir._arrays import Array

LARGEST_EXACT_ORDER = 90
_LANCZOS_STEPS = 20


def extreme_eigenvalues(M: Array) -> tuple[float, float]:
    """Return the least and greatest eigenvalue: for a large M, estimates from just inside."""
    small = M if len(M) <= LARGEST_EXACT_ORDER else _lanczos(M)
    values, _, failed = dsyev(small, compute_v=False)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return float(values[0]), float(values[-1])


def _lanczos(M: Array) -> Array:
    """Return M projected on a Krylov space."""
    Q = np.zeros((_LANCZOS_STEPS, len(M)))
    MQ = np.zeros_like(Q)
    v = np.sin(np.arange(1.0, len(M) + 1) ** 2)  # fixed, and unrelated to any structure in M
    length = np.sqrt(v @ v)
    for k in range(_LANCZOS_STEPS):
        Q[k] = v / length
        MQ[k] = M @ Q[k]
        v = MQ[k] - (Q @ MQ[k]) @ Q
        v -= (Q @ v) @ Q
        length = np.sqrt(v @ v)
        if length <= 1e-10 * np.sqrt(MQ[k] @ MQ[k]):
            break
    return Q[: k + 1] @ MQ[: k + 1].T
