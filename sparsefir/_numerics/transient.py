"""The step response of a stable scalar system at any times, and its gradient.

Time is counted in whole ticks: samples, or a small share of the fastest time constant. The state at
a tick is a product of transitions over powers of two, so stiffness costs only its logarithm. Each
transition is kept as its increment, in which a slow mode keeps its digits.
"""

import math

import numpy as np

from sparsefir._arrays import Array

_TICK = 2.0**-10  # of the fastest time constant, at most
_TERMS = 6
_LAST_BIT = 61
_PER_OCTAVE = 16, 4096
_PER_RADIAN = 2.5
_LIFETIME = 12  # time constants, after which a mode's ringing is not followed


def tick_for(exponents: Array, unit: float) -> float:
    """Return the tick for these continuous poles. It is `unit` over a power of two."""
    fastest = float(np.abs(exponents).max(initial=0.0))
    return math.ldexp(unit, -max(math.frexp(unit * fastest / _TICK)[1], 0))


def grid_for(exponents: Array, discrete: bool) -> Array | None:
    """Return ticks that show every peak of these stable modes. At the last, all have died out.

    The exponents are per tick. If they are too far apart to be counted so, return None.
    """
    n, decays = len(exponents), -exponents.real
    last = math.frexp(n + (64 + 4 * n) / decays.min(initial=math.inf))[1]
    if last + 4 > _LAST_BIT:
        return None
    first = 0 if discrete else 4
    parts: list[Array] = [np.arange(2 * n + 1 if discrete else 1)]
    for start in (2**octave for octave in range(first, last)):
        ringing = np.abs(exponents.imag)[decays * start < _LIFETIME].max(initial=0.0)
        count = min(max(_PER_RADIAN * ringing * start, _PER_OCTAVE[0]), _PER_OCTAVE[1])
        parts.append(np.arange(start, 2 * start, max(start >> math.ceil(math.log2(count)), 1)))
    return np.unique(np.concatenate([*parts, [2 ** (last + 4)]]))


class Transient:
    """The response of ``[E B; C D]``, where E is A less I, or A if there is a `tick` of time."""

    def __init__(self, matrix: Array, tick: float | None, last: int) -> None:
        self._tick, self._c = tick, matrix[-1]
        X = F = np.vstack([matrix[:-1], 0 * self._c])  # the step is the last state
        if tick is not None:
            X = F = tick * F
            for k in range(_TERMS, 1, -1):
                X = F + F @ X / k
        self._increments = [X]
        for _ in range(1, int(last).bit_length()):
            self._increments.append(X := X + X + X @ X)

    def at(self, ticks: Array) -> Array:
        return np.asarray(self._c @ self._states(self._bits(ticks))[-1])

    def states(self, ticks: Array) -> Array:
        return self._states(self._bits(ticks))[-1][:-1]

    def gradient(self, ticks: Array, weights: Array) -> Array:
        """Return the gradient in ``[E B; C D]`` of a weighted sum of the values at some ticks."""
        bits = self._bits(ticks)
        states, costates = self._states(bits), np.outer(self._c, weights)
        G = np.zeros_like(self._increments[0])
        for X, used, before in zip(self._increments[::-1], bits[::-1], states[-2::-1], strict=True):
            active = costates * used
            G = G + G + G @ X.T + X.T @ G + active @ before.T
            costates = costates + X.T @ active
        if self._tick is not None:
            G = self._tick * (G + (G @ X.T + X.T @ G) / 2)
        G[-1] = states[-1] @ weights
        return G

    def _bits(self, ticks: Array) -> Array:
        return (ticks >> np.arange(len(self._increments))[:, None] & 1).astype(float)

    def _states(self, bits: Array) -> list[Array]:
        states = [np.outer(np.eye(len(self._c))[-1], np.ones(bits.shape[1]))]
        for X, used in zip(self._increments, bits, strict=True):
            states.append(states[-1] + (X @ states[-1]) * used)
        return states
