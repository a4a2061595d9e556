"""The central H-infinity controller, from two Riccati equations (Green and Limebeer, 1995).

A plant is one system from (w, u) to (z, y). The first equation completes a square:
``|z|^2 - |w|^2 = |r|^2 - |s|^2``, where r is u's departure from the best feedback of x and w, and s
is w's departure from the worst. So a controller has a norm below 1 from w to z if it has from s to
r. The second equation does the same for the transpose of that plant. Then D12 and D21 are square,
and an observer can find the disturbance and cancel it.

The equations are the same in both time domains, and D11 and D22 may be anything.
"""

import numpy as np
import scipy.linalg

from sparsefir._numerics.bilinear import Bilinear, clear_shift
from sparsefir._numerics.connections import transposed
from sparsefir._numerics.riccati import hamiltonian_eigenvalues, riccati
from sparsefir._numerics.statespace import StateSpace


def central_controller(plant: StateSpace, nw: int, nz: int, penalty: float) -> StateSpace | None:
    """Return a controller of the plant's order for a norm below 1, or None if there seems none.

    The equations need D12 and D21 of full rank, and no zero on the stability boundary. So z also
    gets u and x, and w also drives y and x, by a small `penalty`. That only raises the norm.
    """
    try:
        once = _with_square_completed(plant, nw, nz, penalty)
        nu, ny = plant.B.shape[1] - nw, len(plant.C) - nz
        twice = transposed(_with_square_completed(transposed(once), nu, nw, penalty))
        return _cancelling_observer(twice, ny, nu)
    except np.linalg.LinAlgError:
        return None


def _with_square_completed(plant: StateSpace, nw: int, nz: int, penalty: float) -> StateSpace:
    """Return the plant from (s, u) to (r, y). Raise LinAlgError if no feedback will do."""
    A, B, C, D, dt = plant
    n, nu = len(A), B.shape[1] - nw
    C1 = np.vstack([C[:nz], np.zeros((nu, n))])
    D1 = np.vstack([D[:nz], penalty * np.eye(nu, nw + nu, nw)])
    game = StateSpace(A, B, C1, D1, dt)
    if not dt:
        shift = clear_shift(A, np.abs(hamiltonian_eigenvalues(game, nw)).max(initial=0.0))
        game = Bilinear.to_circle(shift, dt).system(game, 1.0)
    X = riccati(game, nw, (penalty * 1e-2 * np.linalg.norm(game.C)) ** 2 * np.eye(n))
    if X is None:
        raise np.linalg.LinAlgError("The Riccati equation has no solution.")
    R = D1.T @ D1 - np.diag(np.arange(nw + nu) < nw) + (B.T @ X @ B if dt else 0)
    L = D1.T @ C1 + (B.T @ X @ A if dt else B.T @ X)
    # r = U u + U_w w + U_x x, and s = W (w - F x).
    U = scipy.linalg.cholesky(R[nw:, nw:], check_finite=False)
    U_w, U_x = np.hsplit(np.linalg.solve(U.T, np.hstack([R[nw:, :nw], L[nw:]])), [nw])
    W_inverse = np.linalg.inv(np.linalg.cholesky(U_w.T @ U_w - R[:nw, :nw]).T)
    F = W_inverse @ W_inverse.T @ (L[:nw] - U_w.T @ U_x)
    C, D = np.vstack([U_x, C[nz:]]), np.vstack([np.hstack([U_w, U]), D[nz:]])
    inputs = scipy.linalg.block_diag(W_inverse, np.eye(nu))
    return StateSpace(A + B[:, :nw] @ F, B @ inputs, C + D[:, :nw] @ F, D @ inputs, dt)


def _cancelling_observer(plant: StateSpace, nw: int, nz: int) -> StateSpace:
    """Return the copy of a plant whose w and u are those that explain y and make z zero."""
    A, B, C, D, dt = plant
    by_state, by_y = np.hsplit(
        np.linalg.solve(D, np.hstack([-C, np.eye(len(D))[:, nz:]])), [len(A)]
    )
    return StateSpace(A + B @ by_state, B @ by_y, by_state[nw:], by_y[nw:], dt)
