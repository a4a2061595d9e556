"""Pictures of a design. They need matplotlib, which the extra `plot` installs.

Each function returns a matplotlib figure. It draws on the axes `ax` if they are given, and
otherwise on a new figure that pyplot knows nothing of, which `figure.savefig` writes.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg

from sparsefir._arrays import Array, real_array, whole_number
from sparsefir._errors import InputError
from sparsefir._extras import import_extra
from sparsefir._problem.result import Result
from sparsefir._selection.curve import Tradeoff
from sparsefir._systems.controller import Controller
from sparsefir._systems.norm import peak_gain
from sparsefir._systems.plant import Plant
from sparsefir._systems.statespace import StateSpace, spectral_radius
from sparsefir._threads import blas_threads

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["convergence", "disturbance_response", "overview", "singular_values", "taps", "tradeoff"]

_MOST_CURVES = 8
_MOST_LABELS = 12
_MOST_SAMPLES = 1_000_000


def overview(result: Result) -> Figure:
    """Draw the singular values, the taps, the convergence and a step response, side by side."""
    _controller(result)
    figure = _figure(11, 7.5)
    pictures: tuple[Any, ...] = singular_values, taps, convergence, disturbance_response
    for draw, ax in zip(pictures, figure.subplots(2, 2).flat, strict=True):
        draw(result, ax=ax)
    return figure


def singular_values(result: Result, *, ax: Axes | None = None) -> Figure:
    """Draw the closed loop's largest singular values against frequency, under the bound."""
    loop = _controller(result).closed_loop(result.plant)
    ax = _axes(ax)
    with blas_threads(len(loop.A)):
        frequencies, gains = _sweep(loop)
    gains = gains[:, :_MOST_CURVES]
    ax.semilogx(frequencies, gains[:, 0], color="C0", label=f"largest, peak {result.norm:.5g}")
    if others := ax.semilogx(frequencies, gains[:, 1:], color="C0", alpha=0.4, linewidth=1):
        others[0].set_label("others" if min(loop.D.shape) <= _MOST_CURVES else "next largest")
    _draw_target(ax, result)
    _draw_lower_bound(ax, result.lower_bound)
    ax.set_xlim(frequencies[0], frequencies[-1])
    top = max(gains.max(), math.sqrt(result.mu or 0))
    if top > 10 * gains.max() > 0:
        ax.set_yscale("log")
        ax.set_ylim(gains.max() / 1000, top * (1000 * top / gains.max()) ** 0.25)
    else:
        ax.set_ylim(0, 1.25 * top or 1)
    return _finish(
        ax, "Singular values from w to z", "frequency (rad/s)", "gain", legend="upper left"
    )


def taps(design: Result | Controller, *, ax: Axes | None = None) -> Figure:
    """Draw each tap as a grid of colours, with the entries outside the pattern in grey.

    A bare controller has no pattern, and its zeros are grey.
    """
    controller = design if isinstance(design, Controller) else _controller(design)
    allowed = design.pattern if isinstance(design, Result) else controller.taps != 0
    count, nu, ny = controller.taps.shape
    ax = _axes(ax)
    colours = import_extra("matplotlib", "plot").colormaps["RdBu_r"].with_extremes(bad="0.78")
    largest = np.abs(controller.taps).max() or 1.0
    across = min(count, math.ceil(math.sqrt(1.5 * count * nu / ny)))
    down = math.ceil(count / across)
    pitch = 1.12 * ny, nu * (1 + 0.08 * down)
    for delay, tap in enumerate(np.ma.masked_array(controller.taps, ~allowed)):
        left, top = delay % across * pitch[0], delay // across * pitch[1]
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
        ax.text(left + ny / 2, top, f"delay {delay}", ha="center", va="bottom", size="small")
        if across * ny <= 6 and down * nu <= _MOST_LABELS:
            for i, j in np.argwhere(allowed[delay]):
                ink = "white" if abs(tap[i, j]) > 0.6 * largest else "black"
                at = left + j + 0.5, top + i + 0.5
                ax.text(*at, f"{tap[i, j]:.3g}", color=ink, ha="center", va="center", size="small")
    names = design.plant.names if isinstance(design, Result) else {}
    _label_tiles(ax.xaxis, ny, across, pitch[0], names.get("y"))
    _label_tiles(ax.yaxis, nu, down, pitch[1], names.get("u"))
    ax.set_ylim((down - 1) * pitch[1] + nu, nu - pitch[1])
    ax.set(frame_on=False, xlabel="measurement y", ylabel="control u")
    ax.set_title(f"Taps: {controller.links.sum()} of {nu * ny} links")
    ax.figure.colorbar(mesh, ax=ax)
    return _figure_of(ax)


def convergence(result: Result, *, ax: Axes | None = None) -> Figure:
    """Draw the closed loop's norm after each step, by kind of step. Any status will do.

    A step that left the loop unstable is marked along the top edge.
    """
    history = _checked(result).history
    ax = _axes(ax)
    numbers = np.arange(1, len(history) + 1)
    norms = np.array([record.norm for record in history])
    kinds = np.array([record.step for record in history])
    stable, unstable = np.isfinite(norms), np.isinf(norms)
    lowest = np.minimum.accumulate(norms[stable])
    ax.step(numbers[stable], lowest, where="post", color="0.6", linewidth=1)
    for kind, marker in zip(dict.fromkeys(kinds[stable]), "osD^P*<>ph" * len(kinds), strict=False):
        chosen = stable & (kinds == kind)
        ax.plot(numbers[chosen], norms[chosen], marker, markersize=4, label=_literal(kind))
    if unstable.any():
        edge: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(numbers[unstable], np.ones(unstable.sum()), "kx", label="unstable", **edge)
    _draw_target(ax, result)
    if stable.any() and norms[stable].max() > 10 * lowest[-1] > 0:
        ax.set_yscale("log")
        ax.yaxis.set_minor_formatter("")
    ax.set_xlim(0.5, max(len(history), 1) + 0.5)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return _finish(ax, "Convergence", "step", "closed-loop norm")


def disturbance_response(
    result: Result,
    w: object = None,
    *,
    channel: int = 0,
    samples: int | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the largest regulated outputs z of the closed loop, from rest.

    The disturbance is `w`, of shape (samples, nw). By default it is a unit step on ``w[channel]``,
    for `samples` samples or until the slowest mode has died away.
    """
    A, B, C, D, dt = _controller(result).closed_loop(result.plant)
    plant = result.plant
    signal = _step(A, plant.nw, channel, samples) if w is None else real_array("w", w)
    if signal.ndim == 1 and plant.nw == 1:
        signal = signal[:, None]
    if signal.ndim != 2 or signal.shape[1] != plant.nw or not len(signal):
        raise InputError(f"w has shape {signal.shape}; give (samples, {plant.nw}).")
    x, z = np.zeros(len(A)), signal @ D.T
    for k, sample in enumerate(signal):
        z[k] += C @ x
        x = A @ x + B @ sample
    ax = _axes(ax)
    for i in np.sort(np.argsort(-np.abs(z).max(axis=0), kind="stable")[:_MOST_CURVES]):
        ax.step(dt * np.arange(len(z)), z[:, i], where="post", label=_name(plant, "z", i))
    ax.margins(x=0)
    title = f"a unit step on {_name(plant, 'w', channel)}" if w is None else "w"
    outputs = "z" if plant.nz <= _MOST_CURVES else f"the largest {_MOST_CURVES} of {plant.nz} z"
    return _finish(ax, f"Response to {title}", "time (s)", outputs)


def tradeoff(curve: Tradeoff, *, ax: Axes | None = None) -> Figure:
    """Draw the lowest certified norm against the number of links."""
    if not isinstance(curve, Tradeoff):
        raise InputError(f"Give what sparsefir.tradeoff returned, not {type(curve).__name__}.")
    if not curve.points:
        raise InputError(f"The curve has no points. {curve.message}")
    ax = _axes(ax)
    links, norms = [each.links for each in curve.points], [each.norm for each in curve.points]
    ax.plot(links, norms, "o-", drawstyle="steps-post", markersize=4, label="certified design")
    _draw_lower_bound(ax, curve.lower_bound)
    if max(norms) > 10 * min(norms) > 0:
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return _finish(ax, "The price of sparsity", "links", "closed-loop norm")


def _sweep(loop: StateSpace) -> tuple[Array, Array]:
    """Return frequencies that take in the peak and the sharpest resonances, and the gains."""
    T, U = scipy.linalg.schur(loop.A, output="complex") if len(loop.A) else (loop.A, loop.A)
    poles = T.diagonal()[np.argsort(-np.abs(T.diagonal()))]
    peak = np.nan_to_num(peak_gain(loop).frequency) * loop.dt
    slowest = np.clip(np.abs(1 - poles).min(initial=1.0) / 20, 1e-9, 0.03)
    slowest = min(slowest, peak / 3) if peak > slowest / 100 else slowest
    marked = np.append(np.abs(np.angle(poles[:60])), peak)
    angles = np.union1d(np.geomspace(slowest, math.pi, 300), marked[marked > slowest])
    B, C, I = U.conj().T @ loop.B, loop.C @ U, np.eye(len(T))

    def gains(angle: float) -> Array:
        states = scipy.linalg.solve_triangular(np.exp(1j * angle) * I - T, B) if len(T) else B
        return np.linalg.svd(C @ states + loop.D, compute_uv=False)

    return angles / loop.dt, np.array([gains(angle) for angle in angles])


def _step(A: Array, nw: int, channel: int, samples: int | None) -> Array:
    if whole_number("channel", channel) >= nw:
        raise InputError(f"channel is {channel}, and the disturbances count from 0 to {nw - 1}.")
    if samples is None:
        samples = int(np.clip(5 / max(1 - spectral_radius(A), 1e-9), 30, 20_000))
    if whole_number("samples", samples, 1) > _MOST_SAMPLES:
        raise InputError(f"samples is {samples}; a picture takes at most {_MOST_SAMPLES:,}.")
    return np.broadcast_to(np.eye(nw)[channel], (samples, nw))


def _label_tiles(axis: Any, size: int, tiles: int, pitch: float, names: Any) -> None:
    every = math.ceil(size * tiles / _MOST_LABELS)
    indices = range(0, size, every)
    labels = [_literal(names[i]) if names and every == 1 else str(i) for i in indices]
    ticks = [tile * pitch + i + 0.5 for tile in range(tiles) for i in indices]
    axis.set_ticks(ticks, labels * tiles)
    crowded = axis.axis_name == "x" and sum(map(len, labels)) * tiles > 40
    axis.set_tick_params(length=0, labelrotation=90 * crowded)


def _draw_target(ax: Axes, result: Result) -> None:
    if result.mu is not None:
        gamma = math.sqrt(result.mu)
        name = "target" if result.controller is None else "certified bound"
        ax.axhline(gamma, color="C3", linestyle="--", linewidth=1, label=f"{name} {gamma:.5g}")


def _draw_lower_bound(ax: Axes, bound: float | None) -> None:
    """Draw the bound, unless it is so far down that it would flatten the curves."""
    if bound and ax.dataLim.y0 / 100 < bound < math.inf:
        ax.axhline(bound, color="0.3", linestyle=":", linewidth=1, label=f"lower bound {bound:.5g}")


def _checked(result: object) -> Result:
    if not isinstance(result, Result):
        raise InputError(f"Give the Result of a design, not {type(result).__name__}.")
    return result


def _controller(result: Result) -> Controller:
    controller = _checked(result).controller
    if controller is None:
        raise InputError(
            f"The result is {result.status} and has no controller, so only its convergence can "
            "be drawn."
        )
    return controller


def _name(plant: Plant, signal: str, index: int) -> str:
    names = plant.names.get(signal)
    return _literal(names[index]) if names else f"{signal}[{index}]"


def _literal(name: str) -> str:
    """Keep matplotlib from reading a user's name as mathematics, or as a label to leave out."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def _figure(width: float, height: float) -> Figure:
    module = import_extra("matplotlib.figure", "plot")
    return module.Figure(figsize=(width, height), layout="constrained")


def _axes(ax: Axes | None) -> Axes:
    return _figure(6.4, 4).subplots() if ax is None else ax


def _figure_of(ax: Any) -> Figure:
    return ax.figure.figure  # the whole figure, even if the axes are in a part of it


def _finish(ax: Axes, title: str, xlabel: str, ylabel: str, legend: Any = "best") -> Figure:
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.25)
    if labels := ax.get_legend_handles_labels()[1]:
        ax.legend(loc=legend, fontsize="small", ncols=2 if len(labels) > 2 else 1)
    return _figure_of(ax)
