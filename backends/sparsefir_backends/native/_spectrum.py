"""Factors and eigenvalues of a symmetric matrix or of a stack, by the cheapest call."""

import functools
import math

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dscal, dsymv
from scipy.linalg.lapack import dpotrf, dsterf, dsyev, dsyevd

from sparsefir.lmi import Array

LARGEST_EXACT_ORDER = 36
_LARGEST_SMALL_ORDER = 64
_LANCZOS_STEPS = 16


def cholesky(M: Array) -> Array:
    """Return the lower factor. NumPy's wrapper would take longer than a small factorization."""
    if M.size > M.shape[-1] ** 2 or M.shape[-1] > _LARGEST_SMALL_ORDER:
        return np.linalg.cholesky(M)
    L, failed = dpotrf(M.reshape(M.shape[-2:]).T, 1)
    if failed:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return L.reshape(M.shape)


def eigh(M: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, which rise, and the eigenvectors."""
    if M.size > M.shape[-1] ** 2 or M.shape[-1] > _LARGEST_SMALL_ORDER:
        return np.linalg.eigh(M)
    values, V, failed = dsyevd(M.reshape(M.shape[-2:]).T)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return values.reshape(M.shape[:-1]), V.reshape(M.shape)


def extreme_eigenvalues(M: Array) -> tuple[float, float]:
    """Return the least and greatest eigenvalue of a matrix, or of a stack of matrices.

    Above `LARGEST_EXACT_ORDER` they are estimates from just inside.
    """
    if M.ndim == 3 and len(M) > 1:
        if M.shape[-1] > LARGEST_EXACT_ORDER:
            values = np.array([extreme_eigenvalues(layer) for layer in M])
        else:
            values = np.linalg.eigvalsh(M)
        return float(values[:, 0].min()), float(values[:, -1].max())
    M = M.reshape(M.shape[-2:])
    if len(M) <= LARGEST_EXACT_ORDER:
        values, _, failed = dsyev(M.T, 0)
    else:
        values, failed = dsterf(*_lanczos(M))
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return float(values[0]), float(values[-1])


def _lanczos(M: Array) -> tuple[list[float], list[float]]:
    """Return the two diagonals of M projected on a Krylov space.

    The basis loses its orthogonality, which repeats extreme eigenvalues but does not move them.
    """
    v, diagonal, lengths = _generic_vector(len(M)).copy(), [], [0.0]
    w = np.zeros(len(M))
    for _ in range(_LANCZOS_STEPS):  # BLAS's own calls cost a fraction of NumPy's.
        w = dsymv(1.0, M.T, v, -lengths[-1], w, 0, 1, 0, 1, 1, True)
        diagonal.append(ddot(w, v))
        w = daxpy(v, w, len(v), -diagonal[-1])
        lengths.append(math.sqrt(ddot(w, w)))
        if lengths[-1] <= 1e-10 * (abs(diagonal[-1]) + lengths[-2]):
            break
        v, w = dscal(1 / lengths[-1], w), v
    return diagonal, lengths[1:-1] or [0.0]


@functools.lru_cache(maxsize=8)
def _generic_vector(size: int) -> Array:
    """Return a fixed unit vector that is unrelated to any structure in a matrix."""
    v = np.sin(np.arange(1.0, size + 1) ** 2)
    return v / np.linalg.norm(v)
