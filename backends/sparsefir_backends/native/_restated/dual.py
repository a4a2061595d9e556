"""The dual program, which is the smaller one when most entries of the LMIs are unknowns.

List the entries of the cones and of the equalities as ``M x + d``. The dual is to minimize ``d'u``
subject to ``M'u = c``, with the first part of u in the cones. An entry that holds one unknown alone
lets that unknown's equation be solved for its own u. The rest of u are the dual's unknowns.
"""

import math

import numpy as np
import scipy.sparse

from sparsefir.lmi import Array, Duals, Program, Stop
from sparsefir_backends.native._constraints import dense
from sparsefir_backends.native._cost import factorization_cost
from sparsefir_backends.native._dense import triangle
from sparsefir_backends.native._method import Outcome
from sparsefir_backends.native._restated.congruence import Restated
from sparsefir_backends.native._restated.faces import slack_scalars

_MOST_NONZEROS = 8  # for each entry of the LMIs
_WORTHWHILE = 2e6  # operations saved in each iteration
_MIRRORED = {Stop.INFEASIBLE: Stop.UNBOUNDED, Stop.UNBOUNDED: Stop.INFEASIBLE}


def as_dual(program: Program) -> Restated | None:
    """Return the dual, if it is much cheaper to factor, or cheaper and confined to a plain face.

    Otherwise the program is better as it is, since every iterate then meets the equalities.
    """
    listings = [triangle(lmi.order) for lmi in program.lmis] if len(program.f) else []
    edges = np.cumsum([0, *(len(each.places) for each in listings), len(program.h)])
    height, cost = edges[-1] + len(program.f), factorization_cost(program.size, len(program.f))
    if not listings or factorization_cost(max(height - program.size, 0), 0) > cost:
        return None
    if cost < _WORTHWHILE and program.f.all():  # It takes a zero to confine entries to a face.
        return None
    if _nonzeros(program) > _MOST_NONZEROS * (height + program.E.nnz):
        return None
    rows = [program.coefficients(k).tocsr()[each.places] for k, each in enumerate(listings)]
    M = scipy.sparse.vstack([*rows, program.G, program.E], "csr")
    M.eliminate_zeros()
    alone = np.flatnonzero(np.diff(M.indptr)[: edges[-1]] == 1)
    solved, first = np.unique(M.indices[M.indptr[alone]], return_index=True)
    pivots, free = alone[first], np.delete(np.arange(program.size), solved)
    rest, a = np.delete(np.arange(height), pivots), M.data[M.indptr[pivots]]
    if (saving := cost - factorization_cost(len(rest), len(free))) < 0:
        return None
    pairs = zip(program.lmis, listings, strict=True)
    d = np.concatenate(
        [*(dense(lmi.constant).take(each.places) for lmi, each in pairs), program.h, program.f]
    )

    # u = origin + B v
    origin, M_T = np.zeros(height), M[rest].T.tocsr()
    origin[pivots] = program.c[solved] / a
    own = scipy.sparse.diags_array(-1 / a) @ M_T[solved]
    B = scipy.sparse.vstack([own, scipy.sparse.eye_array(len(rest))], "csr")
    B = B[np.argsort(np.r_[pivots, rest])]
    lmis = []
    for start, each in zip(edges, listings, strict=False):
        halves = each.weights[each.rows] ** -2
        A = scipy.sparse.diags_array(halves.ravel()) @ B[start + each.rows.ravel()]
        lmis.append((scipy.sparse.csr_array(halves * origin[start + each.rows]), A))
    linear = slice(edges[-2], edges[-1])
    dual = Program.from_matrices(program.name, B.T @ d, lmis, B[linear], origin[linear])
    dual.E, dual.f = M_T[free], -program.c[free]
    if saving < _WORTHWHILE and not slack_scalars(dual).any():
        return None

    def point(duals: Duals, weight: float) -> Array:
        entries = (S.take(each.places) for S, each in zip(duals.lmis, listings, strict=True))
        s, x = np.concatenate([*entries, duals.inequalities]), np.zeros(program.size)
        x[solved], x[free] = (s[pivots] - weight * d[pivots]) / a, -duals.equalities
        return x

    def multipliers(v: Array, weight: float) -> Duals:
        *entries, z, y = np.split(weight * origin + B @ v, edges[1:])
        pairs = zip(entries, listings, strict=True)
        return Duals(tuple((u / each.weights**2)[each.rows] for u, each in pairs), z, y)

    def restore(outcome: Outcome) -> Outcome:
        stop, v, duals, ray, remark = outcome
        if ray is not None:
            ray = point(ray, 0.0) if isinstance(ray, Duals) else multipliers(ray, 0.0)
            return Outcome(_MIRRORED[stop], None, None, ray, remark)
        x = None if duals is None else point(duals, 1.0)
        if v is None:
            return Outcome(stop, x, remark=remark)
        return Outcome(stop, x, multipliers(v * program.c.any(), 1.0), remark=remark)

    return Restated(dual, restore)


def _nonzeros(program: Program) -> float:
    """Return about how many nonzeros the coefficients have, without writing them out."""
    if program.sparse:
        return sum(program.coefficients(k).nnz for k in range(len(program.lmis)))
    total = 0.0
    for term in (term for lmi in program.lmis for term in lmi.terms):
        factors = zip((term.left, term.right), term.variable.shape or (1, 1), strict=True)
        fills = (np.count_nonzero(M) / max(n, 1) for M, n in factors if M is not None)
        total += term.variable.size * math.prod(fills)
    return total
