"""The core's own measure of a solution: the DIMACS errors."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import scipy.sparse
from scipy.sparse import issparse

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir.lmi._matrices import (
    Matrix,
    completion_violation,
    dense,
    inner,
    largest,
    violation,
)
from sparsefir.lmi._solution import Duals, Errors
from sparsefir.lmi._terms import AffineLMI, ListedLMI, Term
from sparsefir.lmi._variables import Variable


class Data(Protocol):
    """What is read of a program."""

    size: int
    slices: Any
    lmis: tuple[AffineLMI, ...]
    c: Array
    G: Any
    h: Array

    @property
    def E(self) -> Any: ...
    @property
    def f(self) -> Array: ...
    def coefficients(self, index: int) -> scipy.sparse.csc_array: ...


def slacks(program: Data, x: Array) -> Iterator[Matrix]:
    """Yield the matrix of each LMI at x."""
    return (lmi.constant + M for lmi, M in zip(program.lmis, linear_parts(program, x), strict=True))


def adjoint(program: Data, duals: Duals) -> Array:
    """Return the gradient in x of the constraints, weighted by their multipliers."""
    total = program.G.T @ duals.inequalities + program.E.T @ duals.equalities
    for index, (lmi, Z) in enumerate(zip(program.lmis, duals.lmis, strict=True)):
        if is_listed(lmi):
            A = program.coefficients(index)
            where = np.divmod(A.indices, lmi.order)
            weights = np.ravel((Z.tocsr() if issparse(Z) else Z)[where]) if A.nnz else A.data
            total += column_sums(A, A.data * weights)
        else:
            Z = dense(Z)
            for term in lmi.terms:
                total[program.slices[term.variable]] += term._adjoint(Z)
    return total


def errors(program: Data, x: Array | None, duals: Duals | None) -> Errors:
    """Return the errors of Mittelmann's DIMACS benchmark (Mathematical Programming 95, 2003).

    The slack is computed from x, so only the equalities have a primal residual.
    """
    found = [math.nan] * 6
    with np.errstate(all="ignore"):
        if duals is not None:
            duals = checked_duals(program, duals)
            scale = 1 + _largest(program.c)
            outside = [*map(completion_violation, duals.lmis), _below_zero(duals.inequalities)]
            found[:2] = _norm(adjoint(program, duals) - program.c) / scale, max(outside) / scale
        if x is not None:
            S, s = list(slacks(program, x)), program.G @ x + program.h
            scale = 1 + _largest(program.h, program.f, *(lmi.constant for lmi in program.lmis))
            outside = [*map(violation, S), _below_zero(s)]
            found[2:4] = _norm(program.E @ x + program.f) / scale, max(outside) / scale
            if duals is not None:
                primal, dual = float(program.c @ x), -constant_part(program, duals)
                product = sum(map(inner, S, duals.lmis)) + float(s @ duals.inequalities)
                scale = 1 + abs(primal) + abs(dual)
                gaps = (primal - dual) / scale, product / scale
                found[4:] = (math.inf if math.isnan(each) else each for each in gaps)
    return Errors(*found)


def linear_parts(program: Data, x: Array, moduli: bool = False) -> Iterator[Matrix]:
    """Yield the linear part of each LMI at x, or with `moduli` that with its data made positive."""
    point: Mapping[Variable, Array] = {}
    for index, lmi in enumerate(program.lmis):
        if is_listed(lmi):
            A = program.coefficients(index)
            values = (np.abs(A.data) if moduli else A.data) * np.repeat(x, np.diff(A.indptr))
            if issparse(lmi.constant):
                where = np.divmod(A.indices, lmi.order)
                yield scipy.sparse.csr_array((values, where), shape=lmi.constant.shape)
            else:
                yield np.bincount(A.indices, values, lmi.order**2).reshape(lmi.constant.shape)
        else:
            point = point or {X: dense(X.unpack(x[span])) for X, span in program.slices.items()}
            terms = tuple(map(modulus, lmi.terms)) if moduli else lmi.terms
            yield AffineLMI(lmi.sizes, lmi.constant, terms)._linear_part(point)


def checked_duals(program: Data, duals: Duals) -> Duals:
    shapes = [np.shape(each) for each in (*duals.lmis, duals.inequalities, duals.equalities)]
    wanted = [*(lmi.constant.shape for lmi in program.lmis), program.h.shape, program.f.shape]
    if shapes != wanted:
        raise InputError(f"The duals have shapes {shapes}, and this program needs {wanted}.")
    return replace(duals, lmis=tuple(_symmetric_part(Z) for Z in duals.lmis))


def _symmetric_part(Z: Matrix) -> Matrix:
    if not issparse(Z):
        return (Z + Z.T) / 2
    Z = Z.tocoo()  # SciPy's sum would drop the stored zeros, which are given entries
    where = np.r_[Z.row, Z.col], np.r_[Z.col, Z.row]
    return scipy.sparse.csr_array((np.r_[Z.data, Z.data] / 2, where), shape=Z.shape)


def constant_part(program: Data, duals: Duals) -> float:
    matrices = sum(inner(lmi.constant, Z) for lmi, Z in zip(program.lmis, duals.lmis, strict=True))
    return float(matrices + program.h @ duals.inequalities + program.f @ duals.equalities)


def is_listed(lmi: AffineLMI) -> bool:
    """Whether the LMI's coefficient matrices are at hand, and cheaper to use than its terms."""
    return isinstance(lmi, ListedLMI) or issparse(lmi.constant)


def modulus(term: Term) -> Term:
    left, right = (None if M is None else abs(M) for M in (term.left, term.right))
    return replace(term, left=left, right=right, scale=abs(term.scale))


def column_sums(A: scipy.sparse.csc_array, values: Array) -> Array:
    columns = np.repeat(np.arange(A.shape[1]), np.diff(A.indptr))
    return np.bincount(columns, values, A.shape[1])


def _largest(*data: Matrix) -> float:
    return max(map(largest, data))


def _below_zero(v: Array) -> float:
    return max(0.0, -float(v.min(initial=0))) if np.isfinite(v).all() else math.inf


def _norm(v: Array) -> float:
    return float(np.linalg.norm(v)) if np.isfinite(v).all() else math.inf
