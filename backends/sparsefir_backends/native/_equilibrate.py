"""The units in which a program's data are balanced.

Nesterov-Todd steps do not depend on the units of the rows or of the unknowns. The first iterate
and the measures of accuracy do, so they are taken in these units, and the data stay as they are.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparsefir.lmi import Array, Variable
from sparsefir_backends.native._constraints import Constraints

_POWER = 0.5  # of the means, which is low so that one large entry does not decide them
_MOST_SWEEPS = 100
_SETTLED = 1.2  # the ratio by which the last sweep changes no row's unit
_NEGLIGIBLE = 1e-8


class Units(NamedTuple):
    """For each constraint, the diagonal matrix that counts as its identity, and x's units."""

    rows: list[Array]
    unknowns: Array


def plain_units(constraints: Constraints) -> Units:
    """Return the units that the data came in."""
    rows = [np.ones(len(each)) for each in constraints.constants()]
    return Units(rows, np.ones(constraints.program.size))


def equilibrate(constraints: Constraints) -> Units:
    """Return units in which the nonzeros of every row, and of every coefficient, average 1.

    This is Sinkhorn's iteration, with the constants as the coefficient of one more unknown. Its
    limit exists for any pattern, and does not depend on the units that the data came in.
    """
    moduli = _Moduli.of(constraints)
    pattern = moduli.mapped(np.sign)
    moduli = moduli.mapped(lambda M: M**_POWER)
    d, s = np.ones(moduli.height), np.ones(constraints.program.size + 1)
    in_rows, in_columns = pattern.rows(d, s), pattern.columns(d)
    s = _ratio(in_columns, moduli.columns(d))
    for _ in range(_MOST_SWEEPS):
        change = np.sqrt(_ratio(in_rows, moduli.rows(d, s)))
        d *= change
        s = _ratio(in_columns, moduli.columns(d))
        if change.max() <= _SETTLED**_POWER * change.min():
            break
    d, s = d ** (1 / _POWER), s ** (1 / _POWER)
    return Units(np.split(d**-2 / s[-1], moduli.edges[1:])[:-1], s[:-1] / s[-1])


@dataclass(frozen=True, eq=False)
class _Moduli:
    """The moduli of the data, with the rows of all constraints in one list."""

    edges: Array
    height: int
    size: int
    places: tuple[Array, Array, Array]
    values: Array
    terms: list[tuple[slice, Variable, slice, Array, Array]]

    @classmethod
    def of(cls, constraints: Constraints) -> _Moduli:
        program, last = constraints.program, constraints.program.size
        edges = np.cumsum([0, *map(len, constraints.constants())])
        listed, terms = [], []
        for block, start in zip(constraints.blocks, edges, strict=False):
            entries, span = block.scalars, slice(start, start + block.order)
            values = entries.values * (1 + (entries.rows == entries.columns))
            listed.append((entries.unknowns, start + entries.rows, start + entries.columns, values))
            i, j = np.nonzero(np.triu(_significant(block.constant)))
            listed.append((np.full(len(i), last), start + i, start + j, block.constant[i, j]))
            for X, L, R, scale in block.terms:
                terms.append(
                    (span, X, program.slices[X], _significant(2 * scale * L), _significant(R))
                )
        start = edges[len(constraints.blocks)]
        linear = [(constraints.G, constraints.h)]
        for A, b in [*linear, (program.E, program.f)] if len(program.f) else linear:
            if len(b):
                rows = start + np.arange(len(b))
                i = np.repeat(rows, np.diff(A.indptr))
                listed += [(A.indices, i, i, A.data), (np.full(len(b), last), rows, rows, b)]
                start += len(b)
        unknowns, i, j, values = map(np.concatenate, zip(*listed, strict=True))
        return cls(edges, start, last + 1, (unknowns, i, j), np.abs(values), terms)

    def mapped(self, function: Callable[[Array], Array]) -> _Moduli:
        terms = [(span, X, own, function(L), function(R)) for span, X, own, L, R in self.terms]
        return replace(self, values=function(self.values), terms=terms)

    def columns(self, d: Array) -> Array:
        """Return each unknown's sum, and then the constants', with the rows times d."""
        unknowns, i, j = self.places
        sums = np.bincount(unknowns, self.values * d[i] * d[j], self.size).astype(float)
        for span, X, own, L, R in self.terms:
            sums[own] += X.adjoint(np.outer(d[span] @ L, d[span] @ R))
        return sums

    def rows(self, d: Array, s: Array) -> Array:
        """Return each row's sum, with the rows times d and the unknowns times s."""
        unknowns, i, j = self.places
        scaled = self.values * s[unknowns] * d[i] * d[j]
        sums = np.add(*(np.bincount(each, scaled, self.height) for each in (i, j)), dtype=float)
        for span, X, own, L, R in self.terms:
            S = X.unpack(s[own])
            sums[span] += d[span] * (L @ (S @ (d[span] @ R)) + R @ (d[span] @ L @ S))
        return sums


def _significant(M: Array) -> Array:
    """Return the moduli, less those that are negligible in their row and in their column."""
    M = np.abs(M)
    floor = np.minimum(M.max(axis=0, initial=0), M.max(axis=1, initial=0)[:, None])
    return np.where(_NEGLIGIBLE * floor < M, M, 0.0)


def _ratio(counts: Array, sums: Array) -> Array:
    return np.divide(counts, sums, out=np.ones(len(sums)), where=sums > 0)
