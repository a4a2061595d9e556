"""The linear fractional form of an uncertain plant, from the user's expressions.

Every step is an identity in rational numbers. Each entry becomes a sum of products of factors,
each use of a parameter becomes a channel, and Kalman's reduction, parameter by parameter, removes
the channels that are not needed. How many remain depends on the order of the factors, so several
orders are tried. Stored multipliers are for these channels, so their choice must never change.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sparsefir._errors import InputError
from sparsefir._proof.claims import PlantData, Uncertainty
from sparsefir._proof.exact import Exact

_Sum: TypeAlias = dict[Any, Fraction]
"""A linear combination: of signals, or of products, which are sorted pairs of factor and power."""

_Network: TypeAlias = dict[int, _Sum]
"""Signals as combinations of others. Channels count from 0, and rows and columns down from -1."""

_SIDES = {"A": "xx", "B1": "xw", "B2": "xu", "C1": "zx", "C2": "yx"}
_SIDES |= {"D11": "zw", "D12": "zu", "D21": "yw", "D22": "yu"}
_WORK = 15_000  # squares of the channels before reduction, summed over the orders that are tried


class FractionalForm(NamedTuple):
    """The nine exact `matrices` of a plant whose w and z begin with further ports, p and q.

    Under ``p = diag(d_i I) q``, with ``repeats[i]`` channels for parameter i, it is the uncertain
    plant at the values ``(high + low) / 2 + d_i (high - low) / 2``.
    """

    matrices: tuple[Exact, ...]
    repeats: tuple[int, ...]


def fractional_form(plant: PlantData) -> FractionalForm:
    """Return the form of the plant's own uncertain entries. Those of its source are not in it."""
    record = plant.uncertainty or Uncertainty()
    (nz, nw), nx = plant.D11.shape, plant.nx
    starts = {"x": 0, "w": nx, "u": nx + nw, "z": nx, "y": nx + nz}
    places = tuple(
        (starts[_SIDES[name][0]] + row, starts[_SIDES[name][1]] + column)
        for name, row, column, _ in record.entries
    )
    network, labels = _smallest(record, places)
    A, B1, B2, C1, C2, D11, D12, D21, D22 = plant.matrices
    whole = np.pad(np.block([[A, B1, B2], [C1, D11, D12], [C2, D21, D22]]), (0, len(labels)))
    for place in places:
        whole[place] = 0
    rows, columns = nx + nz + plant.ny, nx + nw + plant.nu
    added = {
        (~i if i < 0 else rows + i, ~j if j < 0 else columns + j): value
        for i, signal in network.items()
        for j, value in signal.items()
    }
    common = np.lcm.reduce(np.array([1, *(x.denominator for x in added.values())], dtype=object))
    numerators = np.zeros(whole.shape, dtype=object)
    for place, value in added.items():
        numerators[place] = int(value * common)
    exact, ports = Exact.of(whole) + Exact(numerators, common), np.argsort(labels, kind="stable")
    index = {
        "x": np.arange(nx),
        "w": np.r_[columns + ports, nx : nx + nw],
        "z": np.r_[rows + ports, nx : nx + nz],
        "u": np.arange(nx + nw, columns),
        "y": np.arange(nx + nz, rows),
    }
    matrices = tuple(exact[np.ix_(index[side[0]], index[side[1]])] for side in _SIDES.values())
    return FractionalForm(matrices, tuple(map(labels.count, range(len(record.parameters)))))


@functools.lru_cache(maxsize=32)
def _smallest(record: Uncertainty, places: Sequence[tuple[int, int]]) -> tuple[_Network, list[int]]:
    """Return the least network that is found, and the parameter of each of its channels."""
    factors, values, work = _Factors(record), list[_Sum](), 0
    for operation, left, right in record.nodes:
        if operation in ("number", "parameter"):
            term = {(): Fraction(left)} if operation == "number" else {((left, 1),): Fraction(1)}
            values.append(_combined([(1, term)]))
        elif operation in ("+", "-"):
            sign = 1 if operation == "+" else -1
            values.append(_combined([(1, values[left]), (sign, values[right])]))
        else:
            values.append(factors.product(values[left], values[right], operation == "/"))
    entries = dict(zip(places, (values[each.node] for each in record.entries), strict=True))

    def network(order: Sequence[int]) -> tuple[_Network, list[int]]:
        nonlocal work
        built = _Builder(factors, order, entries)
        work += len(built.labels) ** 2
        return _transposed(*_observed(*_transposed(*_observed(built.network, built.labels))))

    divisors = {x for value in values for term in value for x, power in term if power < 0}
    order = sorted(range(len(record.parameters) + len(factors.sums)), key=divisors.__contains__)
    best, order = min(((network(x), x) for x in (order[::-1], order)), key=lambda x: len(x[0][1]))
    for _, (i, j) in itertools.product(range(2), itertools.permutations(range(len(order)), 2)):
        if work > _WORK or len(best[1]) == len(set(best[1])):
            break
        moved = order.copy()
        moved.insert(j, moved.pop(i))
        if len((found := network(moved))[1]) < len(best[1]):
            best, order = found, moved
    return best


def _combined(parts: Iterable[tuple[Fraction | int, _Sum]]) -> _Sum:
    total: _Sum = {}
    for weight, part in parts:
        for key, value in part.items():
            total[key] = total.get(key, 0) + weight * value
    return {key: value for key, value in total.items() if value}


class _Factors:
    """The parameters, and after them the `sums` that divide or that multiply another sum."""

    def __init__(self, record: Uncertainty) -> None:
        self.parameters, self.sums = record.parameters, list[_Sum]()

    def product(self, left: _Sum, right: _Sum, divides: bool) -> _Sum:
        if divides and not right:
            raise InputError("A divisor in the plant is zero.")
        if len(right) > 1 and (divides or len(left) > 1):
            left, right = self._as_factor(left) if not divides else left, self._as_factor(right)
        sign, terms = -1 if divides else 1, []
        for (first, a), (second, b) in itertools.product(left.items(), right.items()):
            powers = _combined([(1, dict(first)), (sign, dict(second))])
            terms.append((a, {tuple(sorted(powers.items())): b**sign}))
        return _combined(terms)

    def _as_factor(self, terms: _Sum) -> _Sum:
        scale = terms[max(terms)]
        if (unit := _combined([(1 / scale, terms)])) not in self.sums:
            self.sums.append(unit)
        return {((len(self.parameters) + self.sums.index(unit), 1),): scale}


class _Builder:
    """A `network` for these entries. Factors that come earlier in the `order` are applied first."""

    def __init__(
        self, factors: _Factors, order: Sequence[int], entries: dict[tuple[int, int], _Sum]
    ) -> None:
        self.factors, self.order = factors, order
        self.network: _Network = {}
        self.labels: list[int] = []
        self._known: dict[object, _Sum] = {}
        for (row, column), terms in entries.items():
            signal = self._times(terms, {~column: Fraction(1)})
            self.network[~row] = _combined([(1, self.network.get(~row, {})), (1, signal)])

    def _times(self, terms: _Sum, signal: _Sum) -> _Sum:
        parts = []
        for term, weight in terms.items():
            product = signal
            for factor, power in sorted(term, key=lambda pair: self.order.index(pair[0])):
                for _ in range(abs(power)):
                    if (key := (factor, power > 0, frozenset(product.items()))) not in self._known:
                        apply = self._multiplied if power > 0 else self._divided
                        self._known[key] = apply(factor, product)
                    product = self._known[key]
            parts.append((weight, product))
        return _combined(parts)

    def _multiplied(self, factor: int, signal: _Sum) -> _Sum:
        parameters = self.factors.parameters
        if factor >= len(parameters):
            return self._times(self.factors.sums[factor - len(parameters)], signal)
        low, high = Fraction(parameters[factor].low), Fraction(parameters[factor].high)
        self.network[channel := len(self.labels)] = signal
        self.labels.append(factor)
        return _combined([((high + low) / 2, signal), ((high - low) / 2, {channel: Fraction(1)})])

    def _divided(self, factor: int, signal: _Sum) -> _Sum:
        """Multiply an unknown by the factor, equate that to the signal, and substitute."""
        unknown, first = object(), len(self.labels)
        rest = dict(self._multiplied(factor, {unknown: Fraction(1)}))
        if not (middle := rest.pop(unknown, Fraction(0))):
            raise InputError("A divisor in the plant is zero in the middle of the ranges.")
        quotient = _combined([(1 / middle, signal), (-1 / middle, rest)])
        for channel in range(first, len(self.labels)):
            own = dict(self.network[channel])
            self.network[channel] = _combined([(own.pop(unknown, 0), quotient), (1, own)])
        return quotient


def _observed(network: _Network, labels: list[int]) -> tuple[_Network, list[int]]:
    """Keep only the combinations of each parameter's channels that the rows depend on."""
    queue = [(key, signal) for key, signal in network.items() if key < 0]
    bases: list[tuple[int, _Sum]] = []  # the pivot and the combination of each new channel
    reduced: _Network = {}
    for key, signal in queue:  # it grows, but by no more than there are channels
        reduced[key] = {j: value for j, value in signal.items() if j < 0}
        rest = {j: value for j, value in signal.items() if j >= 0}
        for channel in range(len(labels)):
            if not rest:
                break
            if channel == len(bases):
                part = {j: x for j, x in rest.items() if labels[j] == labels[min(rest)]}
                _, pivot = max((abs(value), j) for j, value in part.items())
                bases.append((pivot, row := _combined([(1 / part[pivot], part)])))
                queue.append((channel, _combined((x, network.get(j, {})) for j, x in row.items())))
            if weight := rest.get(bases[channel][0]):
                reduced[key][channel] = weight
                rest = _combined([(1, rest), (-weight, bases[channel][1])])
    return reduced, [labels[pivot] for pivot, _ in bases]


def _transposed(network: _Network, labels: list[int]) -> tuple[_Network, list[int]]:
    other: _Network = {}
    for i, signal in network.items():
        for j, value in signal.items():
            other.setdefault(j, {})[i] = value
    return other, labels
