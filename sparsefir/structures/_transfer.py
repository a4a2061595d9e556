"""Transfer functions whose realization is smooth in their coefficients, and formulas for them."""

from __future__ import annotations

import functools
import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError

_HIGHEST_POWER = 100

Entries = dict[tuple[int, int], tuple[Array, Array]]
"""The numerator and the denominator of each entry of a transfer matrix, highest power first."""


class Ratio:
    """A gain times whole powers of polynomials. A sum keeps the factors that its terms share."""

    def __init__(self, gain: float, powers: dict[tuple[float, ...], int] | None = None) -> None:
        self.gain, self.powers = gain, Counter({p: n for p, n in (powers or {}).items() if n})

    @classmethod
    def of(cls, value: Any) -> Ratio:
        return value if isinstance(value, Ratio) else cls(float(value))

    def polynomials(self) -> tuple[Array, Array]:
        return _product(self.gain, +self.powers), _product(1.0, -self.powers)

    def __mul__(self, other: Any) -> Ratio:
        other, powers = Ratio.of(other), self.powers.copy()
        powers.update(other.powers)
        return Ratio(self.gain * other.gain, powers)

    def __pow__(self, power: Any) -> Ratio:
        if power not in range(-_HIGHEST_POWER, _HIGHEST_POWER + 1):
            raise TypeError(f"a power of a transfer function must be whole, up to {_HIGHEST_POWER}")
        powers = {p: n * int(power) for p, n in self.powers.items()}
        if sum((len(p) - 1) * abs(n) for p, n in powers.items()) > 2 * _HIGHEST_POWER:
            raise OverflowError("its degree is too high")
        return Ratio(self.gain**power, powers)

    def __add__(self, other: Any) -> Ratio:
        other = Ratio.of(other)
        factors = {**self.powers, **other.powers}
        shared = {p: min(self.powers[p], other.powers[p]) for p in factors}
        left, right = (
            _product(each.gain, {p: each.powers[p] - n for p, n in shared.items()})
            for each in (self, other)
        )
        return Ratio(1.0, shared) * Ratio(1.0, {tuple(np.polyadd(left, right).tolist()): 1})

    def __neg__(self) -> Ratio:
        return self * -1

    def __sub__(self, other: Any) -> Ratio:
        return self + -other

    def __rsub__(self, other: Any) -> Ratio:
        return -self + other

    def __truediv__(self, other: Any) -> Ratio:
        return self * Ratio.of(other) ** -1

    def __rtruediv__(self, other: Any) -> Ratio:
        return self**-1 * other

    __radd__, __rmul__ = __add__, __mul__


def _product(gain: float, powers: dict[tuple[float, ...], int]) -> Array:
    factors = (p for p, n in powers.items() for _ in range(n))
    return functools.reduce(np.convolve, factors, np.array([gain]))


class Companion(NamedTuple):
    """A companion form for each group of entries in one row, or if `by_columns` in one column.

    The first entry of a group has a denominator, of that group's `order`, that the others' divide.
    Its states are scaled by powers of a `speed`.
    """

    shape: tuple[int, int]
    by_columns: bool
    groups: list[list[tuple[int, int]]]
    orders: list[int]
    speeds: list[float]

    @classmethod
    def of(cls, probes: Sequence[Entries], shape: tuple[int, int], dt: float) -> Companion:
        """Return the form with the fewest states, for a matrix with these typical values."""
        forms = []
        for by_columns in True, False:
            groups = _groups(probes, by_columns)
            leads = [probes[0][group[0]][1] for group in groups]
            speeds = [1.0 if dt else _speed(each) for each in leads]
            forms.append(cls(shape, by_columns, groups, [len(x) - 1 for x in leads], speeds))
        return min(forms, key=lambda form: sum(form.orders))

    def matrix(self, entries: Entries) -> Array:
        """Return ``[A B; C D]``. Raise InputError if an entry does not have the form."""
        n, (outputs, inputs) = sum(self.orders), self.shape[:: 1 if self.by_columns else -1]
        M, ends = np.zeros((n + outputs, n + inputs)), itertools.accumulate(self.orders)
        for group, order, speed, end in zip(
            self.groups, self.orders, self.speeds, ends, strict=True
        ):
            x, den, scales = (
                np.arange(end - order, end),
                entries[group[0]][1],
                speed ** -np.arange(order),
            )
            if len(den) != order + 1:
                raise InputError("The order of the function's system changes with its parameters.")
            M[x[1:], x[:-1]] = speed
            M[x[:1, None], x] = -den[1:] * scales
            for at in group:
                (i, j), (num, own) = at[:: 1 if self.by_columns else -1], entries[at]
                num = num if own is den else np.convolve(num, np.polydiv(den, own)[0])
                num = np.concatenate([np.zeros(order + 1 - len(num)), num])
                M[x[:1], n + j], M[n + i, n + j] = speed, num[0]
                M[n + i, x] = (num[1:] - num[0] * den[1:]) * scales / speed
        return M if self.by_columns else M.T


def monic(num: Any, den: Any) -> tuple[Array, Array]:
    """Return a proper fraction with no leading zeros, whose denominator begins with 1."""
    num, den = (np.atleast_1d(np.asarray(each, dtype=float)) for each in (num, den))
    if not den.any():
        raise InputError("The function's system has a denominator of zero.")
    num, den = num[np.argmax(num != 0) if num.any() else -1 :], den[np.argmax(den != 0) :]
    if len(num) > len(den):
        raise InputError("The function's system has more zeros than poles. Add a fast pole to it.")
    return num / den[0], den / den[0]


def _groups(probes: Sequence[Entries], by_columns: bool) -> list[list[tuple[int, int]]]:
    groups: list[list[tuple[int, int]]] = []
    used = [at for at in probes[0] if any(entries[at][0].any() for entries in probes)]
    for at in sorted(used, key=lambda at: -len(probes[0][at][1])):
        for group in groups:
            is_beside = group[0][by_columns] == at[by_columns]
            if is_beside and all(_divides(each[at][1], each[group[0]][1]) for each in probes):
                group.append(at)
                break
        else:
            groups.append([at])
    return groups


def _divides(factor: Array, whole: Array) -> bool:
    product = np.convolve(np.polydiv(whole, factor)[0], factor)
    return len(product) == len(whole) and np.allclose(product, whole, rtol=1e-10, atol=0)


def _speed(den: Array) -> float:
    """Return a power of two near the geometric mean of the roots that are not zero."""
    den = np.trim_zeros(den, "b")
    return float(np.exp2(np.round(np.log2(abs(den[-1])) / max(len(den) - 1, 1))))
