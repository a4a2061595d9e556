"""A controller in integer arithmetic: its scaling, and a model of the C code that is exact.

Each signal is a whole number of counts, and a count is a power of two. The states have 32 bits, and
each sum has 64. A sum's unit is chosen so that it cannot overflow whatever its operands hold, and
every result saturates at the ends of its word, so nothing ever wraps around.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array, real_array
from sparsefir._errors import InputError
from sparsefir._models.controller import Controller
from sparsefir._models.plant import Plant
from sparsefir._numerics.statespace import StateSpace

STATE_BITS = 32
_SUM_BITS, _GUARD_BITS = 61, 30
_HEADROOM = 4.0  # over the range in the closed loop, for a signal that has no bound of its own
_MOST_WASTE = 64.0  # a bound of its own that is so many times that range is of no use
_SAMPLES_WITH_NO_PLANT = 1024
_MOST_WORK = 2e9


class Term(NamedTuple):
    """``factor * operand / 2**shift``, cut towards zero. The operands are x, y and the excess."""

    factor: int
    shift: int
    operand: int


class Word(NamedTuple):
    """A sum is divided by ``2**shift``, rounded half away from zero, and kept in these bounds."""

    shift: int
    low: int
    high: int

    def of(self, total: int) -> int:
        half = (1 << self.shift) // 2
        return min(
            max(_cut(total + (half if total >= 0 else -half), self.shift), self.low), self.high
        )


class Row(NamedTuple):
    """A control or a next state. A control with anti-windup also gives its `excess`."""

    terms: list[Term]
    word: Word
    excess: Word | None = None


class FixedPoint:
    """The integer code of a controller, which `filter` repeats bit for bit.

    A count of y[j] stands for ``y_scale[j]``, and one of u[i] for ``u_scale[i]``. `controller` is
    the law with the code's exact coefficients and limits. If `is_bounded`, no input at all takes a
    state or a control to the end of its word. Otherwise they saturate there.
    """

    def __init__(
        self, controller: Controller, bits: int, input_range: object, plant: Plant | None
    ) -> None:
        self.bits, controller = bits, controller._dense()
        self.input_range = _checked_range(input_range, controller.ny)
        y = _exponents(self.input_range, bits)
        x_range, u_range, d_range, self.is_bounded = _ranges(
            controller, 2.0 ** (y + bits - 1), plant
        )
        x, u = _exponents(x_range, STATE_BITS), _exponents(u_range, bits)
        d = _exponents(d_range, STATE_BITS)
        self.y_scale, self.u_scale = 2.0**y, 2.0**u
        self._exponents = np.r_[x, y, d].tolist()
        self._widths = [STATE_BITS] * len(x) + [bits] * len(y) + [STATE_BITS] * len(d)

        (A, B, C, D, _), own = controller._running(), controller._saturation
        L = own.gain if own else np.zeros(C.T.shape)
        low, high = np.array(controller.limits or np.outer([-math.inf, math.inf], u_range))
        ends = np.clip([np.ceil(low / self.u_scale), np.floor(high / self.u_scale)], *_ends(bits))
        if (ends[0] >= ends[1]).any():
            raise InputError(
                f"{bits} bits cannot tell a control's limits apart. Give them relative to the "
                "operating point."
            )
        self.controls = []
        for i, coefficients in enumerate(np.hstack([C, D])):
            row = self._row(coefficients, int(u[i]), (int(ends[0, i]), int(ends[1, i])))
            if L[:, i].any():
                unit = int(u[i]) - row.word.shift
                self._exponents[len(x) + len(y) + i] = exponent = max(int(d[i]), unit)
                row = row._replace(excess=Word(exponent - unit, *_ends(STATE_BITS)))
            self.controls.append(row)
        self.states = [
            self._row(coefficients, int(x[j]), _ends(STATE_BITS), j)
            for j, coefficients in enumerate(np.hstack([A, B, L]))
        ]
        low, high = np.where(np.isfinite([low, high]), ends * self.u_scale, [low, high])
        self.controller = controller._limited(own and own._replace(low=low, high=high))

    def _row(
        self, coefficients: Array, exponent: int, ends: tuple[int, int], state: int = -1
    ) -> Row:
        """Return the sum of these multiples of the operands, in counts of ``2**exponent``."""
        products = []  # each is an integer, the exponent of its product, and the operand
        for j in np.flatnonzero(coefficients).tolist():
            c = float(coefficients[j])
            for part in (1.0, c - 1) if j == state and 0 < abs(c - 1) <= 0.5 else (c,):
                factor, power = _mantissa(part)
                products.append((factor, power + self._exponents[j], j))
        largest = sum(
            math.ldexp(abs(m), e - exponent + self._widths[j] - 1) for m, e, j in products
        )
        most = min(_GUARD_BITS, _SUM_BITS - math.frexp(largest)[1])
        if most < 0:
            raise InputError(
                "The law's terms are too large beside their sum for 64-bit arithmetic. Give a "
                'smaller input_range, or ctype="float".'
            )
        guard = min(max((exponent - e for _, e, _ in products), default=0), most)
        guard = max(guard, 0)
        shifts = ((m, exponent - guard - e, j) for m, e, j in products)
        terms = [Term(m << max(-s, 0), max(s, 0), j) for m, s, j in shifts if s <= _SUM_BITS + 1]
        return Row(terms, Word(guard, *ends))

    def filter(self, y: object) -> Array:
        """Return the counts of u, (samples, nu), for those of y, (samples, ny), from rest."""
        signal, ny = real_array("y", y), len(self.y_scale)
        signal = signal[:, None] if signal.ndim == 1 and ny == 1 else signal
        is_word = np.array_equal(signal, np.clip(np.round(signal), *_ends(self.bits)))
        if signal.ndim != 2 or signal.shape[1] != ny or not is_word:
            raise InputError(f"y must hold integers of {self.bits} bits, as (samples, {ny}).")
        x, u = (
            [0] * len(self.states),
            np.zeros((len(signal), len(self.controls)), f"int{self.bits}"),
        )
        for k, sample in enumerate(signal.astype(np.int64).tolist()):
            operands = x + sample
            for i, (terms, word, excess) in enumerate(self.controls):
                total = _total(terms, operands)
                u[k, i] = word.of(total)
                kept = min(max(total, word.low << word.shift), word.high << word.shift)
                operands.append(excess.of(kept - total) if excess else 0)
            x = [row.word.of(_total(row.terms, operands)) for row in self.states]
        return u

    def __repr__(self) -> str:
        return f"<FixedPoint: int{self.bits}, y_scale {self.y_scale}, u_scale {self.u_scale}>"


def _cut(number: int, shift: int) -> int:
    """Divide by a power of two as C does, towards zero."""
    return number >> shift if number >= 0 else -(-number >> shift)


def _total(terms: Sequence[Term], operands: Sequence[int]) -> int:
    return sum(_cut(factor * operands[j], shift) for factor, shift, j in terms)


def _ends(bits: int) -> tuple[int, int]:
    return -(1 << bits - 1), (1 << bits - 1) - 1


def _mantissa(value: float) -> tuple[int, int]:
    """Return the odd m and the e with ``value = m 2**e``."""
    above, below = value.as_integer_ratio()
    zeros = (above & -above).bit_length() - 1
    return above >> zeros, zeros - (below.bit_length() - 1)


def _exponents(ranges: Array, bits: int) -> Array:
    """Return the least e for which a word of counts of ``2**e`` holds each range."""
    return np.frexp(np.where(ranges > 0, ranges, 1.0) / _ends(bits)[1])[1].astype(int)


def _checked_range(given: object, ny: int) -> Array:
    ranges = real_array("input_range", 1.0 if given is None else given)
    if ranges.shape not in ((), (ny,)) or not ((ranges > 1e-100) & (ranges < 1e100)).all():
        raise InputError(
            f"input_range is the largest modulus of y. Give a positive number, or one for each of "
            f"the {ny} input(s)."
        )
    return np.broadcast_to(ranges, ny)


def _ranges(
    controller: Controller, y: Array, plant: Plant | None
) -> tuple[Array, Array, Array, bool]:
    """Return the ranges of x, u and the excess, and whether they hold for every y up to `y`.

    A signal that integrates has no such bound. It takes its range from the closed loop with the
    plant, under a disturbance of y of that size, or else from a fixed number of samples.
    """
    (A, B, C, D, dt), own = controller._running(), controller._saturation
    n, linear = len(A), controller.state_space()
    if plant is None:
        usual = _peaks(linear, y, _SAMPLES_WITH_NO_PLANT)
    else:
        plant = plant._dense()
        nx, nu, ny = plant.nx, plant.nu, plant.ny
        ports = {"B1": np.zeros((nx, ny)), "C1": np.zeros((nu, nx)), "D11": np.zeros((nu, ny))}
        loop = controller.closed_loop(plant._with(**ports, D12=np.eye(nu), D21=np.eye(ny)))
        usual = _peaks(loop, y, math.inf, partial=True)[nx:]
    usual = np.insert(_HEADROOM * usual, [len(linear.A)] * (n - len(linear.A)), math.inf)
    bounds = _peaks(StateSpace(A, B, C, D, dt), y, math.inf)
    is_bounded = bounds <= _MOST_WASTE * usual
    x, u = np.split(np.where(is_bounded, bounds, usual), [n])
    if own is None:
        return x, u, 0 * u, bool(is_bounded.all())
    sizes = np.abs(own[:2])
    is_held = np.isfinite(sizes).all(axis=0)
    u = np.maximum(np.where(is_held, 0.0, u), np.where(sizes < math.inf, sizes, 0.0).max(axis=0))
    L = own.gain  # in saturation the state is driven by y and u, which are both bounded
    held = StateSpace(A - L @ C, np.hstack([B - L @ D, L]), C, np.hstack([D, 0 * C @ L]), dt)
    bounds = _peaks(held, np.r_[y, u], math.inf)
    x, v = np.split(np.where(bounds < math.inf, bounds, np.r_[x, u]), [n])
    if not np.isfinite(x).all():
        raise InputError('The states of the anti-windup model have no bound. Use ctype="float".')
    return x, u, v + u, bool(np.isfinite(bounds).all() and (is_held | is_bounded[n:]).all())


def _peaks(system: StateSpace, inputs: Array, samples: float, partial: bool = False) -> Array:
    """Return the largest modulus of each state and output, for inputs up to these, from rest.

    That is the sum of the moduli of the impulse response, with a hundredth to spare for rounding.
    A sum for all time that has not converged is infinite, unless a `partial` one will do.
    """
    A, B, C, D, _ = system
    states, power, width = B * inputs, A, 1
    with np.errstate(all="ignore"):
        while width < max(len(A), min(samples, 4096 // len(inputs))):
            states, power, width = np.hstack([states, power @ states]), power @ power, 2 * width
        total = np.r_[np.zeros(len(A)), np.abs(D) @ inputs]
        rounds = int(np.clip(_MOST_WORK / (1 + states.size * (len(A) + 50)), 16, 4096))
        for _ in range(rounds if samples == math.inf else 1):
            added = np.abs(np.vstack([states, C @ states])).sum(axis=1)
            total, states = total + added, power @ states
            if (has_ended := added <= 1e-7 * total).all() or not total.max() < 1e100:
                break
    if not np.isfinite(total).all() and samples < math.inf:
        raise InputError(
            "The controller is unstable, so its ranges need its plant. Save the result."
        )
    return 1.01 * np.where(has_ended | partial | (samples < math.inf), total, math.inf)
