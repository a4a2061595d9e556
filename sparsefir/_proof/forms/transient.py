"""A step response for all time: an enclosed simulation, with a Lyapunov bound on what follows.

The evidence is a basis in which P is the identity, so the state's distance x from its final value
never grows. From any time on, the error ``e = C x`` is then below ``|C| |x|``, which bounds the
tail, and its second derivative or difference is below ``|C| |E^2 x|``. So on an interval of length
h, e is within ``h^2 |C| |E^2 x| / 8`` of its chord. Intervals are halved until that decides them.

A large loop's evidence may instead be a `projection`, whose small system is then simulated.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import EPSILON, Array
from sparsefir._errors import InputError
from sparsefir._proof import sampling
from sparsefir._proof.claims import VANISHING, Claim, Evidence, StepLimits, Verdict
from sparsefir._proof.definiteness import positive
from sparsefir._proof.enclosure import Enclosure, dense
from sparsefir._proof.forms.lyapunov import has_unit_P, validate
from sparsefir._proof.kinds.kind import Kind
from sparsefir._proof.loop import Loop
from sparsefir._proof.projection import FreeResponse, projected

_FINEST = 2.0**-10  # the shortest interval, times the norm of E
_MOST_LEVELS = 60
_MOST_ENTRIES = 4_000_000  # of the states of the undecided intervals
_SAFE = 1 - 1e-12  # covers the few roundings in a limit or a bound


class _Envelope(NamedTuple):
    """The error must be between `low` and `high`, and from the tick `settled` on within `band`."""

    low: float
    high: float
    band: float
    settled: int

    def narrowed(self, doubt: float) -> "_Envelope":
        """Return the limits on an error that is known only to within this."""
        low, high, band = (_SAFE * x - doubt for x in (-self.low, self.high, self.band))
        return _Envelope(-low, high, band, self.settled)

    def contains(self, least: Array, most: Array, ends: Array) -> Array:
        """Say whether these ranges of the error are allowed, up to and short of these ticks."""
        is_within = (ends <= self.settled) | (np.maximum(most, -least) < self.band)
        return np.asarray((self.low < least) & (most < self.high) & is_within)


class _Motion:
    """A response whose state shrinks, with its transitions over each power of two of a tick."""

    def __init__(self, response: FreeResponse, dt: float, unit: float) -> None:
        E, self.C, self.start, final, self.doubt = response
        if not positive(-(E + E.T + E.T @ E) if dt else -(E + E.T)).holds:
            raise InputError("The state is not proved to shrink in its basis.")
        self.final = _ends(final)
        self.gain, self.halvings = float(_lengths(self.C.T)[0]), 0
        if not dt:
            size = E.modulus().sum(axis=1).max(initial=0.0)
            self.halvings = max(math.frexp(unit * size / _FINEST)[1], 0)
            E = E * math.ldexp(unit, -self.halvings)
        self.curvature, self.is_continuous = E @ E, not dt
        self.transitions = list(_squares(E if dt else sampling.increment(E)))

    def samples(self, count: int) -> tuple[Array, Array]:
        """Return the ends of the error at tick 0, and at so many ticks in each octave."""
        X, errors = self.start, [self.C @ self.start]
        for transition in self.transitions:
            errors.append(self.C @ (later := transition @ X))
            X = Enclosure.block([[X, later]])
            X = X[:, ::2] if X.shape[1] > count else X
        return _ends(Enclosure.block([errors]))


def check(claim: Claim, kind: Kind, evidence: Sequence[Evidence]) -> Verdict:
    """The margin is not measured, so it is given as 0."""
    (plant,), (own,), limits = claim.plants, evidence, claim.limits
    loop = Loop(plant, claim.controller, claim.channel)
    validate(own, loop.order)
    if own.projection is None and not has_unit_P(own):
        raise InputError("A step response takes a projection, or a basis in which P is I.")
    if not isinstance(limits, StepLimits) or (loop.nz, loop.nw) != (1, 1):
        raise InputError("A step response has limits, one input and one output.")
    if not (min(limits) > 0 and limits.settling_time < 1e100):
        raise InputError("The limits on a step response must be above zero.")
    try:
        if own.projection is None:
            response = _in_basis(loop, Enclosure.of(dense(own.basis)))
        else:
            response = projected(claim, loop, own, own.projection)
        motion = _Motion(response, loop.dt, limits.settling_time)
    except np.linalg.LinAlgError:
        return Verdict(False, reason="Its basis is not proved invertible, or the loop well posed.")
    ticks = limits.settling_time / loop.dt * _SAFE if loop.dt else 2**motion.halvings
    if _stays_within(motion, _envelope(motion, limits, claim.bound, min(math.ceil(ticks), 2**62))):
        return Verdict(True, 0.0)
    return Verdict(False, reason="The response is not proved to stay within its limits.")


def _in_basis(loop: Loop, T: Enclosure) -> FreeResponse:
    closed = loop.closed(Enclosure)
    E, C = T.solve(closed.E @ T), closed.C @ T
    start = E.solve(T.solve(closed.B))
    return FreeResponse(E, C, start, closed.D - C @ start)


def _envelope(motion: _Motion, limits: StepLimits, bound: float, settled: int) -> _Envelope:
    """Turn the limits into ones on the error, from a lower bound on the response's travel."""
    (least,), (most,) = motion.final
    overshoot, band, peak = (
        _SAFE * bound * x for x in (limits.overshoot, limits.band, limits.peak)
    )
    low, high = -peak - least, peak - most
    if min(overshoot, band) == math.inf:
        return _Envelope(low, high, band, settled).narrowed(motion.doubt)
    travel, rises = max(least, -most), least > 0
    if (final := max(most, -least)) < VANISHING * motion.gain * _lengths(motion.start)[0]:
        below, above = motion.samples(1024)
        if final < VANISHING * (farthest := max(below.max(), -above.min()) - motion.doubt):
            travel, rises = farthest, -above.min() > below.max()
    if not travel > 0:
        raise InputError("The response is not proved to move, so nothing scales its limits.")
    beyond = overshoot * travel
    low, high = (low, min(high, beyond)) if rises else (max(low, -beyond), high)
    return _Envelope(low, high, band * travel, settled).narrowed(motion.doubt)


def _stays_within(motion: _Motion, envelope: _Envelope) -> bool:
    """Find a horizon whose tail is within the envelope, and bisect the ticks before it."""
    tails = np.array([motion.gain * _lengths(M @ motion.start)[0] for M in motion.transitions])
    if not (fit := envelope.contains(-tails, tails, np.array(math.inf))).any():
        return False
    X, ticks = motion.start, np.zeros(1, dtype=np.int64)
    for level in range(int(fit.argmax()), -1, -1):
        least, most = _ends(motion.C @ X)
        if not envelope.contains(least, most, ticks + 1).all() or X.middle.size > _MOST_ENTRIES:
            return False
        if not level and not motion.is_continuous:
            return True
        next_least, next_most = _ends(motion.C @ (motion.transitions[level] @ X))
        bulge = 4.0**level / 8 * motion.gain * _lengths(motion.curvature @ X)
        tail, ends = motion.gain * _lengths(X), ticks + 2**level
        least = np.maximum(np.nextafter(np.minimum(least, next_least) - bulge, -np.inf), -tail)
        most = np.minimum(np.nextafter(np.maximum(most, next_most) + bulge, np.inf), tail)
        if not (undecided := ~envelope.contains(least, most, ends)).any():
            return True
        if level:
            X, ticks = X[:, undecided], ticks[undecided]
            X = Enclosure.block([[X, motion.transitions[level - 1] @ X]])
            ticks = np.concatenate([ticks, ticks + 2 ** (level - 1)])
    return False


def _squares(X: Enclosure) -> Iterator[Enclosure]:
    """Yield ``I + X``, its square and so on. Each is ``J + X``, where J is 1 on the slow states.

    So a slow mode keeps its digits, and the radius of a fast one dies out with it.
    """
    J = Enclosure.eye(X.shape[0])
    for _ in range(_MOST_LEVELS):
        yield (power := J + X)
        if power.modulus().max(initial=0.0) < 1e-100:
            return
        slow = np.diag(1.0 * (power.middle.diagonal() > 0.5))
        J, X = Enclosure.of(slow), X + Enclosure.of(J.middle - slow)
        X = J @ X + X @ J + X @ X


def _ends(row: Enclosure) -> tuple[Array, Array]:
    middle, radius = row.middle[0], row.radius[0]
    return np.nextafter(middle - radius, -np.inf), np.nextafter(middle + radius, np.inf)


def _lengths(X: Enclosure) -> Array:
    """Bound the length of each column, with room for a product or two."""
    lengths = np.sqrt((X.modulus() ** 2).sum(axis=0) + 1e-290)
    return np.asarray(lengths * (1 + (X.shape[0] + 8) * EPSILON))
