"""A step response against its limits."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from sparsefir._numerics.statespace import StateSpace, increment
from sparsefir.goals import Step
from sparsefir.goals._step import travel_of
from sparsefir.plots._canvas import MOST_CURVES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SETTLED = 0.01  # of the largest error; the picture ends a while after the response is this near
_LIMIT: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}


def draw_step(ax: Axes, goal: Step, loops: dict[str, StateSpace]) -> None:
    """Draw each loop's response, and the limits that are proved of it."""
    responses, end = {}, 1.5 * (goal.settling_time or 0.0)
    for name, (A, B, C, D, dt) in loops.items():
        if samples := goal._sampled(np.block([[increment(A, dt), B], [C, D]]), dt):
            t, y = responses[name] = samples.ticks * (samples.tick or dt), samples.y
            errors = np.abs(y - y[-1])
            end = max(end, 1.5 * t[errors > _SETTLED * errors.max()].max(initial=0.0))
    for i, (name, (t, y)) in enumerate(responses.items()):
        ax.plot(t, y, color=f"C{i}", label=name if name and i < MOST_CURVES else None)
        if goal.overshoot:
            ax.axhline(y[-1] + goal.overshoot * travel_of(y), **_LIMIT)
        if goal.settling_time:
            band = goal.band * travel_of(y)
            ax.hlines([y[-1] - band, y[-1] + band], goal.settling_time, end, **_LIMIT)
        if goal.peak:
            ax.axhline(np.copysign(goal.peak, y[np.abs(y).argmax()]), **_LIMIT)
    ax.set_xlim(0, end or 1.0)
    if goal.below:
        ax.plot([], [], label="certified limits", **_LIMIT)
