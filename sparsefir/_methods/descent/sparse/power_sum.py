"""A smooth model of a sparse loop's highest gain, or of its nearest poles, at some points.

The largest gain of a transfer matrix G is near the root of ``trace((G* G)^q)``. If G is the
resolvent, ``trace(G*^q G^q)`` likewise gives one over the distance to the nearest pole. Each trace
is estimated on a few probing vectors (Hutchinson, 1990). That takes 2 q sparse solves, which also
give the gradient, however many signals there are and however many singular values are level.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._methods.descent.sparse.loop import Signals, SparseLoop, probes
from sparsefir.goals._goal import Estimate

_NEGLIGIBLE = 1e-4  # a term's share of the sum, below which its gradient is left out
_DEPTHS = 8, 16  # the least q and the greatest
_PROBES = 3
_WATCHED, _MOST_WATCHED = 0.6, 40  # the least share of the greatest height, and the most terms


class Term(NamedTuple):
    """A point, the value that it stands for, and about the size of G there.

    An `input` is known to have the largest gain.
    """

    offset: complex
    height: float
    size: float
    input: Array | None = None


class _Trace(NamedTuple):
    """The logarithm of a trace's root, and a function for its gradient."""

    logarithm: float
    slope: Callable[[], Array]


class PowerSum:
    """A p-norm over the terms, each of which is scaled to start from its height."""

    def __init__(
        self, loop: SparseLoop, terms: Sequence[Term], random: Any, of_poles: bool = False
    ) -> None:
        self._loop, self._terms, self._of_poles = loop, terms, of_poles
        self._probes = [probes(random, loop.plant.nw, _PROBES) for _ in terms]
        for i, term in enumerate(terms):
            if term.input is not None and loop.plant.nw > _PROBES:
                self._probes[i] = np.column_stack([self._probes[i], term.input])
        self._at_centre = functools.cache(functools.partial(self._traces, loop))

    def __call__(self, change: Array, power: float) -> Estimate:
        if not self._terms:
            return Estimate(0.0)
        depth = int(np.clip(power / 2, *_DEPTHS))
        traces = centre = self._at_centre(depth)
        if change.any():
            traces = self._traces(self._loop.changed(change), depth)
        rises = [new.logarithm - old.logarithm for new, old in zip(traces, centre, strict=True)]
        logarithms = power * (np.log([each.height for each in self._terms]) + rises)
        shares = np.exp(logarithms - (total := np.logaddexp.reduce(logarithms)))
        counted = [(x, trace) for x, trace in zip(shares, traces, strict=True) if x > _NEGLIGIBLE]
        if not counted:
            return Estimate(math.inf)

        def slope() -> Array:
            return np.asarray(sum(share * trace.slope() for share, trace in counted))

        return Estimate(math.exp(total / power), slope)

    def _traces(self, loop: SparseLoop, depth: int) -> list[_Trace]:
        word = [False] * depth + [True] * depth if self._of_poles else [False, True] * depth
        pairs = zip(self._terms, self._probes, strict=True)
        return [_trace(loop, term, Z, word) for term, Z in pairs]


def watched(points: Array, heights: Array, reaches: Array) -> list[int]:
    """Choose among the highest points, so that none is within the reach of a higher one."""
    left = np.where(heights >= _WATCHED * heights.max(initial=0.0), heights, 0.0)
    chosen: list[int] = []
    while left.any() and len(chosen) < _MOST_WATCHED:
        chosen.append(top := int(left.argmax()))
        left[np.abs(points - points[top]) <= reaches[top]] = 0.0
    return chosen


def _trace(loop: SparseLoop, term: Term, Z: Array, word: list[bool]) -> _Trace:
    """Estimate the trace of the product of G, or of its adjoint where the `word` says True."""
    respond, depth = loop.at(term.offset), len(word) // 2
    V, first = _along(respond, Z, word[:depth], term.size)
    trace = float(np.vdot(V, V).real) + 1e-300

    @functools.cache
    def slope() -> Array:
        """The product is Hermitian, so each factor's y pairs with the u of its mirror image."""
        signals = first + _along(respond, V, word[depth:], term.size)[1]
        forward = np.flatnonzero(np.logical_not(word))
        y, u = (np.hstack([signals[k] for k in each]) for each in (forward, -1 - forward))
        return loop.slope(u.conj(), y) * term.size / (depth * trace)

    return _Trace(math.log(trace) / len(word), slope)


def _along(
    respond: Callable[[Array, bool], Signals], V: Array, word: list[bool], size: float
) -> tuple[Array, list[Array]]:
    """Apply each factor in turn. Return the product, and y or the adjoint's u at each."""
    signals = []
    for adjoint in word:
        V, signal, _ = respond(V / size, adjoint)
        signals.append(signal)
    return V, signals
