"""An operator G and a KKT solver for ``conelp`` that use the terms ``L X R``.

CVXOPT's own solvers scale each column of G by two products of the order n of the LMI and then
multiply the columns together, for O(m^2 n^2) work with m unknowns. The terms give each entry of
that Schur complement in a few operations, which leaves its factorization as the main cost.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import cvxopt
import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dpotrf, dpotrs

from sparsefir._arrays import Array
from sparsefir.lmi import FlatProgram
from sparsefir_backends._structure import Factored, schur_complement


class StructuredSystem:
    """The linear algebra of one program, whose layout is ``"full"``."""

    def __init__(self, flat: FlatProgram) -> None:
        self._flat = flat
        self._lmis = [Factored.of(lmi) for lmi in flat.program.lmis]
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
        maps = [lmi.scaled(R, slices) for lmi, R in zip(self._lmis, roots, strict=True)]
        H = schur_complement(maps, slices)
        if len(flat.unknowns) < len(H):
            H = H[np.ix_(flat.unknowns, flat.unknowns)]
        if flat.inequalities:
            scaled = scipy.sparse.diags_array(d) @ self._linear
            normal = (scaled.T @ scaled).tocoo()
            H[normal.row, normal.col] += normal.data
        cholesky, failed = dpotrf(H.T, lower=True, clean=False, overwrite_a=True)
        if failed or not np.isfinite(cholesky.diagonal()).all():
            raise ArithmeticError("the Schur complement is not positive definite")
        return functools.partial(self._solve, cholesky, d, roots)

    def _solve(
        self,
        cholesky: Array,
        d: Array,
        roots: list[Array],
        x: cvxopt.matrix,
        y: cvxopt.matrix,
        z: cvxopt.matrix,
    ) -> None:
        """Solve ``H u = x + G' inv(W) inv(W)' z``. Store u in x and ``inv(W)' (G u - z)`` in z."""
        scaled = self._congruence(_view(z), d, roots)
        twice = self._congruence(scaled, d, [R.T for R in roots])
        u, _ = dpotrs(cholesky, _view(x) + self._adjoint @ twice, lower=True)
        _view(x)[:] = u
        _view(z)[:] = self._congruence(self._flat.A @ u, d, roots) - scaled

    def _congruence(self, vector: Array, d: Array, roots: list[Array]) -> Array:
        """Return the vector with its linear part times d and each matrix M turned to ``R' M R``."""
        parts = [d * vector[: len(d)]]
        for R, rows in zip(roots, self._flat.spans, strict=True):
            upper = np.triu(vector[rows].reshape(R.shape))  # the lower triangle, by columns
            upper.flat[:: len(R) + 1] /= 2
            half = R.T @ upper @ R
            parts.append((half + half.T).ravel())
        return np.concatenate(parts)


def _view(vector: cvxopt.matrix) -> Array:
    return np.asarray(vector).reshape(-1)
