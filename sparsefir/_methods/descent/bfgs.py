"""BFGS with a weak Wolfe line search, which copes with kinks (Lewis and Overton, 2013)."""

import collections
import math
from collections.abc import Callable, Iterator

import numpy as np

from sparsefir._arrays import Array

Merit = Callable[[Array, float], tuple[float, Array | None]]
"""A value and its gradient. Above the second argument, any value above it will do, and None."""

_ARMIJO, _WOLFE = 1e-4, 0.9
_TRIALS = 20
_MEMORY = 40


class _DenseInverseHessian:
    def __init__(self, metric: Array) -> None:
        self.H = metric.copy()

    def times(self, gradient: Array) -> Array:
        return self.H @ gradient

    def update(self, s: Array, y: Array) -> None:
        Hy, sy = self.H @ y, s @ y
        half = np.outer(s, ((1 + y @ Hy / sy) / 2 * s - Hy) / sy)
        self.H += half + half.T


class _LimitedInverseHessian:
    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal
        self.pairs: collections.deque[tuple[Array, Array]] = collections.deque(maxlen=_MEMORY)

    def times(self, gradient: Array) -> Array:
        weights = []
        for s, y in reversed(self.pairs):
            weights.append(s @ gradient / (s @ y))
            gradient = gradient - weights[-1] * y
        direction = self.diagonal * gradient
        for (s, y), weight in zip(self.pairs, reversed(weights), strict=True):
            direction += (weight - y @ direction / (s @ y)) * s
        return direction

    def update(self, s: Array, y: Array) -> None:
        self.pairs.append((s, y))


class InverseHessian:
    """What BFGS has learnt of the curvature, which can be carried on to a similar function.

    `metric` is a first inverse Hessian, or its diagonal, and then memory is limited. Its size
    matters only in that the first step tried has length one in it.
    """

    def __init__(self, metric: Array) -> None:
        self.metric = metric
        self.matrix: _DenseInverseHessian | _LimitedInverseHessian | None = None

    def begin(self, gradient: Array) -> _DenseInverseHessian | _LimitedInverseHessian | None:
        kind = _DenseInverseHessian if self.metric.ndim == 2 else _LimitedInverseHessian
        if self.matrix is None:
            square = gradient @ kind(self.metric).times(gradient)
            self.matrix = kind(self.metric / math.sqrt(square)) if 0 < square < math.inf else None
        return self.matrix


def iterates(
    merit: Merit, x: Array, metric: Array | InverseHessian, precision: float = 1e-3
) -> Iterator[tuple[Array, float]]:
    """Yield the start and each better point, with its value, until no step helps.

    A line search that has bracketed a step to this relative `precision` takes what it has.
    """
    value, gradient = merit(x, math.inf)
    yield x, value
    curvature = metric if isinstance(metric, InverseHessian) else InverseHessian(metric)
    if gradient is None or (inverse := curvature.begin(gradient)) is None:
        return
    step = 1.0
    revisions = 0
    while True:
        direction = -inverse.times(gradient)
        slope = float(gradient @ direction)
        found = _line_search(merit, x, value, slope, direction, min(1.0, 4 * step), precision)
        if found is None:
            # The merit may have seen something since, which was missing from the last value.
            revised, gradient = merit(x, math.inf)
            if (
                gradient is None
                or not revised > value + 1e-7
                or (revisions := revisions + 1) > _TRIALS
            ):
                return
            value, step = revised, 1.0
            continue
        step, value, new_gradient = found
        s, y = step * direction, new_gradient - gradient
        x, gradient = x + s, new_gradient
        if s @ y > 0:
            inverse.update(s, y)
        yield x, value


def _line_search(
    merit: Merit,
    x: Array,
    value: float,
    slope: float,
    direction: Array,
    step: float,
    precision: float,
) -> tuple[float, float, Array] | None:
    """Return a step with its value and gradient: Wolfe's, or else the longest that descends."""
    if not -math.inf < slope < 0:
        return None
    short, long, found = 0.0, math.inf, None
    for _ in range(_TRIALS):
        ceiling = value + _ARMIJO * step * slope
        trial, gradient = merit(x + step * direction, ceiling)
        if gradient is None or not trial < ceiling:
            long = step
        else:
            short, found = step, (step, trial, gradient)
            if gradient @ direction >= _WOLFE * slope:
                break
        if short and long - short < precision * short:
            break
        step = 3 * short if math.isinf(long) else (short + long) / 2 if short else long / 3
    return found
