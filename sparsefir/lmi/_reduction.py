"""Programs restated for a backend that lacks an ability, and the way back for their solutions."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph

from sparsefir._arrays import EPSILON, Array
from sparsefir.lmi._accuracy import adjoint, slacks
from sparsefir.lmi._matrices import Matrix, dense, violation, zeros
from sparsefir.lmi._program import Program
from sparsefir.lmi._solution import Duals, Solution, Stop
from sparsefir.lmi._terms import AffineLMI, Term
from sparsefir.lmi._variables import Patterned, Symmetric, Variable

_ROUNDING = 100 * EPSILON


def zero_duals(program: Program) -> Duals:
    """Return multipliers that are all zero."""
    lmis = tuple(zeros(lmi.constant.shape, program.sparse) for lmi in program.lmis)
    return Duals(lmis, np.zeros(len(program.h)), np.zeros(len(program.f)))


def solve_without_unknowns(program: Program) -> Solution:
    """Solve a program in whose constraints no unknown appears."""
    duals = zero_duals(program)
    if (ray := constant_ray(program, range(len(program.lmis)))) or np.any(program.h < 0):
        ray = ray or replace(duals, inequalities=np.maximum(-program.h, 0))
        return Solution(None, Stop.INFEASIBLE, 0, 0.0, 0.0, "a constant constraint fails", ray=ray)
    x, detail = np.zeros(program.size), "no unknown appears in a constraint"
    if program.c.any():
        return Solution(x, Stop.UNBOUNDED, 0, 0.0, 0.0, detail, ray=-program.c)
    return Solution(x, Stop.OPTIMAL, 0, 0.0, 0.0, detail, duals)


def constant_ray(program: Program, indices: range | list[int]) -> Duals | None:
    """Return a ray if one of these LMIs, which hold no unknown, fails by more than rounding."""
    for index in indices:
        M = program.lmis[index].constant
        if violation(M) > EPSILON * M.shape[0] * abs(M).max():
            v = scipy.linalg.eigh(dense(M), subset_by_index=(0, 0))[1]
            duals = zero_duals(program)
            return replace(duals, lmis=(*duals.lmis[:index], v @ v.T, *duals.lmis[index + 1 :]))
    return None


@dataclass(frozen=True, eq=False)
class Reduction:
    """The `original` program with ``x = origin + basis @ z``, as a `program` in z."""

    original: Program
    program: Program
    origin: Array
    basis: scipy.sparse.csc_array
    inverse: scipy.sparse.csr_array | None = None
    """A generalized inverse of the equalities that were eliminated."""

    def restore(self, solution: Solution) -> Solution:
        """Return the solution of the original program."""
        x = None if solution.x is None else self.origin + self.basis @ solution.x
        duals = solution.duals and self._completed(solution.duals, self.original.c)
        ray = solution.ray
        if isinstance(ray, Duals):
            ray = self._completed(ray, np.zeros(self.original.size))
        elif ray is not None:
            ray = self.basis @ ray
        return replace(solution, x=x, duals=duals, ray=ray)

    def _completed(self, duals: Duals, c: Array) -> Duals:
        if self.inverse is None:
            return duals
        rest = adjoint(self.original, replace(duals, equalities=np.zeros(len(self.original.f))))
        return replace(duals, equalities=self.inverse.T @ (c - rest))


def without_equalities(program: Program) -> Reduction | Solution:
    """Solve the equalities for some of the unknowns, or return the proof that they conflict."""
    inverse, basis, free = _solved(program.E)
    origin = -(inverse @ program.f)
    residual = program.E @ origin + program.f
    residual[np.abs(residual) <= _ROUNDING * (abs(program.E) @ np.abs(origin))] = 0
    y = inverse.T @ (program.E.T @ residual) - residual
    if program.proves(ray := replace(zero_duals(program), equalities=y)):
        return Solution(None, Stop.INFEASIBLE, 0, 0.0, 0.0, "the equalities conflict", ray=ray)
    lmis = [
        (constant, _product(program.coefficients(index), basis))
        for index, constant in enumerate(slacks(program, origin))
    ]
    c = _product(scipy.sparse.csr_array(program.c[None, :]), basis).toarray()[0]
    h = program.G @ origin + program.h
    h[np.abs(h) <= _ROUNDING * np.abs(program.h)] = 0
    reduced = Program.from_matrices(program.name, c, lmis, _product(program.G, basis), h)
    reduced.offset, reduced.goal = float(program.c @ origin + program.offset), program.goal
    reduced.gap = program.gap
    reduced.start = None if program.start is None else program.start[free]
    return Reduction(program, reduced, origin, basis, inverse)


def _product(A: Matrix, basis: scipy.sparse.csc_array) -> scipy.sparse.csc_array:
    """Return ``A @ basis`` without the entries that cancel to rounding."""
    product = A @ basis
    return scipy.sparse.csc_array(
        product.multiply(abs(product) > _ROUNDING * (abs(A) @ abs(basis)))
    )


def _solved(E: scipy.sparse.csr_array) -> tuple[Matrix, Matrix, Array]:
    """Return a generalized inverse of E, a basis of its null space, and the unknowns left free."""
    height, size = E.shape
    inverse, free = scipy.sparse.lil_array((size, height)), np.ones(size, bool)
    for rows, columns in _groups(E):
        block = E[rows][:, columns].toarray()
        units = np.abs(block).max(axis=1)
        block /= units[:, None]
        lengths = np.linalg.norm(block, axis=0)
        R, pivots = scipy.linalg.qr(block / lengths, mode="r", pivoting=True)
        basic = pivots[: np.count_nonzero(np.abs(R.diagonal()) > max(block.shape) * _ROUNDING)]
        square = block[:, basic] / lengths[basic]
        kept = scipy.linalg.qr(square.T, mode="r", pivoting=True)[1][: len(basic)]
        solved = np.linalg.inv(square[kept]) / lengths[basic, None] / units[kept]
        inverse[np.ix_(columns[basic], rows[kept])] = solved
        free[columns[basic]] = False
    inverse = inverse.tocsr()
    basis = scipy.sparse.eye_array(size, format="csc")[:, free] - _product(inverse, E[:, free])
    return inverse, scipy.sparse.csc_array(basis), np.flatnonzero(free)


def _groups(E: scipy.sparse.csr_array) -> Iterator[tuple[Array, Array]]:
    """Yield the rows and columns of each set of equalities that shares no unknown with the rest."""
    graph = scipy.sparse.block_array([[None, E != 0], [(E != 0).T, None]], format="csr")
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    order = np.argsort(labels, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        if len(group) > 1:
            yield group[group < E.shape[0]], group[group >= E.shape[0]] - E.shape[0]


def has_plain_variables(program: Program) -> bool:
    """Whether no variable is sparse, and no symmetric one has a pattern."""
    return not any(X._sparse or _has_pattern(X) for X in program.variables)


def with_plain_variables(program: Program) -> Reduction:
    """Make the variables dense, and write a patterned symmetric one as ``U + U'``."""
    plain = {X: _plain(X) for X in program.variables}
    weights = np.ones(program.size)
    for X in filter(_has_pattern, program.variables):
        weights[program.slices[X]] += X.rows == X.columns
    basis = scipy.sparse.diags_array(weights, format="csc")

    def terms(lmi: AffineLMI) -> Iterator[Term]:
        for term in lmi.terms:
            yield replace(term, variable=plain[term.variable])
            if _has_pattern(term.variable):
                L, R = (None if M is None else M.T for M in (term.right, term.left))
                yield Term(plain[term.variable], term.columns, term.rows, L, R, term.scale)

    reduced = copy.copy(program)
    reduced.variables, reduced._coefficients, reduced._log_det = tuple(plain.values()), {}, None
    reduced.slices = {plain[X]: span for X, span in program.slices.items()}
    reduced.lmis = tuple(replace(lmi, terms=tuple(terms(lmi))) for lmi in program.lmis)
    reduced.c, reduced.G, reduced.E = weights * program.c, program.G @ basis, program.E @ basis
    reduced.start = None if program.start is None else program.start / weights
    return Reduction(program, reduced, np.zeros(program.size), basis)


def _has_pattern(X: Variable) -> bool:
    return isinstance(X, Symmetric) and 2 * X.size < X.shape[0] * (X.shape[0] + 1)


def _plain(X: Variable) -> Variable:
    if not (X._sparse or _has_pattern(X)):
        return X
    if isinstance(X, Symmetric) and not _has_pattern(X):
        return Symmetric(X.name, X.shape[0])
    return Patterned(
        X.name, scipy.sparse.coo_array((np.ones(X.size), (X.rows, X.columns)), X.shape)
    )
