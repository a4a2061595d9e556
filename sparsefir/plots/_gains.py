"""A controller's coefficients, as grids of colours."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsefir._extras import import_extra
from sparsefir._models.controller import Controller
from sparsefir._problem.result import Result
from sparsefir.plots._canvas import axes_or_new, controller_of, figure_of, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LABELS = 12


def taps(design: Result | Controller, *, ax: Axes | None = None) -> Figure:
    """Draw each tap, or each gain such as Kp, as a grid of colours, in grey outside the pattern.

    A bare controller has no pattern, and its zeros are grey. A controller with free poles or
    parameters is drawn as the one matrix ``[A B; C D]``.
    """
    controller = design._dense() if isinstance(design, Controller) else controller_of(design)
    names = dict(design.plant.names) if isinstance(design, Result) else {}
    tiles = {name: gain for name, gain in controller.gains.items() if gain.ndim}
    is_fir = hasattr(controller, "taps")
    labels = {"xlabel": "measurement y", "ylabel": "control u"}
    if is_fir:
        tiles = {f"delay {i}": tap for i, tap in enumerate(controller.taps)}
    elif "A" in tiles or not tiles:
        A, B, C, D, _ = controller.state_space()
        tiles, states = {"[A B; C D]": np.block([[A, B], [C, D]])}, [f"x{i}" for i in range(len(A))]
        for signal, size in ("y", controller.ny), ("u", controller.nu):
            names[signal] = (*states, *names.get(signal, [f"{signal}{i}" for i in range(size)]))
        labels = {"xlabel": "state x, measurement y", "ylabel": "state x, control u"}
    values = np.array(list(tiles.values()))
    has_pattern = isinstance(design, Result) and design.pattern.shape == values.shape
    allowed = (
        np.asarray(design.pattern) if isinstance(design, Result) and has_pattern else values != 0
    )
    count, nu, ny = values.shape
    ax = axes_or_new(ax)
    colours = import_extra("matplotlib", "plot").colormaps["RdBu_r"].with_extremes(bad="0.78")
    largest = np.abs(values).max() or 1.0
    across = min(count, math.ceil(math.sqrt(1.5 * count * nu / ny)))
    down = math.ceil(count / across)
    pitch = 1.12 * ny, nu * (1 + 0.08 * down)
    for k, (name, tap) in enumerate(zip(tiles, np.ma.masked_array(values, ~allowed), strict=True)):
        left, top = k % across * pitch[0], k // across * pitch[1]
        mesh = ax.pcolormesh(
            left + np.arange(ny + 1),
            top + np.arange(nu + 1),
            tap,
            cmap=colours,
            vmin=-largest,
            vmax=largest,
            edgecolors="0.9" if max(across * ny, down * nu) <= 50 else "none",
            linewidth=0.3,
        )
        ax.text(left + ny / 2, top, name, ha="center", va="bottom", size="small")
        if across * ny <= 6 and down * nu <= _MOST_LABELS:
            for i, j in np.argwhere(allowed[k]):
                ink = "white" if abs(tap[i, j]) > 0.6 * largest else "black"
                at = left + j + 0.5, top + i + 0.5
                ax.text(*at, f"{tap[i, j]:.3g}", color=ink, ha="center", va="center", size="small")
    _label_tiles(ax.xaxis, ny, across, pitch[0], names.get("y"))
    _label_tiles(ax.yaxis, nu, down, pitch[1], names.get("u"))
    ax.set_ylim((down - 1) * pitch[1] + nu, nu - pitch[1])
    ax.set(frame_on=False, **labels)
    links = controller.links
    ax.set_title(f"{'Taps' if is_fir else 'Gains'}: {links.sum()} of {links.size} links")
    ax.figure.colorbar(mesh, ax=ax)
    return figure_of(ax)


def _label_tiles(axis: Any, size: int, tiles: int, pitch: float, names: Any) -> None:
    every = math.ceil(size * tiles / _MOST_LABELS)
    indices = range(0, size, every)
    labels = [literal(names[i]) if names and every == 1 else str(i) for i in indices]
    ticks = [tile * pitch + i + 0.5 for tile in range(tiles) for i in indices]
    axis.set_ticks(ticks, labels * tiles)
    crowded = axis.axis_name == "x" and sum(map(len, labels)) * tiles > 40
    axis.set_tick_params(length=0, labelrotation=90 * crowded)
