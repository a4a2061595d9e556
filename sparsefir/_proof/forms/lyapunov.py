"""One Lyapunov matrix, dense or sparse, for one plant's loop or for its transpose."""

import contextlib
import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from sparsefir._errors import InputError
from sparsefir._proof import low_rank
from sparsefir._proof.claims import Claim, Doubles, Evidence, Verdict
from sparsefir._proof.definiteness import decide
from sparsefir._proof.enclosure import Enclosure, SparseEnclosure, dense, entries
from sparsefir._proof.exact import Exact
from sparsefir._proof.kinds.kind import Inequalities, Kind
from sparsefir._proof.loop import Arithmetic, Closed, Loop, Matrix
from sparsefir._proof.low_rank import Updated


def check(claim: Claim, kind: Kind, evidence: Sequence[Evidence]) -> Verdict:
    """Try the block form on enclosures, then the reduced form, and then that exactly.

    A large loop stays sparse. It takes the block form if P is sparse too, or sparse plus low rank,
    and else the reduced.
    """
    (plant,), (own,) = claim.plants, evidence
    loop = Loop(plant, claim.controller, claim.channel)
    validate(own, loop.order)

    @functools.cache
    def closed(arithmetic: Arithmetic) -> Closed:
        system = loop.with_mass(arithmetic)
        return system.T if own.transposed else system

    def matrices(inequalities: Inequalities, arithmetic: Arithmetic) -> list[Matrix]:
        system = closed(SparseEnclosure if loop.is_large else arithmetic)
        return inequalities(claim, system, whole(own, arithmetic))

    attempts: list[tuple[Inequalities, Arithmetic]]
    if loop.is_large:
        is_sparse = scipy.sparse.issparse(own.P) and 4 * own.P.nnz < loop.order**2
        has_update = own.factor is not None and own.factor.size > 0
        if is_sparse and has_update and kind.update and not loop.dt:
            with contextlib.suppress(np.linalg.LinAlgError):
                return _check_low_rank(claim, kind, closed(SparseEnclosure), own)
        is_sparse = is_sparse and own.factor is None
        attempts = [(kind.block, SparseEnclosure) if is_sparse else (kind.reduced, Enclosure)]
    else:
        attempts = [(kind.block, Enclosure), (kind.reduced, Enclosure)]
        attempts += [(kind.reduced, Exact)] * loop.fits_exact_arithmetic
    return decide(functools.partial(matrices, *attempt) for attempt in attempts)


def _check_low_rank(claim: Claim, kind: Kind, loop: Closed, evidence: Evidence) -> Verdict:
    assert kind.update is not None
    P, F = kind.block(claim, loop, in_basis(evidence.P, evidence, SparseEnclosure))
    V = Enclosure.of(evidence.factor)
    VY = V @ Enclosure.of(evidence.core)
    NY = V.block([[loop.massed(VY)], [V.zeros(F.shape[0] - P.shape[0], V.shape[1])]])
    return low_rank.decide(Updated(P, V, VY * 0.5), Updated(F, kind.update(claim, loop, V), NY))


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
