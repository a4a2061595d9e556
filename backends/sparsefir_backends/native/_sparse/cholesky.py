"""The barrier ``-log det S`` on a chordal pattern, with its gradient and products with its Hessian.

Each is one or two passes over the tree of supernodes, as in Andersen, Dahl and Vandenberghe,
"Logarithmic barriers for sparse matrix cones" (2013). At a supernode, the front ``[D F'; F U]``
gives ``M = -F inv(D)`` and passes ``U + M F'`` to its parent.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from sparsefir_backends.native._sparse.chordal import Chordal, Supernode

Array = NDArray[Any]


class Cholesky:
    """The factors of a positive definite matrix S. Build one with `of`."""

    def __init__(self, chordal: Chordal, panels: list[tuple[Array, Array]]) -> None:
        self.chordal, self._panels = chordal, panels
        pivots = np.concatenate([L.diagonal() for L, _ in panels])
        self.barrier = -2 * float(np.log(pivots).sum())
        self._blocks: dict[int, tuple[Array, Array, Array]] = {}

    @classmethod
    def of(cls, chordal: Chordal, S: Array) -> Cholesky | None:
        """Factor the matrix with these stored entries, or return None if it is not definite."""
        panels, updates = [], dict[int, Array]()
        for index, node in chordal.sweep():
            front, k = _front(chordal, node, S, updates), node.width
            L, failed = lapack.dpotrf(front[:k, :k], lower=1)
            if failed or not np.isfinite(L[-1, -1]):
                return None
            below = front[k:, :k]
            if len(below):
                below = blas.dtrsm(1.0, L, below, side=1, lower=1, trans_a=1)
                updates[index] = front[k:, k:] - below @ below.T
            panels.append((L, below))
        return cls(chordal, panels)

    def inverse_fronts(self) -> Iterator[tuple[int, Array]]:
        """Yield each supernode's number and ``inv(S)`` on its rows, parents first."""
        nodes, known = self.chordal.supernodes, dict[int, Array]()
        for index, node in self.chordal.sweep(parents_first=True):
            L, below = self._panels[index]
            L_inverse, _ = lapack.dtrtri(L, lower=1)
            D_inverse, M = L_inverse.T @ L_inverse, -below @ L_inverse
            W = known.pop(index, _EMPTY)
            self._blocks[index] = D_inverse, M, W
            side = W @ M
            front = _joined(D_inverse + M.T @ side, side, W)
            for child in node.children:
                known[child] = nodes[child].take(front)
            yield index, front

    def inverse(self) -> Array:
        """Return the entries of ``inv(S)`` that lie on the pattern."""
        W = np.empty(self.chordal.size)
        for index, front in self.inverse_fronts():
            node = self.chordal.supernodes[index]
            W[node.panel].reshape(-1, node.width)[:] = front[:, : node.width]
        return W

    def hessian(self, dS: Array) -> Array:
        """Overwrite dS with the entries of ``inv(S) dS inv(S)``. Call `inverse` first."""
        nodes, passed = self.chordal.supernodes, dict[int, Array]()
        for index, node in self.chordal.sweep():
            front, k = _front(self.chordal, node, dS, passed), node.width
            D_inverse, M, W = self._blocks[index]
            dD, dF = front[:k, :k], front[k:, :k]
            side = dF + M @ dD
            passed[index] = front[k:, k:] + side @ M.T + M @ dF.T
            panel = dS[node.panel].reshape(-1, k)
            np.matmul(D_inverse @ dD, D_inverse, out=panel[:k])
            np.matmul(W @ side, D_inverse, out=panel[k:])
        for index, node in self.chordal.sweep(parents_first=True):
            M = self._blocks[index][1]
            panel, dW = dS[node.panel].reshape(-1, node.width), passed.pop(index)
            top, side = panel[: node.width], panel[node.width :]
            top += side.T @ M
            side += dW @ M
            top += M.T @ side
            if node.children:
                front = _joined(top, side, dW)
                for child in node.children:
                    passed[child] = nodes[child].take(front)
        return dS


_EMPTY = np.zeros((0, 0))


def _front(chordal: Chordal, node: Supernode, S: Array, updates: dict[int, Array]) -> Array:
    """Return a panel of S plus the children's updates. The upper right block is not to be read."""
    front = np.zeros((len(node.rows),) * 2)
    front[:, : node.width] = S[node.panel].reshape(-1, node.width)
    for child in node.children:
        chordal.supernodes[child].add(front, updates.pop(child))
    return front


def _joined(top: Array, side: Array, corner: Array) -> Array:
    k = len(top)
    front = np.empty((k + len(side),) * 2)
    front[:k, :k], front[:k, k:], front[k:, :k], front[k:, k:] = top, side.T, side, corner
    return front
