"""A sparse P like a network's energy, read from the loop's matrix and fitted to the claim.

A *position* is a state whose derivative is a multiple of one other state, its *speed*. An angle is
one, and so is the integral in a PI controller. The other states are of first order. In a reciprocal
network, weights d on the equations make the stiffness K and the damping symmetric, and
``position' K position + speed' d speed`` never rises. That is a P for the transposed loop.

It proves little until a cross term is added, and a controller need not be reciprocal. So P is the
best combination of the dozen or so matrices that these parts make.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._models.interconnection import ClosedLoop
from sparsefir._numerics import sparse
from sparsefir._numerics.balance import state_scales, symmetrizing_weights
from sparsefir._numerics.sparse import Sparse, eye, scaled
from sparsefir._provers import combination, low_rank
from sparsefir._provers.given import Fit
from sparsefir._provers.task import Proof, Task

_BYTES = 2500  # for each nonzero of the loop
_MOST_FILL = 6  # nonzeros of a product of parts, over those of A

_MOST_REDUCED = 1500  # positions, among which the reduced stiffness is dense


def find(task: Task) -> Proof | None:
    near = (fit for fit in fits(task) if fit.bound <= task.claim.bound)
    return next(filter(None, (task.checked(fit.evidence) for fit in near)), None)


def fits(task: Task) -> Iterator[Fit]:
    """Yield what the best combination proves. The fit stops once it meets the claim's bound."""
    if not task.loop.sparse or task.claim.kind not in combination.KINDS:
        return
    if task.claim.kind == "region" and task.loop.dt:  # then no inequality bounds a damping
        return
    nonzeros, plant = task.loop.closed().A.size, task.loop.exact.plant
    if task.memory < _BYTES * nonzeros:
        return
    if nonzeros > _MOST_FILL * plant.A.size and low_rank.suits(task):  # which is then the cheaper
        return
    A, n = _with_reference(_dynamics(task.loop)), task.loop.exact.order
    has_positions = len(_pairs(A)[0]) > 0
    for transposed in (True, False) if has_positions else (False, True):
        known: list[tuple[Fit | None, float]] = task.loop.remembered(("energy", transposed), list)
        if not known or _is_worth_repeating(*known[-1], task):
            basis = _basis(A if transposed else scipy.sparse.csr_array(A.T))
            basis = _for_mass([P[:n, :n] for P in basis], task.loop.mass, transposed)
            known.append((combination.best(task, basis, transposed), task.claim.bound))
        if fit := known[-1][0]:
            yield fit


def _is_worth_repeating(fit: Fit | None, aim: float, task: Task) -> bool:
    """A fit that missed its aim is the best there is. A limit on poles is only met, or not."""
    if fit is None:
        return task.claim.kind in combination.OF_POLES and task.claim.bound > aim
    return task.claim.bound < fit.bound <= aim


def _dynamics(loop: ClosedLoop) -> Sparse:
    """Return about the matrix of the loop in continuous time, with any mass lumped."""
    plant, increment = loop.exact.plant, loop.increment()
    if (source := loop.exact.source) is not None and source.nx == plant.nx:
        gain = scipy.sparse.csr_array(loop.exact.controller.D)
        others = increment[plant.nx :, plant.nx :] / loop.dt
        increment = scipy.sparse.block_diag([source.A + source.B2 @ gain @ source.C2, others])
    return sparse.above(scaled(increment, 1 / _lumped(loop.mass)), 0.0)


def _with_reference(A: Sparse) -> Sparse:
    """If positions are measured from one that is left out, put that back as the last state.

    Its speed then drives all of them, which hides that the network is reciprocal.
    """
    n, counts = A.shape[0], np.bincount(A.indices, minlength=A.shape[0])
    if counts[k := counts.argmax()] < max(n / 4, 3 * np.median(counts)):
        return A
    speed = eye(n)[[k]]
    v = sparse.above(scaled(-A @ speed.T, np.arange(n) != k), 0.0)
    absolute = sparse.above(A + v @ speed, 0.0)
    pull = absolute @ v
    pull = pull.multiply(abs(pull) > 1e-9 * (abs(absolute) @ abs(v)))
    return sparse.above(sparse.joined([[absolute, -pull], [speed, None]]), 0.0)


def _lumped(mass: Sparse | None) -> Array | float:
    return 1.0 if mass is None else np.copysign(abs(mass).sum(axis=1), mass.diagonal())


def _for_mass(basis: list[Sparse], mass: Sparse | None, transposed: bool) -> list[Sparse]:
    """The transposed loop's P is for the states ``mass x``. Add the first step to its inverse."""
    basis = [P for P in basis if P.count_nonzero()]
    if mass is None:
        return basis
    rows = 1 / _lumped(mass)
    rest = eye(mass.shape[0]) - scaled(mass, rows)
    if sparse.norm_bound(rest) > 1e-12:
        basis = basis + [_symmetric(P @ rest if transposed else rest @ P) for P in basis[:4]]
    return [_symmetric(scaled(P, rows, rows)) for P in basis] if transposed else basis


def _pairs(A: Sparse) -> tuple[Array, Array]:
    """Return the positions and their speeds."""
    rows = np.flatnonzero((np.diff(A.indptr) == 1) & (A.diagonal() == 0))
    columns = A.indices[A.indptr[rows]]
    is_free = ~np.isin(columns, rows)
    speeds, first = np.unique(columns[is_free], return_index=True)
    return rows[is_free][first], speeds


def _basis(A: Sparse) -> list[Sparse]:
    """Return quadratic forms in the states. The first is definite, and the second is the energy."""
    n, (positions, speeds) = A.shape[0], _pairs(A)
    k, I, others = len(speeds), eye(n), np.setdiff1d(np.arange(n), np.r_[positions, speeds])
    rates = A.data[A.indptr[positions]]
    p, v, f = I[positions], scaled(I[speeds], rates), I[others]
    equations, coordinates = sparse.joined([[v], [f]]) @ A, sparse.joined([[p], [f]])
    stiffness = -equations @ coordinates.T
    damping = -equations[:k] @ scaled(I[speeds], 1 / rates).T
    couplings = abs(stiffness) + abs(sparse.padded(damping, n - k))
    units = state_scales(A)
    d = symmetrizing_weights(couplings, np.r_[rates * units[speeds], units[others]] ** -2.0)
    K, D = _symmetric(scaled(stiffness, d)), _symmetric(scaled(damping, d[:k]))
    weights = scipy.sparse.diags_array(d, format="csr")
    m, kinetic = weights[:k, :k], v.T @ weights[:k, :k] @ v
    potential = coordinates.T @ K @ coordinates
    diagonal = coordinates.T @ scipy.sparse.diags_array(sparse.largest(K, 0)) @ coordinates
    basis = [diagonal + kinetic, potential + kinetic, f.T @ weights[k:, k:] @ f]
    parts = [m, D, K[:k, :k], _square(D, d[:k], A)]
    basis += [left.T @ M @ right for M in parts for left, right in ((p, v), (p, p), (v, v))]
    basis += [f.T @ _square(K[k:, k:], d[k:], A) @ f]
    basis += [p.T @ _kron_reduced(K, k) @ p]
    return [_symmetric(P) for P in basis]


def _kron_reduced(K: Sparse, k: int) -> Sparse:
    """Return the stiffness among the first k coordinates when the others have settled, or zero."""
    coupling = K[k:, :k]
    if (
        not (coupling.nnz and k <= _MOST_REDUCED)
        or (rest := sparse.definite_factors(K[k:, k:])) is None
    ):
        return sparse.zeros(k, k)
    return scipy.sparse.csr_array(K[:k, :k] - coupling.T @ rest.solve(coupling.toarray()))


def _square(M: Sparse, d: Array, A: Sparse) -> Sparse:
    """Return ``M d^-1 M``, or zero if a hub would fill it."""
    is_sparse = np.square(np.diff(M.indptr), dtype=float).sum() <= _MOST_FILL * A.nnz
    return M @ scaled(M, 1 / d) if is_sparse else 0 * M


def _symmetric(M: Sparse) -> Sparse:
    return scipy.sparse.csr_array((M + M.T) / 2)
