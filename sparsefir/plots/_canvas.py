"""What the pictures share: figures, labels and bounds."""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING, Any

from sparsefir._errors import InputError
from sparsefir._extras import import_extra
from sparsefir._limits import check_count
from sparsefir._models.controller import Controller
from sparsefir._models.plant import Plant
from sparsefir._problem.result import Result
from sparsefir.goals._goal import Goal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_CURVES = 8
_TITLE_WIDTH = 48  # characters, in half the width of a report
_MOST_STATES = 1_000


def draw_target(ax: Axes, result: Result) -> None:
    if result.mu is not None:
        gamma = math.sqrt(result.mu)
        name = "target" if result.controller is None else "certified bound"
        draw_bound(ax, name, gamma)


def draw_bound(ax: Axes, name: str, bound: float) -> None:
    ax.axhline(bound, color="black", linestyle="--", linewidth=1, label=f"{name} {bound:.5g}")


def draw_lower_bound(ax: Axes, bound: float | None) -> None:
    """Draw the bound, unless it is so far down that it would flatten the curves."""
    if bound and ax.dataLim.y0 / 100 < bound < math.inf:
        ax.axhline(bound, color="0.3", linestyle=":", linewidth=1, label=f"lower bound {bound:.5g}")


def checked(result: object) -> Result:
    if not isinstance(result, Result):
        raise InputError(f"Give the Result of a design, not {type(result).__name__}.")
    return result


def controller_of(result: Result) -> Controller:
    controller = checked(result).controller
    if controller is None:
        raise InputError(
            f"The result is {result.status} and has no controller, so only its convergence can "
            "be drawn."
        )
    return controller._dense()


def plants_of(result: Result) -> list[Plant]:
    """Return the result's plants, with dense matrices."""
    if result.plant.sparse:
        check_count("To draw a sparse design, the number of states", result.plant.nx, _MOST_STATES)
    return [plant._dense() for plant in result.plants]


def members_of(result: Result, plant: Plant, goal: Goal, index: int) -> dict[str, Plant]:
    """Return by name the plant, or if it is uncertain the nominal one and a goal's worst."""
    points = {each[:2]: at for each, at in zip(result.reached, result._points, strict=False)}
    if not (point := points.get((goal, index))):
        return {"nominal" if plant._uncertainty else "": plant}
    nominal = {each.name: each.nominal for each in plant._parameters}
    return {"nominal": plant._at(nominal), "worst case": plant._at(nominal | point)}


def signal_name(plant: Plant, signal: str, index: int) -> str:
    names = plant.names.get(signal)
    return literal(names[index]) if names else f"{signal}[{index}]"


def goal_title(goal: Goal) -> str:
    return literal(textwrap.fill(repr(goal), _TITLE_WIDTH))


def literal(name: str) -> str:
    """Keep matplotlib from reading a user's name as mathematics, or as a label to leave out."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def new_figure(width: float, height: float) -> Figure:
    module = import_extra("matplotlib.figure", "plot")
    return module.Figure(figsize=(width, height), layout="constrained")


def axes_or_new(ax: Axes | None) -> Axes:
    return new_figure(6.4, 4).subplots() if ax is None else ax


def figure_of(ax: Any) -> Figure:
    return ax.figure.figure  # the whole figure, even if the axes are in a part of it


def finish(ax: Axes, title: str, xlabel: str, ylabel: str, legend: Any = "best") -> Figure:
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.25)
    if labels := ax.get_legend_handles_labels()[1]:
        ax.legend(loc=legend, fontsize="small", ncols=2 if len(labels) > 2 else 1)
    return figure_of(ax)
