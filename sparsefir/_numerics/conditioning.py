"""A system in coordinates that the search can work in, whatever the user's were."""

import numpy as np

from sparsefir._arrays import Array
from sparsefir._numerics.balance import balanced_states
from sparsefir._numerics.statespace import StateSpace, increment, triangular_factor
from sparsefir._numerics.triangular import (
    LARGEST_REFINED_ORDER,
    Triangular,
    exact_increment,
    triangularized,
)
from sparsefir._proof.exact import Exact
from sparsefir._proof.stability import irreducible_blocks
from sparsefir._threads import blas_threads

_TOLERABLE_EXCESS = 30.0
_TOLERABLE_CONDITION = 1e4


def conditioned(system: StateSpace) -> tuple[StateSpace, Array | None]:
    """Return the system in good coordinates and T, where ``x = T x_new``, or itself and None.

    Only the irreducible blocks of A that need it are changed, each by itself. So sparsity between
    blocks is kept, and the states of a weight stay apart from those of the loop.
    """
    A, B, C, _, dt = system
    E, n, changes = increment(A, dt), len(A), []
    with blas_threads(LARGEST_REFINED_ORDER), np.errstate(all="ignore"):
        for block in irreducible_blocks(A):
            if not 1 < len(block) <= LARGEST_REFINED_ORDER:
                continue
            others = np.setdiff1d(np.arange(n), block)
            driven = np.hstack([A[np.ix_(block, others)], B[block]])
            seen = np.vstack([A[np.ix_(others, block)], C[:, block]])
            try:
                if _skewed(E[np.ix_(block, block)]):
                    exact = exact_increment(A[np.ix_(block, block)], dt)
                    ports = Exact.of(_directions(driven)), Exact.of(_directions(seen.T).T)
                    changes.append((block, triangularized(exact, *ports)))
            except (np.linalg.LinAlgError, OverflowError):
                continue  # the block stays as the user gave it
    return _transformed(system, changes) if changes else (system, None)


def _transformed(
    system: StateSpace, changes: list[tuple[Array, Triangular]]
) -> tuple[StateSpace, Array]:
    T, (A, B, C) = np.eye(len(system.A)), map(Exact.of, system[:3])
    for block, (*_, forth, back) in changes:
        A, B = (M.with_rows(block, back @ M[block]) for M in (A, B))
        A, C = (M.T.with_rows(block, forth.T @ M.T[block]).T for M in (A, C))
        T[np.ix_(block, block)] = forth.rounded()
    return system._replace(A=A.rounded(), B=B.rounded(), C=C.rounded()), T


def _skewed(E: Array) -> bool:
    """Tell whether a balanced block is far larger than its poles, or its modes nearly align."""
    E = balanced_states(E)
    poles, vectors = np.linalg.eig(E)
    large = np.linalg.norm(E) > _TOLERABLE_EXCESS * np.linalg.norm(poles)
    return bool(large or np.linalg.cond(vectors) > _TOLERABLE_CONDITION)


def _directions(B: Array) -> Array:
    """Return the nonzero columns at unit length, or a short matrix of the same Gram matrix."""
    lengths = np.linalg.norm(B, axis=0)
    B = B[:, lengths > 0] / lengths[lengths > 0]
    return B if B.shape[1] <= len(B) else triangular_factor(B.T).T
