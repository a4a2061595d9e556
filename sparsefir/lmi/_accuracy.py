"""The core's own measure of a solution: the DIMACS errors."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import scipy.sparse
from scipy.sparse import issparse

from sparsefir._arrays import EPSILON, Array
from sparsefir._errors import InputError
from sparsefir.lmi._matrices import (
    Matrix,
    completion_violation,
    dense,
    inner,
    largest,
    plus_diagonal,
    violation,
)
from sparsefir.lmi._solution import Duals, Errors
from sparsefir.lmi._terms import AffineLMI, ListedLMI, Term
from sparsefir.lmi._variables import Variable

ROUNDING = 1e-13  # the share of a constraint's terms that rounding may leave
_NEGLIGIBLE = 1e-12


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
    total = _weighted_rows(program.G, duals.inequalities) + _weighted_rows(
        program.E, duals.equalities
    )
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


def errors(
    program: Data, x: Array | None, duals: Duals | None, enough: float = _NEGLIGIBLE
) -> Errors:
    """Return the errors of Mittelmann's DIMACS benchmark (Mathematical Programming 95, 2003).

    The slack is computed from x, so only the equalities have a primal residual. What rounding alone
    leaves of a constraint's terms does not count, since in large units no point could avoid it.
    An error that is small `enough` even with that is left as it is.
    """
    found = [math.nan] * 6
    with np.errstate(all="ignore"):
        if duals is not None:
            duals = checked_duals(program, duals)
            found[:2] = _dual_errors(program, duals, enough)
        if x is not None:
            S, s = list(slacks(program, x)), program.G @ x + program.h
            found[2:4] = _primal_errors(program, x, S, s, enough)
            if duals is not None:
                primal, dual = float(program.c @ x), -constant_part(program, duals)
                product = sum(map(inner, S, duals.lmis)) + float(s @ duals.inequalities)
                scale = 1 + abs(primal) + abs(dual)
                if abs(product) > enough * scale and abs(product - primal + dual) > abs(
                    primal - dual
                ):
                    rounding = EPSILON * np.abs(x) @ dual_sizes(program, duals)[1]
                    product -= np.clip(product - primal + dual, -rounding, rounding)
                gaps = (primal - dual) / scale, product / scale
                found[4:] = (math.inf if math.isnan(each) else each for each in gaps)
    return Errors(*found)


def _dual_errors(program: Data, duals: Duals, enough: float) -> list[float]:
    residual, scale = np.abs(adjoint(program, duals) - program.c), 1 + _largest(program.c)

    def equations(share: float) -> float:
        rounding = share and share * dual_sizes(program, duals)[1]
        return _norm(np.maximum(residual - rounding, 0)) / scale

    def cone(share: float) -> float:
        lmis = (plus_diagonal(Z, share * Z.diagonal()) if share else Z for Z in duals.lmis)
        return max([*map(completion_violation, lmis), _below_zero(duals.inequalities)]) / scale

    return [_beyond_rounding(equations, enough), _beyond_rounding(cone, enough)]


def _primal_errors(
    program: Data, x: Array, S: list[Matrix], s: Array, enough: float
) -> list[float]:
    residual, size = np.abs(program.E @ x + program.f), np.abs(x)
    scale = 1 + _largest(program.h, program.f, *(lmi.constant for lmi in program.lmis))

    def equations(share: float) -> float:
        rounding = share and share * (abs(program.E) @ size)
        return _norm(np.maximum(residual - rounding, 0)) / scale

    def cone(share: float) -> float:
        lmis, rows = S, s
        if share:
            bounds = linear_parts(program, share * size, moduli=True)
            lmis = [plus_diagonal(M, bound.diagonal()) for M, bound in zip(S, bounds, strict=True)]
            rows = s + share * (abs(program.G) @ size)
        return max([*map(violation, lmis), _below_zero(rows)]) / scale

    return [_beyond_rounding(equations, enough), _beyond_rounding(cone, enough)]


def _beyond_rounding(error: Callable[[float], float], enough: float) -> float:
    """Return an error, given as a function of the share of each constraint's terms to overlook.

    It is zero only if nothing had to be overlooked.
    """
    plain = error(0.0)
    if not enough < plain < math.inf:
        return plain
    return min(plain, max(error(ROUNDING), ROUNDING))


def dual_sizes(program: Data, duals: Duals) -> tuple[float, Array]:
    """Return the size of the terms in the duals' value, and of those in each of their equations.

    Each entry of Z counts as large as its diagonal allows: ``|Z| <= d d'``.
    """
    roots = [np.sqrt(np.abs(Z.diagonal())) for Z in duals.lmis]
    z, y = np.abs(duals.inequalities), np.abs(duals.equalities)
    constant = np.abs(program.h) @ z + np.abs(program.f) @ y
    sizes = _weighted_rows(program.G, z, moduli=True) + _weighted_rows(program.E, y, moduli=True)
    for index, (lmi, d) in enumerate(zip(program.lmis, roots, strict=True)):
        constant += d @ (abs(lmi.constant) @ d)
        if is_listed(lmi):
            A = program.coefficients(index)
            i, j = np.divmod(A.indices, lmi.order)
            sizes += column_sums(A, np.abs(A.data) * d[i] * d[j])
        else:
            outer = np.outer(d, d)
            for term in map(modulus, lmi.terms):
                sizes[program.slices[term.variable]] += term._adjoint(outer)
    return constant, sizes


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


def _weighted_rows(A: scipy.sparse.csr_array, weights: Array, moduli: bool = False) -> Array:
    """Return ``A' weights``. On a small program, SciPy's calls would cost ten times as much."""
    values = (np.abs(A.data) if moduli else A.data) * np.repeat(weights, np.diff(A.indptr))
    return np.bincount(A.indices, values, A.shape[1]).astype(float)


def _largest(*data: Matrix) -> float:
    return max(map(largest, data))


def _below_zero(v: Array) -> float:
    return max(0.0, -float(v.min(initial=0))) if np.isfinite(v).all() else math.inf


def _norm(v: Array) -> float:
    return float(np.linalg.norm(v)) if np.isfinite(v).all() else math.inf
