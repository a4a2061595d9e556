"""A smooth stand-in for a goal's value on a sparse loop, with its gradient.

All three kinds of value are sums of powers of a transfer matrix G over a grid. The squared H2 norm
sums ``trace(G* G)``. The largest gain is near the root of ``trace((G* G)^q)``. If G is the
resolvent, ``trace(G*^q G^q)`` likewise gives one over the distance to the nearest pole. Each trace
is estimated on a few probing vectors (Hutchinson, 1990). That takes 2 q sparse solves, which also
give the gradient, however many signals there are and however many singular values are level.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from sparsefir._arrays import Array
from sparsefir._methods.network.loop import SparseLoop, Work, probes
from sparsefir._models.plant import Plant
from sparsefir._numerics.sparse import Sparse

_NEGLIGIBLE = 9.0  # the logarithm of the ratio of the sum to a term whose gradient is left out
_EFFECT_PROBES = 8


@dataclass
class Term:
    """A point and its probes Z. A term with a `height` is scaled to start from that."""

    offset: complex
    Z: Array
    height: float | None = None
    correction: float = 0.0


@dataclass(frozen=True, eq=False)
class PowerSum:
    """The p-norm, for p the `power`, of the terms' roots of ``trace(Z* M Z)``.

    M is the product of G, or of its adjoint where the `word` says True. `scale` is about the size
    of G. The gain may change in these `entries`.
    """

    plant: Plant
    word: list[bool]
    power: float
    terms: list[Term]
    scale: float
    entries: tuple[Array, Array]
    work: Work

    def __call__(self, K: Sparse, ceiling: float = math.inf) -> tuple[float, Array | None]:
        """Return the logarithm and, if that is below the ceiling, its gradient in the entries."""
        loop, half = SparseLoop(self.plant, K, self.work), len(self.word) // 2
        total, logarithms, slopes = -math.inf, [], []
        for term in self.terms:
            V, first = self._along(loop, term.offset, term.Z, self.word[:half])
            trace = float(np.vdot(V, V).real) + 1e-300
            logarithm = math.log(trace) / len(self.word)
            if term.height is not None:
                term.correction, term.height = math.log(term.height / self.scale) - logarithm, None
            logarithm = self.power * (logarithm + term.correction)
            if not (total := float(np.logaddexp(total, logarithm))) < self.power * ceiling:
                return math.inf, None
            if logarithm > total - _NEGLIGIBLE:
                second = self._along(loop, term.offset, V, self.word[half:])[1]
                logarithms.append(logarithm)
                slopes.append(self._slope(first + second) * self.scale / (half * trace))
        return total / self.power, scipy.special.softmax(logarithms) @ np.array(slopes)

    def effects(self, K: Sparse, random: Any) -> Array:
        """Return the mean square of each entry's effect on G, in units of the scale."""
        loop, (rows, columns) = SparseLoop(self.plant, K, self.work), self.entries
        effects = np.zeros(len(rows))
        for term in self.terms:
            y = loop.apply(term.offset, probes(random, self.plant.nw, _EFFECT_PROBES), False)[1]
            u = loop.apply(term.offset, probes(random, self.plant.nz, _EFFECT_PROBES), True)[1]
            effects += (np.abs(u) ** 2).sum(axis=1)[rows] * (np.abs(y) ** 2).sum(axis=1)[columns]
        return effects / (self.scale**2 * len(self.terms))

    def _along(
        self, loop: SparseLoop, offset: complex, V: Array, word: list[bool]
    ) -> tuple[Array, list[Array]]:
        """Apply each factor in turn. Return the product, and y or the adjoint's u at each."""
        signals = []
        for adjoint in word:
            V, signal, _ = loop.apply(offset, V / self.scale, adjoint)
            signals.append(signal)
        return V, signals

    def _slope(self, signals: list[Array]) -> Array:
        """M is Hermitian, so each factor's y pairs with the u of its mirror image."""
        forward, (rows, columns) = np.flatnonzero(np.logical_not(self.word)), self.entries
        y = np.hstack([signals[k] for k in forward])
        u = np.hstack([signals[-1 - k] for k in forward])
        return np.asarray(np.einsum("ij,ij->i", u[rows].conj(), y[columns]).real)
