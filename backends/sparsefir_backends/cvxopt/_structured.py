"""An operator G and a KKT solver for ``conelp`` that use the terms ``L X R``.

CVXOPT's own solvers scale each column of G by two products of the order n of the LMI and then
multiply the columns together, for O(m^2 n^2) work with m unknowns. The terms give each entry of
that Schur complement in a few operations, which leaves its factorization as the main cost.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import cvxopt
import numpy as np
import scipy.sparse

from sparsefir.lmi import AffineLMI, Array, FlatProgram, Program
from sparsefir_backends._structure import Cholesky, Factored, schur_complement

_LARGEST_MODERATE = 1e3  # the Lyapunov form loses the square of a factor's size to cancellation


class StructuredSystem:
    """The linear algebra of one program, whose layout is ``"full"``."""

    def __init__(self, flat: FlatProgram) -> None:
        self._flat = flat
        self._lmis = [_factored(lmi, flat.program) for lmi in flat.program.lmis]
        self._linear = scipy.sparse.csr_array(flat.A[: flat.inequalities])
        # CVXOPT keeps only the lower triangle of a matrix up to date.
        triangles = (2 * np.tri(order) - np.eye(order) for order in flat.orders)
        weights = np.concatenate([np.ones(flat.inequalities), *(T.ravel("F") for T in triangles)])
        self._adjoint = scipy.sparse.csr_array(flat.A.T @ scipy.sparse.diags_array(weights))
        self._adjoint.eliminate_zeros()

    def G(
        self,
        u: cvxopt.matrix,
        v: cvxopt.matrix,
        alpha: float = 1.0,
        beta: float = 0.0,
        trans: str = "N",
    ) -> None:
        """Set v to ``alpha G u + beta v``, or with G transposed if `trans` is ``"T"``."""
        product = alpha * ((self._flat.A if trans == "N" else self._adjoint) @ _view(u))
        _view(v)[:] = product + beta * _view(v) if beta else product

    def factor(self, W: Mapping[str, Any]) -> Callable:
        """Factor ``G' inv(W) inv(W)' G``, and return the solver of the KKT equations."""
        flat, slices = self._flat, self._flat.program.slices
        d, roots = _view(W["di"]).copy(), [np.array(R) for R in W["rti"]]
        maps = [lmi.scaled(R) for lmi, R in zip(self._lmis, roots, strict=True)]
        H = schur_complement(maps, slices)
        if len(flat.unknowns) < len(H):
            H = H[np.ix_(flat.unknowns, flat.unknowns)]
        linear = self._linear
        if flat.inequalities:
            linear = scipy.sparse.diags_array(d) @ linear
            normal = (linear.T @ linear).tocoo()
            H[normal.row, normal.col] += normal.data
        if not np.isfinite(H.diagonal()).all():
            raise ArithmeticError("the Schur complement overflows")
        try:  # H is not formed as a Gram matrix, so near an optimum it may need regularizing
            cholesky = Cholesky(H)
        except np.linalg.LinAlgError as error:
            raise ArithmeticError(error) from error  # the one failure that CVXOPT expects

        def solve(x: cvxopt.matrix, y: cvxopt.matrix, z: cvxopt.matrix) -> None:
            """Set x to inv(H) (x + S' s) and z to S x - s, where [S s] = inv(W)' [G z]."""
            given, right = _view(z), np.zeros(flat.program.size)
            s = d * given[: flat.inequalities]
            blocks = [
                _congruence(given[rows], R) for rows, R in zip(flat.spans, roots, strict=True)
            ]
            for each, block in zip(maps, blocks, strict=True):
                each.add_adjoint(-block, right)
            u = np.zeros(flat.program.size)
            u[flat.unknowns] = cholesky.solve(_view(x) + right[flat.unknowns] + linear.T @ s)
            _view(x)[:] = u[flat.unknowns]
            given[: flat.inequalities] = linear @ u[flat.unknowns] - s
            for each, block, rows in zip(maps, blocks, flat.spans, strict=True):
                given[rows] = (-each.apply(u) - block).ravel()

        return solve


def _factored(lmi: AffineLMI, program: Program) -> Factored:
    """Merge the terms in the Lyapunov form, which is the more accurate unless a factor is large."""
    factors = (M for term in lmi.terms for M in (term.left, term.right) if M is not None)
    moderate = all(np.abs(M).max() <= _LARGEST_MODERATE for M in factors)
    return Factored.of(lmi, program.slices, lyapunov=moderate)


def _congruence(entries: Array, R: Array) -> Array:
    """Return ``R' M R`` for the symmetric M whose lower triangle is given, by columns."""
    upper = np.triu(entries.reshape(R.shape))
    upper.flat[:: len(R) + 1] /= 2
    half = R.T @ upper @ R
    return half + half.T


def _view(vector: cvxopt.matrix) -> Array:
    return np.asarray(vector).reshape(-1)
