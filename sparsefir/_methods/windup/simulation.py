"""How well a saturating loop follows large steps. This ranks candidates, and proves nothing."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from sparsefir._arrays import Array
from sparsefir._models.sampling import exponential
from sparsefir._numerics.statespace import StateSpace

_LOADS = 0.5, 0.9  # the shares of its limit at which the most loaded control ends
_DEMANDS = 3.0, 10.0  # if every control ends at zero, the multiples of its limit that one asks for
_RESOLUTION = 8  # no stride is longer than the time so far over this
_MOST_STRIDES = 600
_FREE_OVERSHOOT, _PRICE_OF_OVERSHOOT = 0.005, 30.0


class Simulation:
    """The loop from (d, w) to (v, y), in which control i saturates at ``+-reach[i]``.

    While the same controls saturate it is linear, so it is advanced by powers of one matrix, in
    strides that are halved until they end in the mode that they began in. The state is (x, w, 1).
    """

    def __init__(self, loop: StateSpace, E: Array, reach: Array, rates: tuple[float, float]):
        self.loop, self.E, self.reach, nu = loop, E, reach, len(reach)
        self.tick = loop.dt or 0.2 / rates[1]
        self.horizon = 12 / rates[0] / self.tick
        self.outputs = np.hstack([loop.C, loop.D[:, nu:], np.zeros((len(loop.C), 1))])
        self._increment = functools.cache(self._increment_over)

    def _increment_over(self, mode: bytes, doublings: int) -> Array:
        """Return the matrix that gives the change of the state in ``2**doublings`` ticks."""
        if doublings:
            half = self._increment(mode, doublings - 1)
            return 2 * half + half @ half
        (_, B, _, D, dt), nu, size = self.loop, len(self.reach), self.outputs.shape[1]
        signs = np.frombuffer(mode)
        held = np.flatnonzero(signs)
        excess = -self.outputs[held]
        excess[:, -1] = signs[held] * self.reach[held]
        excess = np.linalg.lstsq(np.eye(len(held)) + D[np.ix_(held, held)], excess, rcond=None)[0]
        G = np.zeros((size, size))
        G[: len(B), :-1] = np.hstack([self.E, B[:, nu:]])
        G[: len(B)] += B[:, held] @ excess
        return G if dt else exponential(G * self.tick) - np.eye(size)

    def _mode(self, state: Array) -> bytes:
        v = self.outputs[: len(self.reach)] @ state
        return ((v > self.reach) * 1.0 - (v < -self.reach)).tobytes()

    def response(self, w: Array) -> tuple[Array, Array]:
        """Return times in ticks, and v and y at those, after a step from rest."""
        times, states = [0.0], [np.r_[np.zeros(len(self.E)), w, 1.0]]
        mode, doublings = self._mode(states[0]), 0
        for _ in range(_MOST_STRIDES):
            state = states[-1] + self._increment(mode, doublings) @ states[-1]
            if (after := self._mode(state)) != mode and 2**doublings * 50 > times[-1] and doublings:
                doublings -= 1
                continue
            times.append(times[-1] + 2**doublings)
            states.append(state)
            if times[-1] > self.horizon:
                break
            doublings += after == mode and 2 ** (doublings + 1) * _RESOLUTION <= times[-1]
            mode = after
        return np.array(times), np.array(states) @ self.outputs.T

    def final(self, w: Array) -> Array:
        """Return the v and y at which the linear loop ends."""
        (_, B, C, D, _), nu = self.loop, len(self.reach)
        return (D[:, nu:] - C @ np.linalg.solve(self.E, B[:, nu:])) @ w

    def large_steps(self, inputs: Sequence[int]) -> list[Array]:
        """Return steps in each of these w that saturate a control, but do not hold it there."""
        nu, steps = len(self.reach), []
        for w in np.eye(self.loop.B.shape[1] - nu)[list(inputs)]:
            tiny = 1e-12 * self.reach.min()
            peak = np.max(np.abs(self.response(tiny * w)[1][:, :nu]) / self.reach) / tiny
            load = np.max(np.abs(self.final(w)[:nu]) / self.reach)
            if peak > 0:
                sizes = (
                    [x / load for x in _LOADS]
                    if load > 0.01 * peak
                    else [x / peak for x in _DEMANDS]
                )
                steps += [size * w for size in sizes]
        return steps

    def cost(self, steps: Sequence[Array]) -> float:
        """Return the mean of the logarithms of y's integrated errors, with a price on overshoot."""
        total, nu = 0.0, len(self.reach)
        for w in steps:
            times, signals = self.response(w)
            errors = signals[:, nu:] - self.final(w)[nu:]
            travel = errors.flat[np.abs(errors).argmax()]
            if travel:
                main = errors[:, np.abs(errors).max(axis=0).argmax()] / travel
                overshoot = -main[main.argmax() :].min()
                spans = np.diff(times, append=max(self.horizon, times[-1] + 1))
                total += math.log(spans @ np.abs(errors).sum(axis=1))
                total += _PRICE_OF_OVERSHOOT * max(overshoot - _FREE_OVERSHOOT, 0.0)
        return total / max(len(steps), 1) if math.isfinite(total) else math.inf
