"""The norm against the steps of a search, and against the number of links."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from sparsefir._errors import InputError
from sparsefir._problem.result import Result
from sparsefir._selection.curve import Tradeoff
from sparsefir.plots._canvas import (
    axes_or_new,
    checked,
    draw_lower_bound,
    draw_target,
    finish,
    literal,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def convergence(result: Result, *, ax: Axes | None = None) -> Figure:
    """Draw the closed loop's norm after each step, by kind of step. Any status will do.

    A step that left the loop unstable is marked along the top edge.
    """
    history = checked(result).history
    ax = axes_or_new(ax)
    numbers = np.arange(1, len(history) + 1)
    norms = np.array([record.norm for record in history])
    kinds = np.array([record.step for record in history])
    stable, unstable = np.isfinite(norms), np.isinf(norms)
    lowest = np.minimum.accumulate(norms[stable])
    ax.step(numbers[stable], lowest, where="post", color="0.6", linewidth=1)
    for kind, marker in zip(dict.fromkeys(kinds[stable]), "osD^P*<>ph" * len(kinds), strict=False):
        chosen = stable & (kinds == kind)
        ax.plot(numbers[chosen], norms[chosen], marker, markersize=4, label=literal(kind))
    if unstable.any():
        edge: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(numbers[unstable], np.ones(unstable.sum()), "kx", label="unstable", **edge)
    draw_target(ax, result)
    if stable.any() and norms[stable].max() > 10 * lowest[-1] > 0:
        ax.set_yscale("log")
        ax.yaxis.set_minor_formatter("")
    ax.set_xlim(0.5, max(len(history), 1) + 0.5)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return finish(ax, "Convergence", "step", "closed-loop norm")


def tradeoff(curve: Tradeoff, *, ax: Axes | None = None) -> Figure:
    """Draw the lowest certified norm against the number of links."""
    if not isinstance(curve, Tradeoff):
        raise InputError(f"Give what sparsefir.tradeoff returned, not {type(curve).__name__}.")
    if not curve.points:
        raise InputError(f"The curve has no points. {curve.message}")
    ax = axes_or_new(ax)
    links, norms = [each.links for each in curve.points], [each.norm for each in curve.points]
    ax.plot(links, norms, "o-", drawstyle="steps-post", markersize=4, label="certified design")
    draw_lower_bound(ax, curve.lower_bound)
    if max(norms) > 10 * min(norms) > 0:
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return finish(ax, "The price of sparsity", "links", "closed-loop norm")
