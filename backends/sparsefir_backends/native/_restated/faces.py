"""Faces of the cones that plainly hold every slack, or every multiplier.

A program that is confined to such a face has no interior, and its dual's optimum may be
unattained, so an interior-point method loses half of its digits on it.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse

from sparsefir.lmi import Array, Duals, Program
from sparsefir_backends._structure.entries import Entries
from sparsefir_backends.native._constraints import dense
from sparsefir_backends.native._method import Outcome
from sparsefir_backends.native._restated.congruence import (
    Restated,
    complement,
    mapped,
    null_space,
    restricted,
    values,
)

_ROUNDING = 1e-12
_FEWEST_DIAGONAL = 20  # rows, that repay a change of program


def without_zero_rows(program: Program) -> Restated | None:
    """Turn each row of an LMI whose diagonal entry is always zero into equalities."""
    if not (rows := _zero_diagonals(program)):
        return None
    smaller = restricted(program, {k: [np.eye(len(zero))[:, ~zero]] for k, zero in rows.items()})
    E, f, places = [program.E], [program.f], {}
    for k, zero in rows.items():
        A, C = program.coefficients(k).tocsr(), dense(program.lmis[k].constant)
        filled = (abs(A).sum(axis=1).reshape(C.shape) > 0) | (C != 0)
        places[k] = np.flatnonzero(np.triu(zero | zero[:, None], 1) & filled)
        E.append(A[places[k]])
        f.append(C.take(places[k]))
    smaller.program.E, smaller.program.f = scipy.sparse.vstack(E, "csr"), np.concatenate(f)

    def multipliers(duals: Duals) -> Duals:
        y, *ys = np.split(duals.equalities, np.cumsum([len(each) for each in f[:-1]]))
        for (k, zero), own in zip(rows.items(), ys, strict=True):
            half, Z, unit = np.zeros((len(zero),) * 2), duals.lmis[k], np.eye(len(zero))
            half.put(places[k], own / 2)
            Z += half + half.T
            S = complement(Z, unit[:, ~zero], unit[:, zero])
            Z[zero, zero] += 2 * max(-np.linalg.eigvalsh(S)[0], 0.0)
        return replace(duals, equalities=y)

    return Restated(
        smaller.program, lambda each: mapped(smaller.restore(each), multipliers=multipliers)
    )


def without_diagonal_rows(program: Program) -> Restated | None:
    """Make linear inequalities of the rows of a listed LMI that have only their diagonal entry."""
    rows: dict[int, Array] = {}
    for k, lmi in enumerate(program.lmis if program.listed else ()):
        if lmi.order >= _FEWEST_DIAGONAL:
            i, j = np.divmod(program.coefficients(k).indices, lmi.order)
            alone = np.count_nonzero(C := dense(lmi.constant), axis=0) == (C.diagonal() != 0)
            alone[i[i != j]] = False
            rows |= {k: alone} if alone.sum() >= _FEWEST_DIAGONAL else {}
    if not rows:
        return None
    smaller = restricted(program, {k: [np.eye(len(alone))[:, ~alone]] for k, alone in rows.items()})
    G, h = [program.G], [program.h]
    for k, alone in rows.items():
        G.append(program.coefficients(k).tocsr()[np.flatnonzero(alone) * (len(alone) + 1)])
        h.append(program.lmis[k].constant.diagonal()[alone])
    smaller.program.G, smaller.program.h = scipy.sparse.vstack(G, "csr"), np.concatenate(h)

    def multipliers(duals: Duals) -> Duals:
        z, *zs = np.split(duals.inequalities, np.cumsum([len(each) for each in h[:-1]]))
        for (k, alone), own in zip(rows.items(), zs, strict=True):
            duals.lmis[k][alone, alone] = own
        return replace(duals, inequalities=z)

    return Restated(
        smaller.program, lambda each: mapped(smaller.restore(each), multipliers=multipliers)
    )


def without_slack_rows(program: Program) -> Restated | None:
    """Remove the scalars that cost nothing and only add slack, with the rows that they fill."""
    signs = slack_scalars(program)
    if not signs.any():
        return None
    growth = [each.apply(signs) for each in _entries(program)]
    spaces = {k: null_space(B) for k, B in enumerate(growth) if B.any()}
    rises = program.G @ signs
    dropped = {X for X, own in program.slices.items() if signs[own].any()}
    smaller = restricted(program, {k: [N] for k, (N, _) in spaces.items()}, dropped, rises == 0)

    def restore(outcome: Outcome) -> Outcome:
        outcome = smaller.restore(outcome)
        if (x := outcome.x) is not None:
            needs = [0.0, *(-(program.G @ x + program.h)[rises > 0] / rises[rises > 0])]
            for k, F in zip(spaces, values(program, spaces, x), strict=True):
                N, basic = spaces[k]
                T = np.eye(len(N))[:, basic]
                S = complement(F, N, T)
                needs.append(-scipy.linalg.eigvalsh(S, T.T @ growth[k] @ T)[0])
            x += 2 * max(needs) * signs
        return outcome

    return Restated(smaller.program, restore)


def _zero_diagonals(program: Program) -> dict[int, Array]:
    """Return the rows whose diagonal entry is zero at a generic point, for each LMI with some."""
    generic = np.sin(np.arange(1.0, program.size + 1) ** 2)
    rows = {k: dense(lmi.constant).diagonal() == 0 for k, lmi in enumerate(program.lmis)}
    rows = {k: zero for k, zero in rows.items() if zero.any()}
    for zero, F in zip(rows.values(), values(program, rows, generic), strict=True):
        zero &= F.diagonal() == 0
    return {k: zero for k, zero in rows.items() if zero.any()}


def _entries(program: Program) -> list[Entries]:
    """Return the scalars' coefficients in each LMI."""
    if program.sparse or program.listed:
        return [
            Entries.listed(F.order, program.coefficients(k)) for k, F in enumerate(program.lmis)
        ]
    scalars = ([term for term in lmi.terms if not term.variable.shape] for lmi in program.lmis)
    return [
        Entries.of(F.order, own, program.slices)
        for F, own in zip(program.lmis, scalars, strict=True)
    ]


def slack_scalars(program: Program) -> Array:
    """Return a direction along all the free scalars whose coefficients are semidefinite."""
    free = np.zeros(program.size, dtype=bool)
    free[[own.start for X, own in program.slices.items() if not X.shape]] = True
    free &= program.c == 0
    if len(program.f):
        free[program.E.indices] = False
    if not free.any():
        return free
    blocks = _entries(program)
    on_diagonal = [(each.unknowns, each.values, each.rows == each.columns) for each in blocks]
    unknowns = np.concatenate([program.G.indices, *(u[on] for u, _, on in on_diagonal)])
    diagonal = np.concatenate([program.G.data, *(v[on] for _, v, on in on_diagonal)])
    trace, moduli = (np.bincount(unknowns, v, program.size) for v in (diagonal, np.abs(diagonal)))
    free &= (np.abs(trace) == moduli) & (moduli > 0)
    signs = np.divide(1, trace, out=np.zeros(program.size), where=free)
    for each in blocks if free.any() else ():
        on, table = each.rows == each.columns, np.zeros((program.size, each.order), dtype=bool)
        table[each.unknowns[on], each.rows[on]] = True
        signs[
            each.unknowns[~(table[each.unknowns, each.rows] & table[each.unknowns, each.columns])]
        ] = 0
        for k in np.unique(each.unknowns[~on & (signs[each.unknowns] != 0)]):
            M = each.apply(signs * (np.arange(program.size) == k))
            M = M[np.ix_(*[M.any(axis=0)] * 2)]
            signs[k] *= not len(M) or np.linalg.eigvalsh(M)[0] > -_ROUNDING * np.abs(M).max()
    return signs
