"""A loop with its ports passed through the filters of dynamic multipliers.

A filter is ``[E B]`` of a system with one input, and may have no states. Each of a block's signals
passes through a copy of it. The variables are the loop's states, the states of the filters on q,
those on p, and then p and w. Every signal is a matrix on the variables.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array
from sparsefir._errors import InputError
from sparsefir._proof.enclosure import Enclosure
from sparsefir._proof.sets.ports import REMAINDER, Opened, repeated


class Filtered(NamedTuple):
    """The states' derivative or increment, and each block's q and p after its filter's states.

    With no p and no w, only the first `nominal` states move.
    """

    rate: Enclosure
    nominal: int
    q: list[Enclosure]
    p: list[Enclosure]
    z: Enclosure
    w: Enclosure


def filtered(loop: Opened, filters: Sequence[Array]) -> Filtered:
    """Append the states of a filter for each block."""
    if len(filters) != len(loop.blocks) or any(F.shape != (len(F), len(F) + 1) for F in filters):
        raise InputError("The filters do not fit the blocks of uncertainty.")
    if any(len(F) and x.kind == REMAINDER for F, x in zip(filters, loop.blocks, strict=True)):
        raise InputError("The remainder of sampling takes no filter.")
    widths = [block.reads for block in loop.blocks] + [block.drives for block in loop.blocks]
    n, count = loop.E.shape[0], len(filters)
    edges = np.cumsum([n, *(len(F) * k for F, k in zip([*filters] * 2, widths, strict=True))])
    variables = Enclosure.eye(edges[-1] + loop.B.shape[1])

    def on_variables(states: Enclosure, inputs: Enclosure) -> Enclosure:
        return Enclosure.block([[states, Enclosure.zeros(states.shape[0], edges[-1] - n), inputs]])

    outputs, inputs = on_variables(loop.C, loop.D), variables[edges[-1] :]
    ports = Enclosure.block([[outputs[: loop.reads]], [inputs[: loop.drives]]])
    starts, rates, signals = np.cumsum([0, *widths]), [[on_variables(loop.E, loop.B)]], []
    for i, F in enumerate([*filters] * 2):
        own = [[variables[edges[i] : edges[i + 1]]], [ports[starts[i] : starts[i + 1]]]]
        signals.append(Enclosure.block(own))
        rates.append([repeated(Enclosure.of(F), widths[i]) @ signals[-1]])
    z, w = outputs[loop.reads :], inputs[loop.drives :]
    return Filtered(Enclosure.block(rates), edges[count], signals[:count], signals[count:], z, w)
