"""The H2 norm and the Gramian of a large, stable, sparse system, by the ADI iteration.

With ``V = (p M - A)^-1 W`` for a shift p in the right half-plane, a step adds ``2 Re(p) V V*`` to
the Gramian, and leaves the same equation with ``W - 2 Re(p) M V`` in place of W, which starts as B.

The norm has five digits, or about two on a loop so large that random inputs must stand for all.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from sparsefir._arrays import Array
from sparsefir._numerics import sparse
from sparsefir._numerics.sparse import Sparse
from sparsefir._numerics.sparse_norm import arnoldi
from sparsefir._numerics.statespace import StateSpace
from sparsefir._proof.enclosure import dense, entries

Solver = Callable[[Array], Array]

_MOST_SHIFTS = 400
_PROBES, _STEPS = 3, 10
_REMAINDER = 1e-3  # of W, which leaves about its square of the variance
_WORK = 3e8  # states times inputs times shifts, beyond which random inputs stand for all
_FEWEST_INPUTS, _AT_ONCE = 64, 256


def sparse_h2(system: StateSpace, mass: Sparse | None = None) -> float:
    """Return the norm, to about five digits, or for a very large system to about two."""
    A, B, C, D, dt = system
    if entries(D).any() and not dt:
        return math.inf
    if C.shape[0] < B.shape[1]:
        A, B, C, mass = A.T, C.T, B.T, None if mass is None else mass.T
    iteration, variance = Adi(A, dt, mass), float((D * D).sum())
    shifts, inputs = iteration.shifts(B, _REMAINDER), B.shape[1]
    affordable = max(int(_WORK / (1 + A.shape[0] * len(shifts))), _FEWEST_INPUTS)
    random = np.random.default_rng(0)
    for first in range(0, min(inputs, affordable), _AT_ONCE):
        if inputs <= affordable:
            W = dense(B[:, first : first + _AT_ONCE])
        else:
            signs = random.choice([-1.0, 1.0], (inputs, min(_AT_ONCE, affordable - first)))
            W = B @ signs / math.sqrt(affordable)
        variance += sum(np.linalg.norm(C @ Z) ** 2 for Z, _ in iteration.steps(W, shifts))
    return math.sqrt(variance) if variance < math.inf else math.inf


class Adi:
    """The iteration for one system. A discrete one has the Gramian of its bilinear image."""

    def __init__(self, A: Sparse, dt: float, mass: Sparse | None = None) -> None:
        M = sparse.eye(A.shape[0]) if mass is None else mass
        self._A, self._M = ((A - M) / math.sqrt(2), (A + M) / math.sqrt(2)) if dt else (A, M)

    def steps(self, W: Array, shifts: list[complex]) -> Iterator[tuple[Array, Array]]:
        """Yield each Z, where the Gramian is the sum of ``Z Z*``, and the W that it leaves."""
        for p in shifts:
            V = self._solver(p)(W)
            W = W - 2 * p.real * (self._M @ V)
            yield math.sqrt(2 * p.real) * V, W

    def shifts(self, B: Sparse, remainder: float, most: int = _MOST_SHIFTS) -> list[complex]:
        """Mirror the pole that holds most of what is left of a few random inputs, again and again.

        What is left is measured as it is, and after ``A^-1``, which brings out the slow modes.
        """
        W, slow = (
            B @ np.random.default_rng(0).standard_normal((B.shape[1], _PROBES)),
            self._solver(0),
        )
        first, solve, p, shifts = None, slow, 0j, list[complex]()
        while len(shifts) < most:
            views = W, slow(W)
            sizes = np.array([np.linalg.norm(each) for each in views])
            first = sizes if first is None else first
            if not (sizes > remainder * first).any() or not np.isfinite(sizes).all():
                break
            left = slow(W) if sizes[1] * first[0] > sizes[0] * first[1] else solve(W)
            _, H = arnoldi(self._through(solve), left[:, len(shifts) % _PROBES] + 0j, _STEPS)
            values, vectors = np.linalg.eig(H)
            pole = p - 1 / values[np.abs(np.linalg.pinv(vectors)[:, 0]).argmax()]
            p = complex(abs(pole)) if abs(pole.imag) < abs(pole.real) else -pole.conjugate()
            p = complex(max(abs(p.real), 1e-12 * abs(p)), p.imag)
            solve = self._solver(p)
            W = W - 2 * p.real * (self._M @ solve(W))
            shifts.append(p)
        return shifts

    def _through(self, solve: Solver) -> Solver:
        return lambda v: solve(self._M @ v)

    def _solver(self, p: complex) -> Solver:
        factors = sparse.factorized((p if p.imag else p.real) * self._M - self._A)

        def solve(W: Array) -> Array:
            if p.imag or not np.iscomplexobj(W):
                return np.asarray(factors.solve(W + 0j if p.imag else W))
            return np.asarray(factors.solve(W.real.copy()) + 1j * factors.solve(W.imag.copy()))

        return solve
