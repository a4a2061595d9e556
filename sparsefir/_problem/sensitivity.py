"""How an uncertain result's worst case compares with the nominal one, and what causes that."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from sparsefir.goals._worst_gain import value_at

if TYPE_CHECKING:
    from sparsefir._problem.result import Result

_DYNAMICS = "the unmodelled dynamics"


def place(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())


def sensitivity_sentences(result: Result) -> list[str]:
    """Say what the value that sets the norm is on the nominal plant, and what each part adds."""
    controller, setter = result.controller or result.candidate, result._setter
    if controller is None or setter is None:
        return []
    (goal, index, worst), point = result.reached[setter], result._points[setter]
    if (record := (plant := result.plants[index])._uncertainty) is None:
        return []
    nominal = value_at(goal, plant, {}, controller, dynamics=False)
    where = f", at {place(point)}" if point else ""
    sentences = [
        f"{goal!r} reaches {goal._describe(nominal)} on the nominal plant, and "
        f"{goal._describe(worst)} in the worst case found{where}."
    ]
    rest = {
        name: value_at(goal, plant, {x: point[x] for x in point if x != name}, controller)
        for name in point
    }
    if record.dynamic:
        rest[_DYNAMICS] = value_at(goal, plant, point, controller, dynamics=False)
    if len(rest) > 1 and 0 < worst < math.inf:
        ranked = sorted(rest, key=rest.__getitem__)
        falls = ", ".join(f"{x} {np.clip(1 - rest[x] / worst, 0, 1):.1%}" for x in ranked)
        sentences.append(
            f"What matters most is {ranked[0]}. With one part alone back at nominal, the worst "
            f"value falls by: {falls}."
        )
    return sentences
