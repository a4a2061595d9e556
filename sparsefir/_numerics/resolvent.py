"""Four ways to solve ``(offset I - E) x = b``, from which `Response` takes one.

E is ``A - I`` in discrete time and otherwise A, and its eigenvalues are the poles' `offsets`.
Each way may work in coordinates of its own, to which `ports` takes B and C.
"""

import functools
import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg import blas, lapack

from sparsefir._arrays import Array
from sparsefir._numerics import sparse
from sparsefir._numerics.sparse import Sparse

_WORST_MODAL_CONDITION = 1e7


class Resolvent:
    """An LU factorization at each point, which is backward stable and suits a few states.

    A sweep over frequency solves for every signal if there are at most `widest_sweep`. Otherwise it
    takes `lanczos_steps`, after which a gain is typically too low by the share `lanczos_error`.
    """

    widest_sweep, lanczos_steps, lanczos_error = math.inf, 2, math.inf

    def __init__(self, E: Array) -> None:
        self.E = E

    @functools.cached_property
    def offsets(self) -> Array:
        return np.linalg.eigvals(self.E)

    def ports(self, B: Array, C: Array) -> tuple[Array, Array]:
        return B, C

    def solve(self, offset: complex, B: Array, transposed: bool = False) -> Array:
        """Solve at one point, for E or its transpose. Raise LinAlgError if that is a pole."""
        if not B.size:
            return B + 0j
        shifted = np.negative(self.E.T if transposed else self.E, dtype=complex)
        shifted.flat[:: len(B) + 1] += offset
        _, _, X, singular = lapack.zgesv(shifted, B)
        if singular:
            raise np.linalg.LinAlgError("A pole lies at this point.")
        return np.asarray(X)

    def solve_each(self, offsets: Array, rows: Array, transposed: bool = False) -> Array:
        """Solve at many points, for right sides of shape (points or 1, signals, states)."""
        shifted = offsets[:, None, None] * np.eye(len(self.E)) - (
            self.E.T if transposed else self.E
        )
        return np.linalg.solve(shifted, rows.transpose(0, 2, 1)).transpose(0, 2, 1)


class _PointByPoint(Resolvent):
    def solve_each(self, offsets: Array, rows: Array, transposed: bool = False) -> Array:
        X = np.empty((len(offsets), *rows.shape[1:]), dtype=complex)
        for k, offset in enumerate(offsets):
            X[k] = self.solve(offset, rows[k % len(rows)].T, transposed).T
        return X


class SchurResolvent(_PointByPoint):
    """Substitution in a complex Schur form, which is backward stable and suits many states."""

    widest_sweep = 3

    def __init__(self, E: Array) -> None:
        T, self._U = scipy.linalg.rsf2csf(*scipy.linalg.schur(E), check_finite=False)
        self.E, self.offsets, self._shifted = E, T.diagonal().copy(), np.asfortranarray(-T)

    def ports(self, B: Array, C: Array) -> tuple[Array, Array]:
        return self._U.conj().T @ B, C @ self._U

    def solve(self, offset: complex, B: Array, transposed: bool = False) -> Array:
        if not (diagonal := offset - self.offsets).all():
            raise np.linalg.LinAlgError("A pole lies at this point.")
        np.fill_diagonal(self._shifted, diagonal)
        if B.shape[1] == 1:
            return np.asarray(blas.ztrsv(self._shifted, B[:, 0], trans=transposed)[:, None])
        return np.asarray(blas.ztrsm(1.0, self._shifted, B, trans_a=transposed)) if B.size else B


class ModalResolvent(Resolvent):
    """Division in the eigenvectors V. It is by far the quickest, and as accurate as V allows."""

    widest_sweep, lanczos_steps, lanczos_error = 12, 8, 0.01

    def __init__(self, E: Array, offsets: Array, V: Array) -> None:
        """Raise LinAlgError if the eigenvectors are too nearly dependent to work in."""
        self.E, self.offsets, self._V, self._W = E, offsets, V, V
        if len(V):
            _, _, self._W, singular = lapack.zgesv(V, np.eye(len(V)))
            if singular or not np.abs(self._W).max() < _WORST_MODAL_CONDITION:
                raise np.linalg.LinAlgError("The eigenvectors are nearly dependent.")

    def ports(self, B: Array, C: Array) -> tuple[Array, Array]:
        return self._W @ B, np.asarray(C @ self._V, dtype=complex)

    def solve(self, offset: complex, B: Array, transposed: bool = False) -> Array:
        return B / (offset - self.offsets)[:, None]

    def solve_each(self, offsets: Array, rows: Array, transposed: bool = False) -> Array:
        return rows * (1 / (offsets[:, None, None] - self.offsets))


class SparseResolvent(_PointByPoint):
    """A sparse LU factorization of ``offset M - E`` at each point, where M is a mass matrix.

    The factors of the last point are kept. The poles are not known, so `offsets` is not for use.
    """

    def __init__(self, E: Sparse, mass: Sparse) -> None:
        self.E, self.mass = scipy.sparse.csc_array(E), scipy.sparse.csc_array(mass)
        self._offset: complex | None = None
        self._factors: Any = None

    def ports(self, B: Sparse, C: Sparse) -> tuple[Sparse, Sparse]:
        return scipy.sparse.csr_array(B, dtype=complex), scipy.sparse.csr_array(C, dtype=complex)

    def solve(self, offset: complex, B: Any, transposed: bool = False) -> Array:
        B = B.toarray() if scipy.sparse.issparse(B) else B
        if not B.size:
            return np.asarray(B)
        if offset != self._offset:
            self._offset = self._factors = None  # so that two sets of factors are never held
            self._factors = sparse.factorized(complex(offset) * self.mass - self.E)
            self._offset = offset
        return np.asarray(self._factors.solve(B.astype(complex), "T" if transposed else "N"))
