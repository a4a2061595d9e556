"""A small system in place of a large loop's step response, with a bound on their difference.

The evidence's P proves that the loop decays, and so that ``|M x|``, in the norm of P, shrinks for
the transposed loop. That has the same step response, so it is the one that is followed. Its state
is its final value plus ``V xi`` plus an error, which only the residual ``(E V - M V E_r) xi``
drives. The Gramian of xi is below I, so the error stays below the residual's Frobenius norm over
the root of the share of P that is lost in a unit of time.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._proof import reductions
from sparsefir._proof.claims import Claim, Evidence, Projection
from sparsefir._proof.definiteness import positive
from sparsefir._proof.enclosure import Enclosure, SparseEnclosure, dense
from sparsefir._proof.forms import lyapunov
from sparsefir._proof.kinds import decay
from sparsefir._proof.kinds.kind import symmetric
from sparsefir._proof.loop import Loop

_SAFE = 1 + 1e-12  # covers the few roundings in a bound


class FreeResponse(NamedTuple):
    """A step response is its `final` value plus ``C x``, to within a `doubt`.

    x moves from `start` with the increment E.
    """

    E: Enclosure
    C: Enclosure
    start: Enclosure
    final: Enclosure
    doubt: float = 0.0


def projected(claim: Claim, loop: Loop, evidence: Evidence, small: Projection) -> FreeResponse:
    """Raise InputError unless the evidence bounds the difference."""
    V, rest, E_r, start = map(Enclosure.of, _validated(small, loop.order))
    decaying = claim._replace(kind="decay", bound=small.time_constant, limits=None)
    reductions.validate(decaying, decay.KIND)
    if not (verdict := lyapunov.check(decaying, decay.KIND, [evidence])).holds:
        raise InputError(f"The loop is not proved to decay. {verdict.reason}")
    lost = E_r + E_r.T + E_r @ E_r.T if loop.dt else E_r + E_r.T
    if not positive(-lost - start @ start.T).holds:
        raise InputError("The small system's Gramian is not proved to be below I.")

    closed = loop.with_mass(SparseEnclosure)
    closed = closed.T if evidence.transposed else closed
    is_sparse = scipy.sparse.issparse(evidence.P) and evidence.factor is None
    arithmetic = SparseEnclosure if is_sparse and evidence.basis is None else Enclosure
    P = lyapunov.whole(evidence, arithmetic)
    reach = arithmetic.of(np.array([[small.reach]]))
    if not positive(symmetric([[closed.as_states(P), closed.B], [reach]])).holds:
        raise InputError("The output is not proved to be bounded by the state as stated.")

    def seen(X: Enclosure) -> float:
        """Bound the output of the state whose ``M x`` has the norm of X."""
        return math.sqrt(small.reach * float(X.inner(P @ X).modulus().sum())) * _SAFE

    dual, loss = closed.T, float(decay.loss(decaying, loop.dt)) / _SAFE
    B, D = (Enclosure(dense(M.middle), dense(M.radius)) for M in (dual.B, dual.D))
    at_end = 2 * seen(dual.E @ rest + B) / loss
    at_start = seen(dual.massed(rest + V @ start))
    driven = seen(dual.E @ V - dual.massed(V @ E_r)) / math.sqrt(loss)
    final = dual.C @ rest + D + Enclosure(np.zeros((1, 1)), np.array([[at_end * _SAFE]]))
    return FreeResponse(E_r, dual.C @ V, start, final, (at_end + at_start + driven) * _SAFE)


def _validated(small: Projection, order: int) -> list[Array]:
    matrices, count = [dense(M) for M in small[:4]], len(small.increment)
    shapes = [(order, count), (order, 1), (count, count), (count, 1)]
    if [M.shape for M in matrices] != shapes or not all(np.isfinite(M).all() for M in matrices):
        raise InputError("The small system does not fit the loop, or is not finite.")
    if not 1e-100 < small.reach < 1e100:
        raise InputError("The bound on the output is not a positive number of ordinary size.")
    return matrices
