"""The pattern of P: the pairs of states that are near each other in the closed loop's graph.

A coupling counts as one more hop for each factor of 20 by which it is weaker than the strongest at
its ends. The width starts at 1, or at 0 beside a hub.
"""

import numpy as np
import scipy.sparse

from sparsefir._limits import MAX_NONZEROS
from sparsefir._models.plant import Plant
from sparsefir._numerics import sparse
from sparsefir._numerics.sparse import Sparse

# Sampling joins a state weakly to many others. A coupling counts as one more hop for each factor
# of this size by which it is weaker than the strongest at its ends.
_FACTOR = 20.0
_OWN_SHARE = 0.2  # a signal sits at the states where it has this share of its largest entry
_HUB = 10  # the factor by which a second hop then adds pairs
_MOST_ENTRIES, _FEW_A_ROW = MAX_NONZEROS // 10, 40  # a pattern may exceed one, and not both


def couplings(plant: Plant, mask: Sparse) -> Sparse:
    """Return the number of hops that each direct coupling of two states counts as.

    The plant is scaled, and each free entry of the gain is taken to be as strong as the plant's
    own couplings.
    """
    own = _between_states(plant.A)
    control = _between_states(abs(plant.B2) @ mask @ abs(plant.C2))
    strengths = scipy.sparse.coo_array(_relative(own).maximum(_relative(control)))
    strengths.data = np.floor(-np.log(strengths.data) / np.log(_FACTOR) + 1e-9) + 1
    return strengths.tocsr()


def pattern(hops: Sparse, width: int) -> Sparse | None:
    """Return the pattern of P at this width, or None if ``A P``, a hop wider, is too large."""
    return None if within(hops, width + 1) is None else within(hops, width)


def first_width(hops: Sparse) -> int:
    """Return 1, unless a hub with many neighbours would then make ``A P`` nearly dense."""
    one, two = within(hops, 1), within(hops, 2)
    return int(one is not None and two is not None and two.nnz <= _HUB * one.nnz)


def within(hops: Sparse, width: int) -> Sparse | None:
    """Return the pairs of states at most `width` hops apart, or None if they are too many."""
    near = [sparse.eye(hops.shape[0]).astype(bool)]
    steps = [scipy.sparse.csr_array(hops == length) for length in range(1, width + 1)]
    for _ in range(width):
        reached = near[-1]
        for earlier, step in zip(reversed(near), steps, strict=False):
            for rows in sparse.row_blocks(earlier, step):
                part = earlier[rows] @ step
                if reached.nnz + part.nnz > max(_MOST_ENTRIES, _FEW_A_ROW * hops.shape[0]):
                    return None
                reached = reached + sparse.eye(hops.shape[0])[:, rows].astype(bool) @ part
        near.append(reached)
    return near[-1]


def neighbours(plant: Plant) -> Sparse:
    """Return the links of a scaled plant whose sensor and actuator are at most one hop apart."""
    near = within(couplings(plant, sparse.zeros(plant.nu, plant.ny)), 1)
    B, C = (sparse.above(M, _OWN_SHARE).astype(bool) for M in (plant.B2, plant.C2))
    return scipy.sparse.csr_array(B.T @ C.T if near is None else B.T @ near @ C.T)


def _between_states(A: Sparse) -> Sparse:
    upper = scipy.sparse.triu(abs(A) + abs(A).T, 1)
    return sparse.above(upper + upper.T, 0.0)


def _relative(M: Sparse) -> Sparse:
    """Divide each entry by the largest in its row or the largest in its column, whichever less."""
    shares = sparse.scaled(M, 1 / sparse.largest(M, 1))
    return shares.maximum(shares.T)
