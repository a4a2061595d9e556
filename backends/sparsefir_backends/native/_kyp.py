"""Newton equations of KYP programs, in O(n^3) operations for n states and few inputs.

A symmetric P of order n that enters an LMI of order n + p only as ``L P R' + R P L'`` has n^2 / 2
unknowns, but the multipliers Y that it does not see form a space of dimension about n p. Wallin,
Hansson and Vandenberghe solve for those, and recover P from a Lyapunov equation. As Liu and
Vandenberghe showed, that space has a basis of rank-two matrices in modal coordinates, so that
their inner products are cheap.

What P contributes to other constraints is left out. The result is therefore a preconditioner, and
conjugate gradients restore that part along with the digits that the modes lose.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from sparsefir.lmi import Array, Program, Symmetric
from sparsefir_backends._structure import Factored
from sparsefir_backends.native._cones import Cone, Semidefinite
from sparsefir_backends.native._krylov import Step

_FEEDBACKS = (0.0, 0.03, 0.3, 1.0, 3.0)  # relative sizes of those tried, to move the modes
_WELL_CONDITIONED = 1e6
_RIDGE = 1e-14


class Host(NamedTuple):
    """The index of the block that is a KYP inequality in this variable."""

    variable: Symmetric
    block: int


def _candidates(blocks: Sequence[Factored]) -> list[Host]:
    return [
        Host(X, k)
        for k, block in enumerate(blocks)
        for X, left, right, _ in block.products
        if isinstance(X, Symmetric)
        and left is not right
        and block.order >= X.shape[0]
        and sum(product.variable is X for product in block.products) == 1
    ]


def find_hosts(blocks: Sequence[Factored]) -> list[Host]:
    """Return a block for each symmetric variable that has one, the larger variables first."""
    found = _candidates(blocks)
    hosts: list[Host] = []
    for host in sorted(found, key=lambda host: (-host.variable.size, -blocks[host.block].order)):
        worthwhile = 2 * _nullity(host, blocks) < host.variable.size
        if worthwhile and all(X is not host.variable and k != host.block for X, k in hosts):
            hosts.append(host)
    return hosts


def find_bounds(blocks: Sequence[Factored]) -> list[int]:
    """Return the blocks that only bound a variable with a host from below, as ``P >= 0`` does."""
    hosted = {host.variable for host in _candidates(blocks)}
    return [
        k
        for k, block in enumerate(blocks)
        if len(block.products) == 1 and not len(block.scalars.unknowns)
        for X, left, right, scale in block.products
        if left is right and scale > 0 and X in hosted
    ]


def reduced_size(program: Program, blocks: Sequence[Factored], hosts: Sequence[Host]) -> int:
    """Return the order of the equations that are factored in place of the Schur complement."""
    return program.size + sum(_nullity(host, blocks) - host.variable.size for host in hosts)


def _nullity(host: Host, blocks: Sequence[Factored]) -> int:
    return math.comb(blocks[host.block].order + 1, 2) - host.variable.size


class KYPEquations:
    """Makes an approximate inverse of each iteration's Schur complement.

    The cones must be the blocks, one for one. Raises LinAlgError if a host has no usable modes.
    """

    def __init__(
        self,
        program: Program,
        blocks: Sequence[Factored],
        hosts: Sequence[Host],
        units: Sequence[Array],
    ) -> None:
        self._program, self._hosts, self._modes = program, hosts, []
        others = np.ones(program.size, dtype=bool)
        for X, k in hosts:
            others[program.slices[X]] = False
            _, L, R, scale = next(term for term in blocks[k].terms if term.variable is X)
            self._modes.append(_modes(scale * L, R, units[k] ** -0.5))
        self._others = np.flatnonzero(others)

    def inverse(self, cones: Sequence[Cone]) -> Callable[[Array], Step]:
        """Factor the equations in the null spaces' coordinates u and the other unknowns' step v.

        With N a null space's basis, M the other unknowns' coefficients and Y any multiplier that
        meets P's equations, ``Y + N u - M v`` must be orthogonal to N, and is then P's part of dS.
        """
        size, others, slices = self._program.size, self._others, self._program.slices
        units = np.zeros((len(others), size))
        units[np.arange(len(others)), others] = 1
        images = [
            np.array([cone.apply(unit) for unit in units]).reshape(-1, *cone.center.shape)
            for cone in cones
        ]
        spaces = []
        for (_, k), modes in zip(self._hosts, self._modes, strict=True):
            cone = cones[k]
            assert isinstance(cone, Semidefinite)
            spaces.append(_NullSpace(modes, np.linalg.inv(cone.R)))
        edges = np.cumsum([0, *(space.size for space in spaces)])
        K, tail = np.zeros((edges[-1] + len(others),) * 2), slice(edges[-1], None)
        hosted, lengths = [k for _, k in self._hosts], np.zeros(len(others))
        for k, (cone, M) in enumerate(zip(cones, images, strict=True)):
            flat = M.reshape(len(others), cone.center.size)
            lengths += (flat**2).sum(axis=1)
            if k not in hosted:
                K[tail, tail] -= flat @ flat.T
        for space, k, start in zip(spaces, hosted, edges, strict=False):
            own = slice(start, start + space.size)
            K[own, own] = space.gram()
            for j, M in enumerate(images[k], start=edges[-1]):
                K[own, j] = K[j, own] = -space.adjoint(M)
        solve = _factored(K, edges[-1], lengths)

        def inverse(b: Array) -> Step:
            hosts = list(zip(spaces, self._hosts, strict=True))
            Ys = [space.multiplier(_as_matrix(X, b[slices[X]])) for space, (X, _) in hosts]
            rest = sum(np.tensordot(images[k], Y) for k, Y in zip(hosted, Ys, strict=True))
            residuals = [-space.adjoint(Y) for space, Y in zip(spaces, Ys, strict=True)]
            *us, v = np.split(solve(np.concatenate([*residuals, rest - b[others]])), edges[1:])
            dx, multipliers = np.zeros(size), [np.tensordot(v, M, 1) for M in images]
            dx[others] = v
            for (space, (X, k)), Y, u in zip(hosts, Ys, us, strict=True):
                own, multipliers[k] = multipliers[k], Y + space.apply(u)
                dx[slices[X]] = space.preimage(multipliers[k] - own)[X.rows, X.columns]
            return Step(dx, multipliers)

        return inverse


class _Modes(NamedTuple):
    """Coordinates in which the term is ``[[D P + P D*, P C*], [C P, 0]]``, for a diagonal D.

    The variable is ``V P V*``, and the congruence of the rows is ``[G Q]``.
    """

    V: Array
    G: Array
    Q: Array
    C: Array
    poles: Array
    condition: float


def _modes(L: Array, R: Array, weights: Array) -> _Modes:
    """Return modes of the pencil. A feedback is a congruence, so take one that conditions them."""
    n, options = R.shape[1], []
    for first, second in (L, R), (R, L):
        lengths = np.maximum(np.linalg.norm(weights[:, None] * second, axis=0), 1e-150)
        Q, U = np.linalg.qr(weights[:, None] * second / lengths, mode="complete")
        options.append((np.abs(U.diagonal()).min(), first, lengths, weights[:, None] * Q, U[:n]))
    pivot, L, lengths, Q, U = max(options, key=lambda option: option[0])
    if pivot < 1e-12:
        raise np.linalg.LinAlgError("the pencil of the KYP inequality is singular")
    J, Q = np.linalg.solve(U, Q[:, :n].T), Q[:, n:]
    A, C = J @ L / lengths, Q.T @ L / lengths
    generic = np.sin(np.arange(1.0, C.size + 1) ** 2).reshape(C.T.shape)
    generic *= np.linalg.norm(A) / math.sqrt(n) / (np.linalg.norm(generic @ C) or 1.0)
    best = None
    for gain in _FEEDBACKS if len(C) else _FEEDBACKS[:1]:
        poles, V = np.linalg.eig(A + gain * generic @ C)
        separation = np.abs(np.add.outer(poles, poles.conj())) - 1e-15 * np.abs(poles).max()
        if separation.min() <= 0 or np.linalg.slogdet(V)[0] == 0:
            continue
        W = np.linalg.inv(V)
        spread = (np.add.outer(np.abs(poles), np.abs(poles)) / separation).max()
        condition = min(np.abs(W).max(), 1e100) ** 2 * spread
        if best is None or condition < best.condition:
            G = (W @ (J + gain * generic @ Q.T)).conj().T
            best = _Modes(V / lengths[:, None], G, Q, C @ V, poles, condition)
        if condition < _WELL_CONDITIONED:
            break
    if best is None:
        raise np.linalg.LinAlgError("the KYP inequality has no distinct modes")
    return best


class _NullSpace:
    """The multipliers that P does not see, in the coordinates of one Nesterov-Todd scaling.

    A basis is the symmetric parts of the real and imaginary parts of ``F[:, a, j] H[:, j]'``.
    Index j runs over one of each conjugate pair of modes, and then over the p last rows.
    """

    def __init__(self, modes: _Modes, inverse_R: Array) -> None:
        self._V, G, Q = modes.V, inverse_R @ modes.G, inverse_R @ modes.Q
        self._G, self._cauchy = G, 1 / np.add.outer(modes.poles.conj(), modes.poles)
        kept, p = modes.poles.imag >= 0, Q.shape[1]
        corners = (G * modes.C.conj()[:, None, :]) @ self._cauchy[:, kept]
        self._F = Q[:, :, None] - np.pad(corners.transpose(1, 0, 2), ((0, 0), (0, 0), (0, p)))
        self._H = np.hstack([G[:, kept].conj(), Q])
        real = np.hstack([np.ones((p, kept.sum()), dtype=bool), np.tri(p, dtype=bool)])
        imaginary = np.tile(np.r_[modes.poles[kept].imag > 0, np.zeros(p, dtype=bool)], p)
        self._parts = np.flatnonzero(np.concatenate([real.ravel(), imaginary]))
        self.size = len(self._parts)

    def apply(self, u: Array) -> Array:
        """Return the combination of the basis."""
        parts = np.zeros((2, *self._F.shape[1:]))
        parts.reshape(-1)[self._parts] = u
        half = _real_product(np.einsum("iaj,aj->ij", self._F, parts[0] - 1j * parts[1]), self._H)
        return (half + half.T) / 2

    def adjoint(self, M: Array) -> Array:
        """Return the inner products of a symmetric matrix with the basis."""
        inner = np.einsum("iaj,ij->aj", self._F, _times(M, self._H)).ravel()
        return np.concatenate([inner.real, inner.imag])[self._parts]

    def gram(self) -> Array:
        """Return the inner products of the basis with itself."""
        order, p, count = self._F.shape
        F, H, size = self._F.reshape(order, p * count), self._H, p * count
        products = []
        for other_F, other_H in (F, H), (F.conj(), H.conj()):
            both = (F.T @ other_F).reshape(p, count, p, count) * (H.T @ other_H)[:, None, :]
            both += (F.T @ other_H).reshape(p, count, 1, count) * (H.T @ other_F).reshape(
                count, p, count
            )
            products.append(both.reshape(size, size) / 4)
        total, difference = products[0] + products[1], products[0] - products[1]
        gram = np.block([[total.real, difference.imag], [total.imag, -difference.real]])
        return gram[self._parts][:, self._parts]

    def multiplier(self, B: Array) -> Array:
        """Return a Y for which ``L' Y R + R' Y L`` is B."""
        modal = self._cauchy * (self._V.conj().T @ _times(B, self._V))
        Y = _real_product(self._G @ modal, self._G.conj())
        return (Y + Y.T) / 2

    def preimage(self, M: Array) -> Array:
        """Return the P for which ``L P R' + R P L'`` is M, which is orthogonal to the basis."""
        modal = self._cauchy.conj() * (self._G.conj().T @ _times(M, self._G))
        P = _real_product(self._V @ modal, self._V.conj())
        return (P + P.T) / 2


def _factored(K: Array, size: int, lengths: Array) -> Callable[[Array], Array]:
    """Factor ``[[G, B], [B', -H]]``, where G has this size. Only the whole is well conditioned."""
    if not len(K):
        return np.copy
    scale = np.concatenate([K.diagonal()[:size], np.where(lengths > 0, lengths, 1.0)]) ** -0.5
    K *= scale
    K *= scale[:, None]
    rest = np.arange(size, len(K))
    K[rest, rest] -= np.where(lengths > 0, _RIDGE * np.abs(K[size:]).max(axis=1) ** 2, 1.0)
    factors, pivots, failed = dgetrf(K.T, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the KYP equations are singular")
    return lambda b: scale * dgetrs(factors, pivots, scale * b)[0]


def _as_matrix(X: Symmetric, gradient: Array) -> Array:
    return X.unpack(np.where(X.rows == X.columns, gradient, gradient / 2))


def _times(real: Array, M: Array) -> Array:
    """Return ``real @ M``, without making the real factor complex."""
    return (real @ np.ascontiguousarray(M, dtype=complex).view(float)).view(complex)


def _real_product(M: Array, N: Array) -> Array:
    """Return the real part of ``M @ N.T``, without computing the imaginary part."""
    left, right = (np.ascontiguousarray(each, dtype=complex).view(float) for each in (M, N.conj()))
    return left @ right.T
