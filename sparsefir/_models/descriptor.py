"""Plants ``E x' = A x + B u``: removing algebraic states, folding E in, and leaving out a mode.

All work is on sparse matrices, whatever the plant keeps.
"""

from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse

from sparsefir._arrays import EPSILON, Array, real_array
from sparsefir._errors import InputError
from sparsefir._models.blocks import AXES
from sparsefir._numerics import sparse
from sparsefir._numerics.sparse import Sparse, eye, joined, scaled

Blocks: TypeAlias = dict[str, Sparse]

_LARGEST_DENSE = 3000  # order of a singular E whose rank is found by a dense factorization
_SINGULAR = 1e-13  # the reciprocal condition, with rows and columns of like size
_MODE_TOLERANCE = 1e-9  # of the terms that must cancel


def mass_matrix(given: Any, nx: int) -> Sparse | None:
    """Return E, or None if it is the identity. A number or a vector stands for a diagonal."""
    if given is None:
        return None
    if not (scipy.sparse.issparse(given) and given.shape == (nx, nx)):
        if getattr(given, "ndim", 0) != 2 or min(given.shape) < 2 or given.shape == (nx, nx):
            given = real_array("E", given)
        if 0 in given.shape:
            return None
        if given.shape in ((), (1,), (1, 1), (nx,), (nx, 1), (1, nx)):
            given = scaled(eye(nx), given.ravel())
    if given.shape != (nx, nx):
        raise InputError(f"E has shape {given.shape}, and must be {nx} by {nx}, as A is.")
    E = sparse.sparse_matrix("E", given)
    return E if (eye(nx) != E).nnz else None


def differential_part(blocks: Blocks, E: Sparse) -> tuple[Blocks, Sparse, Array]:
    """Solve the algebraic equations. Return what is left, its invertible E, and the states kept.

    Where E's other columns are not zero, a kept state includes the combination of the other states
    that E adds to it.
    """
    n = E.shape[0]
    rows, columns = _independent(E)
    if len(rows) == n:
        return blocks, E, columns
    whole, I, E_kept = _whole(blocks), eye(n), E[rows][:, columns]
    other_rows, others = (np.setdiff1d(np.arange(n), each) for each in (rows, columns))
    left, right = I[other_rows], I[:, others]  # E's null spaces
    if E.nnz > E_kept.nnz:
        E_inverse = sparse.inverse("E", E_kept)
        left = left - E[other_rows][:, columns] @ E_inverse @ I[rows]
        right = right - I[:, columns] @ E_inverse @ E[rows][:, others]
    A22 = left @ blocks["A"] @ right
    if _is_singular(A22, abs(left) @ abs(blocks["A"]) @ abs(right)):
        raise InputError(
            "E is singular, and the algebraic equations do not determine the other states: this "
            "descriptor system has an index above one, or is not regular. Only index one is "
            "reduced. Differentiate the constraints, or eliminate the states that they tie."
        )
    outputs, inputs = np.r_[rows, n : whole.shape[0]], np.r_[columns, n : whole.shape[1]]
    algebraic = sparse.inverse("The algebraic part of A", A22) @ (left @ whole[:n][:, inputs])
    reduced = whole[outputs][:, inputs] - whole[outputs][:, :n] @ right @ algebraic
    return _split(reduced, len(rows), blocks), E_kept, columns


def folded(blocks: Blocks, E: Sparse) -> Blocks:
    """Return the plant with A and B multiplied by the inverse of E."""
    E_inverse = sparse.inverse("E", E)
    return {name: E_inverse @ M if AXES[name][0] == "x" else M for name, M in blocks.items()}


def deflated(blocks: Blocks, E: Sparse, V: Array) -> tuple[Blocks, Sparse, Array]:
    """Leave out each column of V in turn. Return what is left, its E, and the states kept.

    The state k that goes is the reference of the others, which become ``x - v x[k] / v[k]``. Its
    equation is subtracted from theirs, so it is the shortest among those with a large entry of v.
    """
    kept = np.arange(len(V))
    while V.shape[1]:
        v, n = V[:, 0], len(V)
        _check_mode(blocks, E, v)
        whole, Ev = _whole(blocks), E @ v
        lengths = np.diff(whole.indptr)[:n] + np.diff(E.indptr)
        k, j = (
            int(np.where(abs(x) >= abs(x).max() / 2, lengths, np.inf).argmin()) for x in (v, Ev)
        )
        j = k if abs(Ev[k]) >= 1e-6 * abs(Ev).max() else j
        rows, inputs = _relative_to(Ev, j), np.delete(np.arange(whole.shape[1]), k)
        blocks = _split(joined([[rows @ whole[:n]], [whole[n:]]])[:, inputs], n - 1, blocks)
        E, V, kept = (
            (rows @ E)[:, inputs[: n - 1]],
            _relative_to(v, k) @ V[:, 1:],
            np.delete(kept, k),
        )
    return blocks, E, kept


def _relative_to(v: Array, k: int) -> Sparse:
    """Return the rows of ``I - v e_k' / v[k]`` but for row k, which is zero."""
    I = eye(len(v))
    return (I - sparse.frozen(v[:, None] / v[k]) @ I[[k]])[np.delete(np.arange(len(v)), k)]


def _check_mode(blocks: Blocks, E: Sparse, v: Array) -> None:
    if not v.any():
        raise InputError("v is zero, or repeats a mode that is already left out.")
    A, Ev = blocks["A"], E @ v
    size = abs(v) + EPSILON / _MODE_TOLERANCE * 100 * abs(v).max()  # a computed v has rounding
    terms = abs(A) @ size
    weights = Ev / np.where(terms > 0, terms, terms[terms > 0].min(initial=1.0)) ** 2
    pole = weights @ (A @ v) / (weights @ Ev)
    allowed = _MODE_TOLERANCE * (terms + abs(pole) * (abs(E) @ size))
    if (wrong := ~(abs(A @ v - pole * Ev) <= allowed)).any():
        raise InputError(
            f"v is not a mode of the plant: A v is no multiple of v (of E v, if there is an E), "
            f"as row {wrong.argmax()} shows. For angles that turn together, give 1 at each angle "
            "and 0 at every other state."
        )
    for name, signal in ("C1", "z"), ("C2", "y"):
        C = blocks[name]
        if (seen := abs(C @ v) > _MODE_TOLERANCE * (abs(C) @ size)).any():
            raise InputError(
                f"{signal}[{seen.argmax()}] sees the mode v, so the plant would change without it. "
                f"{name} v must be zero: use differences, such as the angle across a line."
            )


def _independent(E: Sparse) -> tuple[Array, Array]:
    """Return the rows and columns of an invertible part of E that has its rank."""
    rows, columns = (np.flatnonzero(abs(E).sum(axis=axis)) for axis in (1, 0))
    core = E[rows][:, columns]
    if len(rows) == len(columns) and not _is_singular(core, abs(core)):
        return rows, columns
    if max(core.shape) > _LARGEST_DENSE:
        raise InputError(
            "E is singular, and not only by rows and columns of zeros. At this size, write the "
            "descriptor system with a row of zeros in E for each algebraic equation."
        )
    M = _equilibrated(core, abs(core)).toarray()
    R, order = scipy.linalg.qr(M, mode="r", pivoting=True)
    rank = np.count_nonzero(abs(R.diagonal()) > 10 * _SINGULAR * abs(R[0, 0]))
    own = np.sort(order[:rank])
    _, order = scipy.linalg.qr(M[:, own].T, mode="r", pivoting=True)
    return rows[np.sort(order[:rank])], columns[own]


def _is_singular(M: Sparse, terms: Sparse) -> bool:
    """Whether rounding the terms that make up a square matrix could make it singular."""
    if not M.shape[0]:
        return False
    try:
        solve = sparse.factorized(_equilibrated(M, terms)).solve
    except np.linalg.LinAlgError:
        return True
    v = solve(np.random.default_rng(0).standard_normal(M.shape[0]))
    return not np.linalg.norm(solve(v / np.linalg.norm(v), "T")) < 1 / _SINGULAR


def _equilibrated(M: Sparse, terms: Sparse) -> Sparse:
    rows = 1 / sparse.largest(terms, 1)
    return scaled(M, rows, 1 / sparse.largest(scaled(terms, rows), 0))


def _whole(blocks: Blocks) -> Sparse:
    names = ["A", "B1", "B2"], ["C1", "D11", "D12"], ["C2", "D21", "D22"]
    return joined([[scipy.sparse.csr_array(blocks[name]) for name in row] for row in names])


def _split(whole: Sparse, nx: int, like: Blocks) -> Blocks:
    nz, nw = like["D11"].shape
    at = {"x": slice(nx), "w": slice(nx, nx + nw), "u": slice(nx + nw, None)}
    at |= {"z": slice(nx, nx + nz), "y": slice(nx + nz, None)}
    return {name: whole[at[rows], at[columns]] for name, (rows, columns) in AXES.items()}
