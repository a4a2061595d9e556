"""One Lyapunov matrix, dense or sparse, for one plant's loop or for its transpose."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from sparsefir._errors import InputError
from sparsefir._proof.claims import Claim, Doubles, Evidence, Verdict
from sparsefir._proof.definiteness import decide
from sparsefir._proof.enclosure import Enclosure, SparseEnclosure, dense, entries
from sparsefir._proof.exact import Exact
from sparsefir._proof.kinds.kind import Inequalities, Kind
from sparsefir._proof.loop import Arithmetic, Loop, Matrix


def check(claim: Claim, kind: Kind, evidence: Sequence[Evidence]) -> Verdict:
    """Try the block form on enclosures, then the reduced form, and then that exactly.

    A large loop stays sparse. It takes the block form if P is sparse too, and else the reduced.
    """
    (plant,), (own,) = claim.plants, evidence
    loop = Loop(plant, claim.controller, claim.channel)
    validate(own, loop.order)
    closed = functools.cache(loop.with_mass)

    def matrices(inequalities: Inequalities, arithmetic: Arithmetic) -> list[Matrix]:
        system = closed(SparseEnclosure if loop.is_large else arithmetic)
        system = system.T if own.transposed else system
        return inequalities(claim, system, whole(own, arithmetic))

    attempts: list[tuple[Inequalities, Arithmetic]]
    if loop.is_large:
        is_sparse = scipy.sparse.issparse(own.P) and own.factor is None
        is_sparse = is_sparse and 4 * own.P.nnz < loop.order**2
        attempts = [(kind.block, SparseEnclosure) if is_sparse else (kind.reduced, Enclosure)]
    else:
        attempts = [(kind.block, Enclosure), (kind.reduced, Enclosure)]
        attempts += [(kind.reduced, Exact)] * loop.fits_exact_arithmetic
    return decide(functools.partial(matrices, *attempt) for attempt in attempts)


def validate(evidence: Evidence, order: int) -> None:
    """Raise InputError unless P is symmetric, and it and its basis are finite and of this order."""
    P = evidence.P
    for name, M in ("P", P), ("Its basis", P if evidence.basis is None else evidence.basis):
        if np.shape(M) != (order, order):
            raise InputError(f"{name} has shape {np.shape(M)}, and the loop has order {order}.")
        if np.iscomplexobj(M) or not np.isfinite(entries(M)).all():
            raise InputError(f"{name} has an entry that is not finite and real.")
    if entries(np.transpose(P) != P).any():
        raise InputError("P is not symmetric.")
    V, Y = np.asarray(evidence.factor), evidence.core
    if evidence.factor is not None or Y is not None:
        if V.ndim != 2 or len(V) != order or np.iscomplexobj(V):
            raise InputError(f"Its factor must be a real matrix of {order} rows.")
        if not np.isfinite(V).all():
            raise InputError("Its factor has an entry that is not finite.")
        validate(Evidence(Y), V.shape[1])


def whole(evidence: Evidence, arithmetic: Arithmetic) -> Matrix:
    """Return the Lyapunov matrix, with its basis and its update."""
    P = in_basis(evidence.P, evidence, arithmetic)
    if evidence.factor is None:
        return P
    V = arithmetic.of(evidence.factor)
    return P + V @ arithmetic.of(evidence.core) @ V.T


def has_unit_P(evidence: Evidence) -> bool:
    """Say whether there is a basis, in which P is the identity."""
    if evidence.basis is None:
        return False
    return bool(np.array_equal(dense(evidence.P), np.eye(len(evidence.basis))))


def in_basis(M: Doubles, evidence: Evidence, arithmetic: Arithmetic) -> Matrix:
    """Return ``T M T'``, for the evidence's basis T."""
    if evidence.basis is None:
        return arithmetic.of(M)
    T = arithmetic.of(evidence.basis)
    return T @ arithmetic.of(M) @ T.T
