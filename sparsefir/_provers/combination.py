"""The combination of a few sparse matrices that proves most, by cutting planes.

The claim's inequality F is affine in the few coefficients, so each vector v gives a linear
condition ``v' F v >= 0``. A linear program finds the best point that meets those known so far.
Lanczos's method then finds how far towards it F stays definite, and the vectors that stop it.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._numerics import sparse
from sparsefir._numerics.sparse import Sparse
from sparsefir._proof import Claim, Evidence
from sparsefir._proof.enclosure import SparseEnclosure
from sparsefir._proof.kinds import KINDS as _INEQUALITIES
from sparsefir._proof.loop import Closed
from sparsefir._provers.given import Fit, least_scale
from sparsefir._provers.task import Task

OF_POLES = "decay", "region"
KINDS = "gain", "variance", *OF_POLES

_ROUNDS, _LANCZOS_STEPS, _CUTS = 80, 16, 6
_LATE_ROUNDS = 15  # that are taken however late it is, since there is no other proof
_GAP = 0.005  # of the square of the bound
_STEP, _LAST_STEP = 0.6, 0.97  # of the way to the boundary
_REACH = 100.0  # the most that one coefficient may change any v' F v, as a multiple of it
_GROWTH, _LADDER = 4.0, 40


def best(task: Task, basis: Sequence[Sparse], transposed: bool) -> Fit | None:
    """Find a combination that proves stability, and then lower its bound to the claim's."""
    claim, loop = task.claim, task.loop.exact.with_mass(SparseEnclosure)
    loop = loop.T if transposed else loop
    decay = claim if claim.kind in OF_POLES else claim._replace(kind="decay", bound=1e200)
    if (x := _stable(task, decay, loop, basis)) is None:
        return None
    if claim.kind in OF_POLES:
        return Fit(Evidence(_combined(basis, x), transposed=transposed), claim.bound)

    x = 2 * x * (least_scale(task.loop, _combined(basis, x), transposed) or 1.0)
    unit, zero = task.value or claim.bound, 0 * basis[0]
    once, twice = (_matrix(claim._replace(bound=k * unit), loop, zero) for k in (1, 2))
    square = (twice - once) / 3
    constant = once - square
    ones = [(_matrix(claim._replace(bound=unit), loop, P) - once) for P in _sized(basis, x)]
    family = _Family([*ones, square, constant])
    sizes = _sizes(basis, x)
    if (start := family.made_definite(np.r_[x / sizes, 2.0, 1.0])) is None:
        return None
    fixed = np.eye(len(start))[-1]
    x = family.lowest(start, fixed, (claim.bound / unit) ** 2, task)
    P = _combined(basis, sizes * x[:-2])
    return Fit(Evidence(P, transposed=transposed), unit * math.sqrt(x[-2]) * (1 + 1e-9))


def _stable(task: Task, decay: Claim, loop: Closed, basis: Sequence[Sparse]) -> Array | None:
    """Lower the rate at which the loop is allowed to grow, with P's weighted trace held fixed."""
    first = np.eye(len(basis))[0]
    sizes, n = _sizes(basis, first), basis[0].shape[0]
    matrices = [_matrix(decay, loop, P) for P in _sized(basis, first)]
    allowed = loop.as_states(SparseEnclosure.of(basis[0])).middle
    others = [allowed] * (matrices[0].shape[0] // n - 1)  # a region has a block for each limit
    zero = sparse.zeros(n, n)  # for the rows of P itself
    allowed = scipy.sparse.block_diag([allowed, zero] if loop.dt else [zero, *others])
    family = _Family([*matrices, allowed, 0 * allowed])
    start = np.r_[first / sizes, task.loop.spectrum.slowest, 0.0]
    energy = np.r_[0.01 * start[0], 1 / sizes[1], np.zeros(len(basis) - 2), start[-2:]]
    found = family.made_definite(energy, 8)
    if (found := family.made_definite(start) if found is None else found) is None:
        return None
    traces = [(P.diagonal() / basis[0].diagonal()).mean() for P in _sized(basis, first)]
    x = family.lowest(found, np.r_[traces, 0.0, 0.0], 0.0, task)
    return sizes * x[:-2] if x[-2] < 0 else None


def _sizes(basis: Sequence[Sparse], x: Array) -> Array:
    """Return the multiples of the matrices that are about as large as their combination x."""
    scale = 1 / np.sqrt(_combined(basis, x).diagonal())
    return np.array([1 / abs(sparse.scaled(P, scale, scale)).max() for P in basis])


def _sized(basis: Sequence[Sparse], x: Array) -> list[Sparse]:
    return [size * P for size, P in zip(_sizes(basis, x), basis, strict=True)]


def _matrix(claim: Claim, loop: Closed, P: Sparse) -> Sparse:
    matrices = _INEQUALITIES[claim.kind].block(claim, loop, SparseEnclosure.of(P))
    return scipy.sparse.block_diag([M.middle for M in matrices], format="csr")


def _combined(matrices: Sequence[Sparse], x: Array) -> Sparse:
    return sum((c * M for c, M in zip(x[1:], matrices[1:], strict=True)), x[0] * matrices[0])


class _Family:
    """The combinations of some symmetric matrices. The last but one has the objective."""

    def __init__(self, matrices: Sequence[Sparse]) -> None:
        self._matrices = [scipy.sparse.csr_array(M) for M in matrices]
        self._random = np.random.default_rng(0)

    def made_definite(self, x: Array, attempts: int = _LADDER) -> Array | None:
        """Raise the objective until the combination is definite."""
        for _ in range(attempts):
            is_definite = sparse.definite_factors(_combined(self._matrices, x)) is not None
            x = np.r_[x[:-2], (2 if is_definite else _GROWTH) * x[-2], x[-1]]
            if is_definite:
                return x
        return None

    def lowest(self, x: Array, fixed: Array, aim: float, task: Task) -> Array:
        """Lower the objective from a definite x until it is below `aim`, keeping ``fixed @ x``."""
        cuts, best, step = np.zeros((0, len(x))), x, np.zeros(len(x))
        for count in range(_ROUNDS):
            F = _combined(self._matrices, x + step)
            if (factors := sparse.definite_factors(F)) is None:  # Lanczos missed a vector
                step, best = step / 2, x
                continue
            x = x + step
            if x[-2] < aim or (task.is_late() and count >= _LATE_ROUNDS):
                break
            outer = _lowest_point(cuts, x, fixed)
            if outer is None or x[-2] - outer[-2] < max(_GAP * abs(x[-2]), (outer[-2] - aim) / 4):
                break  # little is left to gain, or little beside what is out of reach
            values, V = self._least_pairs(F, factors, _combined(self._matrices, outer - x))
            found = np.array([np.einsum("ij,ij->j", V, M @ V) for M in self._matrices]).T
            cuts, reach = np.vstack([cuts, found]), 1 / max(-values[0], _STEP)
            step, near = _STEP * reach * (outer - x), x + _LAST_STEP * reach * (outer - x)
            best = near if near[-2] < best[-2] else best
            if aim and best[-2] < aim and self._is_definite(best):
                return best
        return best if aim and best[-2] < x[-2] and self._is_definite(best) else x

    def _is_definite(self, x: Array) -> bool:
        return sparse.definite_factors(_combined(self._matrices, x)) is not None

    def _least_pairs(self, F: Sparse, factors: Any, change: Sparse) -> tuple[Array, Array]:
        """Return the least Ritz pairs of ``change v = value F v``."""
        V, FV = (np.zeros((min(_LANCZOS_STEPS, F.shape[0]), F.shape[0])) for _ in range(2))
        v = factors.solve(self._random.standard_normal(F.shape[0]) * np.sqrt(F.diagonal()))
        for k in range(len(V)):
            size = v @ (F @ v)
            for _ in range(2):
                v = v - (FV @ v) @ V
            if not (left := v @ (Fv := F @ v)) > 1e-20 * size:
                V = V[:k]
                break
            V[k], FV[k] = v / math.sqrt(left), Fv / math.sqrt(left)
            v = factors.solve(change @ V[k])
        values, vectors = scipy.linalg.eigh(V @ (change @ V.T))
        chosen = np.unique(np.linspace(0, 1, _CUTS) ** 2 * (len(V) - 1) // 1).astype(int)
        return values, V.T @ vectors[:, chosen]


def _lowest_point(cuts: Array, x: Array, fixed: Array) -> Array | None:
    """Minimize the objective under the cuts, in a box around x that they give the scale of."""
    if not len(cuts):
        return np.r_[x[:-2], 0.0, x[-1]]
    rows = cuts / np.abs(cuts @ x)[:, None]
    sizes = np.abs(rows).max(axis=0)
    units = 1 / np.maximum(sizes, 1e-3 / np.abs(x[:-2]).max())
    units[-2] = 1 / sizes[-2] if sizes[-2] else abs(x[-2])
    held = fixed * units / np.abs(fixed * units).max()
    solution = scipy.optimize.linprog(
        np.eye(len(x))[-2], -rows * units, np.ones(len(rows)), [held], [0.0], (-_REACH, _REACH)
    )
    if solution.x is None:
        return None
    change = units * solution.x
    return np.asarray(x + change - fixed * (fixed @ change) / (fixed @ fixed))
