"""A program with its LMIs restricted to subspaces, and without some of its variables."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from sparsefir.lmi import AffineLMI, Array, Duals, Program, Term, Variable
from sparsefir_backends._structure import Factored
from sparsefir_backends.native._constraints import dense, is_entrywise
from sparsefir_backends.native._method import Outcome

_ROUNDING = 1e-12  # relative to the terms that cancel
_SHIFTS = (0.0, *np.logspace(-14, 0, 15))


class Restated(NamedTuple):
    """Another program, and the map from its outcomes to those of the original."""

    program: Program
    restore: Callable[[Outcome], Outcome]

    def then(self, inner: Restated) -> Restated:
        return Restated(inner.program, lambda outcome: self.restore(inner.restore(outcome)))


def restricted(
    program: Program,
    bases: Mapping[int, Sequence[Array]],
    dropped: Collection[Variable] = (),
    inequalities: Array | None = None,
) -> Restated:
    """Replace LMI k by ``N' F N`` for each N in ``bases[k]``, and keep only these `inequalities`.

    The `dropped` variables must vanish from what is left. They come back as zero.
    """
    variables = tuple(X for X in program.variables if X not in dropped)
    kept = np.repeat(
        [X not in dropped for X in program.variables], [X.size for X in program.variables]
    )
    parts = [
        (k, N)
        for k in range(len(program.lmis))
        for N in bases.get(k, [None])
        if N is None or N.size
    ]
    c, G, h = program.c[kept], program.G[:, kept], program.h
    if inequalities is not None:
        G, h = G[inequalities], h[inequalities]
    if is_entrywise(program):
        lmis = [_listed(program, k, N, kept) for k, N in parts]
        new = Program.from_matrices(program.name, c, lmis, G, h)
    else:
        new, edges = copy.copy(program.dense()), [0, *np.cumsum([X.size for X in variables])]
        new.lmis = tuple(_by_terms(new.lmis[k], N, program, dropped) for k, N in parts)
        new.slices = dict(
            zip(variables, itertools.starmap(slice, itertools.pairwise(edges)), strict=True)
        )
        new.variables, new.size, new.c, new.G, new.h = variables, len(c), c, G, h
    new.E, new.f, new.offset = program.E[:, kept], program.f, program.offset
    new.start = None if program.start is None else program.start[kept]

    def point(x: Array) -> Array:
        whole = np.zeros(program.size)
        whole[kept] = x
        return whole

    def multipliers(duals: Duals) -> Duals:
        Zs, z = [np.zeros((lmi.order,) * 2) for lmi in program.lmis], duals.inequalities
        for (k, N), Z in zip(parts, duals.lmis, strict=True):
            Zs[k] += Z if N is None else N @ Z @ N.T
        if inequalities is not None:
            z = np.zeros(len(program.h))
            z[inequalities] = duals.inequalities
        return Duals(tuple(Zs), z, duals.equalities)

    return Restated(new, lambda outcome: mapped(outcome, point, multipliers))


def mapped(
    outcome: Outcome,
    point: Callable[[Array], Array] = np.copy,
    multipliers: Callable[[Duals], Duals] = copy.copy,
) -> Outcome:
    """Return the outcome with these maps applied to its point, its multipliers and its ray."""
    stop, x, duals, ray, remark = outcome
    if ray is not None:
        ray = multipliers(ray) if isinstance(ray, Duals) else point(ray)
    return Outcome(stop, x if x is None else point(x), duals and multipliers(duals), ray, remark)


def values(program: Program, indices: Iterable[int], x: Array) -> list[Array]:
    """Return the matrices of some LMIs at x."""
    lmis = {k: program.lmis[k] for k in indices}
    if lmis and not is_entrywise(program):
        point = program.unpack(x)
        return [dense(lmi.evaluate(point)) for lmi in lmis.values()]
    linear = ((program.coefficients(k) @ x).reshape(lmi.order, -1) for k, lmi in lmis.items())
    return [dense(lmi.constant) + M for lmi, M in zip(lmis.values(), linear, strict=True)]


def null_space(M: Array) -> tuple[Array, Array]:
    """Return N with ``M' N = 0``, which is the identity but for some basic rows, and those rows."""
    lengths = np.linalg.norm(M, axis=0)
    if not lengths.any():
        return np.eye(len(M)), np.zeros(0, dtype=int)
    U, order = scipy.linalg.qr(
        (M[:, lengths > 0] / lengths[lengths > 0]).T, mode="r", pivoting=True
    )
    rank = np.count_nonzero(np.abs(U.diagonal()) > _ROUNDING * abs(U[0, 0]))
    N = np.eye(len(M))[:, order[rank:]]
    N[order[:rank]] = -np.linalg.solve(U[:rank, :rank], U[:rank, rank:])
    N[np.abs(N) < 1e-2 * _ROUNDING] = 0
    return N[:, np.argsort(order[rank:])], np.sort(order[:rank])


def complement(F: Array, N: Array, T: Array) -> Array:
    """Return the Schur complement of ``N' F N`` in F, on the columns of T.

    That block's diagonal is raised as far as it must be to make it positive definite.
    """
    block, coupling = N.T @ F @ N, N.T @ F @ T
    diagonal = np.abs(block.diagonal())
    diagonal = np.diag(diagonal + (np.median(diagonal) if diagonal.any() else 1.0))
    for share in _SHIFTS:
        try:
            root = np.linalg.cholesky(block + share * diagonal)
        except np.linalg.LinAlgError:
            continue
        if len(root):
            coupling = scipy.linalg.solve_triangular(root, coupling, lower=True)
        return T.T @ F @ T - coupling.T @ coupling
    return T.T @ F @ T


def product(N: Array, M: Array) -> Array:
    """Return ``N' M`` without the entries that cancel to rounding."""
    exact = N.T @ M
    return np.where(np.abs(exact) > _ROUNDING * (np.abs(N.T) @ np.abs(M)), exact, 0.0)


def _listed(program: Program, index: int, N: Array | None, kept: Array) -> tuple[Array, Array]:
    C, A = program.lmis[index].constant, program.coefficients(index)[:, kept]
    if N is None:
        return scipy.sparse.csr_array(C), A
    T = scipy.sparse.csr_array(N.T)
    return scipy.sparse.csr_array(T @ C @ T.T), scipy.sparse.kron(T, T, format="csr") @ A


def _by_terms(
    lmi: AffineLMI, N: Array | None, program: Program, dropped: Collection[Variable]
) -> AffineLMI:
    lmi = AffineLMI(
        lmi.sizes, lmi.constant, tuple(t for t in lmi.terms if t.variable not in dropped)
    )
    if N is None:
        return lmi
    span = slice(0, N.shape[1])

    def terms() -> Iterator[Term]:
        for X, L, R, scale in Factored.of(lmi, program.slices).terms:
            yield Term(X, span, span, product(N, L), product(N, R).T, scale)
        for term in lmi.terms:
            if not term.variable.shape:
                right = N[term.columns] if term.left is None else term.left @ N[term.columns]
                yield replace(term, rows=span, columns=span, left=product(N[term.rows], right))

    found = (t for t in terms() if all(M is None or M.any() for M in (t.left, t.right)))
    constant = product(N, product(N, lmi.constant).T)
    return AffineLMI((span.stop,), (constant + constant.T) / 2, tuple(found))
