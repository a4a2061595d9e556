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


def as_dual(program: Program) -> Restated | None:
    """Return the dual, if it is much cheaper to factor, or cheaper and confined to a plain face.

    Otherwise the program is better as it is, since every iterate then meets the equalities.
    """
    height = (
        sum(math.comb(lmi.order + 1, 2) for lmi in program.lmis) + len(program.h) + len(program.f)
    )
    cost = factorization_cost(program.size, len(program.f))
    if not len(program.f) or factorization_cost(max(height - program.size, 0), 0) > cost:
        return None
    if cost < _WORTHWHILE and program.f.all():  # It takes a zero to confine entries to a face.
        return None
    if _nonzeros(program) > _MOST_NONZEROS * (height + program.E.nnz):
        return None
    dual = _Dual(program)
    saving = cost - factorization_cost(dual.program.size, len(dual.program.f))
    if saving < 0 or (saving < _WORTHWHILE and not slack_scalars(dual.program).any()):
        return None
    return Restated(dual.program, dual.restore)


class _Dual:
    """The dual as a `program` in v, where ``u = origin + B v``."""

    def __init__(self, primal: Program) -> None:
        self._primal = primal
        self._listings = listings = [triangle(lmi.order) for lmi in primal.lmis]
        self._edges = edges = np.cumsum([0, *(len(t.places) for t in listings), len(primal.h)])
        rows = [primal.coefficients(k).tocsr()[t.places] for k, t in enumerate(listings)]
        M = scipy.sparse.vstack([*rows, primal.G, primal.E], "csr")
        M.eliminate_zeros()
        constants = [dense(primal.lmis[k].constant).take(t.places) for k, t in enumerate(listings)]
        self._d = np.concatenate([*constants, primal.h, primal.f])

        # Each `solved` unknown is alone in its pivot row, with the coefficient a.
        alone = np.flatnonzero(np.diff(M.indptr)[: edges[-1]] == 1)
        self._solved, first = np.unique(M.indices[M.indptr[alone]], return_index=True)
        self._pivots, self._free = alone[first], np.delete(np.arange(primal.size), self._solved)
        self._a = M.data[M.indptr[self._pivots]]
        rest = np.delete(np.arange(len(self._d)), self._pivots)
        M_T = M[rest].T.tocsr()
        self._origin = origin = np.zeros(len(self._d))
        origin[self._pivots] = primal.c[self._solved] / self._a
        own = scipy.sparse.diags_array(-1 / self._a) @ M_T[self._solved]
        B = scipy.sparse.vstack([own, scipy.sparse.eye_array(len(rest))], "csr")
        self._B = B = B[np.argsort(np.r_[self._pivots, rest])]

        lmis = []
        for start, listing in zip(edges, listings, strict=False):
            halves, entries = listing.weights[listing.rows] ** -2, start + listing.rows
            A = scipy.sparse.diags_array(halves.ravel()) @ B[entries.ravel()]
            lmis.append((scipy.sparse.csr_array(halves * origin[entries]), A))
        G, h = B[edges[-2] : edges[-1]], origin[edges[-2] : edges[-1]]
        self.program = Program.from_matrices(primal.name, B.T @ self._d, lmis, G, h)
        self.program.E, self.program.f = M_T[self._free], -primal.c[self._free]

    def restore(self, outcome: Outcome) -> Outcome:
        """Exchange the point and the multipliers. A ray has no constant part."""
        stop, v, duals, ray, remark = outcome
        if isinstance(ray, Duals):
            return Outcome(Stop.UNBOUNDED, None, ray=self._point(ray, 0 * self._d))
        if ray is not None:
            return Outcome(Stop.INFEASIBLE, None, ray=self._multipliers(self._B @ ray))
        if v is None or duals is None:
            return Outcome(stop, None, remark=remark)
        u = self._origin + self._B @ v if self._primal.c.any() else 0 * self._origin
        return Outcome(stop, self._point(duals, self._d), self._multipliers(u), remark=remark)

    def _point(self, duals: Duals, d: Array) -> Array:
        entries = (S.take(t.places) for S, t in zip(duals.lmis, self._listings, strict=True))
        s, x = np.concatenate([*entries, duals.inequalities]), np.zeros(self._primal.size)
        x[self._solved] = (s[self._pivots] - d[self._pivots]) / self._a
        x[self._free] = -duals.equalities
        return x

    def _multipliers(self, u: Array) -> Duals:
        *entries, z, y = np.split(u, self._edges[1:])
        pairs = zip(entries, self._listings, strict=True)
        return Duals(tuple((each / t.weights**2)[t.rows] for each, t in pairs), z, y)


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
