"""Pictures of a design. They need matplotlib, which the extra `plot` installs.

Each function returns a matplotlib figure. It draws on the axes `ax` if they are given, and
otherwise on a new figure that pyplot knows nothing of, which `figure.savefig` writes.
"""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any

from sparsefir._problem.result import Result
from sparsefir.goals import Hinf, Margins
from sparsefir.goals._signals import references
from sparsefir.plots._canvas import controller_of, new_figure
from sparsefir.plots._frequency import draw_goal, singular_values
from sparsefir.plots._gains import taps
from sparsefir.plots._loop import loop
from sparsefir.plots._progress import convergence, tradeoff
from sparsefir.plots._time import disturbance_response

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "convergence",
    "disturbance_response",
    "loop",
    "overview",
    "report",
    "singular_values",
    "taps",
    "tradeoff",
]


def overview(result: Result) -> Figure:
    """Draw the singular values, the taps, the convergence and a step response, side by side."""
    controller_of(result)
    figure = new_figure(11, 7.5)
    response = functools.partial(disturbance_response, signal=_unweighted(result))
    pictures: tuple[Any, ...] = singular_values, taps, convergence, response
    for draw, ax in zip(pictures, figure.subplots(2, 2).flat, strict=True):
        draw(result, ax=ax)
    return figure


def report(result: Result, *, channel: int | str = 0) -> Figure:
    """Draw each goal against its bound, and the responses to a step on ``w[channel]``.

    Every plant is in each picture. If no goal asks for margins, those at the input are drawn.
    """
    controller_of(result)
    goals = list(result.goals or [Hinf()])
    if not any(isinstance(goal, Margins) for goal in goals):
        goals.append(Margins(None, None))
    rows = math.ceil(len(goals) / 2)
    figure = new_figure(11, 3.4 * (rows + 1))
    grid = figure.add_gridspec(rows + 1, 2)
    for k, goal in enumerate(goals):
        is_alone = k == len(goals) - 1 and k % 2 == 0
        ax = figure.add_subplot(grid[k // 2, :] if is_alone else grid[k])
        draw_goal(result, goal, ax)
    for column, signal in enumerate((_unweighted(result), "u")):
        ax = figure.add_subplot(grid[-1, column])
        disturbance_response(result, channel=channel, signal=signal, ax=ax)
    return figure


def _unweighted(result: Result) -> str:
    """Return the signal to draw: the output, or z unless weights hide what the loop does."""
    if references(result.plant):
        return "output"
    return "y" if result.plant._weight_states else "z"
