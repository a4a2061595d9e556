"""Finding the top of one peak of a frequency response."""

import math
from collections.abc import Callable, Sequence

_GOLDEN_SECTION = (3 - math.sqrt(5)) / 2
_MAX_STEPS = 60


def ascend(
    gain: Callable[[float], float],
    frequency: float,
    value: float,
    width: float,
    last: float,
    tolerance: float,
) -> tuple[float, float]:
    """Like `climb`, from one point: walk uphill, within [0, last], until the peak is enclosed."""
    for _ in range(_MAX_STEPS):
        low, high = max(frequency - width, 0.0), min(frequency + width, last)
        left, right = (value if end == frequency else gain(end) for end in (low, high))
        if not max(left, right) > value:
            return climb(gain, (low, frequency, high), (left, value, right), tolerance)
        value, frequency = max((left, low), (right, high))
        width *= 2
    return value, frequency


def climb(
    gain: Callable[[float], float],
    frequencies: Sequence[float],
    gains: Sequence[float],
    tolerance: float,
) -> tuple[float, float]:
    """Return the gain and frequency of a local maximum, given three points with the middle highest.

    This is Brent's method on ``1 / gain**2``, which near a resonance is a parabola however light
    the damping. It stops on the relative gain still to be had, and not on the frequency.
    """
    low, x, high = frequencies
    unit = gains[1]
    if not 0 < unit < math.inf:
        return unit, x

    def depth(value: float) -> float:
        return (unit / value) ** 2 if value > 1e-100 * unit else 1e200

    (fw, w), (fv, v) = sorted([(depth(gains[0]), low), (depth(gains[2]), high)])
    fx, last, before_last = 1.0, math.inf, math.inf
    for _ in range(_MAX_STEPS):
        if x in (w, v) or w == v or fv - fx <= tolerance * fx:
            break
        slope = (fw - fx) / (w - x)
        curvature = ((fv - fx) / (v - x) - slope) / (v - w)
        step = ((w - x) - slope / curvature) / 2 if curvature > 0 else math.inf
        if curvature > 0 and curvature * step * step <= tolerance * fx:
            if fv - fx <= math.sqrt(tolerance) * fx:
                break
            # The parabola rests on distant points. Test it from close by, on the wider side.
            step = math.copysign(math.sqrt(4 * tolerance * fx / curvature), high + low - 2 * x)
        elif abs(step) >= before_last / 2:
            step = math.inf
        if not low < x + step < high:
            step = _GOLDEN_SECTION * (high - x if high - x > x - low else low - x)
        before_last, last = last, abs(step)
        u = x + step
        fu = depth(gain(u))
        if fu < fx:
            low, high = (x, high) if u > x else (low, x)
            v, fv, w, fw, x, fx = w, fw, x, fx, u, fu
        else:
            low, high = (low, u) if u > x else (u, high)
            if fu < fw:
                v, fv, w, fw = w, fw, u, fu
            elif fu < fv:
                v, fv = u, fu
    return unit / math.sqrt(fx) if fx else math.inf, x
