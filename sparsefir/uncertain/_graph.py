"""Expressions as a list of nodes, and their values at a point or over a box."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._proof.claims import Node, Parameter
from sparsefir.uncertain._real import Expression, Real

OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}

_MOST_BOXES = 2**14
_MOST_SPLITS = 200


def is_uncertain(value: Any) -> bool:
    """Whether there is an expression anywhere in nested lists, arrays or dicts."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(is_uncertain, value.flat))
    if isinstance(value, list | tuple | Mapping):
        return any(map(is_uncertain, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, Expression)


def nominal(value: Any) -> Any:
    """Return an array with each expression at its nominal value. Anything else stays as it is."""
    if not is_uncertain(value):
        return value
    array = np.array(value, dtype=object)
    places = [i for i, each in enumerate(array.flat) if isinstance(each, Expression)]
    parameters, nodes, roots = flattened(array.flat[places])
    check_divisors(parameters, nodes)
    values = evaluated(nodes, [each.nominal for each in parameters])
    array.flat[places] = [values[root] for root in roots]
    return array


def flattened(
    expressions: Iterable[Expression],
) -> tuple[tuple[Parameter, ...], tuple[Node, ...], list[int]]:
    """Return the parameters by name, each distinct step once, and the node of each expression."""
    roots, named = list(expressions), dict[str, Parameter]()
    nodes: dict[Node, int] = {}
    index: dict[Expression | float, int] = {}
    pending: list[Expression | float] = [*roots[::-1]]
    while pending:
        if not isinstance(top := pending[-1], Expression):
            node = Node("number", top)
        elif isinstance(top, Real):
            if named.setdefault(top.name, top._parameter) != top._parameter:
                raise InputError(f"Two different parameters are named {top.name}. Rename one.")
            node = Node("parameter", top.name)
        elif missing := [each for each in top.operands if each not in index]:
            pending += missing[::-1]
            continue
        else:
            node = Node(top.operation, index[top.operands[0]], index[top.operands[1]])
        index[pending.pop()] = nodes.setdefault(node, len(nodes))
    names = sorted(named)
    listed = (x._replace(left=names.index(x.left)) if x[0] == "parameter" else x for x in nodes)
    return tuple(named[name] for name in names), tuple(listed), [index[each] for each in roots]


def evaluated(nodes: Sequence[Node], point: Sequence[Any]) -> list[Any]:
    """Return the value of each node, where the parameters are numbers, arrays or expressions."""
    values: list[Any] = []
    for operation, left, right in nodes:
        if operation in OPERATIONS:
            values.append(OPERATIONS[operation](values[left], values[right]))
        else:
            values.append(point[left] if operation == "parameter" else left)
    return values


def check_divisors(parameters: Sequence[Parameter], nodes: Sequence[Node]) -> None:
    """Refuse a box in which a divisor can be zero, by interval arithmetic on ever smaller parts."""
    uses: list[set[int]] = []
    for operation, left, right in nodes:
        own = {left} if operation == "parameter" else set()
        uses.append(uses[left] | uses[right] if operation in OPERATIONS else own)
    for divisor in sorted({node.right for node in nodes if node.operation == "/"}):
        used = sorted(uses[divisor])
        if used and (zero := _zero(parameters, nodes[: divisor + 1], used)) is not None:
            where = ", ".join(f"{parameters[i].name} = {zero[i]:.4g}" for i in used)
            raise InputError(
                f"The plant is not well posed over its ranges: a divisor can be zero, at or near "
                f"{where}. Narrow the ranges, so that it keeps one sign."
            )


def _zero(parameters: Sequence[Parameter], nodes: Sequence[Node], used: list[int]) -> Array | None:
    """Return a point near which the last node could not be kept from zero, if there is one."""
    low, high = np.array([[[each.low], [each.high]] for each in parameters]).transpose(1, 0, 2)
    with np.errstate(all="ignore"):
        for split in range(_MOST_SPLITS):
            below, above = _range(nodes, low, high)
            if not (is_open := ~((below > 0) | (above < 0))).any():
                return None
            low, high, i = low[:, is_open], high[:, is_open], used[split % len(used)]
            if low.shape[1] > _MOST_BOXES:
                break
            lower, upper = high.copy(), low.copy()
            lower[i] = upper[i] = (low[i] + high[i]) / 2
            low, high = np.hstack([low, upper]), np.hstack([lower, high])
        middle = (low + high) / 2
        zero = middle[:, np.abs(evaluated(nodes, list(middle))[-1]).argmin()]
    return np.where(
        np.abs(zero) < 1e-12 * np.array([x.high - x.low for x in parameters]), 0.0, zero
    )


def _range(nodes: Sequence[Node], low: Array, high: Array) -> tuple[Array, Array]:
    """Enclose the last node's values on each of several boxes."""
    ranges: list[Any] = []
    for operation, left, right in nodes:
        if operation not in OPERATIONS:
            ends = [low[left], high[left]] if operation == "parameter" else [0 * low[0] + left]
        else:
            ends = [OPERATIONS[operation](a, b) for a in ranges[left] for b in ranges[right]]
            if operation == "*" and left == right:
                ends = [np.maximum(end, 0) for end in ends]
            if operation == "/":
                ends.append(np.where(ranges[right][0] * ranges[right][1] > 0, ends[0], np.nan))
        ranges.append((np.min(ends, axis=0), np.max(ends, axis=0)))
    return ranges[-1][0], ranges[-1][1]
