"""A smooth measure of a loop's slowest poles, under changes of its gain.

With ``s_ij = -(p_i + conj(p_j))``, or ``1 - p_i conj(p_j)`` in discrete time, the q-th root of the
sum of ``s_ij^-q`` tends to the largest ``1 / s_ii`` as q grows. The sum is symmetric and analytic
in the poles, so unlike the slowest pole it is smooth in the gain even where poles meet. It is
positive, being a weighted integral of ``|trace exp(A t)|^2``.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from sparsefir._arrays import Array, Mask
from sparsefir._models.loop import Loop
from sparsefir._proof.stability import irreducible_blocks

_LARGEST_BLOCK = 32  # a larger one is cut down to its slowest modes
_NEGLIGIBLE = 1e-6  # a pole's term in the sum, beside the largest


class TimeConstant(NamedTuple):
    """A smooth time constant, the gradient of its logarithm, and the slowest pole's growth rate."""

    value: float
    slope: Callable[[], Array] | None
    growth: float


def blocks_of(loop: Loop, support: Mask) -> list[tuple[Array, bool]]:
    """Return the states of each irreducible block, and whether the `support` moves its poles."""
    n, M = loop.nx, loop.matrix != 0
    v, y = slice(n + loop.nw, None), slice(n + loop.nz, None)
    if M[y, v].any():
        support = np.outer(support.any(axis=1), support.any(axis=0))
    moved = M[:n, v] @ (1.0 * support) @ M[y, :n] > 0
    return _blocks(n, moved.tobytes(), M[:n, :n].tobytes())


@functools.lru_cache(maxsize=4)  # the loops along a descent have their zeros in the same places
def _blocks(n: int, *masks: bytes) -> list[tuple[Array, bool]]:
    moved, coupled = (np.frombuffer(each, dtype=bool).reshape(n, n) for each in masks)
    return [(x, moved[np.ix_(x, x)].any()) for x in irreducible_blocks(moved | coupled)]


class SlowPoles:
    """The poles of a loop, of whose gain the entries in `support` may change.

    Each irreducible block of the loop is taken by itself, since along a chain of like loops the
    poles of the whole are ill-conditioned. Blocks that the gain cannot move count only if `fixed`.
    Unless the `whole` is wanted, a large block keeps only its slowest modes. Rates are per sample
    if time is discrete.
    """

    def __init__(self, loop: Loop, support: Mask, fixed: bool = False, whole: bool = False) -> None:
        n, M, self._loop = loop.nx, loop.matrix, loop
        A, B, C = M[:n, :n], M[:n, n + loop.nw :], M[n + loop.nz :, :n]
        self._D = M[n + loop.nz :, n + loop.nw :]
        blocks = [each for each, moves in blocks_of(loop, support) if moves or fixed]
        parts = [(A[x[:, None], x], B[x], C[:, x]) for x in blocks]
        parts = parts if whole else [self._slowest_modes(*each) for each in parts]
        sizes = [len(each[0]) for each in parts]
        ends = list(itertools.accumulate(sizes, initial=0))
        self._blocks = [slice(*pair) for pair in itertools.pairwise(ends)]
        self._owners, n = np.repeat(np.arange(len(sizes)), sizes), ends[-1]
        self._A, self._B, self._C = map(np.zeros, [(n, n), (n, B.shape[1]), (len(C), n)])
        for x, part in zip(self._blocks, parts, strict=True):
            self._A[x, x], self._B[x], self._C[:, x] = part

    @functools.cached_property
    def exponents(self) -> Array:
        """The s of each mode ``exp(s t)``, with no change of the gain."""
        offsets = [np.linalg.eigvals(self._A[block, block]) for block in self._blocks]
        return self._loop.domain.exponents(np.concatenate([np.zeros(0), *offsets]))

    def moved(self, change: Array) -> tuple[Array, Callable[[Mask, Array], Array]]:
        """Return the poles' offsets, and the gradient of a weighted sum's real part."""
        if closed := self._D.any():
            inverse = np.linalg.inv(np.eye(len(change)) - change @ self._D)
            change = inverse @ change
        A = self._A + self._B @ change @ self._C
        if not np.isfinite(A).all():
            return np.full(len(A), math.inf + 0j), lambda *_: 0 * change
        offsets, vectors = np.empty(len(A), dtype=complex), np.zeros((2, *A.shape))
        for x in self._blocks:
            offsets.real[x], offsets.imag[x], *vectors[:, x, x], _ = lapack.dgeev(A[x, x])

        def pull(used: Mask, weights: Array) -> Array:
            # LAPACK gives a pair's real parts in its first column, and then the imaginary parts.
            i, sign = np.flatnonzero(used), np.sign(offsets.imag[used])
            W, V = vectors[:, :, i - (sign < 0)] + 1j * sign * vectors[:, :, i + (sign > 0)]
            W = W.conj()
            gradient = ((self._B.T @ W * (weights / (W * V).sum(axis=0))) @ (self._C @ V).T).real
            if closed:
                return inverse.T @ (gradient + gradient @ (self._D @ change).T)
            return gradient

        return offsets, pull

    def time_constant(self, change: Array, power: float, edge: float = 0.0) -> TimeConstant:
        """Return about ``1 / (edge - growth)``, which is infinite if a pole is beyond the edge."""
        if not self._blocks:
            return TimeConstant(0.0, lambda: 0 * change, -math.inf)
        offsets, pull = self.moved(change)
        rates = self._loop.domain.exponents(offsets).real
        if not (growth := float(rates.max())) < edge:
            return TimeConstant(math.inf, None, growth)
        slow = edge - rates <= (edge - growth) * (2 * _NEGLIGIBLE ** (-1 / power) - 1)
        owners = self._owners[slow]
        value, weights = self._power_sum(offsets[slow], owners[:, None] == owners, power, edge)
        return TimeConstant(value, lambda: pull(slow, weights), growth)

    def _power_sum(self, p: Array, paired: Mask, power: float, edge: float) -> tuple[float, Array]:
        """Return the time constant of the offsets p, and its logarithm's derivative in each."""
        if self._loop.dt:
            p = p * math.exp(-edge) + math.expm1(-edge)
            z = 1 + (q := p.conj())
            s, ds = -(p[:, None] * z + q), z / -math.exp(edge)
        else:
            s, ds = 2 * edge - p[:, None] - p.conj(), -np.ones(len(p))
        least = float(s.diagonal().real.min())
        terms = np.zeros(s.shape, dtype=complex)
        terms[paired] = (least / s[paired]) ** power
        total = float(terms.sum().real)
        if not (least > 0 and total > 0):
            raise np.linalg.LinAlgError("A pole is within rounding of the edge.")
        gap, weights = least * total ** (-1 / power), -2 * (terms / s) @ ds / total
        if not self._loop.dt:
            return 2 / gap, weights
        gap = min(gap, 1 - 1e-15)  # it stands for one less the square of the radius
        value = -2 / math.log1p(-gap)
        return value, weights * value * gap / (2 - 2 * gap)

    def _slowest_modes(self, A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
        """Project a large block on its slowest modes, which then move right to first order."""
        if len(A) <= _LARGEST_BLOCK:
            return A, B, C
        real, imaginary, W, V, _ = lapack.dgeev(np.asarray_chkfinite(A))
        decays = -self._loop.domain.exponents(real + 1j * imaginary).real
        kept = decays <= max(np.sort(decays)[_LARGEST_BLOCK // 2], 1.5 * decays.min(), 0.0)
        W, V, turns = W[:, kept].T, V[:, kept], np.diag(np.maximum(imaginary[kept][:-1], 0), 1)
        return np.diag(real[kept]) + turns - turns.T, np.linalg.lstsq(W @ V, W @ B, None)[0], C @ V
