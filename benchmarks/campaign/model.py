"""The judge's own plants and loops. Nothing here comes from sparsefir."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from benchmarks import rational


class Model(NamedTuple):
    """A plant's matrices. Its last `weights` states are outside the loop."""

    A: Any
    B1: Any
    B2: Any
    C1: Any
    C2: Any
    D11: Any
    D12: Any
    D21: Any
    D22: Any
    dt: float
    weights: int = 0


def mixed(models: list[Model], shares: Any) -> Model:
    """Return a convex combination."""
    blocks = (np.tensordot(shares, [model[k] for model in models], 1) for k in range(9))
    return Model._make([*blocks, *models[0][9:]])


def sampled(model: Model, dt: float | None, late: bool) -> Model:
    """Return the model behind a zero-order hold if `dt` is given, and with y a sample `late`."""
    A, B1, B2, C1, C2, D11, D12, D21, D22 = model[:9]
    (nx, nw), ny = B1.shape, len(C2)
    if dt is not None:
        top = np.hstack([A, B1, B2])
        held = scipy.linalg.expm(dt * np.pad(top, [(0, top.shape[1] - nx), (0, 0)]))
        A, B1, B2 = np.hsplit(held[:nx], [nx, nx + nw])
    if late:
        A = np.pad(np.vstack([A, C2]), [(0, 0), (0, ny)])
        B1, B2, C1 = np.vstack([B1, D21]), np.vstack([B2, D22]), np.pad(C1, [(0, 0), (0, ny)])
        C2, D21, D22 = np.eye(ny, nx + ny, nx), 0 * D21, 0 * D22
    return Model(A, B1, B2, C1, C2, D11, D12, D21, D22, dt or model.dt, model.weights)


def closed(model: Model, law: Any, exact: bool = False) -> tuple[Any, ...]:
    """Return A, B, C and D of the loop under ``u = +K y``, in doubles or in fractions."""
    of, solve = (rational.of, rational.solve) if exact else (np.asarray, np.linalg.solve)
    A, B1, B2, C1, C2, D11, D12, D21, D22 = map(of, model[:9])
    Ak, Bk, Ck, Dk = map(of, law)
    n, m = len(A), len(Ak)
    x, xk, w = np.vsplit(of(np.eye(n + m + B1.shape[1])), [n, n + m])
    u = solve(of(np.eye(len(Dk))) - Dk @ D22, Ck @ xk + Dk @ (C2 @ x + D21 @ w))
    y = C2 @ x + D21 @ w + D22 @ u
    states, z = np.vstack([A @ x + B1 @ w + B2 @ u, Ak @ xk + Bk @ y]), C1 @ x + D11 @ w + D12 @ u
    return states[:, : n + m], states[:, n + m :], z[:, : n + m], z[:, n + m :]


def response(system: Any, points: Any) -> Any:
    """Return the transfer matrix at each of these complex points."""
    A, B, C, D = system
    shifted = points[:, None, None] * np.eye(len(A)) - A
    return C @ np.linalg.solve(shifted, np.broadcast_to(B, (len(points), *B.shape))) + D


def growth(A: Any, dt: float) -> float:
    """Return the highest rate at which a mode grows."""
    poles = np.linalg.eigvals(A)
    with np.errstate(divide="ignore"):
        return float((np.log(np.abs(poles)) / dt if dt else poles.real).max(initial=-np.inf))


def is_stable(model: Model, law: Any) -> bool:
    """Tell whether the whole loop is stable. Fractions decide what doubles do not show clearly."""
    try:
        A = closed(model, law)[0]
        scale = 1 / model.dt if model.dt else np.abs(np.linalg.eigvals(A)).max()
        if not -1e-3 * scale <= (rate := growth(A, model.dt)) <= 0.1 * scale:
            return rate < 0
        return rational.is_stable(closed(model, law, exact=True)[0], model.dt)
    except (np.linalg.LinAlgError, ZeroDivisionError):  # the loop is not well posed
        return False
