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

Place = tuple[int, int]
Entries = dict[Place, tuple[Array, Array]]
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


class _Chain(NamedTuple):
    """Companion forms in series, for some entries of one column.

    The denominator of each of the `links` divides the next, and each form adds the quotient. An
    entry reads the forms up to its level, so the states that it does not need are apart from it.
    """

    links: list[Place]
    orders: list[int]
    levels: dict[Place, int]
    speed: float  # the states are scaled by its powers

    def realized(self, entries: Entries) -> tuple[Array, dict[Place, Array]]:
        """Return A, for an input of `speed` to the first state, and each entry's ``[D C]``."""
        dens = [np.ones(1), *(entries[at][1] for at in self.links)]
        if [len(den) - 1 for den in dens[1:]] != self.orders:
            raise InputError("The order of the function's system changes with its parameters.")
        factors = [_quotient(den, last) for last, den in itertools.pairwise(dens)]
        A, scales = (
            self.speed * np.eye(self.orders[-1], k=-1),
            self.speed ** -np.arange(len(dens[-1])),
        )
        for first, factor in zip([0, *self.orders], factors, strict=False):
            order = len(factor) - 1
            A[first : first + 1, first : first + order] = -factor[1:] * scales[:order]
        rows = {}
        for at, level in self.levels.items():
            num, rests = np.convolve(entries[at][0], _quotient(dens[level + 1], entries[at][1])), []
            num = np.concatenate([np.zeros(len(dens[level + 1]) - len(num)), num])
            for factor in factors[level::-1]:
                num, rest = _divided(num, factor)
                rests.append(rest)
            row = np.concatenate([num, *rests[::-1], np.zeros(len(A) - self.orders[level])])
            rows[at] = row * scales
        return A, rows


class Companion(NamedTuple):
    """Chains of companion forms, along the columns of a transfer matrix or else along its rows."""

    shape: tuple[int, int]
    by_columns: bool
    chains: list[_Chain]

    @classmethod
    def of(cls, probes: Sequence[Entries], shape: tuple[int, int], dt: float) -> Companion:
        """Return the form with the fewest states, for a matrix with these typical values."""
        forms = (
            cls(shape, by_columns, [_chain(x, probes, dt) for x in _groups(probes, by_columns)])
            for by_columns in (True, False)
        )
        return min(forms, key=lambda form: form.order)

    @property
    def order(self) -> int:
        return sum(chain.orders[-1] for chain in self.chains)

    def matrix(self, entries: Entries) -> Array:
        """Return ``[A B; C D]``. Raise InputError if an entry does not have the form."""
        way, n, first = 1 if self.by_columns else -1, self.order, 0
        M = np.zeros(np.add(n, self.shape[::way]))
        for chain in self.chains:
            A, rows = chain.realized(entries)
            x = np.arange(first, first := first + len(A))
            M[x[:, None], x] = A
            for at, row in rows.items():
                i, j = at[::way]
                M[x[:1], n + j], M[n + i, n + j], M[n + i, x] = chain.speed, row[0], row[1:]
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


def _groups(probes: Sequence[Entries], by_columns: bool) -> list[list[Place]]:
    """Return sets of entries in one line, whose denominators divide that of their first."""
    groups: list[list[Place]] = []
    used = [at for at in probes[0] if any(entries[at][0].any() for entries in probes)]
    for at in sorted(used, key=lambda at: -len(probes[0][at][1])):
        for group in groups:
            if group[0][by_columns] == at[by_columns] and _divides(at, group[0], probes):
                group.append(at)
                break
        else:
            groups.append([at])
    return groups


def _chain(group: list[Place], probes: Sequence[Entries], dt: float) -> _Chain:
    links, order = group[:1], {at: len(probes[0][at][1]) - 1 for at in group}
    for at in group:
        if order[at] < order[links[0]] and _divides(at, links[0], probes):
            links.insert(0, at)
    levels = {at: [_divides(at, link, probes) for link in links].index(True) for at in group}
    speed = 1.0 if dt else _speed(probes[0][group[0]][1])
    return _Chain(links, [order[at] for at in links], levels, speed)


def _divides(part: Place, whole: Place, probes: Sequence[Entries]) -> bool:
    pairs = [(entries[part][1], entries[whole][1]) for entries in probes]
    return all(
        len(a) <= len(b) and np.allclose(np.convolve(_quotient(b, a), a), b, rtol=1e-10, atol=0)
        for a, b in pairs
    )


def _divided(whole: Array, factor: Array) -> tuple[Array, Array]:
    """Divide by a monic polynomial. NumPy's own would drop a small remainder."""
    work, count = whole.copy(), len(whole) - len(factor) + 1
    for i in range(count if len(factor) > 1 else 0):
        work[i + 1 : i + len(factor)] -= work[i] * factor[1:]
    return work[:count], work[count:]


def _quotient(whole: Array, factor: Array) -> Array:
    """Divide where nothing remains. The roots at zero stay exactly there."""
    quotient = _divided(whole, factor)[0]
    quotient[max(whole.nonzero()[0][-1] - factor.nonzero()[0][-1], 0) + 1 :] = 0
    return quotient


def _speed(den: Array) -> float:
    """Return a power of two near the geometric mean of the roots that are not zero."""
    den = np.trim_zeros(den, "b")
    return float(np.exp2(np.round(np.log2(abs(den[-1])) / max(len(den) - 1, 1))))
