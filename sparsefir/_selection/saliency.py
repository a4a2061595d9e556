"""Which groups to drop from a design or to add to it, by a quadratic model of the closed loop.

Let H be the Gram matrix of the unknowns' effects on the loop, and C its inverse. If the other
unknowns make up for it, setting a group m to zero costs ``x_m' inv(C_mm) x_m`` (Hassibi and Stork,
1993). Freeing a group whose gradient is g gains ``g_m' inv(H_mm) g_m``, once the unknowns that are
already free have been eliminated. So both are one computation, on (x, C) or on (g, H).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from sparsefir._arrays import Array, Mask
from sparsefir._methods import tuning
from sparsefir._methods.descent.merit import FAILURES, Merit
from sparsefir._methods.descent.space import Space
from sparsefir._methods.descent.stabilization import Instability
from sparsefir._methods.descent.surrogate import Surrogate
from sparsefir._selection.groups import Groups


@dataclass(frozen=True, eq=False)
class Saliency:
    """A `vector` and a `matrix`, or only its diagonal, over unknowns with these group `labels`.

    `candidates` are the groups that are yet to be dropped, or to be added if `adding`.
    """

    vector: Array
    matrix: Array
    labels: Array
    candidates: Mask
    costs: Array
    adding: bool

    def ranking(self) -> list[int]:
        """Return the candidates, from the one that is best dropped or added for its cost."""
        labels = np.flatnonzero(self.candidates)
        worth = self._scores()[labels] / self.costs[labels]
        return labels[np.argsort(-worth if self.adding else worth, kind="stable")].tolist()

    def after(self, *labels: int) -> "Saliency":
        """Return the model once these groups have been dropped or added."""
        candidates = self.candidates & ~np.isin(np.arange(len(self.costs)), labels)
        return replace(self._eliminated(np.isin(self.labels, labels)), candidates=candidates)

    def _eliminated(self, members: Mask) -> "Saliency":
        vector, M = self.vector, self.matrix
        if M.ndim == 2 and members.any():
            regression = np.linalg.solve(M[np.ix_(members, members)], M[members]).T
            vector, M = vector - regression @ vector[members], M - regression @ M[members]
        return replace(self, vector=np.where(members, 0.0, vector), matrix=M)

    def _scores(self) -> Array:
        counts = np.bincount(self.labels + 1, minlength=len(self.costs) + 1)[1:]
        scores, order = np.zeros(len(counts)), np.argsort(self.labels, kind="stable")
        firsts = np.searchsorted(self.labels[order], np.arange(len(counts)))
        for count in np.unique(counts[self.candidates & (counts > 0)]):  # groups of a size at once
            alike = self.candidates & (counts == count)
            members = order[firsts[alike, None] + np.arange(count)]
            v, M = self.vector[members], self.matrix
            if M.ndim == 2:
                w = np.linalg.solve(M[members[:, :, None], members[:, None]], v[..., None])[..., 0]
            else:
                w = v / M[members]
            scores[alike] = np.sum(v * w, axis=1)
        return scores


def for_dropping(groups: Groups, chosen: Mask, space: Space, theta: Array) -> Saliency:
    """Return the model of a design on the `chosen` groups. Its vector is the design's x."""
    x, labels = space.point(theta), groups.of_unknowns(space.problem.structure)
    with np.errstate(all="ignore"):
        return Saliency(x, space.metric(x), labels, chosen & ~groups.kept, groups.costs, False)


def for_adding(groups: Groups, chosen: Mask, merit: Merit, theta: Array) -> Saliency:
    """Return the model of a design on the `chosen` groups, given as one of the whole problem.

    The gradient is that of the norm and the hard goals, or that of the poles if they are unstable.
    """
    space, gradient = merit.space, None
    x, known = merit.clipped(space.point(theta)), [[0.0]] * len(space.problem.requirements)
    with np.errstate(all="ignore"):
        try:
            if merit(x, math.inf, known).value < math.inf:
                gradient = Surrogate(merit, x, known, tuning.GRADIENT_SHARPNESS)(x, math.inf)[1]
        except FAILURES:
            pass
        if gradient is None:
            poles = Instability(merit, x)
            gradient = poles(x, poles.excess + max(poles.excess, space.slow_decay))[1]
    C, labels = space.metric(x, 0.1 * space.slowest), groups.of_unknowns(space.problem.structure)
    H = _inverse(C) if C.ndim == 2 else 1 / C
    gradient = np.zeros(space.size) if gradient is None else np.nan_to_num(gradient)
    model = Saliency(gradient, H, labels, ~chosen, groups.costs, True)
    return model._eliminated(np.append(chosen, True)[labels])


def _inverse(C: Array) -> Array:
    scales = np.outer(*[np.sqrt(C.diagonal())] * 2)
    return np.linalg.inv(C / scales) / scales
