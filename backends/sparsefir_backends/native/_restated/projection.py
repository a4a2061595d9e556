"""The projection lemma, which removes a full matrix K that is in one LMI and nowhere else.

Some K makes ``F + L K R' + R K' L'`` positive definite exactly when F is so on the null space of
``L'`` and on that of ``R'`` (Gahinet and Apkarian; Iwasaki and Skelton).
"""

import numpy as np

from sparsefir.lmi import Array, Patterned, Program
from sparsefir_backends._structure import Factored
from sparsefir_backends.native._bases import is_full
from sparsefir_backends.native._cost import cone_cost, factorization_cost
from sparsefir_backends.native._method import Outcome
from sparsefir_backends.native._restated.congruence import (
    Restated,
    complement,
    null_space,
    product,
    restricted,
    values,
)

_MOST_CANDIDATES = 8


def without_free_matrix(program: Program) -> Restated | None:
    """Remove the largest such K, if that saves more than a second LMI costs."""
    if program.sparse or program.listed:
        return None
    full = [X for X in program.variables if isinstance(X, Patterned) and is_full(X)]
    for K in sorted(full, key=lambda X: -X.size)[:_MOST_CANDIDATES]:
        own = program.slices[K]
        users = [k for k, lmi in enumerate(program.lmis) if any(t.variable is K for t in lmi.terms)]
        saved = factorization_cost(program.size, 0) - factorization_cost(program.size - K.size, 0)
        if len(users) != 1 or saved < cone_cost(program.lmis[users[0]].order):
            continue
        if program.c[own].any() or program.G[:, own].nnz or program.E[:, own].nnz:
            continue
        terms = Factored.of(program.lmis[users[0]], program.slices).terms
        if len(terms := tuple(term for term in terms if term.variable is K)) == 1:
            return _projected(program, users[0], K, terms[0].scale * terms[0].L, terms[0].R)
    return None


def _projected(program: Program, index: int, K: Patterned, L: Array, R: Array) -> Restated:
    N_L, N_R = null_space(L)[0], null_space(R)[0]
    within, only_L = null_space(product(N_L, R))
    T_0, T_1, T_2 = N_L @ within, N_L[:, only_L], N_R[:, null_space(product(N_R, L))[1]]
    T_3 = null_space(np.hstack([T_0, T_1, T_2]))[0]
    bases = [N for N, own in ((N_L, T_1), (N_R, T_2)) if own.size] or [N_L]
    smaller = restricted(program, {index: bases}, [K])

    def restore(outcome: Outcome) -> Outcome:
        """Choose K so that, beyond the common null space T_0, F is block diagonal."""
        outcome = smaller.restore(outcome)
        if (x := outcome.x) is not None:
            T = np.hstack([T_1, T_3, T_2])
            S = complement(values(program, [index], x)[0], T_0, T)
            first, last = T_1.shape[1], T_1.shape[1] + T_3.shape[1]
            corner = S[first:last, first:last]
            corner[:] = (corner - np.diag(np.abs(corner).sum(axis=1))) / 2
            left, right = np.linalg.pinv(T[:, first:].T @ L), np.linalg.pinv(T[:, :last].T @ R)
            x[program.slices[K]] = -(left @ S[first:, :last] @ right.T).ravel()
        return outcome

    return Restated(smaller.program, restore)
