"""The multipliers with which a corner's inequality absorbs the remainder of a sampled hull."""

import dataclasses

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array
from sparsefir._proof import Claim, Evidence
from sparsefir._proof.enclosure import Enclosure
from sparsefir._proof.forms import hull
from sparsefir._proof.kinds import KINDS
from sparsefir._proof.loop import Loop

_ROUNDS = 12


def with_multipliers(claim: Claim, evidence: list[Evidence]) -> list[Evidence]:
    """Return the corners' evidence, with multipliers if the plants are sampled."""
    if (R := hull.remainder(claim)) is None:
        return evidence
    kind, completed = KINDS[claim.kind], []
    for plant, own in zip(claim.plants, evidence, strict=True):
        loop = Loop(plant, claim.controller, claim.channel)
        M, _, G = hull.corner(claim, kind, loop, own, Enclosure)
        Q = hull.exposure(kind, loop, G, M.shape[0])
        completed.append(dataclasses.replace(own, multipliers=_best(M.middle, Q.middle, R)))
    return completed


def _best(M: Array, Q: Array, R: Array) -> Array:
    """Return the multipliers whose penalty takes the least share of M, which must be definite.

    The bound is tight along a direction if they are the sizes of p and q there. So they are set to
    the sizes over a mixture of directions, to which the worst ones are added in turn.
    """
    root = np.linalg.cholesky(M)
    V = scipy.linalg.solve_triangular(root, np.hstack([np.eye(len(M), len(R)), Q.T]), lower=True)
    squares, least = np.mean(V * V, axis=0), np.inf
    for count in range(_ROUNDS):
        sizes = np.sqrt(squares).clip(1e-50, 1e50)[None]
        penalty = (V * np.concatenate(hull.penalties(R, sizes))) @ V.T
        shares, directions = np.linalg.eigh(penalty)
        if not count or shares[-1] < least:
            best, least = sizes, shares[-1]
        squares += ((directions[:, -1] @ V) ** 2 - squares) / (count + 2)
    return best
