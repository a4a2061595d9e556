"""Signals that no controller can influence, and the lower bounds that they suggest.

These are points of the dual of the conditions in `full_order`, in its notation. Whatever a signal
leaves of the equations is added to its energy, divided by `slack`. That gives the bound for the
plant with a weight of `slack` on x and u, and noise of that size on x and y. It is extrapolated to
no slack, so it is an estimate. `dual_point` makes a proof of it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsefir._arrays import EPSILON, Array
from sparsefir._bounds.full_order import adjoint_step, transposed
from sparsefir._models.plant import Plant

_SLACK = 1e-10
_INSIDE = 1 - 1e-8
_DOUBLINGS = 36
_NEWTON_STEPS = 3


class Family(NamedTuple):
    """The steps that end in ``xi = Xi v``, after ``eta = H v`` from the state ``p = Xi Lambda v``.

    Lambda is stable, so each member starts from rest in the distant past.
    """

    Xi: Array
    H: Array
    Lambda: Array


def frequency_bound(plant: Plant, angle: float) -> float:
    """Return the gain at this frequency that the actuators cannot change: Parrott's bound."""
    response = adjoint_step(plant)[2]
    maps = (_whitened(response, energy) for energy in _energies_at(plant, _point(angle)))
    return _without_slack(*(float(np.linalg.norm(M, 2)) for M in maps))


def frequency_families(plant: Plant, angle: float) -> Iterator[Family]:
    """Yield the signal behind that bound, and one beside it that starts from rest."""
    point = _point(angle)
    energy = _energies_at(plant, point)[0]
    direction = np.linalg.svd(_whitened(adjoint_step(plant)[2], energy), False)[2][0].conj()
    step = scipy.linalg.solve_triangular(energy, direction)
    step[: plant.nx] *= point
    step, Lambda = step[:, None] / np.linalg.norm(step), np.array([[point]])
    if point.imag:
        step = np.hstack([step.real, step.imag])
        Lambda = np.array([[point.real, -point.imag], [point.imag, point.real]])
    else:
        yield Family(step[: plant.nx], step[plant.nx :], Lambda)
    yield Family(step[: plant.nx], step[plant.nx :], (1 - _SLACK) * Lambda)


def _point(angle: float) -> complex:
    return np.cos(angle) if angle in (0.0, np.pi) else np.exp(1j * angle)


def _energies_at(plant: Plant, point: complex) -> list[Array]:
    advance, constraint, _ = adjoint_step(plant)
    I = np.eye(plant.nx + plant.nz)
    residual = np.vstack([advance - point * I[: plant.nx], constraint])
    rounding = np.diag(EPSILON * (np.abs(residual).sum(axis=0) + 1))
    return _energies(I[plant.nx :], _factor(residual, rounding))


def pick_bound(plant: Plant, for_R: Family, for_S: Family) -> float:
    """Return the level below which these families contradict the full-order conditions.

    Summed along a family, the inequality in R gives ``Xi' R Xi <= gamma E - G / gamma``, where E
    and G are the Gramians of eta and omega. With its like for S, and ``[R I; I S] >= 0``, that is
    Pick's condition: a quadratic eigenvalue problem in gamma.
    """
    sides = _gramian_factors(plant, for_R), _gramian_factors(transposed(plant), for_S)
    bounds = []
    for i in range(2):
        ends = [_whitened(Xi, energies[i]) for Xi, energies, _ in sides]
        G = scipy.linalg.block_diag(*(_whitened(G, energies[i]) for _, energies, G in sides))
        m, n = ends[0].shape[1], G.shape[1]
        companion = np.zeros((n + len(G),) * 2, dtype=G.dtype)
        companion[m:n, :m], companion[n:, :n] = ends[1].conj().T @ ends[0], G
        bounds.append(np.linalg.eigvalsh(companion, UPLO="L").max(initial=0.0))
    return _without_slack(*bounds)


def riccati_family(plant: Plant, penalty: float, discount: float) -> tuple[Family, Array]:
    """Return the best family at level 1, and frequencies whose own bound may be above 1.

    The family spans the stable deflating subspace of the Riccati equation's pencil. Nothing is
    inverted, so D12 may be singular. A `penalty` on u makes the pencil regular, and a
    `discount` on later steps parts its eigenvalues on the unit circle.
    """
    A, B1, _, C1, _, D11, _, _ = plant.matrices
    B2, D12 = np.vsplit(scipy.linalg.orth(np.vstack([plant.B2, plant.D12])), [plant.nx])
    A, B1, B2 = (M / (1 + discount) for M in (A, B1, B2))
    n, nu, nw, nz = plant.nx, B2.shape[1], plant.nw, plant.nz
    I, O = np.eye, lambda *shape: np.zeros(shape)
    # The columns are x, xi, u, omega and eta, now and one step on.
    now = np.block([
        [A,        O(n, n),  B2,               B1,        O(n, nz)],
        [O(n, n),  I(n),     O(n, nu),         O(n, nw),  -C1.T   ],
        [O(nu, n), O(nu, n), -penalty * I(nu), O(nu, nw), -D12.T  ],
        [O(nw, n), O(nw, n), O(nw, nu),        I(nw),     -D11.T  ],
        [C1,       O(nz, n), D12,              D11,       -I(nz)  ],
    ])  # fmt: skip
    later = scipy.linalg.block_diag(I(n), np.vstack([A.T, B2.T, B1.T, O(nz, n)]))
    now, signals = np.hsplit(now, [2 * n])
    Q = np.linalg.qr(signals, mode="complete")[0][:, signals.shape[1] :]
    pencil = Q.T @ now, Q.T @ later
    try:
        S, T, alpha, beta, _, Z = scipy.linalg.ordqz(*pencil, sort=_inside)
    except ValueError:  # swapping real blocks fails more often than swapping complex entries
        S, T, alpha, beta, _, Z = scipy.linalg.ordqz(*pencil, sort=_inside, output="complex")
    size = np.cumprod(_inside(alpha, beta)).sum()
    V, Lambda = Z[:, :size], np.linalg.solve(T[:size, :size], S[:size, :size])
    H = np.linalg.lstsq(signals, later @ V @ Lambda - now @ V, rcond=None)[0][nu + nw :]
    crossings = _angles(alpha / beta, 1e-5)
    edges = np.concatenate([[0.0], crossings, [np.pi]]) if len(crossings) else crossings
    return Family(V[n:], H, Lambda / (1 + discount)), (edges[1:] + edges[:-1]) / 2


def covariance_family(plant: Plant, covariance: Array, cutoff: float) -> tuple[Family, Array]:
    """Return the family that regresses a step on its end, and the frequencies at which it rings.

    Directions of the end whose variance is below `cutoff` of the largest are left out.
    """
    advance = adjoint_step(plant)[0]
    variances, directions = np.linalg.eigh(advance @ covariance @ advance.T)
    kept = variances > cutoff * np.abs(variances).max()
    Xi = directions[:, kept]
    p, H = np.vsplit(covariance @ advance.T @ Xi / variances[kept], [plant.nx])
    if not kept.any():
        return Family(Xi, H, np.zeros((0, 0))), np.zeros(0)
    T, U, size = scipy.linalg.schur(Xi.T @ p, sort=lambda x, y: np.hypot(x, y) < _INSIDE)
    family = Family(Xi @ U[:, :size], H @ U[:, :size], T[:size, :size])
    return _corrected(plant, family), _angles(np.linalg.eigvals(T), 0.01)


def interior(family: Family) -> Family:
    """Return the members of a family that are well clear of the boundary, as a proof needs."""
    Xi, H, Lambda = family
    if not len(Lambda):
        return family
    T, U, k = scipy.linalg.schur(Lambda, sort=lambda x, y=0: abs(x + 1j * y) < 1 - 1e-5)
    return Family(Xi @ U[:, :k], H @ U[:, :k], T[:k, :k])


def _corrected(plant: Plant, family: Family) -> Family:
    """Return a nearby family that meets its equations to rounding, by Newton's method."""
    Xi, H, Lambda = family
    equations, I = np.vstack(adjoint_step(plant)[:2]), np.eye(len(Lambda))
    (on_p, on_eta), on_xi = np.hsplit(equations, [plant.nx]), np.eye(len(equations), plant.nx)
    for _ in range(_NEWTON_STEPS):
        residual = on_p @ Xi @ Lambda + on_eta @ H - on_xi @ Xi
        if np.abs(residual).max(initial=0.0) < 10 * EPSILON:
            break
        in_Xi = np.kron(on_p, Lambda.T) - np.kron(on_xi, I)
        jacobian = np.hstack([in_Xi, np.kron(on_eta, I), np.kron(on_p @ Xi, I)])
        change = scipy.linalg.lstsq(jacobian, residual.ravel(), 1e-11, lapack_driver="gelsy")[0]
        unknowns = np.vstack([Xi, H, Lambda]) - change.reshape(-1, len(I))
        Xi, H, Lambda = np.vsplit(unknowns, [plant.nx, plant.nx + plant.nz])
    return Family(Xi, H, Lambda)


def _angles(roots: Array, distance: float) -> Array:
    """Return the sorted angles, from 0 to pi, of the roots this near to the unit circle."""
    near = (np.abs(np.abs(roots) - 1) < distance) & (roots.imag > -1e-12)
    return np.sort(np.abs(np.angle(roots[near])))


def _inside(alpha: Array, beta: Array) -> Array:
    return np.abs(alpha) < _INSIDE * np.abs(beta)


def _gramian_factors(plant: Plant, family: Family) -> tuple[Array, list[Array], Array]:
    """Return Xi, and the triangular factors of the energy at each slack and of omega's Gramian."""
    Xi, H, Lambda = family
    advance, constraint, response = adjoint_step(plant)
    step = np.vstack([Xi @ Lambda, H])
    residual = np.vstack([advance @ step - Xi, constraint @ step])
    rounding = EPSILON * np.eye(len(Lambda))
    factors = [H, np.vstack([residual, rounding]), response @ step]
    for _ in range(_DOUBLINGS):  # each pass doubles the number of steps summed
        factors = [_factor(F, F @ Lambda) for F in factors]
        Lambda = Lambda @ Lambda
        if np.linalg.norm(Lambda) < EPSILON:
            return Xi, _energies(*factors[:2]), factors[2]
    raise np.linalg.LinAlgError("the family does not start from rest")


def _energies(eta: Array, errors: Array) -> list[Array]:
    """Return the factor of the energy with errors charged at `_SLACK`, and at ten times that."""
    return [_factor(errors / slack, eta) for slack in (_SLACK, 10 * _SLACK)]


def _factor(*parts: Array) -> Array:
    """Return the triangular R for which ``R' R`` is the sum of each part's ``M' M``."""
    return np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))


def _whitened(M: Array, energy: Array) -> Array:
    """Return M as a map from signals of unit energy."""
    return scipy.linalg.solve_triangular(energy, M.T, trans="T").T if len(energy) else M


def _without_slack(strict: float, lenient: float) -> float:
    """Extrapolate to no slack, erring low if the slack adds its cube root or any higher power."""
    return max(float(2 * strict - max(strict, lenient)), 0.0)
