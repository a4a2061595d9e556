"""The program that minimizes the largest norm of some matrices that are affine in the unknowns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import EPSILON, Array
from sparsefir.lmi import BlockLMI, Duals, Patterned, Program, Scalar, identity


class Samples(NamedTuple):
    """Real matrices ``constants[k] + slopes[k] @ theta``. If `hard`, their norms are at most 1."""

    constants: Array
    slopes: Array
    hard: bool


def real_form(M: Array) -> Array:
    """Return tall real matrices, along axes 1 and 2, with the norms of these complex ones."""
    M = M.swapaxes(1, 2) if M.shape[1] < M.shape[2] else M
    if M.shape[2] == 1:
        return np.concatenate([M.real, M.imag], axis=1)
    rows = np.concatenate([M.real, -M.imag], axis=2), np.concatenate([M.imag, M.real], axis=2)
    return np.concatenate(rows, axis=1)


class Cones:
    """Minimize the largest norm of the samples that are not hard, for theta within bounds.

    The program's unknowns are the level and x, in which the slopes are orthonormal. It keeps the
    hard samples a share `room` below 1.
    """

    def __init__(
        self, samples: Sequence[Samples], lower: Array, upper: Array, room: float, gap: float
    ) -> None:
        self._samples = samples
        slopes = np.vstack([each.slopes.reshape(-1, len(lower)) for each in samples])
        units = np.linalg.norm(slopes, axis=0)
        units[units == 0] = 1.0
        Q, sizes, Vh = np.linalg.svd(slopes / units, full_matrices=False)
        kept = sizes > len(lower) * EPSILON * sizes[0]
        bounded = np.isfinite(np.r_[lower, upper])
        # Where theta is bounded, a direction that changes no sample still changes what is allowed.
        kept |= bounded.any()
        scale = np.where(sizes > len(lower) * EPSILON * sizes[0], sizes, sizes[0] or 1.0)[kept]
        self._to_theta = (Vh[kept] / units).T / scale
        self._Q = Q[:, kept] * (sizes[kept] / scale)
        G, h = np.vstack([self._to_theta, -self._to_theta])[bounded], np.r_[-lower, upper][bounded]
        lengths = np.linalg.norm(G, axis=1)
        self._G, self._h = G / lengths[:, None], h / lengths
        x, level = Patterned("x", np.ones((len(scale), 1))), Scalar("gamma", r"\gamma")
        lmis = [
            _above(constant, slope, x, 1 - room if each.hard else level)
            for each, own in zip(samples, self._by_sample(self._Q), strict=True)
            for constant, slope in zip(each.constants, own, strict=True)
        ]
        self.program = Program(
            lmis,
            minimize=level.entries,
            nonnegative=[self._G @ x.entries + self._h] if len(h) else [],
            variables=[level, x],
            name="K",
            gap=gap,
        )

    def theta(self, x: Array) -> Array:
        return self._to_theta @ x[1:]

    def lower_bound(self, duals: Duals) -> float:
        """Return a level that no theta goes below, whether or not these duals are accurate.

        Any matrices W have ``<W, M> <= |W|_* |M|``. Those of the duals are corrected so that, with
        the bounds' multipliers, the sum over the samples does not depend on theta.
        """
        heights = [each.constants.shape[1] for each in self._samples for _ in each.constants]
        W = np.concatenate(
            [-2 * Z[:p, p:].ravel() for Z, p in zip(duals.lmis, heights, strict=True)]
        )
        z, Q = np.maximum(duals.inequalities, 0.0), self._Q
        W -= Q @ (Q.T @ W - self._G.T @ z)
        if not np.abs(Q.T @ W - self._G.T @ z).max(initial=0.0) <= 1e-9 * np.linalg.norm(W):
            return 0.0
        value, weights = -float(z @ self._h), [0.0, 0.0]
        for each, own in zip(self._samples, self._by_sample(W), strict=True):
            value += float(np.sum(own[..., 0] * each.constants))
            weights[each.hard] += np.linalg.svd(own[..., 0], compute_uv=False).sum()
        return max(value - weights[1], 0.0) / weights[0] if weights[0] else 0.0

    def _by_sample(self, rows: Array) -> list[Array]:
        edges = np.cumsum([each.constants.size for each in self._samples])[:-1]
        pairs = zip(self._samples, np.split(rows, edges), strict=True)
        return [own.reshape(*each.constants.shape, -1) for each, own in pairs]


def _above(constant: Array, slopes: Array, x: Patterned, bound: Scalar | float) -> BlockLMI:
    """Return ``[g I, M; M', g I]`` for the bound g."""
    p, q = constant.shape
    M = sum(slopes[:, j] @ x @ np.eye(1, q, j) for j in range(q)) + constant
    return BlockLMI([[bound * identity(p), M], [..., bound * identity(q)]])
