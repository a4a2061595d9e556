"""The algebraic Riccati equation of a regulator, of a norm bound, and of the game between them.

In a discrete system with inputs w and then u, and outputs z, ``x' X x`` is the sum over all time of
``|z|^2 - |w|^2 + x' Q x`` when w makes it large and u makes it small. A continuous system has the
X of its image under the bilinear map.
"""

import numpy as np
from scipy.linalg import lapack

from sparsefir._arrays import Array
from sparsefir._numerics.statespace import StateSpace

_DOUBLINGS = 50


def riccati(system: StateSpace, disturbances: int, Q: Array | float = 0.0) -> Array | None:
    """Return X, or None if the sum is unbounded. The first `disturbances` inputs are w.

    The columns of D for u must be independent. X is the stabilizing solution if z and Q see every
    mode that u can otherwise leave unstable for nothing.
    """
    try:
        A, G, H = _standard_form(system, disturbances)
    except np.linalg.LinAlgError:
        return None
    return _doubled(A, G, H + Q) if len(A) else H


def hamiltonian_eigenvalues(system: StateSpace, disturbances: int) -> Array:
    """Return the poles of a continuous system under the best w and u, and their mirror images.

    Without u, they are the zeros of ``I - G~ G``. Raise LinAlgError if D alone makes w's sum
    unbounded.
    """
    A, G, H = _standard_form(system, disturbances)
    return np.linalg.eigvals(np.block([[A, -G], [-H, -A.T]]))


def _standard_form(system: StateSpace, disturbances: int) -> tuple[Array, Array, Array]:
    """Return A, G and H of the same equation with no D, in which G stands for the inputs."""
    A, B, C, D, _ = system
    (B1, D1), (B2, D2) = ((B[:, k], D[:, k]) for k in (np.s_[:disturbances], np.s_[disturbances:]))
    G = np.zeros(A.shape)
    if B2.size:  # u cancels what it can of z at once, and what it adds to that costs |u|^2
        U, R = np.linalg.qr(D2)
        B2 = np.linalg.solve(R.T, B2.T).T
        A, B1, G = A - B2 @ (U.T @ C), B1 - B2 @ (U.T @ D1), B2 @ B2.T
        C, D1 = C - U @ (U.T @ C), D1 - U @ (U.T @ D1)
    H = C.T @ C
    if disturbances:  # and likewise w takes what it can at once
        L = np.linalg.cholesky(np.eye(disturbances) - D1.T @ D1)
        B1, DC = np.linalg.solve(L, B1.T).T, np.linalg.solve(L, D1.T @ C)
        A, G, H = A + B1 @ DC, G - B1 @ B1.T, H + DC.T @ DC
    return A, G, H


def _doubled(A: Array, G: Array, H: Array) -> Array | None:
    """Solve ``X = A' X (I + G X)^-1 A + H`` by the doubling algorithm.

    Each pass doubles the horizon of the recursion from zero. That rises to X, or else passes
    through infinity, which shows as a fall.
    """
    n, I = len(A), np.eye(len(A))
    for _ in range(_DOUBLINGS):
        _, _, solved, singular = lapack.dgesv(I + G @ H, np.hstack([A, G]))
        WA, WG = solved[:, :n], solved[:, n:]
        rise = A.T @ H @ WA
        A, G, H = A @ WA, G + A @ WG @ A.T, H + rise
        G, H = (G + G.T) / 2, (H + H.T) / 2
        growth = rise.diagonal() / (np.abs(H.diagonal()) + 1e-300)
        if singular or not growth.min() > -1e-6:
            return None
        if np.abs(growth).max() < 1e-15:
            return H
    return None
